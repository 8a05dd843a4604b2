"""The methods of optimal stopping, in order of preference.

Each takes a `Job`, and returns its bounds and a description of itself. Or it raises `Unsupported`
with the reason that it does not apply, and the next is tried.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

from ..._base.accounts import Declined, not_used
from ..._base.clocks import Clock, Grid
from ..._base.exercise import Exercise
from ..._base.mistakes import Unsupported
from ..._base.results import Estimate
from ..._run.compiled import compile_problem
from ..._run.costs import SECOND
from ..._run.planning import grid, path_clock
from ..._run.problems import Problem
from ..._run.sampling import Budget, whole_blocks
from ..backward.results import METHOD as BACKWARD
from ..backward.results import with_choices
from ..estimators import Estimator, Nested, Quadrature, Regression
from ..finite_differences.bracket import by_finite_differences
from ..hedging.ratios import check_first_step, exact, payoff_now
from ..lattice.quadrature import by_quadrature, lattice_clock
from ..regression.bounds import by_nesting, by_regression, sample_bounds
from ..regression.choice_training import by_choosing, with_no_time_left
from ..regression.covered import by_covering
from ..regression.fit import RegressionFit
from ..regression.policies import RegressionPolicy
from .clocks import resolutions
from .resolutions import Solver, with_clock_error, with_ratio_error, with_roughness_error
from .results import Stopping
from .rules import Policy, Rule, policy_of
from .touches import with_touches

# Of a requested width: the standard error to reach on each clock that measures the clock's error.
_ROUGH_ERROR = 0.03
_ROUGH_WORK = 30 * SECOND  # the most that one such clock's sample may take


@dataclass(frozen=True)
class Job:
    """The checked arguments of `optimal_stopping`. `explicit` is the user's own clock, if any."""

    problem: Problem
    allowed: Exercise
    explicit: Clock | None
    estimator: Estimator | None
    budget: Budget
    width: float | None

    @cached_property
    def clock(self) -> Clock:
        if self.explicit:
            return self.explicit
        if isinstance(self.estimator, Quadrature):
            return lattice_clock(self.problem, self.allowed)
        return path_clock(self.problem, on_dates=self.allowed.dates is not None)

    @cached_property
    def at_nodes(self) -> Problem:
        """The problem for a method that stops only at the clock's nodes."""
        problem, earliest = self.problem, self.allowed.earliest
        if self.allowed.dates is not None:
            return problem
        if self.explicit:
            return problem.with_eves(problem.description.drop_times, earliest)
        if isinstance(self.estimator, Quadrature):
            return problem
        return with_touches(problem, self.clock, earliest)

    @property
    def regression(self) -> Regression:
        return self.estimator if isinstance(self.estimator, Regression) else Regression()


def _finite_differences(job: Job) -> tuple[Stopping, str]:
    if job.explicit:
        raise Unsupported("you passed a clock, and not a plain horizon")
    if job.estimator is not None:
        raise Unsupported("you passed an estimator")
    result = by_finite_differences(job.problem, job.clock, job.allowed, job.budget, job.width)
    if not result.lower.n_paths:
        return result, "finite differences, whose error is measured by halving the mesh"
    method = "finite differences for a rule and a martingale, then primal and dual Monte Carlo"
    return result, method


def _backward(job: Job) -> tuple[Stopping, str]:
    if job.explicit:
        raise Unsupported("you passed a clock, and not a plain horizon")
    if job.estimator is not None or job.budget.n_paths:
        raise Unsupported("you passed an estimator or n_paths")
    result = with_choices(job.problem, job.clock, job.allowed, job.width or job.budget.tol)
    result = replace(result, continuous=_is_exact(job.problem, job.clock, job.allowed))
    return result, f"{BACKWARD}, with its error measured by halving the mesh"


def _choosing(job: Job) -> tuple[Stopping, str]:
    if isinstance(job.estimator, Nested | Quadrature):
        raise ValueError(
            "estimator must be a Regression, or be left out, for a Contract with path.choose or "
            "with offers to both parties."
        )

    def on_clock(problem: Problem, clock: Clock, width: float | None) -> Stopping:
        return by_choosing(problem, clock, job.allowed, job.regression, job.budget, width)

    method = "least-squares Monte Carlo for each state that the choices lead to, with a dual bound"
    return _from_nodes(job, on_clock), f"{method} for each party that has any"


def _covering(job: Job) -> tuple[Stopping, str]:
    if job.explicit:
        raise Unsupported("you passed a clock, and not a plain horizon")
    if isinstance(job.estimator, Nested | Quadrature):
        raise Unsupported("you passed another estimator")
    problem, allowed = job.at_nodes, job.allowed
    if allowed.dates is not None or _is_exact(problem, job.clock, allowed):
        raise Unsupported("there is no stopping between the nodes")
    result = by_covering(problem, allowed, job.regression, job.budget, job.width)
    return with_ratio_error(problem, result, partial(_roughly, job)), _least_squares(result)


def _regression(job: Job) -> tuple[Stopping, str]:
    if isinstance(job.estimator, Nested | Quadrature):
        raise Unsupported("you passed another estimator")

    def on_clock(problem: Problem, clock: Clock, width: float | None) -> Stopping:
        opens = not job.explicit
        return by_regression(problem, clock, job.allowed, job.regression, job.budget, opens, width)

    result = _from_nodes(job, on_clock)
    return result, _least_squares(result)


def _quadrature(job: Job) -> tuple[Stopping, str]:
    if not isinstance(job.estimator, Quadrature):
        raise Unsupported("you did not ask for it")
    return _from_nodes(job, partial(_roughly, job)), "backward induction by quadrature"


def _nesting(job: Job) -> tuple[Stopping, str]:
    if not isinstance(job.estimator, Nested):
        raise Unsupported("you did not ask for it")
    inner = job.estimator.inner

    def on_clock(problem: Problem, clock: Clock, width: float | None) -> Stopping:
        return by_nesting(problem, clock, job.allowed, inner, job.budget, not job.explicit)

    result = _from_nodes(job, on_clock)
    return result, _least_squares(result, ", improved by inner simulation")


_METHODS = {
    "finite differences, which give a far narrower bracket": _finite_differences,
    BACKWARD: _backward,
    "an upper bound that is proved between the nodes too": _covering,
    "least-squares Monte Carlo alone": _regression,
    "quadrature": _quadrature,
    "nested Monte Carlo": _nesting,
}
_FOR_CHOICES = {BACKWARD: _backward, "least-squares Monte Carlo": _choosing}


def solve(job: Job, declined: Declined) -> tuple[Stopping, str]:
    """Run the first method that applies, and add each one passed over to `declined`."""
    if job.problem.time_left == 0:
        return _at_the_horizon(job), "the payoff itself, since no time is left"
    for name, method in (_FOR_CHOICES if job.problem.traits.chooses else _METHODS).items():
        try:
            return method(job)
        except Unsupported as reason:
            declined[name] = reason
    raise Unsupported(" ".join(["No method applies.", *not_used(declined)]))


def _least_squares(result: Stopping, improved: str = "") -> str:
    policy = policy_of(result.rule)
    assert isinstance(policy, RegressionPolicy)
    method = f"least-squares Monte Carlo on {policy.fit.trained:,} training paths for the rule"
    return f"{method}{improved}, and a dual martingale for the other bound"


def _from_nodes(job: Job, on_clock: Solver) -> Stopping:
    """Return the bounds of a method that stops at a clock's nodes.

    With a plain horizon they include the clock's error, unless the nodes are the contract itself.
    """

    def marked(problem: Problem, clock: Clock, width: float | None) -> Stopping:
        clock = problem.joined(clock)
        result = on_clock(problem, clock, width)
        return replace(result, continuous=_is_exact(problem, clock, job.allowed))

    problem, clock, rough = job.at_nodes, job.clock, partial(_roughly, job)
    if job.explicit:
        result = marked(problem, clock, job.width)
        check_first_step(problem, clock)
        return result
    if _is_exact(problem, clock, job.allowed):
        return marked(problem, clock, job.width)
    plan = resolutions(problem, clock, on_dates=job.allowed.dates is not None)
    result = with_clock_error(problem, plan, marked, rough, job.width)
    return with_roughness_error(problem, result, rough)


def _is_exact(problem: Problem, clock: Clock, allowed: Exercise) -> bool:
    """Return whether stopping at the clock's nodes is the contract itself."""
    bridges, on_grid = problem.traits.bridges, isinstance(clock, Grid)
    on_dates = allowed.dates is not None or allowed.earliest == problem.horizon
    between = bridges <= 1 if on_grid else not (bridges or problem.description.fractional)
    # With a memory, a holder who sees the whole past knows more than the nodes tell.
    choices = allowed.allows(problem.marks[1:-1]).any()
    informed = problem.description.semimartingale or not choices
    return on_dates and between and informed and problem.exact_at_nodes


def _roughly(job: Job, problem: Problem, clock: Clock, width: float | None) -> Stopping:
    """Return a result whose lower bound and hedge serve to measure a clock's error.

    No work is spent on tightening its upper bound. Quadrature's result is already its best.
    """
    clock, allowed, budget = problem.joined(clock), job.allowed, job.budget.by_default()
    if isinstance(job.estimator, Quadrature):
        return by_quadrature(problem, clock, allowed, budget)
    if problem.traits.chooses:
        return by_choosing(problem, clock, allowed, job.regression, budget)
    fit = RegressionFit.train(problem, clock, job.regression, allowed, budget).opened()
    result = sample_bounds(fit, RegressionPolicy(fit, allowed), clock, budget)
    if width and result.lower.stderr > _ROUGH_ERROR * width:
        wanted = result.lower.n_paths * (result.lower.stderr / _ROUGH_ERROR / width) ** 2
        larger = replace(budget, n_paths=whole_blocks(wanted, most=_ROUGH_WORK / fit.cost))
        result = sample_bounds(fit, RegressionPolicy(fit, allowed), clock, larger)
    return result


def _at_the_horizon(job: Job) -> Stopping:
    clock = job.explicit or grid(job.problem, 1)
    if job.problem.traits.chooses:
        return with_no_time_left(job.problem, clock, job.allowed)
    compiled = compile_problem(job.problem, clock)
    (reward, slopes), clock = payoff_now(compiled), compiled.clock
    paid, rule = Estimate(reward, 0.0, 0, clock), Rule(Policy(compiled, job.allowed), clock)
    return Stopping(paid, paid, exact(job.problem, slopes, clock), rule, clock, continuous=True)
