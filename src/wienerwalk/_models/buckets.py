"""The labels of a model's tables, for the derivatives in each of their values."""

from collections.abc import Hashable
from dataclasses import fields
from itertools import product
from typing import Any

import numpy as np

from .._base import checks
from .._base.axes import Axes, Axis
from .._base.callables import is_function
from .._base.curves import Curve, Surface
from .._base.results import Estimate
from .._base.timelines import Timeline
from . import dated
from .arguments import Argument, arguments_of, entries_of
from .base import Model
from .dividends import Dividends
from .implied.quotes import ImpliedVols, axes_of_quotes


def without_functions(model: Model) -> Model:
    """Return the model with None in place of each of the user's functions."""

    def stripped(value: Any) -> Any:
        if is_function(value):
            return None
        return tuple(map(stripped, value)) if dated.is_listed(value) else value

    if not hasattr(model, "vol"):  # then it takes no function either
        return model
    names = [field.name for field in fields(model) if field.name != "correlation"]  # type: ignore[arg-type]
    return checks.changed(model, **{name: stripped(getattr(model, name)) for name in names})


def _own_axes(entry: Any) -> Axes:
    if isinstance(entry, ImpliedVols):
        return axes_of_quotes(entry)
    if isinstance(entry, Surface):
        return Axis.of("time", entry.times), Axis.of("spot", entry.spots)
    return (Axis.of("time", entry.times),) if isinstance(entry, Curve | Dividends) else ()


def axes_of_argument(model: Model, argument: Argument, asset: Axes) -> Axes:
    """Return the axes of the derivatives in an argument.

    If the assets' tables have different labels, one axis has a label for each of all their values.
    """
    if argument.name == "correlation":
        return *asset, *(axis._replace(names=("other asset",)) for axis in asset)
    entries, several = entries_of(model, argument)
    own = {k: _own_axes(entry) for k, entry in entries.items()}
    first = next(iter(own.values()))
    if not several:
        return first
    names = {k: asset[0].labels[k] if asset and k < len(asset[0].labels) else (k,) for k in own}
    if all(axes == first for axes in own.values()):
        return Axis(("asset",), tuple(names.values())), *first
    levels = max((tuple(n for axis in axes for n in axis.names) for axes in own.values()), key=len)
    labels: list[tuple[Hashable, ...] | None] = []
    for k, axes in own.items():
        for row in product(*(axis.labels for axis in axes)):
            parts = [part for label in (names[k], *row) for part in label or ()]
            labels.append(None if None in row else (*parts, *[""] * (1 + len(levels) - len(parts))))
    return (Axis(("asset", *levels), tuple(labels)),)


def with_past_buckets(
    figure: Estimate, model: Model, argument: Argument, timeline: Timeline, leading: int
) -> Estimate:
    """Return the derivatives in an argument with a 0 for each of its values that ended by today."""
    now = arguments_of(dated.in_years(model, timeline), 0).get(argument.label)
    if now is None or now.size == argument.size or argument.name == "start":
        return figure
    to_come = np.concatenate(
        [np.arange(len(x))[::-1] < len(now.values.get(k, ())) for k, x in argument.values.items()]
    )
    first_axes = np.shape(figure.value)[:leading]
    parts = np.zeros((2, *first_axes, argument.size))
    parts[..., to_come] = np.reshape([figure.value, figure.stderr], (2, *first_axes, -1))
    value, stderr = parts.reshape(2, *first_axes, *argument.shape)
    return checks.changed(figure, value=value, stderr=stderr)
