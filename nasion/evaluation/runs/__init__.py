"""The training runs of an evaluation: planning, carrying out and storing them."""
