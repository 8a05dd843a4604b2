"""Pairs the entries of pandas objects by label, without importing pandas."""

import operator
from collections.abc import Hashable
from typing import Any

import numpy as np

from .checks import Counts, Floats, brief, number_or_nan

Labels = tuple[Hashable, ...]

# A label matches a time or a spot within this relative tolerance. A float32, or a file with seven
# digits, is that close.
_SAME_LABEL = 1e-6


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
    """Return the labels along an axis of a Series or a DataFrame, or () if there are none."""
    axes = getattr(values, "axes", ())
    return tuple(axes[axis]) if axis < len(axes) else ()


def order(given: Labels, wanted: Labels) -> list[int] | None:
    """Return each wanted label's position among the given ones, if those are a reordering of them.

    Return None if the order is already right, or if the labels differ.
    """
    if given == wanted or len(given) != len(wanted):
        return None
    places = {label: k for k, label in enumerate(given)}
    if len(places) != len(given) or places.keys() != set(wanted):
        return None
    return [places[label] for label in wanted]


def asset_order(name: str, given: Labels, assets: Labels) -> list[int] | None:
    """Return what `order` does, but refuse labels that put only some assets in other positions.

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
    """Return the values in the assets' order along this axis, which may be within a list's rows."""
    if axis and assets and isinstance(values, list | tuple):
        rows = [by_asset(name, row, assets, axis - 1) for row in values]
        return values if all(map(operator.is_, rows, values)) else rows
    places = asset_order(name, labels_of(values, axis), assets) if assets else None
    return _taken(values, places, axis)


def _taken(values: Any, places: list[int] | None, axis: int) -> Any:
    """Return the entries at these places along the axis, or with no places, all as they are."""
    if places is None:
        return values
    if isinstance(values, Labelled):
        return [values[k] for k in places]
    return values.take(places, axis=axis)


def by_time(values: Any, times: Any, name: str = "values") -> Any:
    """Return the values with their rows in the order of the `times`, which are already checked."""
    if _lies_across(values, 1, times) and not _are_the_axis(labels_of(values), times):
        values = values.T
    return _along(name, values, 0, times)


def by_time_and_spot(values: Any, times: Any, spots: Any) -> Any:
    """Return the table with its rows ordered as `times`, and its columns as `spots`."""
    rows, columns = labels_of(values), labels_of(values, 1)
    upright = _are_the_axis(rows, times) or _are_the_axis(columns, spots)
    crossed = _are_the_axis(rows, spots) and _are_the_axis(columns, times)
    across = _lies_across(values, 0, spots) or _lies_across(values, 1, times)
    if not upright and (crossed or across):
        values = values.T
    values = _along("values", values, 0, times)
    if isinstance(values, list | tuple):  # each of its rows may be a Series
        return [_along("values", row, 0, spots, "spots") for row in values]
    return _along("values", values, 1, spots, "spots")


def _lies_across(table: Any, axis: int, points: Any) -> bool:
    """Return whether a DataFrame has these points on this axis, other than by default numbering."""
    labels = labels_of(table, axis)
    return bool(labels_of(table, 1)) and _are_the_axis(labels, points) and not _count_up(labels)


def _along(name: str, values: Any, axis: int, points: Any, kind: str = "times") -> Any:
    """Return the values in the order of the `points`, which are times or spots.

    Their labels may be the points themselves, or those of a Series of the points. Any others pair
    by position, unless some of them are points that stand in another place.
    """
    labels, shared = labels_of(values, axis), labels_of(points)
    if not labels or len(labels) != len(points) or labels == shared:
        return values
    # A table's default column numbers say nothing about a Series of spots that has been sorted.
    places = order(labels, shared) if kind == "times" or not _count_up(labels) else None
    if places is None:
        places = _order_by_value(name, labels, _as_numbers(points), kind)
    return _taken(values, places, axis)


def _order_by_value(name: str, labels: Labels, points: Floats, kind: str) -> list[int] | None:
    """Return each point's position among the labels, or None if they pair by position."""
    numbers = _as_numbers(labels)
    places = _places_among(numbers, points)
    if ((places < 0) | (places == np.arange(len(points)))).all():
        return None
    matches = len(np.unique(places[places >= 0]))
    if matches == len(points):
        if _count_up(labels) and min(numbers) == 0:
            raise ValueError(
                f"{name} has the labels {brief(labels)}, which may be its {kind} or the numbers of "
                "its rows. Pass its .sort_index() for the first, or its .to_numpy() for the second."
            )
        return np.argsort(places).tolist()  # type: ignore[no-any-return]
    # A few may match by chance: what a filter leaves of pandas' row numbers, or months with years.
    row_numbers = kind == "times" and _are_whole(labels)
    in_other_units = np.allclose(numbers * points[-1], points * numbers[-1], _SAME_LABEL, 0)
    by_chance = (row_numbers or in_other_units) and matches <= len(points) / 2
    if by_chance or _count_up(labels):
        return None
    raise ValueError(
        f"{name} has the labels {brief(labels)}, but the {kind} are {brief(points.tolist())}. "
        "Give it the same labels, or pass its .to_numpy() to pair them by position."
    )


def _are_the_axis(labels: Labels, points: Any) -> bool:
    """Return whether the labels are these increasing points, in any order."""
    if not labels or len(labels) != len(points):
        return False
    places = _places_among(_as_numbers(labels), _as_numbers(points))
    return bool((np.sort(places) == np.arange(len(labels))).all())


def _are_whole(labels: Labels) -> bool:
    return all(isinstance(label, int | np.integer) for label in labels)


def _count_up(labels: Labels) -> bool:
    """Return whether the labels are consecutive integers in some order, as pandas' defaults are."""
    return _are_whole(labels) and bool((np.diff(np.sort(_as_numbers(labels))) == 1).all())


def _as_numbers(labels: Any) -> Floats:
    """Return each label as a number, or else NaN. A CSV file's header has its numbers as text."""
    return np.array([number_or_nan(label) for label in labels])


def _places_among(numbers: Floats, points: Floats) -> Counts:
    """Return each number's index among the increasing points, or -1 if it matches none."""
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, numbers)
    return np.where(np.isclose(numbers, points[nearest], _SAME_LABEL, 0), nearest, -1)
