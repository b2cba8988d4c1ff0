"""The client of a federation: the loop that asks for work, and the commands around it."""
