"""Choosing an alarm rule for a false-alarm budget, from counts that sites can add up."""
