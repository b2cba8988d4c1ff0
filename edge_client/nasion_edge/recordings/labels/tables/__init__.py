"""Tables that people typed: finding them, and what their columns and rows mean."""
