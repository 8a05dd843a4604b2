"""Whatever the arguments, a call gives finite figures or an error that names one of them."""

import dataclasses
import inspect
import re
import warnings

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import wienerwalk as ww

JUNK = st.sampled_from(
    [
        0,
        -1,
        1e-300,
        1e-40,
        1e-9,
        1,
        900,
        1e50,
        1e300,
        10**400,
        np.nan,
        np.inf,
        None,
        "1",
        [],
        [1, 2],
        True,
        1j,
    ]
)


def mostly(sound):
    return st.integers(0, 24).flatmap(lambda k: JUNK if k == 7 else sound)


def number(low, high):
    return mostly(st.floats(low, high))


def recipe(kind, *positional, **keywords):
    """Built inside the test, so that the constructors' errors are checked too."""
    return st.tuples(st.just(kind), st.tuples(*positional), st.fixed_dictionaries(keywords))


def build(item):
    if not isinstance(item, tuple):
        return item
    kind, positional, keywords = item
    return naming(kind, *map(build, positional), **{k: build(v) for k, v in keywords.items()})


def naming(function, *positional, **keywords):
    """Calls it. A refusal must name one of its arguments, or a field of one of those."""
    try:
        return function(*positional, **keywords)
    except (ValueError, TypeError) as error:
        given = inspect.signature(function).bind(*positional, **keywords).arguments
        assert set(re.findall(r"\w+", str(error))) & names_in(given), str(error)  # noqa: PT017
        raise


def names_in(given):
    inner = (names_in(vars(x)) for x in given.values() if dataclasses.is_dataclass(x))
    return set(given).union(*inner, ["horizon"] * ("clock" in given))  # which a number there is


spot, rate, vol, unit = number(0.5, 2), number(-0.1, 0.2), number(0, 2), number(0, 1)
dates = mostly(st.lists(st.floats(0, 0.5), min_size=1, max_size=3, unique=True).map(sorted))
maybe_dates = st.none() | dates
models = st.one_of(
    recipe(ww.Brownian, start=spot, drift=rate, vol=vol),
    recipe(ww.BlackScholes, spot=spot, rate=rate, vol=vol, dividend=rate),
    recipe(ww.BlackScholes, spot=st.just([1, 2]), rate=rate, vol=vol, correlation=number(-1, 1)),
    recipe(ww.Diffusion, start=spot, drift=rate, vol=vol),
    recipe(ww.FractionalBrownian, hurst=unit),
    recipe(
        ww.Heston,
        spot=spot,
        rate=rate,
        v0=unit,
        kappa=vol,
        theta=unit,
        vol_of_vol=vol,
        rho=number(-1, 1),
    ),
    recipe(ww.RoughBergomi, spot=spot, rate=rate, hurst=unit, eta=vol, rho=number(-1, 1), xi0=unit),
)
payoffs = st.recursive(
    st.one_of(*(recipe(kind, spot) for kind in (ww.Call, ww.Put, ww.DigitalPut, ww.Cash))),
    lambda inner: st.one_of(
        recipe(ww.Average, inner, dates=maybe_dates, geometric=st.booleans()),
        recipe(ww.Maximum, inner, dates=maybe_dates),
        recipe(ww.Minimum, inner),
        recipe(ww.KnockOut, inner, lower=number(0, 1), upper=number(1, 2), dates=maybe_dates),
        recipe(ww.KnockIn, inner, upper=spot),
        recipe(ww.BestOf, inner),
    ),
    max_leaves=3,
)
horizon = st.floats(0.5, 2) | st.sampled_from([0, 1e-20, 1e-6, 5, -1, np.nan, np.inf, None])
clocks = st.one_of(
    horizon,
    recipe(ww.Grid, horizon, mostly(st.integers(1, 5))),
    recipe(ww.Skeleton, horizon, level=mostly(st.integers(-3, 2)), dates=st.just([]) | dates),
)
histories = st.none() | st.lists(spot, min_size=3, max_size=3).map(
    lambda values: [[0, 0.1, 0.5], values]
)
fuzz = settings(
    max_examples=250,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def ratio_of(result, model):
    return result.ratio


def check(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            figures = call()
        except (ValueError, TypeError) as error:
            # Ours are whole sentences; one that leaks from NumPy is not.
            message = str(error)
        else:
            assert all(np.isfinite(figure).all() for figure in figures)
            return
    assert message.endswith(".")


@fuzz
@given(models, payoffs, clocks, histories)
def test_hedge(model, payoff, clock, history):
    def call():
        result = naming(
            ww.hedge, build(model), build(payoff), build(clock), history=history, n_paths=8, rng=0
        )
        return [
            x for e in (result.price, result.ratio, result.derivative) for x in (e.value, e.stderr)
        ]

    check(call)


@fuzz
@given(models, payoffs, clocks, histories, maybe_dates, st.none() | unit, st.booleans())
def test_optimal_stopping(model, payoff, clock, history, exercise, earliest, quadrature):
    def call():
        estimator = (
            ww.Quadrature()
            if quadrature and isinstance(clock, tuple)
            else ww.Regression(n_paths=30)
        )
        terms = {
            "history": history,
            "exercise": exercise,
            "earliest": earliest,
            "estimator": estimator,
        }
        best = naming(
            ww.optimal_stopping,
            build(model),
            build(payoff),
            build(clock),
            n_paths=8,
            rng=0,
            **terms,
        )
        return [best.interval(), naming(ratio_of, best, build(model)).value]

    check(call)


@fuzz
@given(models, payoffs, clocks, st.sampled_from(["simulate", "replicate", "decompose"]))
def test_the_verbs_that_return_paths(model, payoff, clock, verb):
    def call():
        if verb == "simulate":
            return [naming(ww.simulate, build(model), build(clock), n_paths=3, rng=0).values]
        arguments = (build(model), build(payoff), build(clock))
        if verb == "replicate":
            return [
                naming(
                    ww.replicate, *arguments, estimator=ww.Regression(n_paths=30), n_paths=3, rng=0
                ).errors
            ]
        return [naming(ww.decompose, *arguments, n_paths=3, rng=0).martingale]

    check(call)
