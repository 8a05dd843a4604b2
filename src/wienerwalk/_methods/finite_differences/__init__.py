"""Optimal stopping by finite differences, and Monte Carlo bounds on them."""
