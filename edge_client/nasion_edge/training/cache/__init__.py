"""Filling the cache of features, and keeping it current and within its limit."""
