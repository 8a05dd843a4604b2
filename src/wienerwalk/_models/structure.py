"""Compares two models that should have one structure, and differ in their numbers alone.

The structure is the class, the assets and their labels, the kind and shape of each argument, its
times, and the code of any function.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.callables import is_function
from .._base.labels import Labels
from .base import Model

_STRUCTURAL = ("times", "expiries", "assets")  # the arguments whose numbers belong to the structure


def changed_arguments(prepared: Model, model: Model, name: str) -> list[str]:
    """Return the arguments whose numbers differ, or raise if the structure does.

    `name` is what the error calls the model.
    """
    if type(model) is not type(prepared):
        _refuse(name, f"a {type(model).__name__}", f"a {type(prepared).__name__}")
    own: Labels = getattr(prepared, "_labels", ())
    if (labels := getattr(model, "_labels", ())) and labels != own:
        _refuse(f"The list of {name}'s assets", list(labels), list(own) or "unlabelled")
    return _changed_fields(name, prepared, model)


def _changed_fields(name: str, old: Any, new: Any) -> list[str]:
    changed = []
    for argument in (field.name for field in fields(old)):
        before, after, path = getattr(old, argument), getattr(new, argument), f"{name}.{argument}"
        if argument in _STRUCTURAL and before != after:
            _refuse(path, after, before)
        # A correlation of None is all zeros, and so has the structure of any other.
        to_or_from_none = argument == "correlation" and (before is None) != (after is None)
        if to_or_from_none or _differs(path, before, after):
            changed.append(argument)
    return changed


def _differs(name: str, old: Any, new: Any) -> bool:
    """Return whether two values of an argument differ in their numbers."""
    if old is new or (type(old) is type(new) and type(old) in (float, tuple) and old == new):
        return False
    if isinstance(old, checks.Number) and isinstance(new, checks.Number):
        return bool(old != new)
    if is_function(old) and is_function(new):
        if _code(old) != _code(new):
            _refuse(name, f"the function {checks.brief(new)}", checks.brief(old))
        return bool(old != new)
    if is_dataclass(old) and type(old) is type(new):
        return bool(_changed_fields(name, old, new))
    if not (_is_sequence(old) and _is_sequence(new) and len(old) == len(new)):
        _refuse(name, _kind(new), _kind(old))
    pairs = enumerate(zip(old, new, strict=True))
    return any([_differs(f"{name}[{k}]", *pair) for k, pair in pairs])  # noqa: C419  (check all)


def _code(function: Any) -> Any:
    """Return what two functions have in common if they differ only in the numbers they hold."""
    function = function.func if isinstance(function, partial) else function
    if callable(function) and hasattr(type(function).__call__, "__code__"):  # an object of a class
        return type(function)
    return getattr(function, "__code__", function)


def _is_sequence(value: Any) -> bool:
    is_listed = isinstance(value, Sequence | np.ndarray) and np.iterable(value)
    return is_listed and not is_function(value)


def _kind(value: Any) -> str:
    if _is_sequence(value):
        return f"a sequence of {len(value)}"
    if isinstance(value, checks.Number):
        return "a number"
    return "a function" if is_function(value) else f"a {type(value).__name__}"


def _refuse(name: str, found: object, prepared: object) -> None:
    found, prepared = (x if isinstance(x, str) else checks.brief(x) for x in (found, prepared))
    raise ValueError(
        f"{name} is {found}, but the prepared one is {prepared}. A pricer takes models that differ "
        "from its own in their numbers alone. Call prepare again for this one."
    )
