"""Tensors in transit: their encoding, fixed point, masks and connection settings."""
