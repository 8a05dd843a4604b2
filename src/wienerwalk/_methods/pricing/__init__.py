"""Prices and first-step derivatives, straight from coupled paths."""
