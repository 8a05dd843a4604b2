"""The lines that a result's `explain` is made of."""

import textwrap
from collections.abc import Mapping, Sequence

from .mistakes import Unsupported

# `explain` shows this many notes on contracts, so that a long list of them stays readable.
_MOST_NOTES = 5

Declined = dict[str, Unsupported]
"""Each better method that was not used, by its usual name, with the reason."""


class Needless(Unsupported):
    """A signal that a method applies, but would gain nothing here."""


def listed(parts: Sequence[str]) -> str:
    """Join the parts as prose does: "a, b and c"."""
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def indented(lines: Sequence[str]) -> list[str]:
    return [textwrap.indent(line, "  ") for line in lines]


def by_model(accounts: Sequence[str]) -> list[str]:
    """Return the lines for a list of models. Any whose account is empty is left out."""
    shown = [(k, account) for k, account in enumerate(accounts) if account]
    return [line for k, text in shown for line in (f"For model[{k}]:", *indented([text]))]


def notes_of(notes: Sequence[str]) -> list[str]:
    """Return the distinct notes on a payoff's contracts, with those of passed checks last."""
    distinct = sorted(dict.fromkeys(notes), key=lambda note: note.startswith("Checked"))
    if len(distinct) <= _MOST_NOTES:
        return distinct
    return [*distinct[:_MOST_NOTES], f"{len(distinct) - _MOST_NOTES} more such notes are left out."]


def not_used(declined: Mapping[str, Unsupported]) -> list[str]:
    return [
        f"Not {'needed' if isinstance(reason, Needless) else 'used'}: {method}, because {reason}"
        for method, reason in declined.items()
    ]
