"""Lets a contract look a traced value up in a plain table, or hand NumPy a list of such values.

Python gives a traced value no say in `coupons[count]` or in `np.max([a, b])`: the list or array
deals with it alone, and fails. So a function that fails to trace is compiled again from its source,
with `table[index]` as `hooks.table(table)[index]` and `f(...)` as `hooks.callee(f)(...)`. The hooks
change nothing unless a traced value is at hand. The user's own function is left as it is.
"""

from __future__ import annotations

import ast
import linecache
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ..._base.labelled_arrays import is_pandas
from ..._base.mistakes import is_library
from .array_functions import FUNCTIONS
from .indexing import by_key, entries_at
from .values import as_objects, as_values, call, is_traced, wrapped

_PLACEHOLDER = "<the hooks of wienerwalk>"  # a constant in the new source, until it is compiled
_LOOK_UPS = ("take", "searchsorted")  # the methods of a plain array that may get a traced value


def intercepted(function: Any) -> Any:
    """Return a callable that does the same through the hooks, or itself if it has no source."""
    if isinstance(function, partial):
        return partial(intercepted(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(intercepted(function.__func__), function.__self__)
    if not isinstance(function, FunctionType):
        method = type(function).__call__
        return partial(intercepted(method), function) if type(method) is FunctionType else function
    module = function.__globals__.get("__name__", "")
    if is_library(module) or module.partition(".")[0] in sys.stdlib_module_names:
        return function
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if (hooked := _with_hooks(code, source)) is None:
        return function
    name, defaults = function.__name__, function.__defaults__
    copy = FunctionType(hooked, function.__globals__, name, defaults, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class _Table:
    """A stand-in for whatever is being indexed."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __getitem__(self, index: Any) -> Any:
        table = self._table
        if not is_traced(index):
            return table[index]
        is_series = is_pandas(table) and table.ndim == 1
        if type(table) is dict or (is_series and table.index.dtype.kind in "iuf"):
            return by_key(table.items(), index)
        if is_series or isinstance(table, list | tuple | np.ndarray):
            return entries_at(as_objects(table), index)
        return table[index]


class _Hooks:
    table = _Table

    @staticmethod
    def callee(function: Any) -> Any:
        owner = getattr(function, "__self__", None)
        if isinstance(owner, np.ndarray) and function.__name__ in _LOOK_UPS:
            return partial(_numpy_call, getattr(np, function.__name__), owner)
        module = getattr(function, "__module__", None) or ""
        is_ufunc = isinstance(function, np.ufunc) or isinstance(owner, np.ufunc)
        if is_ufunc or module.partition(".")[0] == "numpy":
            return partial(_numpy_call, function)
        return intercepted(function)


def _numpy_call(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call it, with each list of traced values as an array of them."""
    if not is_traced([*arguments, *options.values()]):
        return function(*arguments, **options)
    arguments = tuple(map(_as_array, arguments))
    options = {name: _as_array(given) for name, given in options.items()}
    if function in FUNCTIONS:
        return call(function, arguments, options)
    return wrapped(function(*arguments, **options))


def _as_array(given: Any) -> Any:
    is_list = type(given) in (list, tuple) and is_traced(given)
    return as_values(given) if is_list and len({*map(np.shape, given)}) == 1 else wrapped(given)


class _AddHooks(ast.NodeTransformer):
    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            node.value = self._hooked("table", node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        node.func = self._hooked("callee", node.func)
        return node

    @staticmethod
    def _hooked(name: str, argument: ast.expr) -> ast.expr:
        hook = ast.Attribute(ast.Constant(_PLACEHOLDER), name, ast.Load())
        hooked = ast.Call(hook, [argument], [])
        return ast.fix_missing_locations(ast.copy_location(hooked, argument))


@lru_cache(maxsize=256)
def _with_hooks(code: CodeType, source: str) -> CodeType | None:
    """Return the code with the hooks, or None unless the source is seen to hold just this code."""
    pairs = _both_ways(code.co_filename, source)
    alike = [pair for pair in pairs if _outline(pair[0]) == _outline(code)]
    if len(alike) > 1:  # they are lambdas on one line
        alike = [pair for pair in alike if [*pair[0].co_positions()] == [*code.co_positions()]]
    return _bound(alike[0][1]) if len(alike) == 1 else None


@lru_cache(maxsize=8)
def _both_ways(file: str, source: str) -> list[tuple[CodeType, CodeType]]:
    """Return the code of each function in the file: as it is written, and with the hooks."""
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        trees = ast.parse(source), _AddHooks().visit(ast.parse(source))
        plain, hooked = (_nested(compile(tree, file, "exec", dont_inherit=True)) for tree in trees)
        return list(zip(plain, hooked, strict=True))
    return []


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _outline(code: CodeType) -> tuple[Any, ...]:
    """Return what two compilations of a function share. A notebook's instructions may differ."""
    constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    return code.co_qualname, code.co_firstlineno, code.co_names, code.co_freevars, constants


def _bound(code: CodeType) -> CodeType:
    """Return the code, and that of its inner functions, with the hooks for the placeholder."""

    def bound(constant: Any) -> Any:
        if isinstance(constant, CodeType):
            return _bound(constant)
        return _Hooks if isinstance(constant, str) and constant == _PLACEHOLDER else constant

    return code.replace(co_consts=tuple(map(bound, code.co_consts)))
