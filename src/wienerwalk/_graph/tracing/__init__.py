"""Turns the user's NumPy code into nodes, by running it on stand-ins for its numbers."""
