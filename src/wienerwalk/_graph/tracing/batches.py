"""Lets a `Value` pass for the array of paths that an elementwise f(t, x) is written for.

The tracer works on one path's numbers. An array differs from those in three ways: it has a type,
it can change in place, and it can mix paths. A `Batch` adds the first two, and refuses the third.
It also refuses any function that the tracer only approximates, such as np.log1p, since f can
always be called on real arrays instead.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from ..nodes import UFUNCS, Node, as_node, truth, where
from .array_functions import FUNCTIONS
from .traces import TRACE, Refusal, counting, current_trace
from .ufuncs import BITWISE, formula_of
from .values import Value, apply, value_of

_MOST_OPERATIONS = 2000  # a longer formula takes longer to compile than most jobs to run
# An array of each type that can be traced. Whole numbers are exact as doubles, but narrower types
# round or wrap, which the engine would not.
_SPECIMENS = {np.dtype(kind): np.ones(1, kind) for kind in (float, bool, np.int_, np.int64)}
_ELEMENTWISE = {np.where, np.select, np.clip, np.interp}
_FILLING = {np.full_like, np.zeros_like, np.ones_like}


def node_of(function: Callable[..., Any], *arguments: Node) -> Node:
    """Return the node of an elementwise function of arrays, or raise an error if it has none.

    It has none if it could have told that it had no arrays, even if it caught the error, or if it
    kept a stand-in. Either way it may not do the same each time.
    """
    with counting(counts=False, allows_nan=True) as trace:
        node = value_of(_as_value(function(*map(Batch, arguments)))).node
    if trace.refusal or any(batch() is not None for batch in trace.batches):
        raise Refusal(trace.refusal or "The function keeps its arguments.")
    return node


def _spoil(reason: str) -> Refusal:
    """Return the error, and spoil the trace whether or not the function catches it."""
    current_trace().refusal = reason
    return Refusal(reason)


class Batch(NDArrayOperatorsMixin):
    """An array with an entry for each path, which is the same formula of each.

    Each result's type is the one that NumPy gives for arrays of the arguments' types.
    """

    def __init__(self, node: Node, dtype: DTypeLike = np.float64) -> None:
        self.dtype = np.dtype(dtype)
        self._value = Value(node, 0.0, boolean=self.dtype.kind == "b")
        if self.dtype not in _SPECIMENS:
            raise _spoil(f"An array of {self.dtype} cannot be traced.")
        if (trace := TRACE.get()) is None or len(trace.batches) >= _MOST_OPERATIONS:
            raise _spoil(f"At most {_MOST_OPERATIONS} operations can be traced, in one thread.")
        trace.batches.append(weakref.ref(self))

    @property  # type: ignore[misc]
    def __class__(self) -> type[Batch]:
        _spoil("The function asks for its argument's type.")  # as a failed `isinstance` does
        return Batch

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("__"):
            _spoil(f"The attribute {name} cannot be traced.")
        raise AttributeError(name)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise _spoil("The paths cannot be counted, picked out, or made plain numbers.")

    __len__ = __getitem__ = __array__ = _refuse
    __bool__ = __float__ = __int__ = __index__ = __round__ = _refuse

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        formula = formula_of(ufunc) if ufunc in UFUNCS or ufunc in BITWISE else None
        if method != "__call__" or options or formula is None:
            raise _spoil(f"np.{ufunc.__name__} cannot be traced in this form.")
        result = _traced(ufunc, partial(apply, formula), inputs, {})
        if result.dtype.kind == "i" and (ufunc in BITWISE or ufunc is np.reciprocal):
            raise _spoil(f"np.{ufunc.__name__} of whole numbers cannot be traced.")
        if out is None:
            return result
        if type(out) is not Batch or not np.can_cast(result.dtype, out.dtype):
            raise _spoil("A traced value cannot be written into this array.")
        out._value = Value(result._value.node, 0.0, boolean=out.dtype.kind == "b")
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _ELEMENTWISE:
            return _traced(function, FUNCTIONS[function], arguments, options)
        if function is np.copy and len(arguments) + len(options) == 1:
            return self.copy()
        if function in _FILLING and "shape" not in options and len(arguments) <= 3:
            return _filled(function, *arguments, **options)
        raise _spoil(f"np.{function.__name__} cannot be traced in this form.")

    def __setitem__(self, mask: Any, value: Any) -> None:
        if not (type(mask) is Batch and mask.dtype.kind == "b" and np.isscalar(value)):
            raise _spoil("Only a number can be assigned, and only under a condition.")
        self._value = apply(where, mask._value, np.asarray(value).astype(self.dtype), self._value)

    def astype(self, dtype: DTypeLike, *others: Any, **options: Any) -> Batch:
        if others or options:
            raise _spoil("astype can be traced only with a type, and no other argument.")
        if np.dtype(dtype).kind == "b":
            return Batch(truth(self._value.node), dtype)
        if not np.can_cast(self.dtype, dtype):
            raise _spoil("Rounding to whole numbers cannot be traced: use np.floor.")
        return Batch(self._value.node, dtype)

    def copy(self) -> Batch:
        return Batch(self._value.node, self.dtype)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _traced(np.clip, FUNCTIONS[np.clip], (self, min, max), {})


def _traced(function: Any, rule: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Batch:
    """Return a call's result, with its node from the tracer's `rule` and its type from NumPy."""
    try:
        named = {name: _as_value(given) for name, given in options.items()}
        value = value_of(rule(*map(_as_value, arguments), **named))
        named = {name: _as_specimen(given) for name, given in options.items()}
        return Batch(value.node, function(*map(_as_specimen, arguments), **named).dtype)
    except Exception as error:
        raise _spoil(f"This use of np.{function.__name__} cannot be traced.") from error


def _filled(function: Any, a: Batch, *others: Any, **options: Any) -> Batch:
    """Return the constant that np.full_like or its kin gives, as NumPy itself casts it."""
    specimen = function(_as_specimen(a), *others, **options)
    return Batch(as_node(specimen[0]), specimen.dtype)


def _as_specimen(given: Any) -> Any:
    """Return the argument with each batch as a real array, from which NumPy can tell a type."""
    if type(given) is Batch:
        return _SPECIMENS[given.dtype]
    return list(map(_as_specimen, given)) if _holds_batches(given) else given


def _as_value(given: Any) -> Any:
    """Return the argument with each batch as its value on one path."""
    if type(given) is Batch:
        return given._value
    if _holds_batches(given):
        return list(map(_as_value, given))
    is_real = given is None or type(given) is float or np.asarray(given).dtype.kind in "biuf"
    if not is_real or isinstance(given, np.ma.MaskedArray):
        raise _spoil("Only real numbers can be traced, and no masked ones.")
    return given


def _holds_batches(given: Any) -> bool:
    return type(given) in (list, tuple) and Batch in map(type, given)
