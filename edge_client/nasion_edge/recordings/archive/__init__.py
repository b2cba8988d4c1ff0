"""A whole data folder: which recordings it holds, and whose they are."""
