"""`nasion evaluate`: does a site gain from joining? `results.load_evaluation` reads the answer."""
