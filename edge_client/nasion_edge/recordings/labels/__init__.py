"""Events that come from beside a recording: one file for each source."""
