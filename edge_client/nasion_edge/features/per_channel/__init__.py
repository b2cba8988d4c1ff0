"""Feature sets that describe each channel by itself."""
