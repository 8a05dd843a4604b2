"""Optimal stopping with one factor, by finite differences and Monte Carlo bounds on them."""
