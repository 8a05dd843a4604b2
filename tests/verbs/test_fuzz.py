"""Sound arguments give finite figures. Junk gives those, or an error that names an argument.

A few combinations of sound arguments have no answer, and `grounds_for_refusal` lists them all.
"""

import dataclasses
import inspect
import re
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import wienerwalk as ww


@dataclasses.dataclass(frozen=True)
class Junk:
    """Marks an argument that a call may refuse."""

    value: object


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
).map(Junk)


def mostly(sound):
    return st.integers(0, 24).flatmap(lambda k: JUNK if k == 7 else sound)


def number(low, high):
    return mostly(st.floats(low, high))


def recipe(kind, *positional, **keywords):
    """Built inside the test, so that the constructors' errors are checked too."""
    return st.tuples(st.just(kind), st.tuples(*positional), st.fixed_dictionaries(keywords))


def build(item):
    if isinstance(item, Junk):
        return item.value
    if isinstance(item, list):
        return [build(entry) for entry in item]
    if not isinstance(item, tuple):
        return item
    kind, positional, keywords = item
    return naming(kind, *map(build, positional), **{k: build(v) for k, v in keywords.items()})


def parts(item):
    """Yields a drawn argument, and everything inside it."""
    yield item
    if isinstance(item, dict):
        item = list(item.values())
    if isinstance(item, list | tuple):
        for entry in item:
            yield from parts(entry)


def is_junk(part):
    """A number as small as a vol of 1e-200 is junk too, however it was drawn: it underflows."""
    return isinstance(part, Junk) or (isinstance(part, float) and 0 < abs(part) < 1e-40)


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
hurst = mostly(st.floats(0, 1, exclude_min=True, exclude_max=True))
dates = mostly(st.lists(st.floats(0, 0.5), min_size=1, max_size=3, unique=True).map(sorted))
maybe_dates = st.none() | dates
heston = {"spot": spot, "rate": rate, "v0": unit, "kappa": vol, "theta": unit, "vol_of_vol": vol}
kernels = st.sampled_from([lambda u: u**-0.4, lambda u: np.exp(-3 * u), np.sqrt])
models = st.one_of(
    recipe(ww.Brownian, start=spot, drift=rate, vol=vol),
    recipe(ww.BlackScholes, spot=spot, rate=rate, vol=vol, dividend=rate),
    recipe(ww.BlackScholes, spot=st.just([1, 2]), rate=rate, vol=vol, correlation=number(-1, 1)),
    recipe(ww.Diffusion, start=spot, drift=rate, vol=vol),
    recipe(ww.Diffusion, start=spot, drift=rate, vol=vol, hurst=hurst),
    recipe(ww.Volterra, start=spot, drift=rate, vol=vol, kernel=mostly(kernels)),
    recipe(ww.FractionalBrownian, hurst=hurst),
    recipe(ww.Heston, **heston, rho=number(-1, 1)),
    recipe(ww.RoughHeston, **heston, rho=number(-1, 1), hurst=number(1e-300, 0.5)),
    recipe(
        ww.RoughBergomi, spot=spot, rate=rate, hurst=hurst, eta=vol, rho=number(-1, 1), xi0=unit
    ),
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
horizon = st.floats(0.5, 2) | st.sampled_from(
    [1e-6, 5, *map(Junk, [0, 1e-20, -1, np.nan, np.inf, None])]
)
clocks = st.one_of(
    horizon,
    recipe(ww.Grid, horizon, mostly(st.integers(1, 5))),
    recipe(ww.Skeleton, horizon, level=mostly(st.integers(-3, 2)), dates=st.just([]) | dates),
)
histories = st.none() | st.tuples(spot | st.just(0), spot, spot).map(
    lambda values: [[0, 0.1, 0.5], list(values)]
)


def fuzz(max_examples):
    return settings(
        max_examples=max_examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def drawn(item, name):
    """Returns every value that was drawn for a keyword of this name."""
    return [part[name] for part in parts(item) if isinstance(part, dict) and name in part]


def grounds_for_refusal(verb, model, payoff, clock, terms):
    """Yields, for each reason why these sound arguments have no answer, words of its message."""
    kind, _, numbers = model
    two_assets = numbers.get("spot") == [1, 2]
    clock_kind, (end, *_) = clock[:2] if isinstance(clock, tuple) else (None, [clock])
    fixings = [t for each in drawn(payoff, "dates") for t in each or []]
    history = terms.get("history")
    is_fractional = (
        kind in (ww.FractionalBrownian, ww.Diffusion) and numbers.get("hurst", 0.5) != 0.5
    )
    has_no_hedge = is_fractional or (
        kind is ww.Volterra and numbers["kernel"](1e-9) != pytest.approx(1)
    )

    times = [*fixings, *(terms.get("exercise") or []), terms.get("earliest") or 0]
    times += [t for each in drawn(clock, "dates") for t in each]
    if max(times) > end or (history and history[0][-1] > end):
        yield "horizon"
    if two_assets and payoff and payoff[0] not in (ww.BestOf, ww.Cash):
        yield "takes one value"
    if any(drawn(payoff, "geometric")):
        yield "geometric Average met a negative value"
    if any(low >= high for low, high in barriers(payoff)):
        yield "lower"

    if history and two_assets:
        yield "history values must have shape"
    if history and "spot" in numbers and history[1][0] == 0:
        yield "positive"
    if history and kind is ww.FractionalBrownian:
        yield "must start from 0" if history[1][0] else "history on a Skeleton"
    if history and (kind is ww.Volterra or (kind is ww.Diffusion and is_fractional)):
        yield "cannot be conditioned on history"
    if history and set(fixings) - set(history[0]):
        yield "history has no observation"

    if verb in ("hedge", "optimal_stopping", "replicate"):
        if 0 in [numbers.get(name) for name in ("vol", "v0", "xi0")]:
            yield "no hedge ratio"
        if numbers.get("correlation") in (-1, 1):
            yield "correlation"
    if verb == "hedge" and has_no_hedge and clock_kind is None:
        yield "no hedge in continuous time"
    if verb == "replicate" and has_no_hedge:
        yield "cannot replicate"
    if verb == "decompose" and clock_kind is ww.Grid:
        yield "needs a Skeleton"
    if verb == "decompose" and (two_assets or "rho" in numbers):
        yield "one Brownian factor"
    if isinstance(terms.get("estimator"), ww.Quadrature):
        of_the_current_value = payoff[0] in (ww.Call, ww.Put, ww.DigitalPut, ww.Cash)
        if two_assets or kind not in (ww.Brownian, ww.BlackScholes) or not of_the_current_value:
            yield "Quadrature"


def barriers(payoff):
    knock_outs = [part for part in parts(payoff) if isinstance(part, dict) and "lower" in part]
    return [(terms["lower"], terms["upper"]) for terms in knock_outs]


def check(verb, read, model, payoff, clock, **terms):
    """Calls the verb, and checks the figures that `read` takes from its result, or its refusal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            arguments = [build(model), *([build(payoff)] if payoff else []), build(clock)]
            keywords = {name: build(term) for name, term in terms.items()}
            result = naming(getattr(ww, verb), *arguments, rng=0, **keywords)
            figures = naming(read, result, arguments[0])
        except (ValueError, TypeError) as error:
            message = str(error)
        else:
            assert all(np.isfinite(figure).all() for figure in figures)
            return
    assert message.endswith(".")  # ours are whole sentences; one that leaks from NumPy is not
    if not any(map(is_junk, parts([model, payoff, clock, terms]))):
        grounds = grounds_for_refusal(verb, model, payoff, clock, terms)
        assert any(words in message for words in grounds), f"Sound input was refused: {message}"


def with_errors(*estimates):
    return [figure for estimate in estimates for figure in (estimate.value, estimate.stderr)]


@fuzz(180)
@given(models, payoffs, clocks, histories)
def test_price_and_hedge(model, payoff, clock, history):
    def read_price(result, model):
        return with_errors(result)

    def read_hedge(result, model):
        return with_errors(result.price, result.ratio, result.derivative)

    check("price", read_price, model, payoff, clock, history=history, n_paths=8)
    check("hedge", read_hedge, model, payoff, clock, history=history, n_paths=8)


@fuzz(70)
@given(models, payoffs, clocks, histories)
def test_greeks(model, payoff, clock, history):
    def read(result, model):
        if isinstance(model, ww.FractionalBrownian):  # which has no spot
            return with_errors(result.price)
        return with_errors(result.price, result.delta, result.gamma)

    check("greeks", read, model, payoff, clock, history=history, n_paths=8)


@fuzz(180)
@given(models, payoffs, clocks, histories, maybe_dates, st.none() | unit, st.booleans())
def test_optimal_stopping(model, payoff, clock, history, exercise, earliest, quadrature):
    def read(result, model):
        return [result.interval(), result.ratio.value]

    estimator = ww.Regression(n_paths=30)
    if quadrature and isinstance(clock, tuple):
        estimator = ww.Quadrature()
    terms = {"history": history, "exercise": exercise, "earliest": earliest}
    check("optimal_stopping", read, model, payoff, clock, estimator=estimator, n_paths=8, **terms)


@fuzz(180)
@given(models, payoffs, clocks, st.sampled_from(["simulate", "replicate", "decompose"]))
def test_the_verbs_that_return_paths(model, payoff, clock, verb):
    def read(result, model):
        member = {"simulate": "values", "replicate": "errors", "decompose": "martingale"}[verb]
        return [getattr(result, member)]

    terms = {"estimator": ww.Regression(n_paths=30)} if verb == "replicate" else {}
    check(verb, read, model, None if verb == "simulate" else payoff, clock, n_paths=3, **terms)
