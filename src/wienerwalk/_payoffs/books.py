"""Lists of payoffs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._base import checks
from .._base.clocks import later
from .._base.machine import require_memory
from .._base.timelines import Timeline
from .base import Payoff, check_payoff, ends_by_itself, in_years, prepared, traits_of
from .setting import Setting
from .traits import Traits, combined

# A list may hold this many payoffs. So many of even the simplest take over 4 GB.
_MOST_PAYOFFS = 1_000_000
# The least memory that one payoff takes on independent paths.
_PAYOFF_BYTES = 3_500
# The least memory that one payoff takes on Sobol points, whose pilots keep each path's value.
_TUNED_PAYOFF_BYTES = 12_000
_SPLIT = "Split it into shorter lists."

Payoffs = Payoff | Sequence[Payoff] | Mapping[Any, Payoff]


@dataclass(frozen=True)
class Book(Payoff):
    """A list of payoffs. It has a reward for each of its `entries`, and no value of its own."""

    entries: tuple[Payoff, ...]

    def _in_years(self, timeline: Timeline) -> Payoff:
        return Book(tuple(in_years(entry, timeline) for entry in self.entries))

    def _prepared(self, setting: Setting) -> Payoff:
        setting = replace(setting, payoffs=len(self.entries))
        book = Book(tuple(prepared(entry, setting) for entry in self.entries))
        if setting.horizon is None:
            book._require_own_ends()
        return book

    def _require_own_ends(self) -> None:
        """Refuse an entry that would silently take its maturity from the longest of the others."""
        ends = [traits_of(entry).last_date for entry in self.entries]
        last = max(ends)
        for k, (entry, end) in enumerate(zip(self.entries, ends, strict=True)):
            if not ends_by_itself(entry) and (end < 0 or later(last, end)):
                raise TypeError(
                    f"clock must be a horizon in years, a Grid or a Skeleton, since payoff[{k}] "
                    "lasts until that. To give it a maturity T of its own, write "
                    "Contract(lambda path: path.pay(T, path.at(T, payoff)))."
                )

    def _traits(self) -> Traits:
        return combined([traits_of(entry) for entry in self.entries])


def check_payoffs(given: object) -> Payoff:
    """Return one checked payoff, or a `Book` if a list, a tuple or a dict of them is given."""
    if not isinstance(given, list | tuple | Mapping):
        return check_payoff(given)
    if not given:
        raise ValueError("payoff must be a payoff or a list of one or more, but the list is empty.")
    if len(given) > _MOST_PAYOFFS:
        raise ValueError(
            f"payoff must be a list of at most {_MOST_PAYOFFS:,}, but has {len(given):,}. {_SPLIT}"
        )
    require_room_for_list(len(given), tuned=False)
    example = "a payoff such as Call(100), or a Contract"
    named = given.items() if isinstance(given, Mapping) else enumerate(given)
    return Book(tuple(checks.instance(f"payoff[{k!r}]", p, Payoff, example) for k, p in named))


def require_room_for_list(count: int, tuned: bool) -> None:
    """Refuse a list that cannot fit, before any time goes into compiling it."""
    bytes_per_payoff = _TUNED_PAYOFF_BYTES if tuned else _PAYOFF_BYTES
    require_memory(bytes_per_payoff * count, f"A list of {count:,} payoffs", _SPLIT)


def entries_of(payoff: Payoff) -> tuple[Payoff, ...]:
    return payoff.entries if isinstance(payoff, Book) else (payoff,)
