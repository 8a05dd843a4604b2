"""Least-squares Monte Carlo: values and martingales that are fitted to training paths."""
