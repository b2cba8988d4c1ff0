"""The `nasion site` commands."""
