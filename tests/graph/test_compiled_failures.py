"""Compiled code cannot raise to us, so NaN is how it reports a failure. None may be lost."""

import ctypes
import math

import numba
import pytest
from scipy import LowLevelCallable

import wienerwalk as ww

DOUBLE = ctypes.c_double
CLOCKS = [1.0, ww.Grid(1, 8), ww.Skeleton(1, level=2)]


def fails_in_the_tail(t, x):
    return math.nan if x > 1.5 else 1.0


CFUNC = numba.cfunc("float64(float64, float64)")(fails_in_the_tail)
WITH_DATA = ctypes.CFUNCTYPE(DOUBLE, DOUBLE, DOUBLE, ctypes.c_void_p)(
    lambda t, x, data: fails_in_the_tail(t, x)
)
KINDS = {
    "cfunc": CFUNC,
    "ctypes": ctypes.CFUNCTYPE(DOUBLE, DOUBLE, DOUBLE)(fails_in_the_tail),
    "LowLevelCallable": LowLevelCallable(CFUNC.ctypes),
    "LowLevelCallable with data": LowLevelCallable(WITH_DATA),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("role", ["StatePayoff", "drift", "vol"])
@pytest.mark.parametrize("verb", [ww.price, ww.hedge, ww.optimal_stopping, ww.replicate])
def test_a_nan_is_caught(verb, role, kind):
    if role == "StatePayoff":
        model, payoff = ww.Brownian(), ww.StatePayoff(KINDS[kind])
    else:  # a digital's comparison would turn a NaN into a finite payoff
        model = ww.Diffusion(**{"start": 0, "drift": 0, "vol": 1, role: KINDS[kind]})
        payoff = ww.DigitalCall(0)
    for clock in CLOCKS:
        with pytest.raises(ValueError, match=f"{role}.* returned NaN"):
            verb(model, payoff, clock, n_paths=1000, rng=0, n_threads=2)
