"""The labels along a figure's axes, and the pandas tables that they make."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date
from itertools import chain, product
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .labelled_arrays import is_pandas


class Axis(NamedTuple):
    """One axis of an array. Each of its `labels` is a tuple, with an entry for each of the `names`.

    A label of None marks padding, which a table leaves out.
    """

    names: tuple[str, ...]
    labels: tuple[tuple[Hashable, ...] | None, ...]

    @classmethod
    def of(cls, name: str, labels: Iterable[Hashable]) -> "Axis":
        return cls((name,), tuple((label,) for label in labels))

    def has(self, label: Any) -> bool:
        """Return whether this is one of its labels."""
        parts = label if isinstance(label, tuple) else (label,)
        is_plain = all(isinstance(x, str | Real | date) and not isinstance(x, bool) for x in parts)
        if not (is_plain and (label,) in self.labels):
            return False
        name = self.labels[self.labels.index((label,))][0]  # type: ignore[index]
        return isinstance(name, Integral) or not isinstance(label, Integral)  # 1 is not 1.0

    @property
    def is_named_by_numbers(self) -> bool:
        """Whether some label is an integer other than its own position."""
        named = ((k, label[0]) for k, label in enumerate(self.labels) if label and not label[1:])
        return any(isinstance(name, Integral) and name != k for k, name in named)

    def row(self, key: Any) -> Any:
        """Return the position that a key stands for. It is never a name and a position at once."""
        if isinstance(key, str) or self.has(key) or self.is_named_by_numbers:
            return self.position(key)
        return key

    def part(self, rows: Sequence[int]) -> "Axis":
        """Return these rows. Labels that were only positions are counted afresh."""
        if self.labels == tuple((k,) for k in range(len(self.labels))):
            return Axis.of(self.names[0], range(len(rows)))
        return self._replace(labels=tuple(self.labels[k] for k in rows))

    def position(self, label: Hashable) -> int:
        if (label,) not in self.labels:
            known = ", ".join(repr(each[0]) for each in self.labels if each)
            raise KeyError(f"There is no {self.names[0]} {label!r}. There are {known}.")
        return self.labels.index((label,))


Axes = tuple[Axis, ...]


def numbered(shape: tuple[int, ...]) -> Axes:
    """Return axes whose labels are only positions."""
    return tuple(Axis.of(f"axis {k}", range(size)) for k, size in enumerate(shape))


def flattened_apart(axes: Axes, shape: tuple[int, ...]) -> Axes:
    """Return axes for an array whose last `Axis` spans several of its own, the first by name."""
    *first, last = axes
    names = [*dict.fromkeys(label[0] for label in last.labels if label)]
    rest = numbered(shape)[len(first) + 1 :]
    return *first, Axis.of(last.names[0], names), *rest


def selected(axes: Axes, key: Any) -> tuple[Any, Axes]:
    """Return the index with positions for names, and the axes that it leaves, if that is clear."""
    if is_pandas(key):
        raise TypeError("An estimate is not indexed by a Series. Use a list, or .to_frame().")
    if axes[0].has(key):  # a name may be a tuple
        return axes[0].position(key), axes[1:]
    parts, left = [*key] if isinstance(key, tuple) else [key], []
    lists = [part for part in parts if isinstance(part, list) or np.ndim(part) == 1]
    others = [part for part in parts if isinstance(part, str | Real | slice)]
    if len(parts) > len(axes) or len(lists) + len(others) < len(parts):
        return key, ()
    for k, (part, axis) in enumerate(zip(parts, axes, strict=False)):
        if isinstance(part, slice):
            left.append(axis.part(range(len(axis.labels))[part]))
        elif isinstance(part, str | Real):
            parts[k] = axis.row(part)
        else:
            is_mask = all(isinstance(x, bool | np.bool_) for x in part)
            parts[k] = [*part] if is_mask else [axis.row(x) for x in part]
            left.append(axis.part(np.arange(len(axis.labels))[parts[k]].tolist()))
    # NumPy pairs two lists entry by entry, and may move a list's axis if a position is given too.
    if lists and sum(not isinstance(part, slice) for part in parts) > 1:
        return tuple(parts), ()
    return tuple(parts), (*left, *axes[len(parts) :])


def _pandas() -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: install it, or use .value.") from error
    return pd


def frame(axes: Axes, columns: Mapping[str, Any]) -> Any:
    """Return a DataFrame with a row for each entry of the arrays, which are its columns."""
    pd, table = _pandas(), {name: np.ravel(values) for name, values in columns.items()}
    if not axes:
        return pd.DataFrame(table)
    rows = [*product(*(axis.labels for axis in axes))]
    kept = [k for k, row in enumerate(rows) if None not in row]
    labels = [tuple(chain(*rows[k])) for k in kept]  # type: ignore[arg-type]
    names = [name for axis in axes for name in axis.names]
    index = pd.MultiIndex.from_tuples(labels, names=names)
    index = index if names[1:] else index.get_level_values(0)
    return pd.DataFrame({name: values[kept] for name, values in table.items()}, index=index)


def frame_of_figures(figures: Mapping[str, tuple[Axes, Any, Any]]) -> Any:
    """Return one table of values and errors, whose index has each figure's name and then its axes.

    Where a figure lacks an axis that another has, its label is "".
    """
    names = [*dict.fromkeys(n for axes, _, _ in figures.values() for a in axes for n in a.names)]
    labels: list[Sequence[Hashable]] = []
    for figure, (axes, _, _) in figures.items():
        own = [name for axis in axes for name in axis.names]
        for row in product(*(axis.labels for axis in axes)):
            by_name = dict(zip(own, chain(*row), strict=True))  # type: ignore[arg-type]
            labels.append((figure, *(by_name.get(name, "") for name in names)))
    _, values, errors = zip(*figures.values(), strict=True)
    columns = {"value": values, "stderr": errors}
    flat = {name: np.concatenate([*map(np.ravel, parts)]) for name, parts in columns.items()}
    return frame((Axis(("figure", *names), tuple(map(tuple, labels))),), flat)
