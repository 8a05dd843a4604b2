"""What the two releases promised. Later versions may add to it, but these copies never change."""

import ctypes
import importlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

import wienerwalk as ww

SHARED = "n_paths=None, rng=None, n_threads=None, progress=None"
SAMPLED = f"{SHARED}, history=None, tol=None, executor=None"
SIGNATURES = {
    "simulate": f"model, clock, *, {SHARED}",
    "price": f"model, payoff, clock, *, {SAMPLED}",
    "hedge": f"model, payoff, clock, *, {SAMPLED}, estimator=None, window=None",
    "optimal_stopping": (
        f"model, payoff, clock, *, {SAMPLED}, estimator=None, exercise=None, earliest=None"
    ),
    "replicate": f"model, payoff, clock, *, {SHARED}, estimator=None",
    "decompose": f"model, payoff, clock, *, {SHARED}",
    "Estimate": "value, stderr, n_paths, clock=None",
    "Paths": "times, brownian, values, lengths, clock=None",
    "Skeleton": "horizon, *, level=None, mesh=None, dates=(), sampler='strips'",
    "Grid": "horizon, steps",
    "exit_time.pdf": "t",
    "exit_time.cdf": "t",
    "exit_time.sf": "t",
    "exit_time.ppf": "q",
    "exit_time.hazard": "t",
    "exit_time.mean": "",
    "exit_time.var": "",
    "exit_time.rvs": "size=None, *, rng=None, method='strips', out=None, n_threads=None",
    "Brownian": "*, start=0, drift=0, vol=1",
    "BlackScholes": "*, spot, rate, vol, dividend=0, correlation=None",
    "Diffusion": "*, start, drift, vol, rate=0",
    "FractionalBrownian": "*, hurst",
    "Heston": "*, spot, rate, v0, kappa, theta, vol_of_vol, rho, dividend=0",
    "RoughBergomi": "*, spot, rate, hurst, eta, rho, xi0, dividend=0",
    "Curve": "times, values",
    "Call": "strike",
    "Put": "strike",
    "DigitalCall": "strike",
    "DigitalPut": "strike",
    "Cash": "amount=1",
    "Identity": "",
    "Average": "payoff, *, dates=None, geometric=False",
    "Maximum": "payoff, *, dates=None",
    "Minimum": "payoff, *, dates=None",
    "KnockOut": "payoff, *, lower=None, upper=None, dates=None",
    "KnockIn": "payoff, *, lower=None, upper=None, dates=None",
    "BestOf": "payoff",
    "WorstOf": "payoff",
    "Basket": "payoff, weights",
    "StatePayoff": "f",
    "PathPayoff": "f",
    "Regression": "features=None, n_paths=None",
    "Nested": "inner=10_000",
    "Quadrature": "",
    "show_config": "",
    "get_include": "",
    "quantlib.to_model": "source",
    "plot.skeleton": "paths, path=0, *, ax=None",
    "plot.convergence": (
        "model, payoff, clock, *, exact=None, n_paths=10_000, rng=None, ax=None, **options"
    ),
    "plot.exercise_region": "result, paths=None, *, rng=None, ax=None",
    "plot.replication": "result, path=0, *, ax=None",
    "plot.decomposition": "result, path=0, *, ax=None",
}
# What the second release added, and the whole of each signature that it changed.
JOB_TERMS = f"model, payoff, clock=None, *, {SAMPLED}"
WATCHING = "payoff, *, dates=None, during=None"
SECOND_SIGNATURES = {
    "price": f"{JOB_TERMS}, points='auto'",
    "hedge": f"{JOB_TERMS}, points='auto', estimator=None, window=None",
    "greeks": f"{JOB_TERMS}, points='auto', rule=None",
    "optimal_stopping": f"{JOB_TERMS}, estimator=None, exercise=None, earliest=None, width=None",
    "replicate": f"model, payoff, clock=None, *, {SHARED}, estimator=None",
    "LocalVol": "*, spot, rate, vol, dividend=0, correlation=None",
    "Diffusion": "*, start, drift, vol, rate=0, correlation=None, assets=None",
    "Surface": "times, spots, values",
    "Dividends": "times, *, cash=0, fraction=0, continuous=0",
    "Contract": "f",
    "PathPayoff": "f, *, dates=None",
    "Average": f"{WATCHING}, geometric=False",
    "Maximum": WATCHING,
    "Minimum": WATCHING,
    "KnockOut": f"{WATCHING}, lower=None, upper=None, rebate=0",
    "KnockIn": f"{WATCHING}, lower=None, upper=None",
    "quantlib.to_model": "source, *, dividends=None",
}

STOCK, PUT = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40)
CLOCK = ww.Skeleton(1, level=2)
JOB, FEW = (STOCK, PUT, CLOCK), {"n_paths": 256, "rng": 0}
ESTIMATORS = [ww.Regression(n_paths=512), ww.Nested(16), ww.Quadrature()]

# Each of these comes back as an attribute of the same name.
MARKET = {"spot": 36, "rate": 0.06, "dividend": 0.01}
WATCHED = {"payoff": PUT, "dates": (0.5, 1)}
ARGUMENTS = {
    "Skeleton": {"horizon": 1, "level": 2, "dates": (0.5,), "sampler": "burq-jones"},
    "Grid": {"horizon": 1, "steps": 4},
    "Brownian": {"start": 1, "drift": 2, "vol": 0.3},
    "BlackScholes": MARKET | {"vol": 0.2, "correlation": None},
    "Diffusion": {"start": 1, "drift": np.add, "vol": 0.3, "rate": 0.06},
    "FractionalBrownian": {"hurst": 0.3},
    "Heston": MARKET | {"v0": 0.05, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.4, "rho": -0.6},
    "RoughBergomi": MARKET | {"hurst": 0.1, "eta": 1.5, "rho": -0.7, "xi0": 0.04},
    "Curve": {"times": (1, 2), "values": (0.1, 0.2)},
    "Call": {"strike": 40},
    "Put": {"strike": 40},
    "DigitalCall": {"strike": 40},
    "DigitalPut": {"strike": 40},
    "Cash": {"amount": 2},
    "Average": WATCHED | {"geometric": True},
    "Maximum": WATCHED,
    "Minimum": WATCHED,
    "KnockOut": WATCHED | {"lower": 30, "upper": 50},
    "KnockIn": WATCHED | {"lower": 30, "upper": 50},
    "BestOf": {"payoff": PUT},
    "WorstOf": {"payoff": PUT},
    "Basket": {"payoff": PUT, "weights": (0.25, 0.75)},
    "StatePayoff": {"f": np.add},
    "PathPayoff": {"f": np.add},
    "Regression": {"features": np.add, "n_paths": 512},
    "Nested": {"inner": 16},
}
SURFACE = {"times": (1,), "spots": (30, 40), "values": ((0.3, 0.2),)}
DIVIDENDS = {"times": (0.5,), "cash": (1,), "fraction": (0.01,), "continuous": 0.02}
WINDOW = {"payoff": PUT, "during": (0.25, 0.5)}
SECOND_ARGUMENTS = {
    "LocalVol": MARKET | {"vol": ww.Surface(**SURFACE), "correlation": None},
    "Diffusion": {
        "start": (1, 2),
        "drift": 0,
        "vol": 1,
        "correlation": ((1, 0.5), (0.5, 1)),
        "assets": 1,
    },
    "Surface": SURFACE,
    "Dividends": DIVIDENDS,
    "Contract": {"f": print},
    "PathPayoff": {"f": np.add, "dates": (0.5, 1)},
    "Average": WINDOW,
    "Maximum": WINDOW,
    "Minimum": WINDOW,
    "KnockOut": WINDOW | {"lower": 30, "rebate": 1},
    "KnockIn": WINDOW | {"lower": 30},
}

C_TABLE = """
    int version;
    void (*seed)(wienerwalk_stream *stream, uint64_t seed, uint64_t index);
    void (*exit_times)(wienerwalk_stream *stream, double *out, size_t n);
    int (*skeleton)(wienerwalk_stream *stream, double horizon, double mesh, size_t n_paths,
                    size_t capacity, double *times, double *brownian, size_t *lengths);
"""
C_DECLARATIONS = [
    "WIENERWALK_OK = 0",
    "WIENERWALK_BAD_ARGUMENT = 1",
    "WIENERWALK_TOO_SHORT = 2",
    "typedef struct { uint64_t opaque[640]; } wienerwalk_stream;",
    "const wienerwalk_api *wienerwalk_import(void)",
    "#define WIENERWALK_API_VERSION",
]


def assert_accepts(function, released):
    """Every call that fitted the released parameters still means the same."""
    old = inspect.signature(eval(f"lambda {released}: None")).parameters
    new = inspect.signature(function).parameters
    for position, (name, was) in enumerate(old.items()):
        assert name in new
        assert new[name].kind == was.kind, name
        assert was.default is was.empty or new[name].default == was.default, name
        if was.kind is was.POSITIONAL_OR_KEYWORD:
            assert list(new).index(name) == position, name
    for added in (new[name] for name in new.keys() - old.keys()):
        variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert variadic or added.default is not added.empty, added.name


@pytest.mark.parametrize(
    "changed",
    [
        lambda b=1, a=None, *, c=2: None,
        lambda a, new=0, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=3: None,
        lambda a, b=1, *, renamed=2: None,
        lambda a, b=1, *, c=2, required: None,
    ],
)
def test_the_comparison_notices_a_break(changed):
    assert_accepts(lambda a, b=1, new=0, *, newer=0, c=2: None, "a, b=1, *, c=2")
    with pytest.raises(AssertionError):
        assert_accepts(changed, "a, b=1, *, c=2")


@pytest.mark.parametrize(("path", "released"), [*SIGNATURES.items(), *SECOND_SIGNATURES.items()])
def test_signatures(path, released):
    name, _, member = path.partition(".")
    found = getattr(ww, name)
    if name in ("plot", "quantlib"):
        assert found is importlib.import_module(f"wienerwalk.{name}")
    else:
        assert name in ww.__all__
    assert_accepts(getattr(found, member) if member else found, released)


@pytest.mark.parametrize(("name", "arguments"), [*ARGUMENTS.items(), *SECOND_ARGUMENTS.items()])
def test_arguments_are_attributes(name, arguments):
    made = getattr(ww, name)(**arguments)
    assert {key: getattr(made, key) for key in arguments} == arguments


def test_what_clocks_derive():
    assert CLOCK.mesh == 0.25
    assert hasattr(ww.Grid(1, 4), "mesh")
    assert hasattr(ww.Grid(1, 4), "dates")


def test_payoff_arithmetic():
    one = ww.Cash()
    payoffs = [one + one, one - one, -one, 2 * one, one * 2, one / 2, one + 3, 3 + one, 3 - one]
    prices = [ww.price(ww.Brownian(), payoff, 1.0, **FEW).value for payoff in payoffs]
    assert prices == pytest.approx([2, 0, -1, 2, 2, 0.5, 4, 4, 2])


def assert_members(result, **kinds):
    for name, kind in (kinds | {"clock": ww.Skeleton}).items():
        assert isinstance(getattr(result, name), kind), name
        with pytest.raises(AttributeError):
            setattr(result, name, None)


def test_estimate():
    result = ww.price(*JOB, **FEW)
    assert isinstance(result, ww.Estimate)
    assert_members(result, value=float, stderr=float, n_paths=int)
    assert_accepts(result.interval, "confidence=0.95")
    low, high = result.interval()
    assert low <= float(result) == result.value <= high


def test_paths():
    result = ww.simulate(STOCK, CLOCK, **FEW)
    assert isinstance(result, ww.Paths)
    assert_members(result, **dict.fromkeys(["times", "brownian", "values", "lengths"], np.ndarray))


def test_hedge():
    estimates = dict.fromkeys(["price", "ratio", "derivative"], ww.Estimate)
    assert_members(ww.hedge(*JOB, **FEW), **estimates)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of how rough so small a sample is
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
def test_stopping_and_its_rule(estimator):
    sample = {} if isinstance(estimator, ww.Quadrature) else FEW
    result = ww.optimal_stopping(*JOB, estimator=estimator, **sample)
    estimates = dict.fromkeys(["lower", "upper", "ratio", "price"], ww.Estimate)
    assert_members(result, continuous=bool, **estimates)
    assert_accepts(result.interval, "confidence=0.95")
    assert_accepts(result.rule.stop_times, "paths")
    assert_accepts(result.rule.should_stop, "times, values")


def test_greeks():
    market = ww.BlackScholes(spot=36, rate=0.06, vol=0.2, dividend=ww.Dividends(**DIVIDENDS))
    result = ww.greeks(market, PUT, CLOCK, points="random", **FEW)
    names = ["price", "delta", "gamma", "theta", "vega", "rho"]
    assert_members(result, by_parameter=Mapping, **dict.fromkeys(names, ww.Estimate))
    paid = {f"dividend.{part}" for part in ("cash", "fraction", "continuous")}
    assert set(result.by_parameter) >= {"spot", "rate", "vol", *paid}
    assert isinstance(result.by_parameter["dividend.cash"], ww.Estimate)


@pytest.mark.parametrize(("verb", "member"), [(ww.hedge, "ratio"), (ww.greeks, "delta")])
def test_a_list_of_payoffs_adds_a_first_axis(verb, member):
    result = verb(STOCK, [PUT, ww.Call(40)], 1.0, **FEW)
    assert result.price.value.shape == getattr(result, member).value.shape == (2,)


def test_the_path_of_a_contract():
    def note(path):
        assert_accepts(path.at, "t, payoff=None")
        assert_accepts(path.pay, "t, amount")
        assert_accepts(path.end, "t, amount, *, when")
        assert_accepts(path.offer, "t, amount, *, to='holder'")
        path.pay(1, (path.at(0.5) > 0) + (path.at(1) > 0))  # a sum of conditions counts them

    assert ww.price(STOCK, ww.Contract(note), **FEW).value == pytest.approx(2 * np.exp(-0.06))


def test_replication():
    arrays = dict.fromkeys(["ratios", "portfolio", "errors"], np.ndarray)
    result = ww.replicate(*JOB, estimator=ww.Quadrature(), **FEW)
    assert_members(result, price=ww.Estimate, paths=ww.Paths, **arrays)


def test_decomposition():
    names = "projection derivative generator intensity martingale drift covariation"
    arrays = dict.fromkeys(names.split(), np.ndarray)
    assert_members(ww.decompose(*JOB, **FEW), paths=ww.Paths, energy=ww.Estimate, **arrays)


def tokens(code):
    """C source, with neither comments nor layout."""
    return " ".join(re.findall(r"\w+|\S", re.sub(r"/\*.*?\*/|//[^\n]*", "", code, flags=re.DOTALL)))


def test_the_c_header():
    header = tokens(Path(ww.get_include(), "wienerwalk.h").read_text(encoding="utf-8"))
    (table,) = re.findall(r"typedef struct \{ ([^{}]*) \} wienerwalk_api ;", header)
    assert table.startswith(tokens(C_TABLE))
    assert [line for line in C_DECLARATIONS if tokens(line) not in header] == []


def test_the_c_table_as_a_released_binary_calls_it():
    address, size, real, word = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double, ctypes.c_uint64
    draw_paths = ctypes.CFUNCTYPE(ctypes.c_int, address, real, real, size, size, *[address] * 3)

    class Table(ctypes.Structure):
        _fields_ = (
            ("version", ctypes.c_int),
            ("seed", ctypes.CFUNCTYPE(None, address, word, word)),
            ("exit_times", ctypes.CFUNCTYPE(None, address, address, size)),
            ("skeleton", draw_paths),
        )

    # Released binaries have this path and the capsule's name compiled in.
    capsule = importlib.import_module("wienerwalk._core.c_api").table
    prototype = ctypes.PYFUNCTYPE(address, ctypes.py_object, ctypes.c_char_p)
    pointer = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, b"wienerwalk_api")
    table, stream = Table.from_address(pointer), (word * 640)()
    assert table.version >= 1

    draws = np.zeros(10_000)
    table.seed(stream, 42, 0)
    table.exit_times(stream, draws.ctypes.data, len(draws))
    assert draws.mean() == pytest.approx(1, abs=0.05)

    (times, brownian), length = np.zeros((2, 400)), size()
    buffers = (times.ctypes.data, brownian.ctypes.data, ctypes.byref(length))
    assert table.skeleton(stream, 1, 1 / 16, 1, 400, *buffers) == 0
    assert (times[length.value - 1], abs(brownian[1])) == (1, 1 / 16)
    assert table.skeleton(stream, -1, 1 / 16, 1, 400, *buffers) == 1
    assert table.skeleton(stream, 1, 1 / 16, 1, 4, *buffers) == 2
