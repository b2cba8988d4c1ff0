"""The causal path from samples to windows."""
