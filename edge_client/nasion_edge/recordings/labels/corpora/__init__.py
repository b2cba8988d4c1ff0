"""The label files of published standards and corpora."""
