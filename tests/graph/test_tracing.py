"""A traced formula has NumPy's meaning, and any other function still runs."""

import contextlib
import math
import pickle
from unittest import mock

import numpy as np
import pytest
from oracles import run_python
from scipy.special import ndtr

import wienerwalk as ww
from wienerwalk._core import drivers, vector
from wienerwalk._graph.passes.executable import Outputs
from wienerwalk._graph.passes.lower import indices
from wienerwalk._graph.program import Program
from wienerwalk._graph.tracing.formulas import Formula, trace
from wienerwalk._graph.tracing.values import Value, as_values

STOCK, SKELETON = ww.BlackScholes(spot=100, rate=0.05, vol=0.2), ww.Skeleton(1, level=2)
SPECIAL = [0, -0.0, 1, -1, 2, -2, 0.5, 3, 10, 1e-310, 1e300, -1e300, 1e9, np.inf, -np.inf, np.nan]


def on_the_engine(formula, *inputs):
    """The formula's node for each input, run by the engine on these values."""
    program = Program(ww.Grid(1, 1), 1, sampled=False)
    states = [program.state(0) for _ in inputs]
    for state in states:
        program.update(state, 0)
    result = formula(*states)
    executable = Outputs(program, [result, *states]).driven
    kept, rows = np.array([np.zeros_like(inputs[0]), *inputs]), indices([executable.rows[result]])
    return drivers.Prober(executable.machine, 0, False, kept, np.empty((0, 0)), rows).run(1)[0]


def points(rng):
    """Every pair of special values, and random ones of all sizes."""
    random = rng.normal(size=(2, 3000)) * 10 ** rng.uniform(-3, 2.5, (2, 3000))
    return np.hstack([np.reshape(np.meshgrid(SPECIAL, SPECIAL), (2, -1)), random])


def in_place(t, x):
    y = x
    y -= 1  # and so x too
    y[y < 0] = 0
    z = x.copy()
    z *= t
    return x + z


EXACT = [
    lambda t, x: 1 - 0.1 * t + 3 * x * t - x / 7 + 2 / t,
    lambda t, x: -(0.3 * x) + (t - 0.7 * x) - 1.1 * t,
    lambda t, x: np.sqrt(1 - 0.1 * t) + np.square(x) + np.reciprocal(x),
    lambda t, x: np.maximum(x, t) - np.minimum(t, x),
    lambda t, x: np.maximum(0.3 * x - 1, 0),
    lambda t, x: np.minimum(0, x),
    lambda t, x: 0 * x,
    lambda t, x: np.where(x > 0, np.sqrt(x), t),
    lambda t, x: np.where(x, 1, 2) + np.where(True, x, t),
    lambda t, x: (
        (x < t) + 2 * (x <= t) + 4 * (x == t) + 8 * (x != t) + 16 * (x >= 1) + 32 * (x > 1)
    ),
    lambda t, x: (x > 0) + (t > 0),
    lambda t, x: (x > 0).astype(float) + (t > 0),
    lambda t, x: ((x > 0) & (t > 0)) | (~(x > 1) ^ (t > 2)),
    lambda t, x: np.logical_and(x, t) * 1.0 + np.logical_or(x, t) - np.logical_not(x),
    lambda t, x: np.logical_xor(x, t),
    lambda t, x: np.clip(x, -1, t) + np.clip(x, None, 2) + x.clip(0) + np.clip(x, 3, 1),
    lambda t, x: abs(x) - np.fabs(t),
    lambda t, x: np.sign(x),
    lambda t, x: np.heaviside(x, t),
    lambda t, x: np.floor(12 * t) + np.ceil(x),
    lambda t, x: np.select([x < 0, x < t], [-1, x], 5),
    lambda t, x: (
        np.full_like(x, 0.2) + np.ones_like(t) + np.zeros_like(x) + np.full_like(x > 0, 0.5)
    ),
    lambda t, x: np.float64(2) * x + np.array(3) + np.float32(0.1) * t,
    lambda t, x: x**2 + x**0 + t**-1,
    lambda t, x: np.where(x > 0, x, np.nan),
    lambda t, x: np.full_like(1 * (x > 0), 2.7) + ((x > 0) + True),
    lambda t, x: 0.25,
    lambda t, x: x,
    in_place,
]
CLOSE = [
    lambda t, x: np.exp(x),
    lambda t, x: 3 * np.exp(-0.5 * x),
    lambda t, x: np.log(x),
    lambda t, x: np.tanh(x),
    lambda t, x: np.sin(x),
    lambda t, x: np.cos(x),
    lambda t, x: x**t,
    lambda t, x: x**0.7,
    lambda t, x: x**3,
    lambda t, x: np.sqrt(np.tanh(x) + np.sin(t) + np.cos(x) + 3),
    lambda t, x: x**7,
    lambda t, x: 2.0**x,
    lambda t, x: np.interp(x, [-1, 0, 0, 2, 3], [5, 1, 2, 4, 9]),
    lambda t, x: np.interp(x, [1], [5]),
    lambda t, x: np.interp(x, np.linspace(-9, 9, 100), np.arange(1, 101) ** 2, left=-1, right=7),
]


@pytest.mark.parametrize("function", EXACT + CLOSE)
def test_a_formula_means_what_it_does_in_numpy(function, rng):
    t, x = points(rng)
    formula = pickle.loads(pickle.dumps(trace(function, 1.0, 1.0)))
    assert isinstance(formula, Formula)
    with np.errstate(all="ignore"):
        expected = np.zeros(len(x)) + function(t.copy(), x.copy())
    for found in (formula(t, x), on_the_engine(formula.on, t, x)):
        if function in EXACT:
            np.testing.assert_array_equal(found, expected)
        else:  # the engine's exp gives infinity from 1.3e308 on, and 0 for a subnormal number
            found, expected = (np.clip(each, -1e308, 1e308) for each in (found, expected))
            np.testing.assert_allclose(found, expected, rtol=3e-13, atol=1e-307)


@pytest.mark.parametrize("path", [name for name in vector.AVAILABLE if name != vector.ACTIVE])
def test_on_every_vector_path(path):
    code = """
import numpy as np, graph.test_tracing as t
for f in t.EXACT + t.CLOSE:
    t.test_a_formula_means_what_it_does_in_numpy(f, np.random.default_rng(0))
"""
    run_python(code, WIENERWALK_SIMD=path)


def random_formula(rng, depth):
    """Arithmetic that the engine may fuse in any way, with some results used twice."""
    steps = [(rng.integers(9), *rng.integers(2 + k, size=3), rng.normal()) for k in range(depth)]

    def function(t, x):
        values = [t, x]
        for kind, *places, c in steps:
            a, b, z = (values[max(k, len(values) - 1 - k)] for k in places)
            choices = (a + b, a - c * b, c * a * b, c - a, z + a * b, -a, np.maximum(a, 0), a / b)
            values.append((*choices, np.where(z > c, a, b))[kind])
        return values[-1]

    return function


def test_random_formulas_round_as_numpy_does(rng):
    t, x = rng.normal(size=(2, 256))
    for depth in rng.integers(1, 14, 300):
        function = random_formula(rng, depth)
        with np.errstate(all="ignore"):
            np.testing.assert_array_equal(
                on_the_engine(trace(function, 1, 1).on, t, x), function(t, x)
            )


@pytest.mark.parametrize(
    "function",
    [
        np.sum,
        np.mean,
        np.max,
        np.min,
        np.prod,
        lambda x: (x / [1, 2, 3]).min(),
        lambda x: (x > 0).sum(),
        lambda x: (x > 0).mean(axis=0),
        lambda x: x @ np.array([0.2, 0.3, 0.5]),
        lambda x: np.dot([1, -1, 2], np.maximum(x, 0)),
        lambda x: x[0] - x[1:].max(),
    ],
)
def test_formulas_over_assets(function, rng):
    assets = rng.normal(size=(3, 50))
    assets[1, 0] = np.nan

    def formula(*nodes):
        return function(as_values([Value(node, 0.0) for node in nodes])).node

    found = on_the_engine(formula, *assets)
    np.testing.assert_allclose(found, [function(path) for path in assets.T], rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: 2 ** np.floor(x) >= 8,
        lambda t, x: np.floor(np.floor(x) ** np.ceil(t)),
        lambda t, x: np.exp(np.log(np.minimum(x, 1.1))) >= math.exp(math.log(1.1)),
        lambda t, x: np.sqrt(math.exp(0.28) - np.exp(0.28 * np.minimum(t, 1))) > 0,
        lambda t, x: 1.41 ** np.ceil(t) >= 1.41**3,
    ],
)
def test_ties_fall_as_they_do_in_python(function, rng):
    t, x = rng.uniform([[0], [1]], [[3], [9]], (2, 500))
    with mock.patch.multiple(np, exp=np.vectorize(math.exp), log=np.vectorize(math.log)):
        # One number at a time, since NumPy's vector code for a power rounds in its own way.
        expected = [function(*point) for point in zip(t, x, strict=True)]
    np.testing.assert_array_equal(on_the_engine(trace(function, 3, 3).on, t, x), expected)


def sneaky(t, x):
    return x + (abs(x - 125) < 0.3) if isinstance(x, np.ndarray) else x


def forgiving(t, x):
    y = x - 100
    with contextlib.suppress(Exception):
        y[(x > 124) & (x < 124.5)] *= 2
    return y


def forgiving_a_table(t, x):
    with contextlib.suppress(Exception):
        return x + np.interp(x, [0, 124, 124.2, 124.4], [0, 0, 1, 0], period=1e6)
    return x


class Remembering:
    t = None

    def __call__(self, t, x):
        if self.t is None or not np.array_equal(self.t, t):
            self.t, self.factor = t.copy(), np.exp(-t)
        return self.factor * x


UNTRACEABLE = [
    lambda t, x: ndtr(x / 100),
    np.vectorize(lambda t, x: max(x - 100, 0.0)),
    lambda t, x: np.array([math.sqrt(value) for value in x]),
    lambda t, x: np.full(x.shape, 0.5) * x,
    lambda t, x: np.max([x - 100, 0 * x], axis=0),
    lambda t, x: x.astype(np.float32),
    lambda t, x: x.astype(int) & 6,
    lambda t, x: np.exp(x > 100),
    lambda t, x: np.interp(t, [0, 1], [1, 2], period=0.3),
    lambda t, x: 0.5 if x.size else None,
    sneaky,
    forgiving,
    forgiving_a_table,
    lambda t, x: np.log1p(x),
    lambda t, x: x * len(x[:1]),
    Remembering(),
    lambda t, x: x * getattr(x, "ndim", 1),
    lambda t, x: sum(np.maximum(x - k, 0) for k in range(1000)),
]


@pytest.mark.parametrize("function", UNTRACEABLE)
def test_any_other_function_is_called(function):
    assert trace(function, 1.0, 100.0) is function
    paths = ww.simulate(STOCK, SKELETON, n_paths=300, rng=0)
    found = ww.price(STOCK, ww.StatePayoff(function), SKELETON, n_paths=300, rng=0)
    payoffs = np.asarray(function(paths.times[:, -1], paths.values[:, -1]), float)
    assert found.value == pytest.approx(math.exp(-0.05) * payoffs.mean())


def test_a_function_may_draw_its_own_noise(rng):
    noisy = ww.StatePayoff(lambda t, x: x + rng.normal(size=x.shape))
    found = ww.price(ww.Brownian(vol=0), noisy, ww.Grid(1, 1), n_paths=10_000, points="random")
    assert found.stderr == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: np.max(x - 100, 0),
        lambda t, x: np.min(x, axis=0),
        lambda t, x: np.max(np.maximum(x - 175, 0)),
        lambda t, x: x - x.mean(),
        lambda t, x: x / np.max(x),
        lambda t, x: 20.0 if x[0] > 100 else 10.0,
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda f: ww.price(STOCK, ww.StatePayoff(f), 1.0, n_paths=20_000, rng=0),
        lambda f: ww.optimal_stopping(STOCK, ww.StatePayoff(f), SKELETON, rng=0),
        lambda f: ww.simulate(ww.Diffusion(start=100, drift=f, vol=40), SKELETON, rng=0),
    ],
)
def test_a_function_that_mixes_paths_is_refused(function, use):
    with pytest.raises(ValueError, match=r"(StatePayoff's f|drift) must work .* np\.maximum"):
        use(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: np.maximum(x.max() - x[:, -1], 0),
        lambda t, x: np.max(x - 100, 0),  # of the right shape, if paths and nodes number the same
        lambda t, x: x - x.mean(axis=0),
    ],
)
def test_a_path_payoff_that_mixes_paths_is_refused(function):
    with pytest.raises(ValueError, match="PathPayoff's f"):
        ww.price(STOCK, ww.PathPayoff(function), ww.Grid(1, 255), n_paths=256, rng=0)


def test_a_constant_function_works():
    assert ww.price(ww.Brownian(), ww.StatePayoff(lambda t, x: 3), 1.0, n_paths=9).value == 3
    by_time = ww.StatePayoff(lambda t, x: float(t[0]))  # on a grid, all paths share their times
    assert ww.price(ww.Brownian(), by_time, 2.0, n_paths=999).value == 2


def test_masked_results_are_refused():
    with pytest.raises(ValueError, match="StatePayoff's f returned masked"):
        ww.price(ww.Brownian(), ww.StatePayoff(lambda t, x: np.ma.sqrt(x)), 1.0)


def test_a_traced_function_is_called_only_to_trace_and_check_it():
    calls = []

    def vol(t, x):
        calls.append(1)
        return 2 * np.sqrt(np.maximum(x, 0))

    ww.hedge(ww.Diffusion(start=100, drift=0, vol=vol), ww.Put(100), 1.0, n_paths=5000)
    assert len(calls) == 2


def test_each_call_sees_what_a_function_now_means():
    terms = {"strike": 1}
    payoff = ww.StatePayoff(lambda t, x: x - terms["strike"])
    before = ww.price(ww.Brownian(vol=0), payoff, 1.0, n_paths=2).value
    terms["strike"] = 5
    assert (before, ww.price(ww.Brownian(vol=0), payoff, 1.0, n_paths=2).value) == (-1, -5)


def test_a_rule_with_lambdas_pickles():
    model = ww.Diffusion(start=36, drift=lambda t, x: 0.06 * x, vol=lambda t, x: 0.2 * x, rate=0.06)
    put = 2 * ww.KnockOut(ww.StatePayoff(lambda t, x: np.maximum(40 - x, 0)), upper=60)
    best = ww.optimal_stopping(model, put, SKELETON, estimator=ww.Regression(n_paths=2000), rng=0)
    assert pickle.loads(pickle.dumps(best)).rule.should_stop([0, 0.5], [36, 31])


def test_a_history_is_not_given_to_the_coefficients():
    model = ww.Diffusion(start=1, drift=0, vol=lambda t, x: np.sqrt(t - 0.5))
    job = (model, ww.KnockOut(ww.Cash(), upper=9), ww.Grid(1, 4))
    assert ww.price(*job, history=([0, 0.2, 0.5], [1, 1, 1]), n_paths=9).value == 1
