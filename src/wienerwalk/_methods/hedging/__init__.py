"""Leão and Ohashi's nested hedge and decomposition, and hedge ratios in units of the assets."""
