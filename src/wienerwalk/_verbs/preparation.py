"""The verb `prepare`, and the pricer that it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks
from .._base.accounts import Declined, by_model, not_used, notes_of
from .._base.clocks import Clock
from .._base.dates import Time
from .._base.mistakes import Unsupported
from .._base.results import Estimate, explained, stacked
from .._methods.backward import results as backward
from .._methods.backward.refinement import Goal
from .._methods.presentation import Presentation
from .._methods.pricing.prepared import Prepared
from .._methods.pricing.studies import Study
from .._methods.pricing.valuation import Valuation, value
from .._methods.risk.greeks import Greeks
from .._methods.risk.reports import Report, Reports
from .._methods.risk.solvers import Sampler
from .._models.arguments import spot_name, with_spots
from .._models.base import Model, check_model, describe, in_place_of
from .._models.structure import changed_arguments
from .._payoffs.books import Payoffs
from .._run.costs import SECOND
from .._run.problems import Problem
from .._run.sampling import Budget
from .records import logged
from .sensitivities import greeks_of, sampled_report, solved_report
from .trades import Trade, in_engine_times

if TYPE_CHECKING:
    from concurrent.futures import Executor

Models = Model | Sequence[Model] | Mapping[Any, Model] | None


@logged
def prepare(
    model: Model,
    payoff: Payoffs,
    clock: Clock | Time | None = None,
    *,
    history: Any = None,
    today: Any = None,
    n_paths: int | None = None,
    tol: float | None = None,
    points: str = "auto",
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Pricer:
    """A pricer for one contract in many markets. It traces and tunes once, as `price` would.

    Its `.price(model)` and `.greeks(model)` take a model that differs from this one in its numbers
    alone. A list of models, or a dict that names them, adds a first axis. By default they take this
    one. The draws, the clocks and the numbers of paths stay, so the figures are smooth in the
    market. Each error is measured again, and may then exceed `tol`. A market that the tuning cannot
    serve is tuned afresh, and its `.explain()` says why.

    A new spot is a jump just now: what the contract has already fixed, such as `path.at(0)` or a
    running maximum, stays. With a `history`, today's price moves by the same factor as the spot.
    `ImpliedVols` are fitted again in each market, so that their quotes stay with their strikes.
    The arguments are those of `price`. An `executor` must stay open while the pricer is used.

    Returns:
        The pricer.

    Examples:
        >>> from dataclasses import replace
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> pricer = ww.prepare(stock, ww.Call(100), 1.0, rng=0)
        >>> pricer.price([replace(stock, spot=spot) for spot in (90, 100, 110)]).value.round(3)
        array([ 5.091, 10.451, 17.663])
    """
    trade = Trade(model, payoff, clock, history, today, lists=True)
    problem = trade.problem(bridged=True, lists=True)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress, points=points)
    problem.warn_of(trade.clock)
    return Pricer(model, problem, trade.clock, budget, trade.presentation(problem))


class Pricer:
    """A contract that has been prepared in one market, and is valued in others. See `prepare`."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        clock: Clock | None,
        budget: Budget,
        shown: Presentation,
    ) -> None:
        self._model, self._problem, self._clock, self._budget = model, problem, clock, budget
        self._shown, self._spots = shown, describe(in_engine_times(model, shown.timeline)).spots
        self._solved, self._declined = None, Declined()
        try:
            self._solved = backward.solved(problem, clock, budget, backward.for_price)
        except Unsupported as reason:
            self._declined[backward.METHOD] = reason
            self._prepared  # noqa: B018

    @cached_property
    def _prepared(self) -> Prepared:
        return Prepared(value(self._problem, self._clock, self._budget))

    def _on_a_mesh(
        self, problem: Problem, aim: Callable[[Problem], Goal]
    ) -> backward.Solved | None:
        """Return the solution on meshes at least as fine as the own market's, if that had any."""
        own = self._solved
        if own is None or (problem is self._problem and aim is backward.for_price):
            return own
        budget = self._budget.by_default()
        try:
            return backward.solved(
                problem, None, budget, lambda x: replace(aim(x), levels=own.levels)
            )
        except Unsupported:
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        budget = replace(self._budget, executor=None)
        return Pricer, (self._model, self._problem, self._clock, budget, self._shown)

    def __repr__(self) -> str:
        return f"<a pricer of {checks.brief(self._problem.payoff)}>"

    @logged
    def price(self, model: Models = None) -> Estimate:
        """The price under this model, or with a first axis under each of a list or a dict."""
        estimates, accounts, notes = [], list[str](), notes_of(self._problem.traits.notes)
        for problem in self._problems(model, self._problem):
            if (solved := self._on_a_mesh(problem, backward.for_price)) is not None:
                estimates.append(solved.estimate("price"))
                accounts.append("" if accounts else "\n".join(solved.account()))
                continue
            valuation = self._valuation(problem)
            estimates.append(valuation.estimate("price"))
            # The method is the same for all, so after the first only those tuned afresh are told.
            afresh = problem is not self._problem and valuation.tuning.allocation is None
            is_told = afresh or self._solved or not accounts
            lines = valuation.account({"price": "the price"}) if is_told else []
            lines += [] if accounts else not_used(self._declined)
            accounts.append("\n".join(lines))
        if named := _named(model):
            figure = explained(stacked(estimates), *by_model(accounts), *notes)
            return self._shown.for_models(named).figure(figure)
        return self._shown.figure(explained(estimates[0], *accounts, *notes))

    @logged
    def greeks(self, model: Models = None) -> Greeks:
        """The Greeks under this model, or with a first axis under each of a list or a dict.

        They take as many paths as the price does, and are tuned when they are first asked for.
        """
        reports = []
        for problem in self._problems(model, self._floating):
            solved = self._on_a_mesh(problem, backward.for_greeks)
            reports.append(self._risk.report(problem) if solved is None else solved_report(solved))
        if named := _named(model):
            return greeks_of(Reports(reports), self._shown.for_models(named))
        return greeks_of(reports[0], self._shown)

    def _valuation(self, problem: Problem) -> Valuation:
        if problem is self._problem:
            return self._prepared.own
        return self._prepared.value(problem, self._budget, Study(), SECOND)

    @cached_property
    def _floating(self) -> Problem:
        model = in_engine_times(self._model, self._shown.timeline)
        return self._checked(self._with_traced_functions(model, []), floating=True)

    @cached_property
    def _risk(self) -> _PreparedGreeks:
        n_paths = self._budget.n_paths or self._prepared.n_paths
        budget = replace(self._budget, n_paths=n_paths, tol=None)
        return _PreparedGreeks(self._floating, self._clock, budget)

    def _problems(self, given: Models, own: Problem) -> list[Problem]:
        """Check a model or a list of them, and return the `own` problem under each."""
        if not isinstance(given, list | tuple | Mapping):
            return [own if given is None else self._under(given, "model", own)]
        if not given:
            raise ValueError("model must be one model or a list of some, but the list is empty.")
        return [self._under(model, f"model[{k!r}]", own) for k, model in _named(given).items()]

    def _under(self, given: object, name: str, own: Problem) -> Problem:
        """Return the problem with this model's other numbers, and then with a jump to its spots."""
        model, spots, problem = check_model(given), self._spots, own
        changed = changed_arguments(self._model, model, name)
        model = in_engine_times(model, self._shown.timeline)
        if changed and own.description.notes:  # a fit to quotes moves with every other argument
            changed.append("vol")
        if (spot := spot_name(model)) in changed:
            spots = tuple(np.ravel(getattr(model, spot)).tolist()[: len(spots)])
            model = with_spots(model, self._spots)
            if getattr(model, spot) == getattr(self._model, spot):
                changed.remove(spot)
        if changed:
            model = self._with_traced_functions(in_place_of(model, self._model), changed)
            problem = self._checked(model, own.floating)
            problem.warn_of(self._clock)
        if own.history is not None:
            moves = zip(own.description.spots, self._spots, spots, strict=True)
            spots = tuple(now * (new / old) if old else now + new for now, old, new in moves)
        if (moved := problem.with_spots(spots)) is not problem:
            moved.warn_of_levels()
        return moved

    def _with_traced_functions(self, model: Model, changed: list[str]) -> Model:
        """Return the model with the prepared one's traced form of every unchanged argument."""
        traced, skipped = self._problem.model, [*changed, spot_name(model)]
        names = [f.name for f in fields(model) if f.name not in skipped]  # type: ignore[arg-type]
        kept = {name: getattr(traced, name) for name in names if type(traced) is type(model)}
        return checks.changed(model, **kept)

    def _checked(self, model: Model, floating: bool) -> Problem:
        own = self._problem
        check = partial(Problem.check, clock=self._clock, bridged=True, lists=True)
        return check(model, own.payoff, own.horizon, own.history, floating=floating)


def _named(models: Models) -> Mapping[Any, Model]:
    """Return several models by their names or positions. For a single model it is empty."""
    if isinstance(models, list | tuple):
        return dict(enumerate(models))
    return models if isinstance(models, Mapping) else {}


class _PreparedGreeks:
    """The studies behind the Greeks, each tuned in the own market when it is first needed."""

    def __init__(self, problem: Problem, clock: Clock | None, budget: Budget) -> None:
        self.problem, self._clock, self._budget = problem, clock, budget
        self._studies: dict[str, Prepared] = {}
        self._own = sampled_report(Sampler(problem, clock, budget, valuer=self._tuned))

    def __reduce__(self) -> tuple[Any, ...]:
        return _PreparedGreeks, (self.problem, self._clock, replace(self._budget, executor=None))

    def report(self, problem: Problem) -> Report:
        if problem is self.problem:
            return self._own
        return sampled_report(Sampler(problem, self._clock, self._budget, valuer=self._as_tuned))

    def _tuned(
        self, problem: Problem, clock: Clock | None, budget: Budget, study: Study, work: float
    ) -> Valuation:
        self._studies[study.aim] = Prepared(value(problem, clock, budget, study, work))
        return self._studies[study.aim].own

    def _as_tuned(
        self, problem: Problem, clock: Clock | None, budget: Budget, study: Study, work: float
    ) -> Valuation:
        self._own.work_out(study.aim)
        if study.aim not in self._studies:  # the own market had this figure from another study
            return value(problem, clock, budget, study, work)
        return self._studies[study.aim].value(problem, budget, study, work)
