"""Samples saved as delimited text."""
