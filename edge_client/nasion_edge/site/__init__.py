"""A site of a federation: its state, its training and its link to the coordinator."""
