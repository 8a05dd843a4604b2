"""Prices and their derivatives at a fixed horizon, by multilevel quasi-Monte Carlo.

Start at `valuation`. A `Study` says what is sampled, and a `Design` says how. `Refinement` spends
the budget on the levels of a `Multilevel` estimator, `extrapolation` takes those to their limit,
and `verification` checks the result.
"""
