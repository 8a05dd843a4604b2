"""The verb `greeks`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from .._base.accounts import Declined
from .._base.clocks import Clock
from .._base.dates import Time
from .._base.mistakes import Unsupported
from .._base.results import Estimate
from .._methods.backward import results as backward
from .._methods.backward.rules import BackwardPolicy
from .._methods.finite_differences import two_factor_barriers as barriers
from .._methods.finite_differences.bracket import value_table_for
from .._methods.hedging.ratios import payoff_now
from .._methods.lattice.quadrature import LatticePolicy
from .._methods.presentation import Presentation
from .._methods.regression.choice_training import with_no_time_left
from .._methods.risk.bumps import Bumps
from .._methods.risk.greeks import Greeks
from .._methods.risk.reports import Gathered, NoSuchFigure, Report
from .._methods.risk.solvers import Figures, Sampler, Solver
from .._methods.risk.stopped import TableSolver, solver_of, stops_at_once
from .._methods.stopping.rules import Rule, policy_of, source_of
from .._models.base import Model
from .._payoffs.books import Payoffs
from .._run.compiled import CompiledProblem, compile_problem
from .._run.groups import groups_of
from .._run.planning import grid
from .._run.problems import Problem
from .._run.sampling import Budget
from .records import logged
from .rules import problem_under
from .trades import Trade

if TYPE_CHECKING:
    from concurrent.futures import Executor


@logged
def greeks(
    model: Model,
    payoff: Payoffs,
    clock: Clock | Time | None = None,
    *,
    rule: Rule | None = None,
    history: Any = None,
    today: Any = None,
    n_paths: int | None = None,
    tol: float | None = None,
    points: str = "auto",
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Greeks:
    """The price, delta, gamma, theta, vega, rho, and the derivative in every argument of the model.

    There is no bump size to choose, and each error includes the method's bias. Its other arguments
    are those of `price`. `n_paths`, or the default of about a second, is for all the first
    derivatives that an adjoint reaches, and again for each member that is worked out later.

    Args:
        rule: from `optimal_stopping` on the same model, payoff, horizon and history. The figures
            are then those of the contract as that rule stops it, on the rule's own clock.
        tol: the standard error to reach on every delta.

    Returns:
        The figures. Delta and vega are shaped (n_assets,) and gamma (n_assets, n_assets) if there
            are several assets. A list of payoffs adds a first axis.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> risk = ww.greeks(stock, ww.Call(100), 1.0, rng=0)
        >>> [round(each.value, 4) for each in (risk.delta, risk.gamma, risk.vega)]
        [0.6368, 0.0188, 37.524]
    """
    if rule is not None and isinstance(payoff, list | tuple | dict):
        raise TypeError("A rule stops one payoff. Call greeks for each, with its own rule.")
    trade = Trade(model, payoff, clock, history, today, lists=True)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress, points=points)
    if rule is not None:
        problem = problem_under(rule, trade)
        return greeks_of(_under_a_rule(rule, budget), trade.presentation(problem))
    checked = partial(trade.problem, bridged=True, floating=True, lists=True)
    problem = checked()
    problem.warn_of(trade.clock)
    groups, problems = groups_of(problem, trade.clock, budget, checked)
    reports = [_without_a_rule(x, trade.clock, budget, groups.work) for x in problems]
    report = Gathered(problem, groups, reports) if reports[1:] else reports[0]
    return greeks_of(report, trade.presentation(problem))


def _under_a_rule(rule: Rule, budget: Budget) -> Report:
    policy, (_, own_clock, allowance, *_) = policy_of(rule), source_of(rule)
    compiled, dates, known = policy.compiled, policy.exercise.dates, Figures()
    if compiled.problem.traits.chooses and not compiled.problem.time_left:
        last = with_no_time_left(compiled.problem, compiled.clock, policy.exercise)
        known = {"price": last.lower, "delta": last.ratio}
        return Report(compiled.problem, {k: _flat(x) for k, x in known.items()})
    has_offers = compiled.problem.traits.offers
    if isinstance(policy, BackwardPolicy) and (has_offers or not policy.stops_at_once()):
        try:
            return solved_report(backward.greeks_under(policy, budget.tol))
        except Unsupported as reason:
            if compiled.problem.traits.chooses:  # whose flows no sample of this rule can follow
                raise ValueError(
                    f"rule comes from a mesh, which cannot give these Greeks, because {reason} "
                    "Pass estimator=Regression() to optimal_stopping, and use that rule."
                ) from None
    if isinstance(policy, LatticePolicy) and own_clock is None:
        policy = value_table_for(compiled, policy.exercise) or policy
    solver = solver_of(policy, allowance, budget)
    # A contract that is stopped may still owe payments, whose interest is its theta.
    if (
        dates is not None
        and compiled.problem.time_left
        and not has_offers
        and stops_at_once(policy)
    ):
        known["theta"] = Estimate(np.zeros(1), np.zeros(1), 0, compiled.clock)  # it is over
    return _report(compiled, solver, [] if dates is None else list(dates), known)


def _without_a_rule(
    problem: Problem, explicit: Clock | None, budget: Budget, work: float
) -> Report:
    """Return the report by the first method that serves."""
    declined = Declined()
    try:
        solved = backward.solved(problem, explicit, budget, backward.for_greeks)
    except Unsupported as reason:
        declined[backward.METHOD] = reason
    else:
        return solved_report(solved)
    if problem.description.square_root and problem.traits.barriers and len(problem.entries) == 1:
        try:
            barriers.barrier_prices(
                problem, explicit, budget.by_default() if budget.tol else budget
            )
        except Unsupported as reason:
            declined[barriers.METHOD] = reason
        else:
            solver = TableSolver(barriers.barrier_tables(problem)[0], budget.tol)
            return _report(compile_problem(problem, grid(problem, 1)), solver, [], {})
    return sampled_report(Sampler(problem, explicit, budget, work=work, declined=declined))


def _flat(figure: Estimate) -> Estimate:
    return replace(figure, value=np.ravel(figure.value), stderr=np.ravel(figure.stderr))


def greeks_of(report: Report, presentation: Presentation) -> Greeks:
    price = presentation.figure(report.price())
    assert price.clock is not None
    return Greeks(price, price.clock, report, presentation)


def solved_report(solved: backward.Solved) -> Report:
    """Return the report of a solution by backward induction, which has every Greek."""
    known = {name: solved.estimate(name, (-1,)) for name in solved.solutions[0].values}
    return Report(solved.problem, known, account=solved.account())


def sampled_report(sampler: Sampler) -> Report:
    """Return the report of a problem with no stopping."""
    clock = sampler.explicit or grid(sampler.problem, 1)
    return _report(compile_problem(sampler.problem, clock), sampler, [], {})


def _report(
    compiled: CompiledProblem, solver: Solver, exercise: list[float], known: Figures
) -> Report:
    """Return the report, with its first study solved. `exercise` has any dates for stopping."""
    if not compiled.problem.time_left:
        return _at_the_horizon(compiled)
    _warn_if_still(compiled.problem)
    report = Report(compiled.problem, known, solver, Bumps(compiled, exercise))
    if isinstance(solver, Sampler) and solver.budget.executor:  # which may soon be shut down
        for member in (report.gamma, report.theta):
            with suppress(NoSuchFigure):
                member()
        solver.budget = replace(solver.budget, executor=None)
    return report


def _warn_if_still(problem: Problem) -> None:
    if not np.all(problem.description.vols(problem.start, 1.0)):
        checks.warn(
            "An asset's vol is 0 just now, so the value may kink or jump at this very spot or vol, "
            "and then has no Greeks there. Give it a small vol to see whether they hold."
        )


def _at_the_horizon(compiled: CompiledProblem) -> Report:
    """Return the report when no time is left: the payoff and its slopes, with no error."""
    problem, clock = compiled.problem, compiled.clock
    singles = (compile_problem(problem.only([k]), clock) for k in problem.numbers)
    prices, slopes = zip(*map(payoff_now, singles), strict=True)
    known = {}
    for name, values in (("price", prices), ("delta", slopes)):
        signed = np.reshape(values, (*problem.shape, -1)) * (-1 if problem.traits.issuer else 1)
        known[name] = Estimate(signed, np.zeros(signed.shape), 0, clock)
    return Report(problem, known)
