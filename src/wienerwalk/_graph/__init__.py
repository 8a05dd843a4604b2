"""The graph: models, payoffs and the user's formulas as nodes of one type, and passes over them."""
