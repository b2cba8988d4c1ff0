"""Feature sets that describe pairs of channels, regions or the whole montage."""
