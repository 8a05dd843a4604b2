"""Run a contract's source without the library: on one path, or as its twin on a batch of them.

A contract differs from plain NumPy in three ways, and `compile_plain` supplies each: `+` of two
conditions counts, a pandas Series is put in the order of the assets, and a Decimal is a number.
"""

import ast
import linecache
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]
Function = Callable[[Any], None]


@dataclass(frozen=True)
class Statement:
    verb: str  # "pay", "end", or the party that has an offer
    date: float
    amount: Any
    when: Any = True


class LabelledAssets(np.ndarray):
    """The assets on one date, which may be indexed by name."""

    labels: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = self.labels.index(key)
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return np.asarray(array)[()]


class Path:
    """What a contract's function is handed. It notes the statements that the function makes.

    `fixings` is shaped (1 + n_dates, n_assets), from time 0, with one more axis for a batch.
    """

    def __init__(self, dates: Sequence[float], fixings: Floats, labels: Sequence[str] = ()) -> None:
        self.times = [0.0, *dates]
        self.batch_shape = fixings.shape[2:]
        self.fixings = fixings[:, 0] if fixings.shape[1] == 1 else fixings
        self.labels = labels
        self.statements: list[Statement] = []

    def at(self, when: float | Sequence[float]) -> Any:
        if np.ndim(when) == 1:
            return self.fixings[[self.times.index(date) for date in when]]
        values = self.fixings[self.times.index(when)].copy()
        if self.labels:
            values = values.view(LabelledAssets)
            values.labels = self.labels
        return values

    def pay(self, date: float, amount: Any) -> None:
        self.statements.append(Statement("pay", date, np.copy(amount)))

    def end(self, date: float, amount: Any, when: Any = True) -> None:
        self.statements.append(Statement("end", date, np.copy(amount), np.copy(when)))

    def offer(self, date: float, amount: Any, to: str = "holder") -> None:
        self.statements.append(Statement(to, date, np.copy(amount)))

    def cash_flows(self) -> Floats:
        """Return what is paid on each date after time 0, if no offer is taken."""
        flows = np.zeros((len(self.times) - 1, *self.batch_shape))
        alive = np.ones(self.batch_shape, dtype=bool)
        for statement in self.statements:
            if statement.verb in ("pay", "end"):
                paid = np.where(alive & statement.when, statement.amount, 0)
                flows[self.times.index(statement.date) - 1] += paid
            if statement.verb == "end":
                alive = alive & ~statement.when
        return flows


def run(function: Function, path: Path) -> Path:
    """Call the function. Some forms make a NaN or an infinity on purpose, and then replace it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        function(path)
    return path


def pick(values: Floats, places: NDArray[np.intp]) -> Floats:
    """Return `values[places]` on each path of a batch."""
    if places.ndim == 1:
        return values[places, np.arange(len(places))]
    return np.take_along_axis(values, places, axis=0)


def counting_add(left: Any, right: Any) -> Any:
    if np.asarray(left).dtype == bool and np.asarray(right).dtype == bool:
        return 1 * left + right
    return left + right


class CountingAdditions(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add):
            return ast.Call(ast.Name("counting_add", ast.Load()), [node.left, node.right], [])
        return node


def plain_names(labels: Sequence[str]) -> dict[str, Any]:
    """Return the global names of a contract that is run without the library."""

    def in_order(weights: dict[str, float]) -> Floats:
        return np.array([weights[label] for label in labels])

    return {
        "np": np,
        "special": special,
        "pd": SimpleNamespace(Series=in_order),
        "Decimal": float,
        "pick": pick,
        "counting_add": counting_add,
    }


def define(source: str | ast.Module, names: dict[str, Any], file: str = "<twin>") -> Function:
    exec(compile(source, file, "exec"), names)
    return names["contract"]


def compile_for_library(source: str) -> Function:
    """Its source can be found again, as that of a file or a notebook's cell can."""
    file = f"<contract {hash(source)}>"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    return define(source, {"np": np, "special": special, "pd": pd, "Decimal": Decimal}, file)


def compile_plain(source: str, labels: Sequence[str]) -> Function:
    tree = ast.fix_missing_locations(CountingAdditions().visit(ast.parse(source)))
    return define(tree, plain_names(labels))


def compile_twin(twin: str, labels: Sequence[str]) -> Function:
    return define(twin, plain_names(labels))


def assert_twins_agree(
    source: str, twin: str, dates: Sequence[float], fixings: Floats, labels: Sequence[str]
) -> None:
    """Check that the twin states, on each of these paths, what the function itself does."""
    function = compile_plain(source, labels)
    batch = run(compile_twin(twin, labels), Path(dates, fixings)).statements
    n_paths = fixings.shape[-1]
    singles = [run(function, Path(dates, fixings[..., k], labels)) for k in range(n_paths)]
    for together, *apart in zip(batch, *(path.statements for path in singles), strict=True):
        assert (together.verb, together.date) == (apart[0].verb, apart[0].date)
        amounts = np.stack([1.0 * statement.amount for statement in apart], axis=-1)
        rounding = 1e-9 * np.abs(amounts).max()
        assert np.all(np.abs(amounts - together.amount) <= rounding), "The twin pays otherwise."
        conditions = np.array([statement.when for statement in apart])
        assert np.all(conditions == together.when), "The twin ends otherwise."
