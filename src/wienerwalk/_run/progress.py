"""The progress bar."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

_PATIENCE = 2  # seconds before a bar appears


class Progress:
    """A progress bar.

    It appears at once if it is `wanted`, or by default after two seconds on a terminal or in a
    notebook.
    """

    def __init__(self, wanted: bool | None, total: float, unit: str = "paths") -> None:
        self.total, self.done, self._unit = total, 0.0, unit
        self._bar: Any = None
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        delay = 0 if wanted else _PATIENCE if wanted is None and watched else math.inf
        self._due = time.monotonic() + delay

    def __enter__(self) -> Progress:
        self.advance(0)
        return self

    def advance(self, amount: float) -> None:
        self.done += amount
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            unit = f" {self._unit}"
            self._bar = tqdm(total=self.total, initial=self.done, unit=unit, unit_scale=True)
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.update(min(self.done, self.total) - self._bar.n)

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
