"""The commands that need no coordinator."""
