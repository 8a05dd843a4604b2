import re
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from oracles import (
    DAYS,
    TODAY,
    assert_close,
    black,
    european,
    evaluated_on,
    flat,
    heston_process,
    npv,
    process,
    quote,
    run_python,
    vanilla,
)

import wienerwalk as ww
from wienerwalk.quantlib import to_model

PILLARS = [TODAY + days for days in (0, 90, 400, 720)]
ACTUAL, BUSINESS = ql.Actual365Fixed(), ql.Business252(ql.TARGET())
COUNTERS = [
    ACTUAL,
    BUSINESS,
    DAYS,
    ql.ActualActual(ql.ActualActual.ISDA),
    ql.Thirty360(ql.Thirty360.BondBasis),
]


READ_DAYS = 1500  # past the end of every curve here


@pytest.fixture(autouse=True)
def read_few_days(monkeypatch):
    """Reading each of 60 years' days takes most of a second a process."""
    monkeypatch.setattr("wienerwalk._models.from_quantlib.curves.MOST_DAYS", READ_DAYS)


def with_curves(rates, surface):
    return ql.BlackScholesMertonProcess(
        quote(100),
        flat(0.01),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(surface),
    )


def test_flat_curves_become_numbers():
    assert to_model(process(49, 0.05, 0.2, 0.01)) == ww.BlackScholes(
        spot=49, rate=0.05, vol=0.2, dividend=0.01
    )


@pytest.mark.parametrize(
    "rates",
    [
        ql.ZeroCurve(PILLARS, [0.01, 0.02, 0.05, 0.04], DAYS),
        ql.DiscountCurve(PILLARS, [1, 0.99, 0.95, 0.96], DAYS),
    ],
)
@pytest.mark.usefixtures("each_method")
def test_term_structures_price_as_quantlib_does(rates, seed):
    source = with_curves(
        rates, ql.BlackVarianceCurve(TODAY, PILLARS[1:], [0.3, 0.2, 0.25], ql.Actual365Fixed())
    )
    option = ql.VanillaOption(vanilla(105), european(1.5))
    truth = npv(option, ql.AnalyticEuropeanEngine(source))
    exact = ww.hedge(to_model(source), ww.Call(105), 1.5, tol=1e-3, rng=seed)
    assert_close(exact.price, truth, power=0.025, slack=1e-4)  # for a curve made into steps
    with evaluated_on(TODAY):
        assert_close(exact.ratio, option.delta(), power=1e-3)


def test_heston(seed):
    source = heston_process(100, 0.03, 0.05, 2.0, 0.04, 0.4, -0.6, 0.01)
    model = ql.HestonModel(source)
    assert to_model(model) == to_model(source)
    truth = npv(ql.VanillaOption(vanilla(95, -1), european(0.5)), ql.AnalyticHestonEngine(model))
    assert_close(ww.price(to_model(model), ww.Put(95), 0.5, tol=0.01, rng=seed), truth, power=0.01)


def test_what_cannot_be_carried_over_is_refused():
    rates = ql.FlatForward(TODAY, 0.02, DAYS)
    with pytest.raises(ValueError, match="falls with time"):
        to_model(
            with_curves(rates, ql.BlackVarianceCurve(TODAY, PILLARS[1:3], [0.5, 0.1], DAYS, False))
        )
    with pytest.raises(ValueError, match="reference date"):
        to_model(with_curves(rates, ql.BlackConstantVol(TODAY + 5, ql.NullCalendar(), 0.2, DAYS)))
    jumps = ql.BatesProcess(flat(0), flat(0), quote(1), 0.04, 1, 0.04, 0.3, 0, 0.1, 0.1, 0.1)
    for source in (jumps, ql.BatesModel(jumps), 3):
        with pytest.raises(TypeError, match="source must be"):
            to_model(source)


def accumulated(parameter, horizon, power=1):
    if not isinstance(parameter, ww.Curve):
        return parameter**power * horizon
    edges = np.minimum([0, *parameter.times[:-1], np.inf], horizon)
    return np.diff(edges) @ np.array(parameter.values) ** power


def our_call(model, strike, horizon):
    """The model's exact price, so that only the bridge can be at fault."""
    rate, dividend = (accumulated(curve, horizon) for curve in (model.rate, model.dividend))
    forward = model.spot * np.exp(rate - dividend)
    return np.exp(-rate) * black(forward, strike, accumulated(model.vol, horizon, 2))


def assert_same_call(model, source, expiry, strike=100):
    option = ql.VanillaOption(vanilla(strike), ql.EuropeanExercise(expiry))
    ours = our_call(model, strike, source.riskFreeRate().timeFromReference(expiry))
    assert ours == pytest.approx(npv(option, ql.AnalyticEuropeanEngine(source)), abs=1e-3)


def without_dividends(rates, surface):
    return ql.BlackScholesMertonProcess(
        quote(100),
        flat(0),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(surface),
    )


def test_the_manuals_example_in_a_fresh_interpreter():
    page = (Path(__file__).parents[2] / "docs" / "quantlib.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"# QuantLib\n.*?```python\n(.*?)```", page, re.DOTALL)
    run_python(example)


def test_the_oracles_leave_the_evaluation_date_alone():
    code = """
import oracles, QuantLib as ql
assert oracles.american(36, 40, 0.06, 0.2, 1) > 4
assert ql.Settings.instance().evaluationDate > oracles.TODAY
"""
    run_python(code)


@pytest.mark.parametrize("shift", [-500, 500])
def test_only_a_dividend_curve_of_zero_may_have_another_date(shift):
    plain = process(100, 0.05, 0.2)
    rates, vols = plain.riskFreeRate(), plain.blackVolatility()
    floating = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.01, DAYS))
    with evaluated_on(TODAY + shift):
        assert to_model(ql.BlackScholesProcess(quote(100), rates, vols)) == to_model(plain)
        with pytest.raises(ValueError, match="dividend curve dated"):
            to_model(ql.BlackScholesMertonProcess(quote(100), floating, rates, vols))


def random_curves(rng, counter):
    """Rates by the given day counter, then dividends and vols by any."""

    def pillars():
        return [TODAY + int(days) for days in np.cumsum(rng.integers(10, 300, 4))]

    def yields(counter):
        kind = [ql.ZeroCurve, ql.ForwardCurve][rng.integers(2)]
        return kind([TODAY, *pillars()], rng.uniform(-0.01, 0.08, 5).tolist(), counter)

    dividend_counter, vol_counter = (COUNTERS[k] for k in rng.integers(len(COUNTERS), size=2))
    dates = pillars()
    times = np.array([vol_counter.yearFraction(TODAY, day) for day in dates])
    variances = np.cumsum(rng.uniform(0.1, 0.5, 4) ** 2 * np.diff(times, prepend=0))
    vols = ql.BlackVarianceCurve(TODAY, dates, np.sqrt(variances / times).tolist(), vol_counter)
    return yields(counter), yields(dividend_counter), vols


@pytest.mark.filterwarnings("ignore:.*percentage")  # close pillars can make steep forward rates
@pytest.mark.parametrize("counter", COUNTERS, ids=str)
def test_random_curves_price_as_quantlib_does(counter, rng):
    rates, dividends, vols = curves = random_curves(rng, counter)
    source = ql.BlackScholesMertonProcess(
        quote(100),
        ql.YieldTermStructureHandle(dividends),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(vols),
    )
    enabled = rng.random(3) < 0.5
    for curve, enable in zip(curves, enabled, strict=True):
        if enable:
            curve.enableExtrapolation()
    model = to_model(source)
    assert [curve.allowsExtrapolation() for curve in curves] == enabled.tolist()
    for curve in curves:
        curve.enableExtrapolation()
    for days in np.exp(rng.uniform(0, np.log(READ_DAYS - 7), 60)):
        expiry = TODAY + int(days)
        while rates.timeFromReference(expiry + 1) == rates.timeFromReference(expiry):
            expiry += 1
        assert_same_call(model, source, expiry, rng.uniform(80, 120))


@pytest.mark.parametrize("enabled", [False, True])
def test_the_implied_vol_holds_past_the_last_date(enabled):
    dates = [TODAY + days for days in (91, 182, 365)]
    vols = ql.BlackVarianceCurve(TODAY, dates, [0.3, 0.25, 0.2], ACTUAL)
    if enabled:
        vols.enableExtrapolation()
    model = to_model(without_dividends(ql.FlatForward(TODAY, 0.03, ACTUAL), vols))
    assert our_call(model, 100, 2) == pytest.approx(14.074, abs=1e-3)


def test_extrapolation_is_followed_for_sixty_years(monkeypatch):
    monkeypatch.undo()
    rates = ql.ZeroCurve(PILLARS, [0.01, 0.02, 0.05, 0.04], DAYS)
    vols = ql.BlackVarianceCurve(TODAY, PILLARS[1:], [0.3, 0.2, 0.25], COUNTERS[3])
    rates.enableExtrapolation()
    vols.enableExtrapolation()
    source = without_dividends(rates, vols)
    model = to_model(source)
    for years in (10, 30, 60):
        assert_same_call(model, source, TODAY + 365 * years)


def test_a_variance_that_falls_only_when_extrapolated_is_kept():
    vols = ql.BlackVarianceCurve(
        TODAY,
        PILLARS[1:],
        [0.2, 0.2, 0.25],
        DAYS,
        True,
        ql.BlackVolTimeExtrapolation.UseInterpolator,
    )
    vols.setInterpolation("cubic")
    assert vols.blackVariance(20.0, 100, True) < vols.blackVariance(2.0, 100)
    source = without_dividends(ql.FlatForward(TODAY, 0.03, DAYS), vols)
    assert_same_call(to_model(source), source, PILLARS[-1])


@pytest.mark.parametrize("today", [TODAY, TODAY + 4], ids=["Tuesday", "Saturday"])
def test_a_weekends_variance_comes_before_monday(today):
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, BUSINESS))
    vols = ql.BlackVarianceCurve(today, [today + 30], [0.2], ACTUAL)
    source = ql.BlackScholesProcess(quote(100), rates, ql.BlackVolTermStructureHandle(vols))
    model = to_model(source)
    for monday in (TODAY + 6, TODAY + 13):
        if horizon := rates.timeFromReference(monday):
            assert accumulated(model.vol, horizon, 2) == pytest.approx(
                vols.blackVariance(monday, 1)
            )


def test_jumps_are_seen_through_handles():
    jumps = ql.BatesProcess(flat(0), flat(0), quote(1), 0.04, 1, 0.04, 0.3, 0, 0.1, 0.1, 0.1)
    handle = ql.HestonModelHandle(ql.BatesModel(jumps))
    for source in (handle, handle.currentLink(), handle.process()):
        with pytest.raises(TypeError, match="such as Bates"):
            to_model(source)


def test_heston_through_a_handle_or_with_an_exact_scheme():
    terms = (flat(0.03), flat(0), quote(100), 0.05, 2.0, 0.04, 0.4, -0.6)
    exact = ql.HestonProcess(*terms, ql.HestonProcess.BroadieKayaExactSchemeLobatto)
    handle = ql.HestonModelHandle(ql.HestonModel(ql.HestonProcess(*terms)))
    assert to_model(handle) == to_model(exact)


def test_other_dynamics_and_empty_handles_are_refused():
    plain = process(100, 0.03, 0.2)
    curves = (plain.dividendYield(), plain.riskFreeRate(), plain.blackVolatility())
    merton = ql.Merton76Process(quote(100), *curves, quote(1), quote(0), quote(0.1))
    leverage = ql.LocalConstantVol(TODAY, 2.0, DAYS)
    local = ql.HestonSLVProcess(heston_process(100, 0.03, 0.05, 2, 0.04, 0.4, -0.6), leverage)
    for source in (merton, local):
        with pytest.raises(TypeError, match="source must be"):
            to_model(source)
    with pytest.raises(ValueError, match="Link each of its handles"):
        to_model(ql.BlackScholesMertonProcess(ql.QuoteHandle(), *curves))


def test_a_local_vol_must_agree_with_the_black_one():
    def with_local(vols, local):
        return ql.GeneralizedBlackScholesProcess(
            quote(100), flat(0), flat(0.03), vols, ql.LocalVolTermStructureHandle(local)
        )

    constant = process(100, 0.03, 0.2).blackVolatility()
    curve = ql.BlackVolTermStructureHandle(
        ql.BlackVarianceCurve(TODAY, PILLARS[1:], [0.3, 0.2, 0.25], DAYS)
    )
    for vols, level in ((constant, 0.4), (curve, 0.3)):
        with pytest.raises(ValueError, match="local volatility that disagrees"):
            to_model(with_local(vols, ql.LocalConstantVol(TODAY, level, DAYS)))
    assert to_model(with_local(constant, ql.LocalConstantVol(TODAY, 0.2, DAYS))).vol == 0.2
    dupire = with_local(curve, ql.LocalVolSurface(curve, flat(0.03), flat(0), quote(100)))
    assert_same_call(to_model(dupire), dupire, PILLARS[2])


@pytest.mark.parametrize(
    "edge",
    [{"vol_of_vol": 0, "rho": 0}, {"kappa": 0, "theta": 0}, {"theta": 0, "rho": -1}, {"v0": 0}],
)
def test_heston_parameters_on_a_boundary(edge):
    terms = {"v0": 0.05, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.4, "rho": -0.6} | edge
    assert to_model(heston_process(100, 0.03, **terms)) == ww.Heston(spot=100, rate=0.03, **terms)


def times_of(*days):
    return tuple(day / 360 for day in days)


@pytest.mark.usefixtures("each_method")
def test_cash_dividends_price_as_in_quantlibs_spot_model(seed):
    source = process(100, 0.04, 0.3, 0.01)
    days, amounts = (200, -5, 0, 60, 60, 400), [3.0, 7.0, 2.0, 1.0, 1.5, 4.0]
    schedule = ql.DividendVector([TODAY + day for day in days], amounts)
    model = to_model(source, dividends=schedule)
    assert model.spot == 98
    assert model.dividend == ww.Dividends(times_of(60, 200, 400), cash=[2.5, 3, 4], continuous=0.01)
    assert to_model(source, dividends=ql.DividendSchedule(schedule)) == model
    # Of several on one day, this engine pays only the first.
    merged = ql.DividendVector([TODAY + day for day in (-5, 0, 60, 200)], [7, 2, 2.5, 3])
    engine = ql.FdBlackScholesVanillaEngine(source, merged, 100, 200)
    truth = npv(ql.VanillaOption(vanilla(100, -1), european(1)), engine)
    found = ww.price(model, ww.Put(100), 1.0, tol=0.03, rng=seed)
    assert_close(found, truth, power=0.035, slack=0.005)


def test_fractional_dividends_and_heston():
    source = heston_process(100, 0.03, 0.05, 2.0, 0.04, 0.4, -0.6, 0.01)
    day = TODAY + 90
    paid = [ql.FixedDividend(2, day), ql.FractionalDividend(0.25, day)]
    expected = ww.Dividends([0.25], cash=1.5, fraction=0.25, continuous=0.01)
    assert to_model(source, dividends=paid).dividend == expected
    assert to_model(source, dividends=[]) == to_model(source)
    with pytest.raises(ValueError, match="in a plain list"):
        to_model(source, dividends=ql.DividendSchedule(paid))


@pytest.mark.parametrize(
    ("dividends", "error", "message"),
    [
        (0.02, TypeError, "DividendSchedule"),
        ([(TODAY + 9, 1.0)], TypeError, "DividendSchedule"),
        ([ql.FixedDividend(-1, TODAY + 9)], ValueError, "has -1 on January 11"),
        ([ql.FractionalDividend(3, TODAY + 9)], ValueError, "fractions from 0 to 1"),
        ([ql.FixedDividend(100, TODAY)], ValueError, "whole spot"),
    ],
)
def test_bad_dividends(dividends, error, message):
    with pytest.raises(error, match=message):
        to_model(process(100, 0.03, 0.2), dividends=dividends)


CORRELATION = [[1, -0.4], [-0.4, 1]]


def test_an_array_prices_as_quantlib_does(seed):
    pair = [process(100, 0.03, 0.2, 0.01), process(90, 0.03, 0.35)]
    array = ql.StochasticProcessArray(pair, ql.Matrix(CORRELATION))
    option = ql.BasketOption(ql.MinBasketPayoff(vanilla(90)), european(1))
    truth = npv(option, ql.StulzEngine(*pair, -0.4))
    found = ww.price(to_model(array), ww.WorstOf(ww.Call(90)), 1.0, tol=0.025, rng=seed)
    assert_close(found, truth, power=0.03)
    paying = to_model(array, dividends=[None, [ql.FixedDividend(2, TODAY + 180)]])
    assert paying.dividend == (0.01, ww.Dividends([0.5], cash=2))
    for dividends in ([None], ql.DividendVector([TODAY + 1, TODAY + 2], [1, 1])):
        with pytest.raises(ValueError, match="for each of the 2 processes"):
            to_model(array, dividends=dividends)


def test_arrays_that_cannot_be_carried_over():
    def beside(other):
        return ql.StochasticProcessArray([process(100, 0.03, 0.2), other], CORRELATION)

    with pytest.raises(ValueError, match=r"risk-free curves that differ.*process 1"):
        to_model(beside(process(100, 0.04, 0.2, 0.01)))
    with pytest.raises(TypeError, match="OrnsteinUhlenbeckProcess"):
        to_model(beside(ql.OrnsteinUhlenbeckProcess(1, 0.2)))
    earlier = beside(process(100, 0.03, 0.2))
    del earlier._wienerwalk_arguments
    with pytest.raises(ValueError, match=r"made before.*to_model\(\[process"):
        to_model(earlier)


def test_a_list_prices_as_quantlib_does(seed):
    pair = [process(100, 0.03, 0.2, 0.01), process(90, 0.03, 0.35)]
    model = to_model(pair, correlation=-0.4)
    option = ql.BasketOption(ql.MinBasketPayoff(vanilla(90)), european(1))
    found = ww.price(model, ww.WorstOf(ww.Call(90)), 1.0, tol=0.025, rng=seed)
    assert_close(found, npv(option, ql.StulzEngine(*pair, -0.4)), power=0.03)
    for matrix in (CORRELATION, np.array(CORRELATION), ql.Matrix(CORRELATION)):
        assert to_model(tuple(pair), correlation=matrix) == model
    assert to_model(pair).correlation is None
    assert to_model(pair[:1], dividends=[[ql.FixedDividend(2, TODAY)]]).spot == (98,)


def test_lists_that_cannot_be_carried_over():
    one = process(100, 0.03, 0.2)
    with pytest.raises(ValueError, match="source must have 1 to"):
        to_model([])
    with pytest.raises(TypeError, match="entry 1 is a HestonProcess"):
        to_model([one, heston_process(100, 0.03, 0.05, 2, 0.04, 0.4, -0.6)])
    with pytest.raises(ValueError, match="correlation must be a 2 by 2"):
        to_model([one, one], correlation=ql.Matrix(2, 3, 0.0))
    for source in (one, ql.StochasticProcessArray([one, one], CORRELATION)):
        with pytest.raises(TypeError, match="correlation goes with a list"):
            to_model(source, correlation=0.5)


def test_an_array_copies_its_matrix_without_reading_it(monkeypatch):
    """Reading one from Python takes far longer than QuantLib's constructor."""
    pair, matrix = [process(100, 0.03, 0.2)] * 2, ql.Matrix(CORRELATION)
    with monkeypatch.context() as patch:
        patch.delattr(ql.Matrix, "__getitem__")
        array = ql.StochasticProcessArray(pair, matrix)
    matrix[0][1] = matrix[1][0] = 0.9
    assert to_model(array) == to_model(pair, correlation=-0.4)


@pytest.mark.parametrize("which", ["all", "rates", "dividends", "vols"])
def test_a_day_counter_that_counts_the_reference_date(which):
    rates, dividends, vols = (
        ql.Actual360(which in ("all", name)) for name in ("rates", "dividends", "vols")
    )
    source = ql.BlackScholesMertonProcess(
        quote(100),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.02, dividends)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.05, rates)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.TARGET(), 0.2, vols)),
    )
    model = to_model(source)
    for days in (1, 30, 400):
        assert_same_call(model, source, TODAY + days)


def test_a_curve_of_vols_in_percent_is_named():
    vols = ql.BlackVarianceCurve(TODAY, PILLARS[1:3], [30, 0.2], DAYS, False)
    with pytest.raises(ValueError, match=r"vol of 30 at time 0.25, which looks like a percentage"):
        to_model(with_curves(ql.FlatForward(TODAY, 0.02, DAYS), vols))


def test_a_quantlib_whose_models_hide_their_process_is_named(monkeypatch):
    """As before 1.38."""
    model = ql.HestonModel(heston_process(100, 0.03, 0.05, 2, 0.04, 0.4, -0.6))
    monkeypatch.delattr(ql.HestonModel, "process")
    with pytest.raises(ImportError, match=r"1\.38 or later"):
        to_model(model)


def test_theta_under_a_term_structure_uses_todays_vol_and_not_the_average():
    stock = ww.BlackScholes(spot=100, rate=0, vol=ww.Curve([0.5, 1], [0.1, 0.3]))
    risk = ww.greeks(stock, ww.Call(100), 1, rng=0)
    theirs = ql.BlackCalculator(ql.PlainVanillaPayoff(ql.Option.Call, 100), 100, 0.05**0.5, 1)
    assert risk.theta.value == pytest.approx(theirs.theta(100, 1) * 0.1**2 / 0.05, rel=1e-3)
