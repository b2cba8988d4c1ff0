"""Stubs generated from federation.proto by `make protos`."""
