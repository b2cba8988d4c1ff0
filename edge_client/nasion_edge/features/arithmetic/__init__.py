"""Spectra, moments and covariances that several feature sets share."""
