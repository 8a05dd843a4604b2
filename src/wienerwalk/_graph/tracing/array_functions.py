"""Those of NumPy's functions whose own code would branch on a traced value, or misread one."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..._base.mistakes import here
from .. import nodes
from ..nodes import Node, as_node, equal, maximum, minimum, where
from . import values
from .indexing import choose, entries_at
from .traces import untraceable
from .ufuncs import CASTS, rint
from .values import apply, as_objects, as_values, elementwise, is_traced, value_of, wrapped

# Entry by entry.


def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise untraceable("np.where without two choices")
    return elementwise(where, condition, *choices)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _written(result: Any, out: Any) -> Any:
    return result if out is None else np.positive(result, out=out)


def _clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    raised = a if low is None else elementwise(maximum, a, low)
    return _written(raised if high is None else elementwise(minimum, raised, high), out)


def _interp(x: Any, *table: Any, **options: Any) -> Any:
    if is_traced(table):
        raise untraceable("np.interp in a table that depends on the path")
    return elementwise(lambda node: nodes.interp(node, *table, **options), x)


def _round(a: Any, decimals: int = 0, out: Any = None) -> Any:
    unit = 10.0 ** abs(decimals)
    if decimals < 0:
        return _written(elementwise(lambda x: rint(x / unit) * unit, a), out)
    return _written(elementwise(lambda x: rint(x * unit) / unit, a), out)


def _nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    def finite(node: Node, nan: Node, posinf: Node, neginf: Node) -> Node:
        capped = where(equal(node, math.inf), posinf, where(equal(node, -math.inf), neginf, node))
        return where(equal(node, node), capped, nan)

    posinf = sys.float_info.max if posinf is None else posinf
    neginf = -sys.float_info.max if neginf is None else neginf
    in_place = not copy and isinstance(x, np.ndarray)
    return _written(elementwise(finite, x, nan, posinf, neginf), x if in_place else None)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = (elementwise(as_node, given) for given in (a, b))
    return abs(a - b) <= atol + rtol * abs(b)


def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None, **layout: Any
) -> Any:
    """Return an array that can hold traced values, of the type of `a` unless given another."""
    kind = np.dtype(dtype or (bool if values.are_conditions(a) else float)).kind
    filled = elementwise(CASTS.get(kind, as_node), fill_value)
    shape = np.shape(a) if shape is None else shape
    return wrapped(np.broadcast_to(as_objects(filled), shape).copy())


# Sums and differences.


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """Return the differences. Between conditions, those are whether they differ."""
    whole = as_objects(a)
    shape = (*whole.shape[:axis], 1, *whole.shape[axis:][1:])
    added = {name: as_objects(end) for name, end in ends.items()}
    parts = [added.get("prepend"), whole, added.get("append")]
    pieces = [p if p.ndim else np.broadcast_to(p, shape) for p in parts if p is not None]
    entries = wrapped(np.moveaxis(np.concatenate(pieces, axis), axis, 0))
    change = np.not_equal if values.are_conditions(entries) else np.subtract
    for _ in range(n):
        entries = change(entries[1:], entries[:-1])
    return np.moveaxis(entries, 0, axis)


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, where: Any = True, **options: Any) -> Any:
    a = as_values(a)
    counted = np.ones(a.shape) if where is True else np.broadcast_to(as_objects(where), a.shape)
    counts = np.sum(wrapped(counted), axis, **options)
    return np.sum(a, axis, dtype, where=where, **options) / counts


def _average(a: Any, axis: Any = None, weights: Any = None, **options: Any) -> Any:
    if not is_traced(weights):
        return values.by_numpy(np.average, (a, axis, weights), options)
    a, weights = as_values(a), as_values(weights)
    if weights.shape != a.shape:  # they are then for that axis alone
        weights = np.expand_dims(weights, [k for k in range(a.ndim) if k != axis % a.ndim])
    return np.sum(a * weights, axis, **options) / np.sum(weights, axis, **options)


def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(elementwise(nodes.truth, a), axis, keepdims=keepdims)


# Ranks.


def _along(function: Callable[[list[Any]], Any], a: Any, axis: int | None) -> Any:
    """Apply a function of a list to each run along the axis. Its results take that axis."""
    entries = as_objects(a)
    runs = entries.ravel() if axis is None else np.moveaxis(entries, axis, -1)
    found = as_objects([function(list(run)) for run in runs.reshape(-1, runs.shape[-1])])
    found = found.reshape(*runs.shape[:-1], -1)
    return wrapped(found if axis is None else np.moveaxis(found, -1, axis))


def _exchanges(count: int) -> Iterator[tuple[int, int]]:
    """Yield the pairs of places that Batcher's merge exchange puts in order, to sort any values.

    They number about count log²(count) / 4 (Knuth, volume 3, algorithm 5.2.2M).
    """
    top = 1 << max((count - 1).bit_length() - 1, 0)
    for bit in (top >> k for k in range(top.bit_length())):
        span, wanted, gap = top, 0, bit
        while True:
            yield from ((k, k + gap) for k in range(count - gap) if k & bit == wanted)
            if span == bit:
                break
            span, wanted, gap = span // 2, bit, span - bit


def _sorted(run: list[Any]) -> list[Any]:
    for i, j in _exchanges(len(run)):
        run[i], run[j] = apply(minimum, run[i], run[j]), apply(maximum, run[i], run[j])
    return run


def _order(run: list[Any]) -> list[Any]:
    """Return the places that sort the values. Ties keep their order, as in a stable sort."""
    run, places = list(map(value_of, run)), list(map(value_of, range(len(run))))
    for i, j in _exchanges(len(run)):
        swaps = (run[j] < run[i]) | ((run[j] <= run[i]) & (places[j] < places[i]))
        for row in (run, places):
            a, b = row[i], row[j]
            row[i], row[j] = apply(where, swaps, b, a), apply(where, swaps, a, b)
    return places


def _sort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return _along(_sorted, a, axis)


def _argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return _along(_order, a, axis)


def _reduced(result: Any, a: Any, axis: int | None, keepdims: bool) -> Any:
    """Give a result that has one entry along the axis the shape that a reduction has."""
    if axis is None:
        return wrapped(as_objects(result).reshape((1,) * np.ndim(a) if keepdims else ()))
    return result if keepdims else wrapped(as_objects(result).squeeze(axis))


def _arg_extreme(lowest: bool, a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    def first(run: list[Any]) -> list[Any]:
        record, place = value_of(run[0]), value_of(0)
        for k, value in enumerate(run[1:], 1):
            place = apply(where, record > value if lowest else record < value, k, place)
            record = apply(minimum if lowest else maximum, record, value)
        return [place]

    return _reduced(_along(first, a, axis), a, axis, keepdims)


def _median(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    def middle(run: list[Any]) -> list[Any]:
        low, high = _sorted(run)[(len(run) - 1) // 2], run[len(run) // 2]
        return [low if low is high else (low + high) / 2]

    return _reduced(_along(middle, a, axis), a, axis, keepdims)


def _quantile(
    function: Any, a: Any, q: Any, axis: int | None = None, *, keepdims: bool = False, **method: Any
) -> Any:
    """Return quantiles. The `function`, np.quantile or np.percentile, finds their ranks."""
    ordered = _sort(a, axis)
    rows = ordered if axis is None else np.moveaxis(ordered, axis, 0)

    def at(rank: float) -> Any:
        low, high, share = rows[math.floor(rank)], rows[math.ceil(rank)], rank % 1
        if share:
            low = low + (high - low) * share if share < 1 / 2 else high - (high - low) * (1 - share)
        return _reduced(np.expand_dims(as_objects(low), axis or 0), a, axis, keepdims)

    ranks = function(np.arange(len(rows)), q, **method)
    return wrapped(as_objects([*map(at, ranks.tolist())] if np.ndim(ranks) else at(float(ranks))))


# Look-ups.


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    passed = np.less if side == "left" else np.less_equal
    return np.sum(passed(as_values(a), as_values(v)[..., None]), axis=-1)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    side = "left" if right else "right"
    if is_traced(bins):
        bins = as_objects(bins)  # whose direction cannot be seen, so the usual one is taken
    elif (np.diff(bins) < 0).any():
        if (np.diff(bins) > 0).any():
            raise ValueError(here("np.digitize needs bins that only rise, or only fall."))
        return len(bins) - _searchsorted(bins, x, side)
    return _searchsorted(bins, x, side)


def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    entries = as_objects(a).ravel() if axis is None else as_objects(a)
    axis = (axis or 0) % entries.ndim
    indices = elementwise(as_node, indices) if is_traced(indices) else np.asarray(indices, int)
    if mode == "clip":
        indices = np.clip(indices, 0, entries.shape[axis] - 1)
    if mode == "wrap":
        indices = np.remainder(indices, entries.shape[axis]).astype(int)
    return entries_at(entries, (*[slice(None)] * axis, indices))


def _take_along_axis(arr: Any, indices: Any, axis: int | None = -1) -> Any:
    if axis is None:
        return _take(arr, indices)
    index: list[Any] = list(np.indices(np.shape(arr), sparse=True))
    index[axis] = indices
    return entries_at(as_objects(arr), tuple(index))


def _choose(a: Any, choices: Any, mode: str = "raise") -> Any:
    if mode != "raise":
        raise untraceable(f"np.choose with mode={mode!r}")
    each = np.frompyfunc(lambda index, *options: choose(index, options), 1 + len(choices), 1)
    return wrapped(each(as_objects(a), *map(as_objects, choices)))


def _refuse(name: str, *arguments: Any, **options: Any) -> NoReturn:
    raise untraceable(f"np.{name}, whose result has a size that differs from path to path,")


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.round: _round,
    np.around: _round,
    np.full_like: _full_like,
    np.zeros_like: lambda a, *others, **options: _full_like(a, 0, *others, **options),
    np.ones_like: lambda a, *others, **options: _full_like(a, 1, *others, **options),
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.allclose: lambda *arguments, **options: np.all(_isclose(*arguments, **options)),
    np.diff: _diff,
    np.mean: _mean,
    np.average: _average,
    np.count_nonzero: _count_nonzero,
    np.sort: _sort,
    np.argsort: _argsort,
    np.argmin: partial(_arg_extreme, True),
    np.argmax: partial(_arg_extreme, False),
    np.median: _median,
    np.quantile: partial(_quantile, np.quantile),
    np.percentile: partial(_quantile, np.percentile),
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.take: _take,
    np.take_along_axis: _take_along_axis,
    np.choose: _choose,
    **{f: partial(_refuse, f.__name__) for f in (np.nonzero, np.flatnonzero, np.unique)},
}
