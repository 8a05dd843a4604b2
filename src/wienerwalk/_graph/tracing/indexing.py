"""Reads and writes an array of traced values at an index, which may itself depend on the path.

Such an index is a whole number or an array of them, as from `argmin` or a count, or else a mask.
The result is a formula that chooses among all the entries that it could mean.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.labelled_arrays import by_position, in_order, is_label
from ..._base.mistakes import here
from ..nodes import Node, as_node, equal, where
from ..passes.ranges import range_of
from . import values
from .traces import current_trace, note_place, refused, untraceable
from .values import Value, apply, as_objects, elementwise, is_traced, value_of, wrapped


def entries_at(array: Any, index: Any) -> Any:
    """Return `array[index]`, for a plain array of objects."""
    index = _without_labels(array, index)
    if not is_traced(index):
        return wrapped(array[index])
    if any(map(_is_mask, _parts(index))):
        raise refused(
            "A condition on the path cannot pick entries out, since their number would differ "
            "from path to path. Write np.where(mask, x, 0), or x.sum(where=mask) and the like. "
            "To look a condition up in a table, write table[1 * condition]."
        )
    coordinates, choosers = _coordinates(array.shape, _parts(index))
    result = np.empty(coordinates[0].shape, object)
    for place in np.ndindex(result.shape):
        at = [coordinate[place] for coordinate in coordinates]
        options = array[tuple(slice(None) if axis in choosers else k for axis, k in enumerate(at))]
        for axis, candidates in choosers.items():
            options = choose(candidates[at[axis]], options)
        result[place] = options
    return wrapped(result)


def write_at(array: Any, index: Any, value: Any) -> None:
    """Do `array[index] = value`, for a plain array of objects."""
    index, value = _without_labels(array, index), in_order(value, current_trace().labels)
    if not is_traced(index):
        array[index] = value
    elif any(map(_is_mask, _parts(index))):
        _write_under_mask(array, _parts(index), value)
    else:
        coordinates, choosers = _coordinates(array.shape, _parts(index))
        given = np.broadcast_to(as_objects(value).copy(), coordinates[0].shape)
        for place in np.ndindex(given.shape):
            at = {axis: coordinate[place] for axis, coordinate in enumerate(coordinates)}
            chosen = [_from_start(choosers[axis][at[axis]], array.shape[axis]) for axis in choosers]
            for target in product(*(range(array.shape[axis]) for axis in choosers)):
                hits = [apply(equal, *pair) for pair in zip(chosen, target, strict=True)]
                cell = tuple((at | dict(zip(choosers, target, strict=True))).values())
                array[cell] = apply(where, reduce(operator.and_, hits), given[place], array[cell])


def by_key(table: Iterable[tuple[Any, Any]], key: Any) -> Any:
    """Return the entry whose key is this number, among pairs of the two. With none, it is NaN."""
    result: Any = Value(as_node(math.nan), 0.0)
    for own, entry in table:
        result = elementwise(where, key == own, entry, result)
    return result


def choose(index: Any, options: Sequence[Any]) -> Any:
    """Return the option that this whole number names. Beyond the options it is NaN, which a verb
    refuses if it is ever paid."""
    index, count = _from_start(index, len(options)), len(options)
    low, high, _ = range_of(index.node, current_trace().ranges)
    beyond = Value(as_node(math.nan), 0.0)
    result, last = (options[-1], count - 1) if high < count else (beyond, count)
    for k in reversed(range(last)):
        result = elementwise(where, apply(Node.__le__, index, k), options[k], result)
    return result if low >= 0 else elementwise(where, apply(Node.__lt__, index, 0), beyond, result)


def _from_start(index: Any, count: int) -> Value:
    """Return the index as a count from the start, since a negative one is from the end."""
    value = value_of(index)
    low, _, whole = range_of(value.node, current_trace().ranges)
    if not whole:
        raise refused("An index must be a whole number. Write value.astype(int).")
    return value if low >= 0 else apply(lambda k: where(k < 0, k + count, k), value)


def _parts(index: Any) -> list[Any]:
    return list(index) if type(index) is tuple else [index]


def _is_mask(part: Any) -> bool:
    return is_traced(part) and values.are_conditions(part)


def _axes(parts: list[Any], ndim: int) -> list[int]:
    """Return the first axis that each part of an index is for."""

    def width(part: Any) -> int:
        if part is None or part is ...:
            return 0
        is_mask = _is_mask(part) if is_traced(part) else np.asarray(part).dtype == bool
        return int(np.ndim(part)) if is_mask else 1

    widths = list(map(width, parts))
    if sum(widths) > ndim:
        raise IndexError(here(f"There are too many indices for an array with {ndim} axes."))
    widths = [ndim - sum(widths) if p is ... else w for p, w in zip(parts, widths, strict=True)]
    return [sum(widths[:k]) for k in range(len(parts))]


def _coordinates(shape: tuple[int, ...], parts: list[Any]) -> tuple[list[Any], dict[int, Any]]:
    """Return where each entry of the result is along each axis, and the traced indices by axis.

    Along those axes, the coordinate says instead which of the traced indices decides that.
    """
    sizes, plain, choosers = list(shape), list(parts), {}
    for k, axis in enumerate(_axes(parts, len(shape))):
        if is_traced(parts[k]):
            indices = as_objects(parts[k])
            choosers[axis], sizes[axis] = indices.ravel(), indices.size
            plain[k] = np.arange(indices.size).reshape(indices.shape)
    return [np.asarray(grid[tuple(plain)]) for grid in np.indices(sizes)], choosers


def _write_under_mask(array: Any, parts: list[Any], value: Any) -> None:
    first, *others = [k for k, part in enumerate(parts) if is_traced(part)]
    mask, axis = as_objects(parts[first]), _axes(parts, array.ndim)[first]
    plain: tuple[Any, ...] = (*parts[:first], *[slice(None)] * mask.ndim, *parts[first + 1 :])
    if others or any(np.ndim(part) for part in plain):
        raise untraceable("A mask beside another array of indices")
    if mask.shape != array.shape[axis : axis + mask.ndim]:
        fault = f"A mask of shape {mask.shape} does not fit an array of shape {array.shape}."
        raise IndexError(here(fault))
    if np.ndim(value) > (array.ndim - mask.ndim if len(parts) == 1 else 0):
        raise refused(
            "Under a condition on the path, each entry must be given the same value. Write "
            "x = np.where(mask, new, x)."
        )
    grids = np.indices(array.shape)[axis : axis + mask.ndim]
    conditions = np.broadcast_to(mask[tuple(grids)], array.shape)[plain]
    array[plain] = elementwise(where, conditions, value, array[plain])


def _without_labels(array: Any, index: Any) -> Any:
    """Return the index with positions in place of the assets' names, if those still apply."""
    note_place()
    assets = current_trace().labels
    try:
        plain = by_position(index, assets)
    except KeyError as missing:
        known = f"They are {checks.brief(assets)}" if assets else "Give spot as a pandas Series"
        raise ValueError(here(f"No asset has the label {missing}. {known}.")) from None
    parts = [..., index] if is_label(index) else _parts(index)
    for k, part in enumerate(parts):
        if is_label(part):
            rows = np.moveaxis(array, _axes(_parts(plain), array.ndim)[k], 0)
            if len(rows) != len(assets) or not all(map(_is_of_asset, range(len(rows)), rows)):
                raise refused(
                    "These values are no longer one for each asset, in order, so a label does "
                    "not say which is meant. Take it by its label first, from path.at(t)."
                )
    return plain


def _is_of_asset(asset: int, entries: Any) -> bool:
    return all(value_of(entry).asset in (asset, None) for entry in as_objects(entries).flat)
