"""The `nasion coordinator` commands."""
