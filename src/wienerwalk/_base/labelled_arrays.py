"""Arrays with the assets on their last axis, which pair with pandas objects by label."""

from typing import Any

import numpy as np

from .labels import Labels, by_asset, order


def is_pandas(given: object) -> bool:
    return hasattr(type(given), "iloc")


def is_reordered(given: Any, assets: Labels) -> bool:
    """Return whether this is a pandas object that has the assets in another order on some axis."""
    return is_pandas(given) and any(order(tuple(labels), assets) for labels in given.axes)


def in_order(given: Any, assets: Labels) -> Any:
    """Return `given` with each labelled object in it as a plain array, in the assets' order."""
    if is_pandas(given):
        if given.ndim > 1 and (rows := order(tuple(given.index), assets)):
            given = given.take(rows)
        return by_asset("A pandas object", given, assets, given.ndim - 1).to_numpy()
    if type(given) in (list, tuple):
        return type(given)(in_order(entry, assets) for entry in given)
    if type(given) is dict:
        return {name: in_order(entry, assets) for name, entry in given.items()}
    return np.asarray(given) if type(given) is LabelledArray else given


def is_label(index: object) -> bool:
    """Return whether an index is an asset's name or a list of names. A number is a position."""
    if isinstance(index, list) or hasattr(index, "get_loc"):  # the second is a pandas Index
        return any(isinstance(entry, str) for entry in index)  # type: ignore[attr-defined]
    return isinstance(index, str)


def positions(label: Any, assets: Labels) -> Any:
    """Return where an asset's name is among the assets, or a list for a list of names."""
    if not isinstance(label, str):
        return [positions(name, assets) for name in label]
    if label not in assets:
        raise KeyError(label)
    return assets.index(label)


def by_position(index: Any, assets: Labels) -> Any:
    """Return the index with positions for names. Names by themselves are for the last axis."""
    if is_label(index):
        return ..., positions(index, assets)
    if type(index) is tuple:
        index = tuple(positions(part, assets) if is_label(part) else part for part in index)
    return in_order(index, assets)


class LabelledArray(np.ndarray[Any, Any]):
    """An array of plain numbers that knows the assets' names.

    Like a traced value, it can be indexed by name, and pairs with pandas objects by label.
    """

    __pandas_priority__ = __array_priority__ = 5000  # so that a Series leaves its operators to ours
    assets: Labels

    @classmethod
    def of(cls, given: Any, assets: Labels) -> Any:
        """Return `given` with labels on each array in it that has an axis."""
        if type(given) in (tuple, list):
            return type(given)(cls.of(entry, assets) for entry in given)
        if not (assets and isinstance(given, np.ndarray) and given.ndim):
            return given
        labelled = given.view(cls)
        labelled.assets = assets
        return labelled

    def __array_finalize__(self, source: Any) -> None:
        self.assets = getattr(source, "assets", ())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        inputs, options = in_order((inputs, options), self.assets)
        return self.of(getattr(ufunc, method)(*inputs, **options), self.assets)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        arguments, options = in_order((arguments, options), self.assets)
        return self.of(function(*arguments, **options), self.assets)

    def __getitem__(self, index: Any) -> Any:
        selected = super().__getitem__(by_position(index, self.assets))
        return selected[()] if is_label(index) and not selected.ndim else selected

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(by_position(index, self.assets), in_order(value, self.assets))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)
