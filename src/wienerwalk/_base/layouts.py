"""Names for the columns of a sample."""

from typing import Any

import numpy as np

from .checks import Floats


class Layout:
    """Named groups of a sample's columns, in the order given, each with its number of columns."""

    def __init__(self, **sizes: int) -> None:
        self.width = 0
        self._groups: dict[str, slice] = {}
        for name, size in sizes.items():
            self._groups[name] = slice(self.width, self.width + size)
            self.width += size

    def __getitem__(self, name: str) -> slice:
        return self._groups[name]

    def column(self, name: str, index: int = 0) -> int:
        return int(self._groups[name].start) + index

    def stack(self, **groups: Any) -> Floats:
        """Join the groups into samples shaped (n, width). Each is shaped (n, size), or (n,)."""
        return np.column_stack([groups[name] for name in self._groups])
