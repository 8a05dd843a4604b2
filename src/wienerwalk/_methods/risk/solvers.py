"""What works the Greeks out, one study at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import Clock
from ..._base.results import Estimate
from ..._graph.calls import Call
from ..._graph.tracing.systems import SystemCall
from ..._run.compiled import CompiledProblem
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.sampling import Budget
from ..pricing.valuation import Valuation
from .studies import Sensitivity, Stopper

Figures = dict[str, Estimate]
"""The "price" and a study's groups, each shaped as the price is, with a last axis."""

# With a `tol`, a later study may take this multiple of the first one's work, and at least so much.
_BESIDE_DELTA, _LEAST_WORK = 2.0, 0.2 * SECOND
# A held rule loses the square of its distance from the best one, which moves with the model's
# arguments. So the loss's slope in them is about the root of the loss times the figure's own size.
# That is at most the root of 2 times this product, which counts as two errors.
_HELD_RULE = 0.7
_SAME = 1e-9  # of a reward, between two ways to the same one


class Solution(NamedTuple):
    """A study's figures, and the lines that explain them."""

    figures: Figures
    account: list[str]


class Solver(Protocol):
    def solve(self, study: Sensitivity) -> Solution:
        """The first study that it is given is the one that a `tol` is about."""


@dataclass
class Sampler:
    """Its figures are the valuation's, times a `sign`. They may be further off by a `allowance` in the
    price, over each one's scale, and gamma by `beside_gamma` times that."""

    problem: Problem
    explicit: Clock | None
    budget: Budget
    stopper: Stopper | None = None
    sign: float = 1.0
    allowance: float = 0.0
    work: float = SECOND
    beside_gamma: float = 1.0

    @property
    def is_plain(self) -> bool:
        """Whether its figures are those of continuous time, with no stopping."""
        return self.explicit is None

    def solve(self, study: Sensitivity) -> Solution:
        study = replace(study, stopper=self.stopper, may_use_adjoint=self.stopper is None)
        valuation = Valuation(self.problem, self.explicit, self.budget, study, self.work)
        if self.budget.tol:
            self.work = max(_BESIDE_DELTA * valuation.work, _LEAST_WORK)
            self.budget = self.budget.by_default()
        figures = {}
        for name in ("price", *valuation.groups):
            found = valuation.estimate(name, (-1,))
            units = study.units(name) if self.allowance and name != "price" else 1.0
            units = units * (self.beside_gamma if name == "gamma" else 1)
            allowances = self.allowance * units
            if name not in ("price", "delta", "gamma", "theta"):
                allowances = np.maximum(
                    allowances, _HELD_RULE * np.sqrt(allowances * np.abs(found.value))
                )
            error = np.hypot(found.stderr, allowances)
            figures[name] = replace(found, value=self.sign * found.value + 0.0, stderr=error)
        account = valuation.account(study.names(valuation.groups))
        if self.allowance:
            account.append(
                f"The errors also allow for a rule that is {self.allowance:.2g} from the best."
            )
        return Solution(figures, account)


def is_opaque(compiled: CompiledProblem) -> bool:
    """Whether it calls a function of the user's."""
    operations = (node.op for node in compiled.outputs.graph.order)
    return compiled.program.whole_paths or any(
        isinstance(op, Call | SystemCall) for op in operations
    )


def fingerprint(compiled: CompiledProblem) -> Floats:
    """The rewards along a few paths, which tell two problems apart."""
    paths = compiled.record(compiled.draw(), 0, 0, 64, 1, outputs=compiled.coordinates, padded=True)
    return paths.data[:, : paths.lengths.max()]


def same_paths(one: Floats, other: Floats) -> bool:
    return one.shape == other.shape and bool(np.allclose(one, other, _SAME, _SAME, equal_nan=True))
