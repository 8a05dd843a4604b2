"""Splits a list of payoffs into groups of like ones, which are then valued each by itself.

Shared paths have one method, one clock and one tuning. Those suit a strip of strikes, but a single
barrier would cost all the other entries their exact steps and their conditioning.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.accounts import indented
from .._base.clocks import Clock
from .._base.results import Estimate
from .._payoffs.base import Payoff, Wrapper, ends_by_itself, traits_of
from .._payoffs.books import Book
from .costs import SECOND
from .planning import grid
from .problems import Problem
from .sampling import Budget

_MOST_ALONE = 8  # by default, so few payoffs gain more from their own tuning than from shared paths
_MOST_GROUPS = 32  # each has its own set-up, so a list with more kinds is sorted more coarsely
_FULL_BUDGETS = 4  # so many groups get the default work each, and more of them share that much
_LEAST_SHARE = 1 / 4  # of the default work, which leaves an error two to four times as large


class Groups(NamedTuple):
    """Each group's places in the list, their default `work`, and a clock with all the dates."""

    places: list[list[int]]
    work: float
    clock: Clock | None = None

    def gathered(self, estimates: Sequence[Estimate]) -> Estimate:
        """Return the groups' estimates as one, in the order of the list."""
        if len(estimates) == 1:
            return estimates[0]
        order = np.argsort(np.concatenate(self.places))
        values = np.concatenate([estimate.value for estimate in estimates])[order]
        errors = np.concatenate([estimate.stderr for estimate in estimates])[order]
        return Estimate(values, errors, max(estimate.n_paths for estimate in estimates), self.clock)

    def account(self, accounts: Sequence[Sequence[str]]) -> list[str]:
        """Return the lines that explain the groups, each under its places in the list."""
        if len(accounts) == 1:
            return list(accounts[0])
        lines = []
        for numbers, account in zip(self.places, accounts, strict=True):
            lines += [f"For the payoffs {checks.brief(numbers)}:", *indented(account)]
        return lines


def _method(payoff: Payoff) -> Hashable:
    """Return the traits that decide which clocks and methods can serve a payoff."""
    traits = traits_of(payoff)
    watches = bool(traits.bridges), traits.averages, traits.nodes_only, traits.hits
    return *watches, traits.whole_paths, traits.jumps


def _form(payoff: Payoff) -> Hashable:
    """Return those, and what the payoff is built of. Strikes and levels do not count."""
    layers, inner = [], payoff
    while isinstance(inner, Wrapper):
        layers.append((type(inner), getattr(inner, "weights", None)))
        inner = inner.payoff
    return _method(payoff), *layers, traits_of(payoff).last_date >= 0


def _form_and_dates(payoff: Payoff) -> Hashable:
    traits = traits_of(payoff)
    return _form(payoff), frozenset(traits.dates), frozenset(traits.payments)


def groups_of(
    problem: Problem,
    explicit: Clock | None,
    budget: Budget,
    checked: Callable[[Payoff, float], Problem],
) -> tuple[Groups, list[Problem]]:
    """Return the groups and their problems. A list stays whole on a clock or on independent paths.

    `checked` gives the caller's problem for another payoff and horizon.
    """
    entries, places = problem.entries, dict[Hashable, list[int]]()
    if len(entries) > 1 and problem.time_left and budget.sobol and explicit is None:
        kinds = [_form, _method] if budget.n_paths else [_form_and_dates, _form, _method]
        is_short = len(entries) <= _MOST_ALONE and not (budget.n_paths or budget.tol)
        for kind in [id] if is_short else kinds:
            places = {}
            for k, entry in enumerate(entries):
                places.setdefault(kind(entry), []).append(k)
            if len(places) <= _MOST_GROUPS:
                break
    if len(places) <= 1:
        return Groups([[*problem.numbers]], SECOND), [problem]
    problems, share = [], min(max(_FULL_BUDGETS / len(places), _LEAST_SHARE), 1)
    for numbers in places.values():
        book = Book(tuple(entries[k] for k in numbers))
        end = traits_of(book).last_date
        ends_sooner = problem.start < end < problem.horizon and all(
            map(ends_by_itself, book.entries)
        )
        problems.append(checked(book, end if ends_sooner else problem.horizon))
    return Groups([*places.values()], share * SECOND, problem.joined(grid(problem, 1))), problems
