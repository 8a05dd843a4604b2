"""Errors that point at a line of the user's own function."""

from __future__ import annotations

import linecache
import sys
from typing import NamedTuple

_NOT_THE_USER = ("wienerwalk.", "numpy.", "pandas.", "scipy.", "statistics")


class Place(NamedTuple):
    """A line of source code."""

    file: str
    line: int

    @classmethod
    def of_caller(cls) -> Place:
        frame = sys._getframe(1)  # noqa: SLF001
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
            frame = frame.f_back
        return cls(frame.f_code.co_filename, frame.f_lineno)

    @classmethod
    def of(cls, function: object) -> Place:
        """Where it is defined, if that is known."""
        code = getattr(function, "__code__", None)
        return cls.of_caller() if code is None else cls(code.co_filename, code.co_firstlineno)

    def says(self, message: str) -> str:
        source = linecache.getline(self.file, self.line).strip()
        return f'{message}\n  File "{self.file}", line {self.line}' + f"\n    {source}" * bool(
            source
        )


def here(message: str) -> str:
    """The message, with the line of the user's that is running."""
    return Place.of_caller().says(message)
