"""A federation in one process: its study, its sites and its rounds."""
