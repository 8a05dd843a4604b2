"""A stand-in for an array, which writes down as nodes what NumPy is asked to do with it."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from .. import nodes
from ..nodes import Node, as_node


class Untraceable(TypeError):
    """The graph has no operation with just the meaning that NumPy would give this."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        _note(reason)


@dataclass
class _Watch:
    refusal: str = ""
    made: list[weakref.ref[Traced]] = field(default_factory=list)


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)
_MOST_OPERATIONS = 2000  # a longer formula takes longer to compile than most jobs to run


def _note(refusal: str) -> None:
    if watch := _WATCH.get():
        watch.refusal = watch.refusal or refusal


@contextmanager
def watching() -> Iterator[None]:
    """Refuses a trace if the function could have told that it had no arrays, even if it caught the
    error, or if it kept a stand-in. Either way it may not do the same each time."""
    token = _WATCH.set(watch := _Watch())
    try:
        yield
    finally:
        _WATCH.reset(token)
    if watch.refusal or any(each() is not None for each in watch.made):
        raise Untraceable(watch.refusal or "The function keeps its arguments.")


# Whole numbers are exact as doubles. Narrower types round or wrap, which the engine would not.
_TYPES = frozenset(map(np.dtype, (np.float64, np.bool_, np.int_, np.int64)))
_BITWISE: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_REDUCTIONS: dict[Any, Callable[[Sequence[Node]], Node]] = {
    np.sum: nodes.total,
    np.prod: nodes.product,
    np.mean: lambda terms: nodes.total(terms) / len(terms),
    **dict.fromkeys((np.max, np.amax), lambda terms: reduce(nodes.maximum, terms)),
    **dict.fromkeys((np.min, np.amin), lambda terms: reduce(nodes.minimum, terms)),
}


class Traced(NDArrayOperatorsMixin):
    """One path's value, or its row of values with one for each asset.

    Like an array it has a type, so that True + True is True, and `x -= 1` changes it in place.
    Each result's type is the one that NumPy gives for arrays of the arguments' types.
    """

    def __init__(self, entries: NDArray[np.object_], dtype: DTypeLike = np.float64) -> None:
        self._entries, self.dtype = entries, np.dtype(dtype)
        if self.dtype not in _TYPES or entries.ndim > 1:
            raise Untraceable(f"Only a number or a row can be traced, and not as {self.dtype}.")
        if watch := _WATCH.get():
            watch.made.append(weakref.ref(self))
            if len(watch.made) > _MOST_OPERATIONS:
                raise Untraceable(f"At most {_MOST_OPERATIONS} operations can be traced.")

    @property  # type: ignore[misc]
    def __class__(self) -> type[Traced]:
        _note("The function asks for its argument's type.")  # as a failed `isinstance` does
        return Traced

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("__"):
            _note(f"The attribute {name} cannot be traced.")
        raise AttributeError(name)

    @classmethod
    def of(cls, value: Node | Sequence[Node], dtype: DTypeLike = np.float64) -> Traced:
        return cls(np.array(value, dtype=object), dtype)

    @staticmethod
    def single(value: Any) -> Node:
        """The node of a traced value or a plain number."""
        entries = _entries(value)
        if entries.ndim:
            raise Untraceable("The result is a row, not one number.")
        node: Node = entries.item()
        return node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if ufunc is np.matmul and out is None:
            return _dot(*inputs)
        formula = nodes.UFUNCS.get(_BITWISE.get(ufunc, ufunc))
        if method != "__call__" or options or formula is None:
            raise Untraceable(f"np.{ufunc.__name__} cannot be traced in this form.")
        dtype = ufunc(*map(_specimen, inputs)).dtype
        if dtype != np.bool_ and (
            ufunc in _BITWISE or (ufunc is np.reciprocal and dtype.kind == "i")
        ):
            raise Untraceable(f"np.{ufunc.__name__} of whole numbers cannot be traced.")
        if dtype == np.bool_ and ufunc is np.add:
            formula = nodes.maximum
        result = _each(formula, dtype, *inputs)
        return result if out is None else Traced._assign(out, result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _REDUCTIONS:
            return _reduce(function, *arguments, **options)
        if function not in _FUNCTIONS:
            raise Untraceable(f"np.{function.__name__} cannot be traced.")
        return _FUNCTIONS[function](*arguments, **options)

    def _assign(self, value: Traced) -> Traced:
        fits = isinstance(self, Traced) and value._entries.shape == self._entries.shape
        if not (fits and np.can_cast(value.dtype, self.dtype)):
            raise Untraceable("A traced value cannot be written into this array.")
        self._entries = value._entries
        return self

    def __getitem__(self, index: Any) -> Traced:
        if not self._entries.ndim or isinstance(index, Traced):
            raise Untraceable("Only a row of assets can be indexed, and by fixed places.")
        return Traced.of(self._entries[index], self.dtype)

    def __setitem__(self, mask: Any, value: Any) -> None:
        if not (isinstance(mask, Traced) and mask.dtype == np.bool_ and np.isscalar(value)):
            raise Untraceable("Only a number can be assigned, and only under a condition.")
        self._assign(
            _each(nodes.where, self.dtype, mask, np.asarray(value).astype(self.dtype), self)
        )

    def __len__(self) -> int:
        if not self._entries.ndim:
            raise Untraceable("Only a row of assets has a length.")
        return len(self._entries)

    def __bool__(self) -> NoReturn:
        raise Untraceable("A traced value differs from path to path: write np.where for `if`.")

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise Untraceable("A traced value cannot be made an array or a number.")

    __float__ = __int__ = __index__ = __round__ = __array__

    def astype(self, dtype: DTypeLike) -> Traced:
        if np.dtype(dtype) == np.bool_:
            return _each(nodes.truth, dtype, self)
        if not np.can_cast(self.dtype, dtype):
            raise Untraceable("Rounding to whole numbers cannot be traced: use np.floor.")
        return Traced(self._entries, dtype)

    def copy(self) -> Traced:
        return Traced(self._entries, self.dtype)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)

    def sum(self, axis: int | None = None) -> Traced:
        return _reduce(np.sum, self, axis)

    def mean(self, axis: int | None = None) -> Traced:
        return _reduce(np.mean, self, axis)

    def max(self, axis: int | None = None) -> Traced:
        return _reduce(np.max, self, axis)

    def min(self, axis: int | None = None) -> Traced:
        return _reduce(np.min, self, axis)


def _specimen(value: Any) -> Any:
    """An argument from which NumPy can tell a result's type."""
    return np.ones(1, value.dtype) if isinstance(value, Traced) else value


def _entries(value: Any) -> NDArray[np.object_]:
    if isinstance(value, Traced):
        return value._entries
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or isinstance(value, np.ma.MaskedArray):
        raise Untraceable("Only real numbers can be traced.")
    return np.array([as_node(each) for each in numbers.flat], object).reshape(numbers.shape)


def _each(formula: Callable[..., Node], dtype: DTypeLike, *inputs: Any) -> Traced:
    together = np.broadcast(*map(_entries, inputs))
    results = np.array([formula(*entries) for entries in together], object)
    return Traced(results.reshape(together.shape), dtype)


def _reduce(function: Any, a: Traced, axis: int | None = None) -> Traced:
    entries = _entries(a)
    if not entries.ndim or axis not in (None, 0, -1):
        # A single value stands for a whole batch of paths, which this would mix.
        raise Untraceable(f"np.{function.__name__} can be traced only over assets.")
    return Traced.of(_REDUCTIONS[function](list(entries)), function(_specimen(a)).dtype)


def _dot(a: Any, b: Any) -> Traced:
    if _entries(a).shape != _entries(b).shape or (products := a * b).dtype == np.bool_:
        raise Untraceable("A product can be traced only of two rows of one length.")
    return _reduce(np.sum, products)


def _where(condition: Any, x: Any, y: Any) -> Traced:
    dtype = np.where(True, _specimen(x), _specimen(y)).dtype
    return _each(nodes.where, dtype, condition, x, y)


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    raised = +a if low is None else np.maximum(a, low)
    return raised if high is None else np.minimum(raised, high)


def _interp(x: Traced, *table: Any, **options: Any) -> Traced:
    return _each(lambda node: nodes.interp(node, *table, **options), np.float64, x)


def _full_like(a: Traced, fill_value: Any, dtype: DTypeLike | None = None) -> Traced:
    kind = np.dtype(a.dtype if dtype is None else dtype)
    return _each(lambda _, value: value, kind, a, np.asarray(fill_value).astype(kind))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.dot: _dot,
    np.copy: Traced.copy,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
}
