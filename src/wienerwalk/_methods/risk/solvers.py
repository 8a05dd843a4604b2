"""Solvers, which work the Greeks out one study at a time, and the Monte Carlo one among them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._base.accounts import Declined, not_used
from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.results import Estimate
from ..._graph.graph import Graph
from ..._graph.passes.interpret import evaluate
from ..._graph.passes.timetable import Fixing
from ..._graph.sheets import Decision, Sheet
from ..._run.compiled import CompiledProblem, compile_problem
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.recordings import Recording
from ..._run.sampling import Budget
from ..pricing.errors import allowance_under_a_rule, with_allowance
from ..pricing.valuation import Valuation, value
from ..regression.choices import Choosing
from ..stopping.rules import nodes_at
from .studies import Sensitivity, Stopper

Figures = dict[str, Estimate]
"""Estimates of the "price" and a study's groups, each shaped as the price is, plus a last axis."""

_LATER_WORK_RATIO = 2.0  # with a `tol`, a later study may take this many times the first one's work
_LEAST_WORK = 0.2 * SECOND  # and at least this much, since the first may have needed very little


class Solution(NamedTuple):
    """A Solution holds a study's estimates, and the lines that explain them."""

    figures: Figures
    account: list[str]


class Solver(Protocol):
    """A Solver works out the Greeks that a study asks for."""

    def solve(self, study: Sensitivity) -> Solution:
        """Return the study's estimates. A `tol` applies only to the first study that is solved."""


@dataclass
class Sampler:
    """A Sampler solves each study by Monte Carlo.

    Attributes:
        explicit: the user's or the rule's own clock, or None for continuous time.
        stopper: what applies an exercise rule to the paths, if there is one.
        sign: the factor on every estimate, which is -1 for a contract that its issuer stops.
        allowance: the error allowance on the price. Each Greek's error includes it, divided by
            that Greek's scale.
        work: the default budget for the next study.
        beside_gamma: a further factor on gamma's error allowance.
        valuer: what values a study, given the arguments of `value`.
        declined: each better method than sampling that was not used, with the reason.
    """

    problem: Problem
    explicit: Clock | None
    budget: Budget
    stopper: Stopper | None = None
    sign: float = 1.0
    allowance: float = 0.0
    work: float = SECOND
    beside_gamma: float = 1.0
    valuer: Callable[..., Valuation] = value
    declined: Declined = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether its estimates are those of continuous time, with no stopping."""
        return self.explicit is None

    def solve(self, study: Sensitivity) -> Solution:
        study = replace(study, stopper=self.stopper, may_use_adjoint=self.stopper is None)
        valuation = self.valuer(self.problem, self.explicit, self.budget, study, self.work)
        if self.budget.tol:
            self.work = max(_LATER_WORK_RATIO * valuation.multilevel.work, _LEAST_WORK)
            self.budget = self.budget.by_default()
        figures = {}
        for name in ("price", *valuation.groups):
            estimate = valuation.estimate(name, (-1,))
            units = study.units(name) if self.allowance and name != "price" else 1.0
            units = units * (self.beside_gamma if name == "gamma" else 1)
            allowances = self.allowance * units
            if name not in ("price", "delta", "gamma", "theta"):
                allowances = allowance_under_a_rule(allowances, estimate.value)
            error = with_allowance(estimate.stderr, allowances)
            figures[name] = replace(estimate, value=self.sign * estimate.value + 0.0, stderr=error)
        account = valuation.account(study.names(valuation.groups)) + not_used(self.declined)
        if self.allowance:
            distance = f"{self.allowance:.2g}"
            account.append(f"The errors also allow for a rule that is {distance} from the best.")
        return Solution(figures, account)


def fingerprint(compiled: CompiledProblem) -> Floats:
    """Return the rewards and coordinates along a few fixed paths, to tell two problems apart."""
    if compiled.problem.traits.chooses:
        compiled = compile_problem(compiled.problem, compiled.clock, Choosing(None, True, None))
    sheet = compiled.program.sheet
    outputs = sheet.sources if sheet else compiled.coordinates
    paths = compiled.record(compiled.draw(), 0, 0, 64, 1, outputs=outputs, padded=True)
    nodes = paths.data[:, : paths.lengths.max()]
    return nodes if sheet is None else np.append(nodes, _flows_of(sheet, paths))


def _flows_of(sheet: Sheet, paths: Recording) -> Floats:
    """Return a sheet's choices, and its flows on these paths under answers of many kinds."""
    order, rng, rows = Graph(sheet.formulas, {}).order, np.random.default_rng(0), len(paths.times)
    chances = np.geomspace(1 / (2 * len(sheet.choices)), 1, rows)
    answers, given = rng.random((len(sheet.choices), rows)) < chances, {}
    for node in order:
        if type(op := node.op) is Decision:
            given[node] = 1.0 * answers[-1 - op.source]
        elif type(op) is Fixing:
            given[node] = paths.of(sheet.sources[op.source])[range(rows), nodes_at(paths, op.time)]
    values = evaluate(order, given)
    flows = [np.append(flow.time, values[flow.amount]) for flow in sheet.flows]
    return np.concatenate([*flows, *(choice[:3] for choice in sheet.choices)])
