"""Errors and refusals that point at a line of the user's own function."""

from __future__ import annotations

import linecache
import sys
from types import FrameType
from typing import NamedTuple

# Stack frames in these modules are skipped in the search for the user's own line.
# `dataclasses.replace` builds models too.
_NOT_THE_USER = {"wienerwalk", "numpy", "pandas", "scipy", "numba", "statistics", "dataclasses"}
# This text introduces a line of source in a message, as it does in a traceback.
_FILE = "\n  File "


def is_library(module: str) -> bool:
    """Return whether this module is part of wienerwalk, or a library that formulas only call."""
    return module.partition(".")[0] in _NOT_THE_USER


def in_library(frame: FrameType) -> bool:
    """Return whether this stack frame runs a library's code, and not the user's."""
    return is_library(frame.f_globals.get("__name__", ""))


class Place(NamedTuple):
    """A line of source code."""

    file: str
    line: int

    @classmethod
    def of_caller(cls) -> Place:
        """Return the innermost line of the user's code that is running now."""
        frame = sys._getframe(1)  # noqa: SLF001
        while frame.f_back and in_library(frame):
            frame = frame.f_back
        return cls(frame.f_code.co_filename, frame.f_lineno)

    @classmethod
    def of_error(cls, error: BaseException) -> Place:
        """Return the innermost line of the user's code that was running when the error arose."""
        place, link = cls.of_caller(), error.__traceback__
        while link is not None:
            if not in_library(link.tb_frame):
                place = cls(link.tb_frame.f_code.co_filename, link.tb_lineno)
            link = link.tb_next
        return place

    @classmethod
    def of(cls, function: object) -> Place:
        """Return the line at which the function is defined, or the caller's if that is unknown."""
        code = getattr(function, "__code__", None)
        return cls.of_caller() if code is None else cls(code.co_filename, code.co_firstlineno)

    def says(self, message: str) -> str:
        """Return the message, followed by this line's file, number and source."""
        source = linecache.getline(self.file, self.line).strip()
        located = f'{message}{_FILE}"{self.file}", line {self.line}'
        return f"{located}\n    {source}" if source else located


def shows_a_place(error: Exception) -> bool:
    return _FILE in str(error)


class Unsupported(Exception):
    """A signal that a method does not apply to this problem, so that a plainer one must serve.

    Attributes:
        reason: a clause about the problem, which `explain` shows to the user.
        place: the user's line that is the cause, if there is one.
    """

    def __init__(self, reason: str, place: Place | None = None) -> None:
        super().__init__(reason, place)
        self.reason, self.place = reason, place

    def __str__(self) -> str:
        return f"{self.reason}." if self.place is None else self.place.says(f"{self.reason}.")


class FailedCheck(Unsupported):
    """A signal that a shortcut disagreed with the plain method, on the user's own problem."""

    def __str__(self) -> str:
        return f"it failed its check: {super().__str__()}"


def here(message: str) -> str:
    """Return the message, followed by the line of the user's code that is running."""
    return Place.of_caller().says(message)
