"""EEG files and their labels."""
