"""The edge client: everything that touches EEG."""
