"""A whole federation on synthetic EEG, on this machine alone."""
