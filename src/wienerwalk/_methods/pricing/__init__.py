"""Prices and their derivatives at a fixed horizon, by multilevel quasi-Monte Carlo.

A call takes four steps, with a plain value between each and the next:

    trace     `Problem.check` turns the user's functions into formulas, and gives a `Problem`;
    compile   `compile_problem` gives the machine for one clock and one request;
    tune      `tuning.tune` runs small pilot samples, and gives a `Tuning`;
    evaluate  `valuation.evaluate` samples, checks, measures the error, and gives a `Valuation`.

Start at `valuation.value`, which joins them. A `Study` says what is sampled, and a `Design` says
how. `Refinement` spends the budget on the levels of a `Multilevel` estimator, `extrapolation` takes
those to their limit, and `verification` checks the result. `errors` lists every part of its error.
"""
