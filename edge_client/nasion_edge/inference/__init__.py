"""Running a model on files and streams, without torch."""
