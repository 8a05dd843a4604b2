"""Stopping with one factor: finite differences guide it, and a skeleton proves the bounds."""
