"""Writes one record for each job to the logger "wienerwalk"."""

import logging
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from .._base.results import Estimate

_LOGGER = logging.getLogger("wienerwalk")

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


def logged(verb: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Have a verb report its method, paths and time at the level INFO.

    The record has them as the attributes `method`, `n_paths` and `seconds` too.
    """

    @wraps(verb)
    def timed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        started = time.perf_counter()
        result = verb(*arguments, **keywords)
        if _LOGGER.isEnabledFor(logging.INFO):
            seconds, (method, n_paths) = time.perf_counter() - started, _summary(result)
            terms = {"method": method, "n_paths": n_paths, "seconds": seconds}
            text = "%s took %.3f s on %d paths. Method: %s"
            _LOGGER.info(text, verb.__qualname__, seconds, n_paths, method, extra=terms)
        return result

    return timed


def _summary(result: Any) -> tuple[str, int]:
    """Return a result's methods and its number of paths, without working out anything more."""
    if isinstance(result, Estimate):
        figure, n_paths = result, result.n_paths
    elif hasattr(result, "lengths") or hasattr(result, "paths"):
        figure, n_paths = result, len(getattr(result, "paths", result).lengths)
    else:  # a pricer has its own market's price already, and is asked for it without a record
        figure = (
            result.price if isinstance(result.price, Estimate) else result.price.__wrapped__(result)
        )
        n_paths = figure.n_paths
    lines = (line.strip() for line in figure.explain().splitlines())
    methods = [line.removeprefix("Method: ") for line in lines if line.startswith("Method: ")]
    return " ".join(dict.fromkeys(methods)) or "none was needed.", n_paths
