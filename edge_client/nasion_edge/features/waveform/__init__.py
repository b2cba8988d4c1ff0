"""Feature sets that pass the samples on, for networks that learn their own features."""
