"""Doing what a round asks of a site, and keeping the models that come back."""
