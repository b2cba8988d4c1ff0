"""The public Python API for studies. The commands call these same functions."""
