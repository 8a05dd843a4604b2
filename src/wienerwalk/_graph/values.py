"""Stand-ins for the numbers of one path, which write down as nodes what is done with them.

A `Value` behaves as a float does, and `Values` as an array of any shape. A comparison is 1 or 0.
"""

from __future__ import annotations

import math
import numbers
import weakref
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._base import checks
from .._base.labels import by_asset
from .._base.mistakes import here
from . import nodes
from .nodes import Node, as_node, equal, floor, maximum, minimum, where
from .traces import TRACE, Refusal, count_operation, untraceable, unwritable

_BEFORE_PANDAS = 5000  # so that a Series leaves its operators to ours


class Value(NDArrayOperatorsMixin):
    """A number that differs from path to path, and is known from `time` on. It is `boolean` where
    NumPy's would be."""

    __slots__ = ("boolean", "node", "time")
    __pandas_priority__ = __array_priority__ = _BEFORE_PANDAS

    def __init__(self, node: Node, time: float, boolean: bool = False) -> None:
        count_operation()
        self.node, self.time, self.boolean = node, time, boolean

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _function(function, arguments, options)

    def __getattr__(self, name: str) -> Any:
        """The methods of NumPy's numbers, and those that it looks for in an array of objects."""
        if name in _METHODS:
            return getattr(_values(self), name)
        if name in _FORMULAS:
            return partial(apply, _FORMULAS[name], self)
        if isinstance(getattr(np, name, None), np.ufunc):
            raise untraceable(f"np.{name}")
        raise AttributeError(f"A value of the path is one number, with no attribute {name!r}.")

    def __bool__(self) -> NoReturn:
        raise Refusal(
            here(
                "A value of the path cannot steer Python, since it differs from path to path. For "
                "`if`, write np.where(condition, a, b), or path.end(t, amount, when=condition). "
                "For max and min, write np.maximum(a, b) and np.minimum(a, b). For and, or and "
                "not, write &, | and ~. Make a list of such values an array with np.stack, not "
                "np.array."
            )
        )

    def __float__(self) -> NoReturn:
        raise Refusal(
            here(
                "A value of the path cannot be made a plain number, so it cannot be a date or an "
                "index, or enter the math module or an array of floats. Write np.exp for math.exp, "
                "1.0 * condition for float(condition), and np.stack(values) for an array."
            )
        )

    __int__ = __index__ = __float__

    def __round__(self, digits: int = 0) -> Any:
        return _round(self, digits)

    def __repr__(self) -> str:
        return f"<a value of the path, known from {self.time:g}>"


class Values(np.ndarray[Any, Any]):
    """An array of objects, each a `Value` or a number."""

    __pandas_priority__ = __array_priority__ = _BEFORE_PANDAS

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _function(function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Value | Values):
            raise untraceable("Choosing entries by a value of the path")
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Value | Values):
            if np.ndim(value):
                raise untraceable("Choosing entries by a value of the path")
            index, value = ..., _each(where, index, value, self)
        super().__setitem__(index, value)

    def astype(self, dtype: Any, *others: Any, **options: Any) -> Any:
        return _each(_CASTS.get(np.dtype(dtype).kind, as_node), self)

    def round(self, decimals: int = 0) -> Any:  # type: ignore[override]
        return _round(self, decimals)


def value_of(given: Any) -> Value:
    """Of a `Value`, or of a plain number, which is known from the start."""
    if type(given) is Value:
        return given
    if isinstance(given, np.ndarray) and given.ndim == 0:
        return value_of(given[()])
    if not isinstance(given, numbers.Real | np.bool_):
        raise Refusal(here(f"Only real numbers can be traced, not {checks.brief(given)}."))
    if math.isnan(given):
        raise ValueError(here("A number here is NaN. Every amount and level must be a number."))
    return Value(as_node(float(given)), 0.0, isinstance(given, bool | np.bool_))


def apply(formula: Callable[..., Node], *inputs: Any) -> Value:
    values = [each if type(each) is Value else value_of(each) for each in inputs]
    boolean = formula in _TESTS
    if formula in _CHOICES:
        boolean = all(each.boolean for each in values[formula is where :])
    node = formula(*[each.node for each in values])
    return Value(node, max([each.time for each in values]), boolean)


def wrapped(result: Any) -> Any:
    """With any array of objects as `Values`, or as its only entry if it has no axis."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Values) if result.ndim else np.asarray(result)[()]
    return type(result)(map(wrapped, result)) if type(result) in (tuple, list) else result


def _plain(given: Any) -> Any:
    if hasattr(type(given), "iloc") and (trace := TRACE.get()):  # a Series or a DataFrame
        given = by_asset("A pandas object in the contract", given, trace.labels, given.ndim - 1)
    return np.asarray(given, dtype=object)


def _values(given: Any) -> Any:
    return _plain(given).view(Values)


def _each(formula: Callable[..., Node], *inputs: Any) -> Any:
    if all(isinstance(each, Value | float | int) for each in inputs):
        return apply(formula, *inputs)
    return wrapped(np.frompyfunc(partial(apply, formula), len(inputs), 1)(*map(_plain, inputs)))


def _ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    (out,), formula = options.pop("out", (None,)), _FORMULAS.get(ufunc.__name__)
    if options.pop("where", True) is not True or method in ("at", "reduceat"):
        raise untraceable(f"This form of np.{ufunc.__name__}")
    if ufunc in _BITWISE and not all(map(_is_bit, chain(*(_plain(x).flat for x in inputs)))):
        raise Refusal(
            here(
                "In a contract, &, |, ^ and ~ combine conditions, not numbers. Compare first, as "
                "in (count > 0) & (x < 1), and write count % 2 for count & 1."
            )
        )
    if ufunc is np.matmul:
        result = wrapped(np.matmul(*map(_plain, inputs)))
    elif formula is None:
        raise untraceable(f"The function {ufunc.__name__}")
    elif method == "__call__":
        result = _each(formula, *inputs)
    else:
        result = _along_axes(ufunc, formula, method, inputs, options)
    if isinstance(out, np.ndarray) and out.dtype == object:
        np.asarray(out)[...] = result
        return wrapped(out)
    if isinstance(out, np.ndarray):  # `+=` takes the result in its place, and nothing else can
        if out is not inputs[0] or not (trace := TRACE.get()):
            raise unwritable()
        trace.replaced.append(weakref.ref(out if out.base is None else out.base))
    return result


def _is_bit(given: Any) -> bool:
    return given.boolean if type(given) is Value else given in (0, 1)


def _along_axes(
    ufunc: np.ufunc,
    formula: Callable[..., Node],
    method: str,
    inputs: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    """`reduce`, `accumulate` or `outer`."""
    if ufunc in (np.logical_or, np.logical_and):  # so that a lone entry becomes 1 or 0 too
        inputs = tuple(_each(nodes.truth, each) for each in inputs)
    if (kind := np.dtype(options.get("dtype")).kind) in _CASTS:
        inputs = tuple(_each(_CASTS[kind], each) for each in inputs)
        formula = Node.__or__ if kind == "b" and ufunc is np.add else formula
    kept = {name: options[name] for name in ("axis", "keepdims", "initial") if name in options}
    if method == "reduce" and not np.size(inputs[0]) and ufunc.identity is not None:
        kept.setdefault("initial", ufunc.identity)
    pairwise = np.frompyfunc(partial(apply, formula), 2, 1, identity=None)
    return wrapped(getattr(pairwise, method)(*map(_plain, inputs), **kept))


def _function(function: Any, arguments: Any, options: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **options)
    arguments = tuple(_values(each) if type(each) is Value else each for each in arguments)
    arguments = tuple(_values(each) if hasattr(type(each), "iloc") else each for each in arguments)
    try:
        own = np.ndarray.__array_function__(
            np.empty(0), function, (np.ndarray,), arguments, options
        )
    except (AttributeError, TypeError) as error:
        if isinstance(error, Refusal) and error.__cause__ is None:
            raise
        raise untraceable(f"This use of np.{function.__name__}") from error
    return wrapped(own)


def _rint(x: Node) -> Node:
    """To the nearest whole number, and from a half to the even one."""
    near = floor(x + 1 / 2)
    return where(equal(near - x, 1 / 2), 2 * floor(near / 2), near)


def _truncated(x: Node) -> Node:
    return where(x < 0, -floor(-x), floor(x))


def _round(a: Any, decimals: int = 0) -> Any:
    return _each(lambda x: _rint(x * 10.0**decimals) / 10.0**decimals, a)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    raised = a if low is None else _each(maximum, a, low)
    return raised if high is None else _each(minimum, raised, high)


def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise untraceable("np.where without two choices")
    return _each(where, condition, *choices)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _interp(x: Any, *table: Any, **options: Any) -> Any:
    return _each(lambda node: nodes.interp(node, *table, **options), x)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """Of conditions, it is whether they differ."""
    whole = _plain(a)
    shape = (*whole.shape[:axis], 1, *whole.shape[axis:][1:])
    before, after = (
        [np.broadcast_to(end, shape) if (end := _plain(ends[name])).ndim == 0 else end]
        if name in ends
        else []
        for name in ("prepend", "append")
    )
    entries = wrapped(np.moveaxis(np.concatenate([*before, whole, *after], axis), axis, 0))
    change = np.not_equal if all(value_of(each).boolean for each in entries.flat) else np.subtract
    for _ in range(n):
        entries = change(entries[1:], entries[:-1])
    return np.moveaxis(entries, 0, axis)


def _sort(a: Any, axis: int | None = -1) -> Any:
    """By insertion, with each exchange as a minimum and a maximum."""
    a, axis = (_plain(a).ravel(), 0) if axis is None else (a, axis)
    entries = list(np.moveaxis(_plain(a), axis, 0))
    for end in range(1, len(entries)):
        for k in range(end, 0, -1):
            pair = entries[k - 1 : k + 1]
            entries[k - 1 : k + 1] = _each(minimum, *pair), _each(maximum, *pair)
    return wrapped(np.moveaxis(_plain(entries), 0, axis))


def _median(a: Any, axis: int | None = None) -> Any:
    ordered = _sort(_plain(a).ravel() if axis is None else np.moveaxis(_plain(a), axis, 0), 0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise untraceable(f"np.{name}")

    return refuse


_FORMULAS: dict[str, Callable[..., Node]] = {
    **{ufunc.__name__: formula for ufunc, formula in nodes.UFUNCS.items()},
    "bitwise_and": Node.__and__,
    "bitwise_or": Node.__or__,
    "bitwise_xor": nodes.UFUNCS[np.logical_xor],
    "invert": Node.__invert__,
    "conjugate": as_node,
    "real": as_node,  # a ufunc from NumPy 2.5 on, which its `var` calls
    "clip": nodes.clip,
    "rint": _rint,
    "trunc": _truncated,
    "floor_divide": lambda x, y: floor(x / y),
    "remainder": lambda x, y: x - y * floor(x / y),
    "log1p": lambda x: nodes.log(1 + x),
    "expm1": lambda x: nodes.exp(x) - 1,
    "log2": lambda x: nodes.log(x) / math.log(2),
    "log10": lambda x: nodes.log(x) / math.log(10),
    "hypot": lambda x, y: nodes.sqrt(x * x + y * y),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.round: _round,
    np.around: _round,
    np.diff: _diff,
    np.sort: _sort,
    np.median: _median,
    np.count_nonzero: lambda a, axis=None: np.sum(_each(nodes.truth, a), axis),
    **{f: _refusal(f.__name__) for f in (np.argmax, np.argmin, np.argsort, np.nonzero, np.unique)},
}
_BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert}
_TESTS = {
    nodes.truth,
    *(f for ufunc, f in nodes.UFUNCS.items() if "dd->?" in ufunc.types or "d->?" in ufunc.types),
}
_CHOICES = {where, maximum, minimum, Node.__mul__}  # which are boolean if what they choose from is
_CASTS: dict[str, Callable[..., Node]] = {"b": nodes.truth, "i": _truncated, "u": _truncated}
_METHODS = {"all", "any", "astype", "clip", "max", "mean", "min", "prod", "round", "sum"}
