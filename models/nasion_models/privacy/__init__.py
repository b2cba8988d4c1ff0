"""Differential privacy: the noised training step, and what it costs."""
