"""The lazy evaluation of Greeks: which study gives each one, and which ones do not exist."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, partialmethod
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.accounts import by_model, indented, listed, notes_of
from ..._base.clocks import snap
from ..._base.curves import value_after
from ..._base.results import Estimate, explained, stacked
from ..._models import arguments
from ..._models.arguments import Argument
from ..._models.correlation import Noises
from ..._run.compiled import CompiledProblem
from ..._run.groups import Groups
from ..._run.opaque import is_opaque, same_paths
from ..._run.problems import EVE, Problem
from .bumps import Bumps
from .curvature import Curvature, Generator
from .probes import counts_nodes, kinks_in
from .slopes import Slopes
from .solvers import Figures, Sampler, Solver, fingerprint
from .studies import Decay, Sensitivity

_MOST_SHOWN = 10  # assets: with more, gamma is not worked out just for a table or for theta
_UNSAMPLED = "Nothing is left to sample: the contract ends now, so this follows from its payoff."
_GREEKS = {"vol": "vega", "rate": "rho"}  # the Greek for a parallel shift of each argument


class NoSuchFigure(ValueError, AttributeError):
    """This error says that the model lacks the input of a Greek, or that it does not exist."""


class Report:
    """A Report runs the study behind each Greek when that is first read, and keeps the estimates.

    With no `solver`, the `known` estimates are all there are. Then either they are complete, and
    have an `account`, or the problem is at its horizon.

    Attributes:
        names: the keys of `Greeks.by_parameter`.
    """

    def __init__(
        self,
        problem: Problem,
        known: Figures,
        solver: Solver | None = None,
        bumps: Bumps | None = None,
        account: Sequence[str] = (),
    ) -> None:
        model, compiled = problem.description, bumps and bumps.compiled
        self.shape, self.asset_shape, self.labels = problem.shape, model.shape, model.labels
        self.payoffs = [repr(payoff) for payoff in problem.entries]
        self._model_name, self._assets = model.name, model.assets
        self._spot, self._known = arguments.spot_name(problem.model), known
        self._arguments = arguments.arguments_of(problem.model, model.assets)
        self._parallel = {k: arguments.parallel(problem.model, k, model.assets) for k in _GREEKS}
        self.names = [*dict.fromkeys([*filter(None, [self._spot]), *self._arguments])]
        self._singular = Noises.of(getattr(problem.model, "correlation", None)).singular
        self._kinks = _kinks(problem, bumps) if bumps else ""
        plain = isinstance(solver, Sampler) and solver.is_plain
        self._generator = _generator(compiled) if plain and compiled else None
        self._solver, self._bumps = solver, bumps
        self._accounts = dict.fromkeys(known if account else (), tuple(account))
        self._notes = notes_of(problem.traits.notes)
        undated = problem.traits.whole_paths and problem.traits.nodes_only
        may_be_tied = undated and isinstance(solver, Sampler) and self._spot is not None
        self._tied_to_nodes = may_be_tied and (not plain or counts_nodes(problem))
        self._opaque = None
        if compiled and is_opaque(compiled):
            first, again = fingerprint(compiled), fingerprint(compiled)
            # The two differ if it draws random numbers of its own.
            self._opaque = compiled, first if same_paths(first, again) else np.empty(0)
        if solver is not None:
            # With no vol, rate or spot, the study needs some other argument to aim at.
            fallback = () if self._spot else tuple(self._scalars()[:1])
            required = tuple(filter(None, self._parallel.values())) or fallback
            others = tuple(
                a for a in self._arguments.values() if not (a.fits and a.needs_local_vols)
            )
            self._run(Slopes, delta=self._spot is not None, arguments=required, others=others)

    def _run(self, kind: type[Sensitivity], **terms: Any) -> None:
        """Solve one study, and keep those of its estimates that are not yet known."""
        assert self._solver is not None
        assert self._bumps is not None
        compiled, before = self._opaque or (None, np.empty(0))
        comparable = self._known and before.size
        if compiled and comparable and not same_paths(before, fingerprint(compiled)):
            raise ValueError(
                "A function in the payoff or the model has changed since greeks was called, as one "
                "does that reads a loop's variable. Bind it, as in `lambda t, x, k=k:`, or read "
                "the Greeks before it changes."
            )
        figures, account = self._solver.solve(kind(bumps=self._bumps, **terms))
        new = [name for name in figures if name not in self._known]
        self._known = figures | self._known
        heading = listed([name.replace("by ", "the derivative in ", 1) for name in new])
        self._accounts |= dict.fromkeys(new, (f"For {heading}:", *indented(account)))

    def _scalars(self) -> list[Argument]:
        """Return the model's arguments that are not tables of many values."""
        return [argument for argument in self._arguments.values() if not argument.is_table]

    def _shaped(
        self, name: str, shape: tuple[int, ...], columns: Any = slice(None), fit_error: float = 0
    ) -> Estimate:
        """Return some columns of a known group, in the shape that a user sees."""
        estimate, shape = self._known[name], self.shape + shape
        value = estimate.value[..., columns].reshape(shape)[()]
        error = np.hypot(estimate.stderr[..., columns].reshape(shape), fit_error * value)[()]
        return self._explained(name, replace(estimate, value=value, stderr=error))

    def _explained(self, name: str, figure: Estimate) -> Estimate:
        return explained(figure, *self._accounts.get(name, [_UNSAMPLED]), *self._notes)

    def account(self) -> list[str]:
        """Return the lines that explain all that has been worked out so far."""
        lines = [line for account in dict.fromkeys(self._accounts.values()) for line in account]
        return [*(lines or [_UNSAMPLED]), *self._notes]

    def price(self) -> Estimate:
        return self._shaped("price", ())

    def _require_spot(self, name: str) -> None:
        if self._spot is None:
            raise self._lacking("spot or start to hold or move", name)

    def _lacking(self, argument: str, greek: str) -> NoSuchFigure:
        """Return the error for a Greek whose argument the model lacks."""
        advice = f"Use by_parameter, which has {', '.join(map(repr, self.names))}."
        return NoSuchFigure(f"{self._model_name} has no {argument}, and so no {greek}. {advice}")

    def _require_time(self, name: str) -> None:
        self._require_spot(name)
        if self._solver is None and name not in self._known:
            raise NoSuchFigure(f"There is no {name} at the horizon itself. Use delta.")

    def delta(self) -> Estimate:
        self._require_spot("delta")
        return self._shaped("delta", self.asset_shape)

    def _find_gamma(self) -> None:
        if "gamma" not in self._known:
            self._run(Curvature, generator=self._generator)

    def gamma(self) -> Estimate:
        self._require_time("gamma")
        self._find_gamma()
        if self._kinks:
            checks.warn(
                "gamma does not exist here: the spot is at a lookback's extreme, and the value "
                f"bends one way above it and another below. This is {self._kinks}."
            )
        return self._shaped("gamma", self.asset_shape * 2)

    def theta(self) -> Estimate:
        self._require_time("theta")
        if self._tied_to_nodes and "theta" not in self._known:
            raise NoSuchFigure(
                "This PathPayoff may depend on where the clock's nodes are, and they move with "
                "today, so it has no theta. Give it dates=, or write it as a Contract."
            )
        if self._generator:
            self._find_gamma()
        elif "theta" not in self._known:
            self._run(Decay)
        return self._shaped("theta", ())

    def parallel(self, name: str) -> Estimate:
        """Return the derivative for a parallel shift of "vol" or "rate"."""
        if (argument := self._parallel[name]) is None:
            raise self._lacking(name, _GREEKS[name])
        self._find(argument)
        shape = self.asset_shape if name == "vol" else ()
        return self._shaped(argument.group, shape, slice(self._assets), argument.fit_error)

    def _find(self, argument: Argument) -> None:
        """Work out the derivatives in this argument, unless they are known.

        All scalar arguments that are still unknown share one study, so that the results do not
        depend on the order in which they are read.
        """
        if argument.group in self._known:
            return
        if self._solver is None:
            zeros = np.zeros((*self.shape, argument.size))
            self._known[argument.group] = replace(self._known["price"], value=zeros, stderr=zeros)
        else:
            arguments.require_room_for_slopes(argument, len(self.payoffs), bumps=False)
            together = [scalar for scalar in self._scalars() if scalar.group not in self._known]
            wanted = [argument] if argument.is_table else together
            self._run(Slopes, delta=False, arguments=tuple(wanted))

    def by_parameter(self, name: str) -> Estimate:
        if name not in self._arguments:
            return self.delta()
        if name == "correlation" and self._singular:
            raise NoSuchFigure(
                "correlation is singular, so a move of one pair leaves it no correlation matrix, "
                "and it has no derivative. Drop the redundant asset."
            )
        argument = self._arguments[name]
        if argument.name == "fraction" and any(1 in x for x in argument.values.values()):
            raise NoSuchFigure(
                "A dividend's fraction of 1 leaves nothing of the price, and the value has a kink "
                "there. For the derivative from below, use a fraction of 0.9999."
            )
        self._find(argument)
        estimate = self._known[argument.group]
        parts = np.array([estimate.value, estimate.stderr])
        if name == self._spot:
            delta = self._known["delta"]
            parts = np.concatenate([[delta.value, delta.stderr], parts], axis=-1)
        elif name == "correlation":
            matrix = np.zeros(parts.shape[:-1] + argument.shape)
            i, j = np.tril_indices(argument.shape[0], -1)
            matrix[..., i, j] = matrix[..., j, i] = parts
            parts = matrix
        else:
            parts = self._reconciled(argument, parts).reshape(parts.shape[:-1] + argument.shape)
        error = np.hypot(parts[1], argument.fit_error * parts[0])
        figure = replace(estimate, value=parts[0][()], stderr=error[()])
        return self._explained(argument.group, figure)

    def _reconciled(self, argument: Argument, parts: Any) -> Any:
        """Return the values and errors, adjusted so that each asset's sum to its parallel shift's.

        They differ because each was extrapolated by itself. The least-squares correction gives each
        a share of the difference in proportion to its variance.

        Under a fit to quotes they also differ by what the fit's responses miss. Any one value may
        be off by all of that.
        """
        whole = self._parallel.get(argument.name)
        if whole is None or not whole.parallel:
            return parts
        self._find(whole)
        totals, first = self._known[whole.group], 0
        for asset, values in list(argument.values.items())[: whole.size]:
            value, error = parts[..., first : first + len(values)]
            first += len(values)
            gap = (totals.value[..., asset] - value.sum(axis=-1))[..., None]
            weights = np.abs(value) if argument.fits else error**2
            moves = gap * weights / np.maximum(weights.sum(axis=-1, keepdims=True), checks.TINY)
            error[...] = np.hypot(error, gap * (value != 0) if argument.fits else moves)
            value += moves
        return parts

    def work_out(self, group: str) -> None:
        """Run the study that gives this group of figures, if there is one and it has not run."""
        if group == "gamma":
            self._find_gamma()
        elif group == "theta":
            with suppress(NoSuchFigure):
                self.theta()
        for argument in (*self._arguments.values(), *self._parallel.values()):
            if argument is not None and argument.group == group:
                self._find(argument)

    def headline(self) -> dict[str, Callable[[], Estimate]]:
        """Return a function for each Greek that a table shows, leaving out the slow ones."""
        members = {"delta": self.delta, "gamma": self.gamma, "theta": self.theta}
        if self._assets > _MOST_SHOWN and "gamma" not in self._known:
            del members["gamma"]
        members |= {greek: partial(self.parallel, name) for name, greek in _GREEKS.items()}
        for argument in self._scalars():
            fits_a_row = argument.shape in ((), self.asset_shape)
            if fits_a_row and argument.name not in (*_GREEKS, self._spot):
                members[argument.group] = partial(self.by_parameter, argument.label)
        return members

    def tables(self) -> list[str]:
        """Return the names of the arguments with too many values to show."""
        return [argument.label for argument in self._arguments.values() if argument.is_table]

    def release(self) -> None:
        """Prepare for pickling: work everything out, and drop any of the user's functions."""
        if self._opaque:
            members = [*self.headline().values(), self.gamma]
            for member in members + [partial(self.by_parameter, name) for name in self.names]:
                with suppress(NoSuchFigure):
                    member()
            self._solver = self._bumps = self._opaque = None


class Reports(Report):
    """The reports of several markets as one, whose figures have a first axis for the markets."""

    _reports: Sequence[Report]

    def __init__(self, reports: Sequence[Report]) -> None:
        first = reports[0]
        vars(self).update(vars(first), _reports=reports, shape=(len(reports), *first.shape))
        self.names = [name for name in first.names if all(name in r.names for r in reports)]
        texts = [f", {text}" for text in first.payoffs] if first.shape else [""]
        self.payoffs = [f"model[{k}]{text}" for k in range(len(reports)) for text in texts]

    def _stacked(self, member: str, *names: str) -> Estimate:
        return self._joined([getattr(report, member)(*names) for report in self._reports])

    def _joined(self, estimates: list[Estimate]) -> Estimate:
        return explained(stacked(estimates), *by_model([e.explain() for e in estimates]))

    price: Any = partialmethod(_stacked, "price")
    delta: Any = partialmethod(_stacked, "delta")
    gamma: Any = partialmethod(_stacked, "gamma")
    theta: Any = partialmethod(_stacked, "theta")
    parallel: Any = partialmethod(_stacked, "parallel")
    by_parameter: Any = partialmethod(_stacked, "by_parameter")

    def account(self) -> list[str]:
        return by_model(["\n".join(report.account()) for report in self._reports])

    def release(self) -> None:
        for report in self._reports:
            report.release()
        self._solver = self._bumps = self._opaque = None


class Gathered(Reports):
    """The reports of a list's groups as one, with the payoffs in the list's order."""

    def __init__(self, problem: Problem, groups: Groups, reports: Sequence[Report]) -> None:
        super().__init__(reports)
        self.shape, self.payoffs = problem.shape, [repr(payoff) for payoff in problem.entries]
        self._groups = groups

    def _joined(self, estimates: list[Estimate]) -> Estimate:
        lines = self._groups.account([[estimate.explain()] for estimate in estimates])
        return explained(self._groups.gathered(estimates), *lines)

    def account(self) -> list[str]:
        return self._groups.account([report.account() for report in self._reports])


def _generator(compiled: CompiledProblem) -> Generator | None:
    """Return the pricing equation's coefficients if it is the better way to theta, or else None.

    The other way is to value the contract a little later. That has little room under a local vol,
    which may soon change, and is noisy where touches of a barrier are sampled.
    """
    problem, model, traits = compiled.problem, compiled.model, compiled.problem.traits
    start, rebates = problem.start, compiled.program.ledger.rebates
    due = (snap(traits.payments, [start], problem.horizon) == start).any()
    due |= any(not compiled.rows_now(alive).all() for alive in rebates)
    if due or traits.averages or traits.nodes_only or not model.likeness:
        return None
    if not (model.order or (traits.jumps and traits.bridges)) or model.assets > _MOST_SHOWN:
        return None
    loadings = model.loadings(start + EVE * problem.time_left, 1.0)  # a vol may change just now
    drifts = np.array([law.carry_after(start) for law in model.likeness]) * model.spots
    covariance = np.einsum("ik,jk", loadings, loadings)
    return Generator(float(value_after(model.rate, start)), drifts, covariance)


def _kinks(problem: Problem, bumps: Bumps) -> str:
    """Return the words for what stands in for gamma if it does not exist, or else ""."""
    suspects = range(len(bumps.spots)) if problem.traits.nodes_only else bumps.at_extremes
    kinked = next((k for k in suspects if kinks_in(problem, k)), None)
    if kinked is None:
        return ""
    return "the one for a move away from it" if bumps.spots[kinked].side else "a mean of the two"
