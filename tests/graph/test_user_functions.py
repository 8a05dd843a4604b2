import ctypes
import traceback

import numba
import numpy as np
import pytest
from oracles import PAPER, assert_close, no_touch
from scipy import LowLevelCallable

import wienerwalk as ww

SKELETON, GRID = ww.Skeleton(1, level=2), ww.Grid(1, 6)
DOUBLE = ctypes.c_double


def running_mean(times, values):
    areas = np.cumsum(np.diff(times) * (values[:, 1:] + values[:, :-1]) / 2, axis=1)
    return np.column_stack([values[:, 0], areas / times[:, 1:]])


@pytest.mark.parametrize("history", [None, ([0, 0.2, 0.3], [40, 45, 52])])
@pytest.mark.parametrize("per_node", [True, False])
def test_a_path_payoff_equals_its_built_in_twin(per_node, history):
    own = ww.PathPayoff(running_mean if per_node else lambda t, x: running_mean(t, x)[:, -1])
    first, second = (
        ww.hedge(
            PAPER,
            ww.KnockOut(2 * p - ww.Put(50), upper=70),
            GRID,
            history=history,
            n_paths=3000,
            rng=0,
        )
        for p in (own, ww.Average(ww.Identity()))
    )
    assert first.price.value == pytest.approx(second.price.value, rel=1e-12)
    assert first.ratio.value == pytest.approx(second.ratio.value, rel=1e-10)


def test_a_path_payoff_gets_large_padded_batches():
    shapes = []

    def payoff(times, values):
        shapes.append(values.shape)
        assert (times[:, -1] == 1).all()
        return values[:, -1].sum(axis=-1)

    ww.price(
        ww.BlackScholes(spot=[1, 2], rate=0, vol=0.2),
        ww.PathPayoff(payoff),
        SKELETON,
        n_paths=20_000,
    )
    assert max(shapes)[0] > 2000
    assert {shape[2] for shape in shapes} == {2}


def test_a_plain_horizon_removes_the_bias_of_the_nodes(seed):
    """On 128 steps the nodes alone would be 0.03 too high."""
    payoff = ww.PathPayoff(lambda t, x: x.max(axis=1) < 55)
    result = ww.price(PAPER, payoff, 1.0, tol=0.007, rng=seed)
    assert_close(result, no_touch(49, 55, 0.05, 0.2, 1), power=0.007)


def test_stopping_a_path_payoff(seed):
    own = ww.PathPayoff(lambda t, x: np.maximum(running_mean(t, x) - 50, 0))
    options = {
        "estimator": ww.Regression(n_paths=16_384),
        "history": ([0, 0.2], [45, 52]),
        "rng": seed,
    }
    first, second = (
        ww.optimal_stopping(PAPER, p, ww.Grid(1, 20), **options)
        for p in (own, ww.Average(ww.Call(50)))
    )
    assert first.lower.value == pytest.approx(second.lower.value, abs=0.02)
    assert first.upper.value < 1.04 * second.lower.value


@pytest.mark.parametrize("clock", [SKELETON, GRID])
@pytest.mark.parametrize(
    "cheat",
    [
        lambda t, x: x.max(axis=1, keepdims=True) - x,
        lambda t, x: np.roll(x, -1, axis=1),
        lambda t, x: x + 1e-6 * x[:, -1:],
    ],
)
def test_looking_ahead_is_refused(cheat, clock):
    with pytest.raises(ValueError, match="PathPayoff's f looks ahead"):
        ww.optimal_stopping(PAPER, ww.PathPayoff(cheat), clock)
    with pytest.raises(ValueError, match="PathPayoff's f looks ahead"):
        ww.replicate(PAPER, ww.PathPayoff(cheat), clock)
    with pytest.raises(ValueError, match="features looks ahead"):
        ww.optimal_stopping(PAPER, ww.Put(50), clock, estimator=ww.Regression(features=cheat))


def test_the_time_of_the_next_exit_is_the_future_too():
    peek = ww.PathPayoff(lambda t, x: np.diff(t, append=1))
    with pytest.raises(ValueError, match="looks ahead"):
        ww.optimal_stopping(PAPER, peek, SKELETON)
    time_left = ww.PathPayoff(lambda t, x: t[:, -1:] - t)
    assert ww.optimal_stopping(PAPER, time_left, SKELETON, rng=0).lower.value == 1


def test_stopping_needs_a_number_per_node():
    with pytest.raises(ValueError, match="one per node"):
        ww.optimal_stopping(PAPER, ww.PathPayoff(lambda t, x: x[:, -1]), GRID)


USES = {
    "StatePayoff's f": lambda f: ww.price(PAPER, ww.StatePayoff(f), GRID, n_paths=2000),
    "PathPayoff's f": lambda f: ww.price(PAPER, ww.PathPayoff(f), GRID, n_paths=2000),
    "drift": lambda f: ww.simulate(ww.Diffusion(start=1, drift=f, vol=1), SKELETON),
    "features": lambda f: ww.optimal_stopping(PAPER, ww.Put(50), GRID, estimator=ww.Regression(f)),
}


@pytest.mark.parametrize("name", USES)
def test_an_exception_keeps_its_traceback(name):
    def broken(t, x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        USES[name](broken)
    assert "broken" in [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert name in caught.value.__notes__[0]


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, x: np.where(t > 0.5, np.nan, x), "NaN"),
        (lambda t, x: x[:3], "shape"),
        (lambda t, x: None, "real numbers"),
        (lambda t, x: 1j * x, "real numbers"),
    ],
)
def test_bad_results_are_named(name, function, message):
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{message}"):
        USES[name](function)


@pytest.fixture(scope="module")
def compiled():
    plain = numba.cfunc("float64(float64, float64)")(lambda t, x: 0.25 * x + t)
    with_data = ctypes.CFUNCTYPE(DOUBLE, DOUBLE, DOUBLE, ctypes.c_void_p)(
        lambda t, x, data: DOUBLE.from_address(data).value * x + t
    )
    quarter = DOUBLE(0.25)
    data = ctypes.cast(ctypes.pointer(quarter), ctypes.c_void_p)
    return [
        plain,
        plain.ctypes,
        LowLevelCallable(plain.ctypes),
        LowLevelCallable(with_data, data),
    ], quarter


def test_compiled_functions_give_the_same_bits(compiled):
    def result(f):
        model = ww.Diffusion(start=1, drift=f, vol=f)
        return ww.hedge(model, ww.StatePayoff(f), SKELETON, n_paths=600, rng=0, n_threads=2)

    expected = result(lambda t, x: 0.25 * x + t)
    assert [result(f) for f in compiled[0]] == [expected] * 4


def test_wrong_signatures_are_refused_by_name():
    one = numba.cfunc("float64(float64)")(lambda x: x)
    single = ctypes.CFUNCTYPE(ctypes.c_float, DOUBLE, DOUBLE)(lambda t, x: x)
    for function in (one, one.ctypes, LowLevelCallable(one.ctypes), single):
        with pytest.raises(TypeError, match=r"StatePayoff's f .* 'double \(double, double\)'"):
            ww.StatePayoff(function)
        with pytest.raises(TypeError, match="vol is compiled with the signature"):
            ww.Diffusion(start=1, drift=0, vol=function)


def test_a_compiled_nan_is_caught():
    root = numba.cfunc("float64(float64, float64)")(lambda t, x: np.sqrt(x))
    with pytest.raises(ValueError, match="returned NaN"):
        ww.price(ww.Brownian(), ww.StatePayoff(root), 1.0)
