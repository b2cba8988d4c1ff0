"""Whole jobs, from folders to result files and a report. Commands call these."""
