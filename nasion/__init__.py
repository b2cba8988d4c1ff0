"""Federated EEG learning. Only the names exported here are public Python API."""

from nasion_protos.errors import InputError, NasionError

__all__ = ["InputError", "NasionError"]
