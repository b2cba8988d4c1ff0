"""What a channel label means: its electrode, its reference and its unit."""
