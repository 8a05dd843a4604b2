"""The paper's own recipes for a hedge and a decomposition, and ratios in units of the assets."""
