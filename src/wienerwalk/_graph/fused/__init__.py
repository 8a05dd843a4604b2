"""Fused operations for models and payoffs, each with a Cython stage and a NumPy reference twin."""
