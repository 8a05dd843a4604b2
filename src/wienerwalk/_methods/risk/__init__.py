"""Sensitivities: what is bumped and by how much, how it is sampled, and the result."""
