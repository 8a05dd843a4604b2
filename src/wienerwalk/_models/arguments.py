"""A model's numeric arguments, value by value: what they are, and the model with one bumped."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from .._base import checks
from .._base.callables import PointFunction, Raised, is_function
from .._base.checks import Floats
from .._base.curves import Curve, Surface
from .._base.machine import require_memory
from .._graph.shifts import Slot
from .._graph.tracing.systems import SystemFunction
from .base import Model
from .description import Description
from .dividends import Dividends, drops_of, yield_of
from .implied.calibration import LINEAR_ERROR, REFIT_ERROR, FittedSurface
from .implied.quotes import ImpliedVols, filled
from .implied.responses import MOST_REFITS, REFITTING, responses_to

SPOTS = ("spot", "start")
_OF_DIVIDENDS = ("cash", "fraction")
_SLOPE_BYTES = 3_500  # the least for a derivative: a block of its paths, and their sums
_COPY_BYTES = 32  # for a value in a bumped table: a Python float, and its place in a tuple


@dataclass(frozen=True, eq=False)
class Argument:
    """One numeric argument of a model, with all of its values that a derivative can be taken in.

    Attributes:
        name: the name of its slots in a program.
        label: its key in `by_parameter`.
        values: each asset's values, flat. Those of a correlation are its pairs below the diagonal.
        shape: the shape of all the values, which is flat if the assets' shapes differ.
        parallel: whether it moves all of each asset's values at once. `values` then holds their
            least, or infinity for a function.
        fits: each asset's fit to quotes that must follow a move of it.
        tabulated: whether the tables of long steps allow for that, so that no local vol is needed.
    """

    name: str
    label: str
    values: dict[int, Floats]
    shape: tuple[int, ...]
    parallel: bool = False
    fits: dict[int, FittedSurface] = field(default_factory=dict)
    tabulated: bool = False

    @property
    def group(self) -> str:
        """The name of its columns, which no Greek has."""
        return f"by {self.label}"

    @property
    def size(self) -> int:
        return sum(map(len, self.values.values()))

    @property
    def is_table(self) -> bool:
        return self.size > len(self.values) or self.name == "correlation"

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The asset and the index of each value, in order."""
        return [(asset, k) for asset, values in self.values.items() for k in range(len(values))]

    def columns(self, first: int) -> dict[Slot, int]:
        """Return the first column of each asset's derivatives, counting from `first`."""
        slots = [Slot(self.name, asset, self.parallel) for asset in self.values]
        starts = accumulate(map(len, self.values.values()), initial=first)
        columns = dict(zip(slots, starts, strict=False))
        of_quotes = self.fits if self.name == "vol" and not self.tabulated else {}
        return {slot: column for slot, column in columns.items() if slot.asset not in of_quotes}

    @property
    def needs_local_vols(self) -> bool:
        """Whether it has a derivative for each value of a table, which long steps do not give."""
        if self.fits:
            return self.is_table or self.name in _OF_DIVIDENDS
        return self.name == "vol" and not self.parallel

    @property
    def fit_error(self) -> float:
        """The relative error that the fits' responses leave in its derivatives."""
        if not self.fits:
            return 0.0
        if max(map(len, self.values.values())) > MOST_REFITS:
            return LINEAR_ERROR
        return REFIT_ERROR

    @cached_property
    def responses(self) -> dict[int, tuple[slice, Floats]]:
        """For each fit: the values that move it, and the derivatives of its log vols in each."""
        sizes, responses = [len(values) for values in self.values.values()], {}
        ends = dict(zip(self.values, accumulate(sizes), strict=True))
        for asset, surface in self.fits.items():
            rows = responses_to(surface, self.name, self.parallel, _moved)
            end = ends[0 if self.name == "rate" else asset]
            responses[asset] = slice(end - len(rows), end), rows
        return responses

    def through_fit(self, asset: int) -> tuple[slice, Floats]:
        """Return the values that move a fit, and the derivatives of its local vols in each."""
        places, rows = self.responses[asset]
        return places, rows * np.ravel(self.fits[asset].values)

    def is_differentiated(self, model: Description) -> bool:
        """Return whether the reverse pass gives its derivatives, so that it need not be bumped.

        Cash dividends that are all 0 are left out, since a first one would unsettle conditioning.
        """
        unpaid = self.name == "cash" and not any(cash.any() for cash in self.values.values())
        apart = self.name in model.in_parallel and not self.parallel
        return not (unpaid or apart) and self.name in model.differentiated


def spot_name(model: Model) -> str | None:
    return next((name for name in SPOTS if hasattr(model, name)), None)


def with_spots(model: Model, spots: Sequence[float]) -> Model:
    """Return the model with its first few spots replaced. No check is run again."""
    name = spot_name(model)
    assert name is not None
    own = getattr(model, name)
    moved = (*spots, *own[len(spots) :]) if isinstance(own, tuple) else spots[0]
    return checks.changed(model, **{name: moved})


def _is_list(value: object) -> bool:
    return isinstance(value, tuple) and not is_function(value)


def _entries(model: Model, name: str) -> tuple[list[Any], bool]:
    """Return each asset's entry of an argument, and whether it has an axis for the assets."""
    value = getattr(model, name)
    if isinstance(value, SystemFunction):
        return list(value.numbers or [value] * value.count), name != "rate"
    return (list(value), True) if _is_list(value) else ([value], False)


def _numbers(entry: Any) -> Floats | None:
    if isinstance(entry, FittedSurface | ImpliedVols):
        return filled(entry.quotes if isinstance(entry, FittedSurface) else entry)
    if isinstance(entry, Curve | Surface):
        return np.array(entry.values)
    return np.array(entry, np.float64) if isinstance(entry, checks.Number) else None


def _argument(name: str, label: str, arrays: dict[int, Floats], several: bool) -> Argument:
    shapes, size = {array.shape for array in arrays.values()}, sum(a.size for a in arrays.values())
    asset_axis = (len(arrays),) if several else ()
    shape = asset_axis + shapes.pop() if len(shapes) == 1 else (size,)
    return Argument(name, label, {k: array.ravel() for k, array in arrays.items()}, shape)


def arguments_of(model: Model, assets: int) -> dict[str, Argument]:
    """Return the model's numeric arguments by label, without the first `assets` spots."""
    arguments: list[Argument] = []
    for name in (each.name for each in fields(model) if each.name != "assets"):  # type: ignore[arg-type]
        if name == "correlation":
            matrix = np.array(model.correlation or [[1.0]])  # type: ignore[attr-defined]
            pairs = matrix[np.tril_indices(len(matrix), -1)]
            if pairs.size:
                arguments.append(Argument(name, name, {0: pairs}, matrix.shape))
            continue
        entries, several = _entries(model, name)
        label = name
        if any(isinstance(entry, Dividends) for entry in entries):
            paying = {k: entry for k, entry in enumerate(entries) if drops_of(entry)}
            for part in _OF_DIVIDENDS if paying else ():
                amounts = {k: np.array(getattr(entry, part)) for k, entry in paying.items()}
                arguments.append(_argument(part, f"{name}.{part}", amounts, several))
            entries, label = [*map(yield_of, entries)], f"{name}.continuous"
        skipped = assets if name in SPOTS else 0
        arrays = dict([*enumerate(map(_numbers, entries))][skipped:])
        if arrays and all(array is not None for array in arrays.values()):
            arguments.append(_argument(name, label, arrays, several))  # type: ignore[arg-type]
    return {argument.label: _with_fits(argument, model) for argument in arguments}


def _with_fits(argument: Argument, model: Model) -> Argument:
    if argument.name not in REFITTING or not hasattr(model, "vol"):
        return argument
    vols = dict(enumerate(_entries(model, "vol")[0]))
    moved = vols if argument.name == "rate" else [k for k in argument.values if k in vols]
    fits = {k: vols[k] for k in moved if isinstance(vols[k], FittedSurface)}
    return replace(argument, fits=fits) if fits else argument


def local_vols_of(fits: dict[int, FittedSurface]) -> Argument:
    """Return the values of these fits as an argument, through which the others' derivatives go."""
    return _argument("vol", "local vol", {k: np.array(x.values) for k, x in fits.items()}, True)


def parallel(model: Model, name: str, assets: int) -> Argument | None:
    """Return the parallel shift of an argument, or None if the model has no such argument."""
    if not hasattr(model, name):
        return None
    entries, several = _entries(model, name)
    arrays = [*map(_numbers, entries)]
    if all(array is not None and not array.ndim for array in arrays):
        return _with_fits(_argument(name, name, dict(enumerate(arrays)), several), model)  # type: ignore[arg-type]
    least = {k: np.array([np.inf if a is None else a.min()]) for k, a in enumerate(arrays[:assets])}
    shape = (len(least),) if several else ()
    return _with_fits(Argument(name, f"parallel {name}", least, shape, parallel=True), model)


def table_of(model: Model, name: str) -> object:
    """Return the first asset's vol, rate or yield as the model holds it, such as a `Curve`."""
    entry = _entries(model, name)[0][0]
    return yield_of(entry) if isinstance(entry, Dividends) else entry


def entries_of(model: Model, argument: Argument) -> tuple[dict[int, Any], bool]:
    """Return the number or table behind each asset's values, and whether assets have an axis."""
    if argument.name in _OF_DIVIDENDS:
        entries, several = _entries(model, "dividend")
        return {k: entries[k] for k in argument.values}, several
    entries, several = _entries(model, argument.name)
    return {k: yield_of(entries[k]) for k in argument.values}, several


def require_room_for_slopes(argument: Argument, payoffs: int, bumps: bool) -> None:
    """Refuse the derivatives in all of a table's values, unless they can fit in memory."""
    what = f"The derivatives in the {argument.size:,} values of {argument.label}"
    fix = "Use a table with fewer values, or take vega and rho, which move all of them at once."
    needed = _SLOPE_BYTES * argument.size * payoffs
    if bumps:  # each value has two models, and each of those a copy of its asset's table
        needed += 2 * _COPY_BYTES * sum(len(values) ** 2 for values in argument.values.values())
    require_memory(needed, what, fix)


def bumped(model: Model, argument: Argument, asset: int, index: Any, amount: Any) -> Model:
    """Return the model with `amount` added to one asset's value of an argument.

    No check is run again, so the amount must keep the value within its bounds. The `index` may be a
    slice of a table's values, with an amount for each.
    """
    for fitted, (_, rows) in argument.responses.items():
        if argument.name == "rate" or fitted == asset:
            amounts = np.zeros(len(rows))
            amounts[index] = amount
            model = _refitted(model, fitted, np.einsum("v,vc", amounts, rows))
    if argument.name == "vol" and asset in argument.fits:
        return model
    name = "dividend" if argument.name in _OF_DIVIDENDS else argument.name
    value = getattr(model, name)
    place = slice(None) if argument.parallel else index
    if name == "correlation":
        matrix, (i, j) = np.array(value), np.transpose(np.tril_indices(len(value), -1))[index]
        matrix[i, j] = matrix[j, i] = matrix[i, j] + amount
        value = tuple(map(tuple, matrix.tolist()))
    elif isinstance(value, SystemFunction):
        value = checks.changed(value, raised=_added(value.raised, asset, amount))
    elif _is_list(value):
        moved = _moved(value[asset], argument.name, place, amount)
        value = (*value[:asset], moved, *value[asset + 1 :])
    else:
        value = _moved(value, argument.name, place, amount)
    return checks.changed(model, **{name: value})


def _refitted(model: Model, asset: int, changes: Floats) -> Model:
    """Return the model with these changes in the logarithms of one asset's local vols."""
    vols, several = _entries(model, "vol")
    amounts = np.ravel(vols[asset].values) * np.expm1(changes)
    vols[asset] = _moved(vols[asset], "vol", slice(None), amounts)
    return checks.changed(model, vol=tuple(vols) if several else vols[0])


def _added(values: Any, place: Any, amount: float) -> tuple[Any, ...]:
    """Return the values as tuples, with `amount` added at this place in their flat order."""
    array = np.array(values)
    array.reshape(-1)[place] += amount
    return tuple(tuple(row) if array.ndim > 1 else row for row in array.tolist())


def _moved(entry: Any, name: str, place: Any, amount: Any) -> Any:
    """Return one asset's entry of an argument, with `amount` added at this place."""
    if isinstance(entry, Dividends) and name in _OF_DIVIDENDS:
        return checks.changed(entry, **{name: _added(getattr(entry, name), place, amount)})
    if isinstance(entry, Dividends):
        return checks.changed(entry, continuous=_moved(entry.continuous, name, place, amount))
    if isinstance(entry, Curve | Surface):
        return checks.changed(entry, values=_added(entry.values, place, amount))
    if is_function(entry):
        return Raised(PointFunction(name, entry), amount)
    return float(entry) + amount


def component_vols(model: Model, description: Description, time: float) -> Floats:
    """Return the absolute vol of each asset, and then of any component that payoffs do not see."""
    if isinstance(vol := getattr(model, "vol", None), SystemFunction):
        return np.abs(vol.at(time, model.start))  # type: ignore[attr-defined]
    return np.abs(description.vols(time, 1.0))
