"""From windows to the numbers that a network sees."""
