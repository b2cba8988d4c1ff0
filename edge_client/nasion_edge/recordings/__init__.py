"""EEG files and their labels: opening them, and finding their subjects and classes."""
