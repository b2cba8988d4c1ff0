"""A whole data folder: which recordings and other files it holds, and the index of them."""
