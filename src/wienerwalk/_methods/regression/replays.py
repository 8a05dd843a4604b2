"""Optimal stopping on a host's own paths, of which no more can be drawn.

A random part of them trains the regression, and the rest give both bounds. So neither bound sees
the paths that its rule or its martingale was fitted to.
"""

from dataclasses import replace

from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._run.problems import Problem
from ..._run.sampling import Budget
from ..estimators import Estimator, Regression
from ..pricing.replays import count_paths
from ..stopping.results import Stopping
from .bounds import sample_bounds
from .choice_training import by_choosing
from .fit import RegressionFit
from .policies import RegressionPolicy

_MOST_TRAINED = 2**17  # paths: by default, more would add little to a rule
_HINDSIGHT = "for the other bound hindsight, which brownian= would make far tighter,"


def replayed_stopping(
    problem: Problem,
    clock: Clock,
    allowed: Exercise,
    estimator: Estimator | None,
    budget: Budget,
    width: float | None,
) -> tuple[Stopping, str]:
    """Return both bounds, and the method."""
    model, estimator = problem.description, estimator or Regression()
    if width is not None or not isinstance(estimator, Regression):
        asked = "This estimator" if width is None else "width"
        raise ValueError(
            f"{asked} needs new paths, and {model.name} has only its own. Leave it out."
        )
    total = model.replay.n_paths
    trained = estimator.n_paths or min(total // 2, _MOST_TRAINED)
    if not 2 <= trained <= total - 2:
        raise ValueError(
            f"{model.name} has {total:,} paths, which is too few to train on {trained:,} and value "
            "on the rest. Pass more paths, or lower Regression's n_paths."
        )
    problem = problem.with_model(model.replay.split(budget.key, trained))
    budget = replace(budget, n_paths=count_paths(problem, budget, total - trained), executor=None)
    estimator = replace(estimator, n_paths=trained)
    if problem.traits.chooses:
        result = by_choosing(problem, clock, allowed, estimator, budget)
    else:
        fit = RegressionFit.train(problem, clock, estimator, allowed, budget)
        result = sample_bounds(fit, RegressionPolicy(fit, allowed), clock, budget)
    other = "a dual martingale" if model.factors > model.assets + model.random_rate else _HINDSIGHT
    return (
        result,
        f"least-squares Monte Carlo on {trained:,} of your paths, and {other} on the rest",
    )
