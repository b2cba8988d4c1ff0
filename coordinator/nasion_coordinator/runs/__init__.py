"""Driving a study from round to round: one kind of run for each way of aggregating."""
