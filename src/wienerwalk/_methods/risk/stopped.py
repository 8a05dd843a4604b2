"""The Greeks of a contract with early exercise.

The value is V(θ) = max over rules τ of V(θ, τ). By the envelope theorem, its first derivative in θ
is the same whether the best rule is held fixed or is found again after each bump.

`TableSolver` solves the pricing equation by finite differences again after each bump. For any other
rule, `FixedRule` applies it unchanged to bumped paths on common random numbers. Such a rule is not
quite the best, so the errors include an error allowance for that.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._base.results import Estimate
from ..._core.noise import Noise
from ..._graph.nodes import Node
from ..._graph.passes.breaks import ROUNDING
from ..._run.compiled import compile_problem
from ..._run.costs import SECOND
from ..._run.recordings import Origin
from ..._run.sampling import Budget
from ..finite_differences import refinement as limits
from ..finite_differences.policy import TablePolicy
from ..finite_differences.refinement import MANY_ENTRIES, SECOND_ORDER
from ..finite_differences.tables import ValueTable
from ..finite_differences.two_factors import TwoFactorPolicy, TwoFactorTable
from ..pricing.walks import CoupledWalk
from ..regression.choice_training import ChoicePolicy
from ..regression.compiled import record_fields
from ..regression.fit import RegressionFit
from ..regression.policies import RegressionPolicy
from ..stopping.convergence import remaining_error
from ..stopping.rules import Policy
from .bumps import Move
from .curvature import Curvature
from .slopes import Slopes
from .solvers import Sampler, Solution, Solver
from .studies import STOPPED_SHARE, Sensitivity

_FIRST_SHARE = 0.2  # of its scale: the size of a bump at refinement level 0
_ERROR_MARGIN = 2.0  # a factor on the error that the changes show, since they are irregular
_FOLLOWING_COST = 20  # times a path's own cost, to record it and follow a rule along it in NumPy
_DEFAULT_WORK = 3 * SECOND  # by default, since such paths are costly


def solver_of(policy: Policy, allowance: float, budget: Budget) -> Solver:
    """Return the solver for the Greeks under this policy.

    The error `allowance` is how far the rule's value on its own clock may be from the contract's.
    """
    if isinstance(policy, TablePolicy | TwoFactorPolicy):
        return TableSolver(policy.table, budget.tol)
    problem, clock = policy.compiled.problem, policy.compiled.clock
    sign, budget = -1.0 if problem.traits.issuer else 1.0, replace(budget, sobol=False)
    # A rule that may stop at once must do so where no training path began, and loses most there.
    beside_gamma = STOPPED_SHARE**-2 if policy.exercise.dates is None else 1.0
    rule = FixedRule(policy)
    return Sampler(problem, clock, budget, rule, sign, allowance, _DEFAULT_WORK, beside_gamma)


def stops_at_once(policy: Policy) -> bool:
    """Return whether the policy exercises at the valuation time."""
    if isinstance(policy, RegressionPolicy):
        return policy.fit.stops_at_once()
    paths = policy.record(policy.compiled.draw(), 0, 0, 1, 1)
    return not policy.first_stops(paths, 1)[0]


@dataclass
class TableSolver:
    """A TableSolver finds Greeks from value tables, solving the contract again after each bump.

    It halves the mesh and the bumps together, until the changes show a small enough error or the
    tables grow too large.
    """

    table: ValueTable | TwoFactorTable
    tol: float | None

    def solve(self, study: Sensitivity) -> Solution:
        tol, self.tol = self.tol, None
        history: list[dict[str, Floats]] = []
        while True:
            figures, entries = self._at(study, len(history))
            history.append(figures)
            if len(history) <= limits.UNCHECKED_REFINEMENT - (entries > MANY_ENTRIES):
                continue
            judged = history[-self.table.judged_levels :]
            errors = {name: _error(study, name, judged) for name in study.all_sizes}
            goals = {name: limits.GREEK_ERROR * np.abs(figures[name]).max() for name in errors}
            goals |= {study.aim: tol} if tol else {}
            done = all(errors[name].max() <= goal for name, goal in goals.items())
            if done or entries / SECOND_ORDER > MANY_ENTRIES * (4 if tol else 1):
                break
        clock, halvings = self.table.contract.compiled.clock, len(history) - 1
        estimates = {name: Estimate(figures[name], errors[name], 0, clock) for name in errors}
        account = [
            "Method: finite differences, solved again after each bump, with no sampling.",
            f"Errors: all bias, measured as the mesh and the bumps were halved {halvings} times.",
        ]
        return Solution(estimates, account)

    def _at(self, study: Sensitivity, refinement: int) -> tuple[dict[str, Floats], int]:
        """Return the Greeks at one refinement level, and the total size of the value tables.

        The price, delta and gamma all come from the unbumped table.
        """
        table = replace(self.table, refinement=refinement)
        figures: dict[str, Floats] = {name: np.zeros(size) for name, size in study.sizes.items()}
        for name, value in zip(("price", "delta", "gamma"), table.derivatives, strict=True):
            figures[name] = np.array([value])
        exercise, start = table.contract.exercise, table.contract.compiled.problem.start
        choosing = exercise.dates is not None and exercise.allows(start)
        if isinstance(study, Curvature) or (choosing and self.table.stops_at_once):
            return figures, table.size
        study = replace(study, delta=False) if isinstance(study, Slopes) else study
        stencil = study.stencil(_FIRST_SHARE * 2.0**-refinement)
        for move, weights in stencil.items():
            unmoved = move == Move() and not choosing
            moved_table = table if unmoved else replace(table, contract=self._contract(move))
            for (name, place), weight in weights.items():
                figures[name][place] += weight * moved_table.derivatives[0] * (name != "price")
        return figures, table.size * len(stencil)

    def _contract(self, move: Move) -> Any:
        """Return the contract after this move, without any exercise date that is due just now.

        That choice counts as made, since a bump could otherwise reverse it.
        """
        old = self.table.contract
        base, problem = old.compiled.problem, move.problem(old.compiled.problem)
        compiled = compile_problem(problem, move.clock(base, old.compiled.clock))
        exercise = old.exercise.aligned(problem.dates, problem.start)
        if exercise.dates is not None:
            exercise = replace(exercise, dates=exercise.dates[exercise.dates > problem.start])
        return old.bumped(compiled, exercise)


def _error(study: Sensitivity, name: str, history: list[dict[str, Floats]]) -> Floats:
    """Return the errors in one group of the last figures, from their changes over the `history`."""
    sequences = np.transpose([figures[name] for figures in history]).tolist()
    errors = [_ERROR_MARGIN * remaining_error(sequence, SECOND_ORDER) for sequence in sequences]
    units = 1 if name == "price" else study.units(name)
    return np.asarray(np.maximum(errors, ROUNDING * abs(history[-1]["price"].item()) * units))


class FixedRule:
    """A FixedRule applies a policy, as a fixed function of the state, to each bumped problem."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._at_once = policy, stops_at_once(policy)
        self.at_any_time = policy.exercise.dates is None

    def walk(self, move: Move) -> CoupledWalk:
        policy, old = copy.copy(self._policy), self._policy.compiled
        problem = move.problem(old.problem)
        if problem is not old.problem:
            problem = problem if move.delay else replace(problem, like=old.problem.model)
            clock = move.clock(old.problem, old.clock)
            policy.compiled = compile_problem(problem, clock, old.request)
        judged, rates = None, (problem.description.rate, old.model.rate)
        if isinstance(policy, RegressionPolicy) and (move.delay or rates[0] != rates[1]):
            at_old_discount = replace(problem, discounted_as=old.problem)
            judged = compile_problem(at_old_discount, policy.compiled.clock, old.request)
        return _StoppedWalk(policy.compiled, {}, move.spots, [], policy, self._at_once, judged)


@dataclass(frozen=True)
class _StoppedWalk(CoupledWalk):
    """A stopped walk is one whose paths end where a policy exercises.

    It stops now if the rule did so `at_once` before any move, and otherwise goes on for at least a
    step.

    A fitted rule reads discounted amounts, and would take a change of the discount for one of the
    state. So after such a move it decides on the same paths of a problem that is `judged` at the
    old discount.
    """

    policy: Any = None
    at_once: bool = False
    judged: Any = None

    @property
    def recorded(self) -> bool:
        return True

    @property
    def cost(self) -> float:
        if isinstance(self.policy, ChoicePolicy):
            return float(self.policy.fit.cost)
        if not isinstance(self.policy, RegressionPolicy):
            return _FOLLOWING_COST * self.compiled.cost
        return float(self.policy.fit.path_cost * (1 if self.judged is None else 2))

    def finals(self, origin: Origin | None, noise: Noise | None, *batch: int) -> dict[Node, Floats]:
        compiled, policy = self.compiled, self.policy
        origin = compiled.shown_origin(self.moves)
        key, first_block, n_paths, threads = batch
        if isinstance(policy, ChoicePolicy):
            fit = policy.fit.bumped(compiled)
            outcomes, _ = fit.samples(key, first_block, n_paths, threads, origin)
            return {compiled.reward: outcomes.going_on}
        if self.at_once:
            now = compiled.record(compiled.draw(origin), 0, 0, 1, 1).rewards[0, 0]
            return {compiled.reward: np.full(n_paths, now)}
        if isinstance(policy, RegressionPolicy):  # with its martingale, which serves any model
            if len(compiled.requested.fields) != len(policy.fit.compiled.requested.fields):
                raise ValueError(
                    "This rule's features change in kind when that argument of the model moves, "
                    "so its sensitivity cannot be had with the rule held fixed."
                )
            return {compiled.reward: self._going_on(origin, *batch)}
        paths = policy.record(compiled.draw(origin), *batch)
        stops = policy.first_stops(paths, threads, after=compiled.problem.start)
        return {compiled.reward: paths.rewards[np.arange(n_paths), stops]}

    def _going_on(
        self, origin: Origin, key: int, first_block: int, n_paths: int, threads: int
    ) -> Floats:
        """Return what each path is paid by the fitted rule, less the fitted martingale then."""
        compiled, judged, envelope = self.policy.compiled, self.judged, self.policy.fit.envelope
        if judged is None:
            fit = RegressionFit(compiled, envelope, self.policy.fit.cost, n_paths)
            return np.asarray(fit.samples(key, first_block, n_paths, threads, origin)[0].going_on)
        pieces, n_fields = [], 2 * len(judged.requested.fields)
        for batch in judged.batches(first_block, n_paths, n_fields, threads):
            seen = record_fields(judged, judged.draw(), key, *batch, threads)
            paid = compiled.record(compiled.draw(), key, *batch, threads)
            stops, _ = envelope.inspect(seen.data, seen.lengths, 0, threads)
            stops[:, 0], stops[np.arange(len(stops)), seen.lengths - 1] = False, True
            at_stop = np.arange(len(stops)), stops.argmax(axis=1)
            outcomes = envelope.value(seen.data, seen.lengths, self.policy.fit.least, threads)
            pieces.append(outcomes.going_on + paid.rewards[at_stop] - seen.rewards[at_stop])
        return np.concatenate(pieces)
