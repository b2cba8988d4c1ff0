"""Features alone, with no model: `nasion features` and the Python API."""
