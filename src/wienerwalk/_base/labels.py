"""Pairs the entries of pandas objects by label, without importing pandas."""

from collections.abc import Hashable
from typing import Any

from .checks import brief

Labels = tuple[Hashable, ...]


class Labelled(tuple[Any, ...]):
    """A tuple that keeps its labels as a Series does, even through `dataclasses.replace`."""

    axes: tuple[Labels, ...]


def labelled(values: tuple[Any, ...], labels: Labels) -> tuple[Any, ...]:
    if not labels:
        return values
    result = Labelled(values)
    result.axes = (labels,)
    return result


def labels_of(values: Any, axis: int = 0) -> Labels:
    """Those along an axis of a Series or DataFrame. Anything else has none."""
    axes = getattr(values, "axes", ())
    return tuple(axes[axis]) if axis < len(axes) else ()


def order(given: Labels, wanted: Labels) -> list[int] | None:
    """Where each wanted label is, if the given ones are the same in another order."""
    if given == wanted or len(given) != len(wanted):
        return None
    places = {label: k for k, label in enumerate(given)}
    if len(places) != len(given) or places.keys() != set(wanted):
        return None
    return [places[label] for label in wanted]


def asset_order(name: str, given: Labels, assets: Labels) -> list[int] | None:
    """As `order`, but refuses labels that neither match the assets' nor leave the pairing alone.

    Unrelated labels, and pandas' default numbering, pair by position.
    """
    if (places := order(given, assets)) or len(given) != len(assets):
        return places
    numbered = tuple(range(len(assets))) in (given, assets)
    if not numbered and any(a != b and a in assets for a, b in zip(given, assets, strict=True)):
        raise ValueError(
            f"{name} has the labels {brief(given)}, but the assets are {brief(assets)}. "
            "Give it the same labels, or pass its .to_numpy() to pair them by position."
        )
    return None


def by_asset(name: str, values: Any, assets: Labels, axis: int = 0) -> Any:
    """The values, in the assets' order along this axis. It may run along the rows of a list."""
    if axis and assets and isinstance(values, list | tuple):
        return [by_asset(name, row, assets, axis - 1) for row in values]
    places = asset_order(name, labels_of(values, axis), assets) if assets else None
    if places and isinstance(values, Labelled):
        return [values[k] for k in places]
    return values.take(places, axis=axis) if places else values


def by_time(values: Any, times: Any) -> Any:
    """The values, in the order of a Series of their times."""
    wanted = labels_of(times)
    places = order(labels_of(values), wanted) if wanted else None
    return values.take(places) if places else values
