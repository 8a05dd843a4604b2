"""Stand-ins for the numbers of one path, which write down as nodes what is done with them.

A `Value` behaves as a float does, and `Values` as an array of any shape. A comparison is 1 or 0.
Ufuncs are handled here, indices in `indexing`, and NumPy's other functions in `array_functions`.
In `batches`, a `Value` is made to pass for a whole array of paths.
"""

import math
import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._base import checks
from ..._base.labelled_arrays import LabelledArray, in_order, is_pandas, is_reordered
from ..._base.labels import order
from ..._base.mistakes import here
from ..nodes import Node, as_node, maximum, where
from . import traces, ufuncs
from .traces import Refusal, current_trace, note_place, refused, untraceable
from .ufuncs import CASTS, Formula, formula_of

SEVERAL = -1  # the `asset` of a value that depends on more than one

_NUMBER = float | int | checks.Number | np.bool_
_METHODS = {"all", "any", "astype", "clip", "max", "mean", "min", "prod", "round", "sum"}


class Value(NDArrayOperatorsMixin):
    """A number that differs from path to path.

    Attributes:
        time: from which it is known.
        boolean: whether NumPy's would be.
        asset: the only one that it depends on, or `SEVERAL`, or None for a plain number.
        may_be_nan: whether it comes from a quotient, a logarithm or the like.
    """

    __slots__ = ("asset", "boolean", "may_be_nan", "node", "time")
    __pandas_priority__ = __array_priority__ = LabelledArray.__pandas_priority__

    def __init__(
        self, node: Node, time: float, boolean: bool = False, asset: int | None = None
    ) -> None:
        traces.count_operation()
        self.node, self.time, self.boolean, self.asset = node, time, boolean, asset
        self.may_be_nan = False

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call(function, arguments, options)

    def __getattr__(self, name: str) -> Any:
        """Return a method of NumPy's numbers, or one that it looks for in an array of objects."""
        if name in _METHODS:
            return getattr(as_values(self), name)
        if isinstance(ufunc := getattr(np, name, None), np.ufunc):
            if formula_of(ufunc) is None:
                raise untraceable(f"np.{name}")
            return partial(ufunc, self)
        raise AttributeError(f"A value of the path is one number, with no attribute {name!r}.")

    def __bool__(self) -> NoReturn:
        raise refused(
            "A value of the path cannot steer Python, since it differs from path to path. For "
            "`if`, write np.where(condition, a, b), or path.end(t, amount, when=condition). "
            "For max and min, write np.maximum(a, b) and np.minimum(a, b). For and, or and "
            "not, write &, | and ~. For sorted, write np.sort(np.stack(values))."
        )

    def __float__(self) -> NoReturn:
        raise refused(
            "A value of the path cannot be made a plain number, so it cannot be a date, or "
            "enter the math module or an array of floats. Write np.exp for math.exp, "
            "1.0 * condition for float(condition), value.astype(int) for int(value), "
            "np.stack(values) for an array, and np.choose(index, table) for a look-up."
        )

    __int__ = __index__ = __float__

    def _not_in_place(self, other: Any) -> Any:
        """A number never changes, so for `x += y` Python is to go on to `x = x + y`."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = _not_in_place
    __ipow__ = __iand__ = __ior__ = __ixor__ = _not_in_place

    def __round__(self, digits: int = 0) -> Any:
        return np.round(self, digits)

    def __repr__(self) -> str:
        return f"<a value of the path, known from {self.time:g}>"


def _as_method(function: Any) -> Any:
    return lambda self, *arguments, **options: call(function, (self, *arguments), options)


class Values(np.ndarray[Any, Any]):
    """An array of objects, each a `Value` or a number."""

    __pandas_priority__ = __array_priority__ = Value.__pandas_priority__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call(function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        if type(index) in (int, slice):
            return super().__getitem__(index)
        from .indexing import entries_at

        return entries_at(np.asarray(self), index)

    def __setitem__(self, index: Any, value: Any) -> None:
        from .indexing import write_at

        write_at(np.asarray(self), index, value)

    def astype(self, dtype: Any, *others: Any, **options: Any) -> Any:
        return elementwise(CASTS.get(np.dtype(dtype).kind, as_node), self)

    def sort(self, *arguments: Any, **options: Any) -> None:
        self[...] = np.sort(self, *arguments, **options)

    # NumPy's own methods of these names would not come to `__array_function__`.
    argmin, argmax, argsort = map(_as_method, (np.argmin, np.argmax, np.argsort))
    take, choose, searchsorted = map(_as_method, (np.take, np.choose, np.searchsorted))
    mean, round, dot = map(_as_method, (np.mean, np.round, np.dot))


def is_traced(given: Any) -> bool:
    """Return whether it is a `Value`, or holds one at any depth."""
    if isinstance(given, np.ndarray):
        return given.dtype == object and any(type(entry) is Value for entry in given.flat)
    if type(given) in (list, tuple):
        return any(map(is_traced, given))
    return type(given) is Value


def are_conditions(given: Any) -> bool:
    """Return whether every entry is one that NumPy would hold as a boolean."""
    return all(value_of(entry).boolean for entry in as_objects(given).flat)


def value_of(given: Any) -> Value:
    """Return it as a `Value`. A plain number is known from the start."""
    if type(given) is Value:
        return given
    if isinstance(given, np.ndarray) and given.ndim == 0:
        return value_of(given[()])
    if not isinstance(given, _NUMBER):
        raise refused(f"Only real numbers can be traced, not {checks.brief(given)}.")
    if math.isnan(given) and not current_trace().allows_nan:
        raise ValueError(here("A number here is NaN. Every amount and level must be a number."))
    return Value(as_node(float(given)), 0.0, type(given) in (bool, np.bool_))


def apply(formula: Formula, *inputs: Any) -> Value:
    """Return the formula of these numbers, with all that can be known of it from theirs."""
    values = [given if type(given) is Value else value_of(given) for given in inputs]
    operands, time, asset, may_be_nan = [], values[0].time, None, False
    for value in values:
        operands.append(value.node)
        time = max(time, value.time)
        may_be_nan |= value.may_be_nan
        if value.asset not in (None, asset):
            asset = value.asset if asset is None else SEVERAL
    trace = current_trace()
    if not may_be_nan:
        formula = ufuncs.WITHOUT_NAN.get(formula, formula)
    if formula is Node.__add__ and values[0].boolean and values[1].boolean:
        trace.added_conditions = True
        formula = formula if trace.counts else maximum
    boolean = formula in ufuncs.TESTS
    if formula in ufuncs.CHOICES:
        choices = values[1:] if formula is where else values
        boolean = all(value.boolean for value in choices)

    result = Value(formula(*operands), time, boolean, asset)
    result.may_be_nan = may_be_nan or ufuncs.may_give_nan(formula, operands)
    new = [result.node] if trace.place else []
    while new:
        node = new.pop()
        if node.place is None and node.inputs:
            node.place = trace.place
            new += node.inputs
    return result


def wrapped(result: Any) -> Any:
    """Return it with any array of objects as `Values`, or as its only entry if it has no axis."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Values) if result.ndim else np.asarray(result)[()]
    return type(result)(map(wrapped, result)) if type(result) in (tuple, list) else result


def as_objects(given: Any) -> Any:
    """Return it as a plain array of objects, with any pandas object in the order of the assets."""
    if is_pandas(given) or type(given) in (list, tuple):
        given = in_order(given, current_trace().labels)
    return np.asarray(given, dtype=object)


def as_values(given: Any) -> Any:
    return as_objects(given).view(Values)


def elementwise(formula: Formula, *inputs: Any) -> Any:
    if all(isinstance(given, (Value, float, int)) for given in inputs):
        return apply(formula, *inputs)
    return wrapped(np.frompyfunc(partial(apply, formula), len(inputs), 1)(*map(as_objects, inputs)))


def _ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    note_place()
    _refuse_shuffled_assets(inputs)
    (out, *_), formula = options.pop("out", (None,)), formula_of(ufunc)
    mask = options.pop("where", True)
    if out is not None and not isinstance(out, np.ndarray):
        raise refused(
            f"np.{ufunc.__name__} takes {ufunc.nin} values, and one more would be where to put "
            "the result. For many, write np.min([a, b, c]), or np.max, np.all or np.any."
        )
    if method in ("at", "reduceat") or (mask is not True and method != "reduce" and out is None):
        raise untraceable(f"This form of np.{ufunc.__name__}")
    if ufunc in ufuncs.BITWISE and not all(map(_are_bits, inputs)):
        raise refused(
            "In a contract, &, |, ^ and ~ combine conditions, not numbers. Compare first, as "
            "in (count > 0) & (x < 1), and write count % 2 for count & 1."
        )
    if ufunc is np.matmul:
        result = wrapped(np.matmul(*map(as_objects, inputs)))
    elif formula is None:
        raise untraceable(f"The function {ufunc.__name__}")
    elif method != "__call__":
        result = _along_axes(ufunc, formula, method, inputs, options, mask)
    elif mask is True:
        result = elementwise(formula, *inputs)
    else:
        result = elementwise(where, mask, elementwise(formula, *inputs), out)
    if out is not None and out.dtype == object:
        np.asarray(out)[...] = result
        return wrapped(out)
    if out is not None:  # `+=` takes the result in its place, and nothing else can
        if out is not inputs[0] or not (trace := traces.TRACE.get()):
            raise traces.unwritable()
        trace.replaced.append(weakref.ref(out if out.base is None else out.base))
    return result


def _refuse_shuffled_assets(operands: Sequence[Any]) -> None:
    """Refuse to put a pandas object in the model's order if the values have left that order."""
    labels = current_trace().labels
    if not labels or not any(is_reordered(operand, labels) for operand in operands):
        return
    for operand in operands:
        if isinstance(operand, Values) and operand.shape[-1:] == (len(labels),):
            for row in np.asarray(operand).reshape(-1, len(labels)):
                if order(tuple(value_of(entry).asset for entry in row), tuple(range(len(labels)))):
                    raise refused(
                        "These values are no longer in the model's order of assets, in which "
                        "a pandas object is paired with them. Leave them as path.at(t) gives "
                        "them, or write weights.to_numpy() to pair them by position."
                    )


def _are_bits(given: Any) -> bool:
    return all(x.boolean if type(x) is Value else x in (0, 1) for x in as_objects(given).flat)


def _has_conditions(given: Any) -> bool:
    return any(type(entry) is Value and entry.boolean for entry in as_objects(given).flat)


def _along_axes(
    ufunc: np.ufunc, formula: Formula, method: str, inputs: Any, options: dict[str, Any], mask: Any
) -> Any:
    """Trace `reduce`, `accumulate` or `outer`. A reduction takes only the entries under `mask`."""
    kept = {name: options[name] for name in ("axis", "keepdims", "initial") if name in options}
    if mask is not True:
        neutral = kept.get("initial") if ufunc.identity is None else ufunc.identity
        if neutral is None:
            raise ValueError(here("With where=, an extreme needs initial= too, as in NumPy."))
        inputs = (elementwise(where, mask, inputs[0], neutral),)
    kind = np.dtype(options.get("dtype")).kind
    if ufunc in (np.logical_or, np.logical_and):  # so that a lone entry becomes 1 or 0 too
        kind = "b"
    if kind in CASTS:
        inputs = tuple(elementwise(CASTS[kind], given) for given in inputs)
        formula = Node.__or__ if kind == "b" and ufunc is np.add else formula
    elif ufunc in (np.add, np.multiply) and method != "outer" and _has_conditions(inputs[0]):
        inputs = (elementwise(as_node, inputs[0]),)  # their sums and products are numbers
    if method == "reduce" and not np.size(inputs[0]) and ufunc.identity is not None:
        kept.setdefault("initial", ufunc.identity)
    pairwise = np.frompyfunc(partial(apply, formula), 2, 1, identity=None)
    return wrapped(getattr(pairwise, method)(*map(as_objects, inputs), **kept))


def call(function: Any, arguments: Any, options: Any) -> Any:
    """Trace one of NumPy's functions: by ours of that name, or else by its own code."""
    from .array_functions import FUNCTIONS

    note_place()
    _refuse_shuffled_assets([*arguments, *options.values()])
    arguments, options = in_order((tuple(arguments), options), current_trace().labels)
    if function in FUNCTIONS:
        return FUNCTIONS[function](*arguments, **options)
    return by_numpy(function, arguments, options)


def by_numpy(function: Any, arguments: Any, options: Any) -> Any:
    """Run NumPy's own code for a function, which mostly comes down to ufuncs and to indices."""
    arguments = tuple(as_values(given) if type(given) is Value else given for given in arguments)
    try:
        return wrapped(np.empty(0).__array_function__(function, (np.ndarray,), arguments, options))
    except (AttributeError, TypeError) as error:
        if isinstance(error, Refusal) and error.__cause__ is None:
            raise
        raise untraceable(f"This use of np.{function.__name__}") from error
