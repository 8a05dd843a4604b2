"""Backward induction on one asset, over the finitely many states that a payoff remembers.

sheets        states the payoff as flows and choices, which `passes/stages.py` cuts into stages;
breaks        finds the asset's values at which a stage jumps or kinks;
states        finds the states that can be reached on each date, and what leads to what;
generators    gives the model's chain on a mesh, and turns its slopes into the model's;
coefficients  checks that a mesh can follow the model's own formulas;
layouts       grades the meshes, and counts their work;
dates         lays one date's work out on a mesh;
induction     goes backwards on one mesh, for the value;
derivatives   goes forwards again, for its derivatives;
refinement    does so on finer meshes, extrapolates, and measures the error;
results       makes each verb's result of that, and `rules` a rule for the choices.
"""
