"""Payoffs: adapted processes, paid at the horizon or when stopped."""
