"""QuantLib's smiles, as local vols."""

import math

import numpy as np
import pytest
import QuantLib as ql
from oracles import (
    DAYS,
    TODAY,
    assert_close,
    evaluated_on,
    flat,
    heston_process,
    npv,
    process,
    quote,
    vanilla,
)

import wienerwalk as ww
from wienerwalk.quantlib import to_model

EXPIRIES, STRIKES = (18, 36), (80, 90, 95, 100, 105, 110, 120)
RATES = ql.YieldTermStructureHandle(
    ql.ZeroCurve([TODAY + days for days in (0, 20, 720)], [0.02, 0.05, 0.04], DAYS)
)


@pytest.fixture(autouse=True)
def read_few_days(monkeypatch):
    read_days(monkeypatch, 36)


def read_days(monkeypatch, days):
    monkeypatch.setattr("wienerwalk._models.from_quantlib.curves.MOST_DAYS", days)


def ssvi(days, strike):
    total = 0.25**2 * days / 360
    x = 0.8 / math.sqrt(total) * math.log(strike / 100)
    return 0.25 * math.sqrt((1 - 0.6 * x + math.hypot(x - 0.6, 0.8)) / 2)


def table(vol=ssvi, strikes=STRIKES, interpolation="bilinear", counter=DAYS):
    vols = ql.Matrix([[vol(days, strike) for days in EXPIRIES] for strike in strikes])
    dates, held = [TODAY + d for d in EXPIRIES], ql.BlackVarianceSurface.ConstantExtrapolation
    return ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), dates, strikes, vols, counter, held, held, interpolation
    )


def on(surface, *local, rates=RATES):
    handles = ql.BlackVolTermStructureHandle(surface), *map(ql.LocalVolTermStructureHandle, local)
    return ql.GeneralizedBlackScholesProcess(quote(100), flat(0.01), rates, *handles)


def as_quantlibs(surface, counter=DAYS):
    """QuantLib interpolates in time, so each row is given at both of its ends."""
    starts = np.array([0, *surface.times[:-1]]) + 1e-7
    times = np.column_stack([starts, surface.times]).ravel().tolist()
    values = ql.Matrix(np.repeat(surface.values, 2, axis=0).T.tolist())
    return ql.FixedLocalVolSurface(TODAY, times, surface.spots, values, counter)


def option(days, strike):
    exercise = ql.EuropeanExercise(TODAY + days)
    return ql.VanillaOption(vanilla(strike, 1 if strike > 100 else -1), exercise)


def assert_reprices(model, surface, places, rates=RATES):
    """To 0.1 vol points, by QuantLib's finite differences."""
    surface.enableExtrapolation()
    local = on(surface, as_quantlibs(model.vol), rates=rates)
    engine = ql.FdBlackScholesVanillaEngine(local, 60, 200, 2, ql.FdmSchemeDesc.Douglas(), True)
    for days, strike in places:
        contract = option(days, strike)
        with evaluated_on(TODAY):
            implied = contract.impliedVolatility(npv(contract, engine), local, 1e-7)
        quoted = surface.blackVol(TODAY + days, strike)
        assert implied == pytest.approx(quoted, abs=1e-3), (days, strike)


PLACES = [(8, 97), (18, 90), (18, 100), (25, 105), (36, 85)]


@pytest.mark.parametrize(
    "surface",
    [
        table(interpolation="bicubic", counter=ql.Actual365Fixed()),
        ql.HestonBlackVolSurface(
            ql.HestonModelHandle(
                ql.HestonModel(heston_process(100, 0.04, 0.06, 2, 0.05, 0.6, -0.7))
            )
        ),
    ],
    ids=["bicubic", "Heston"],
)
def test_a_smile_reprices_its_vanillas(surface):
    model = to_model(on(surface))
    assert len(model.vol.times) < 12
    assert_reprices(model, surface, PLACES)


def test_a_kinked_smile_in_an_array_and_by_sampling(seed):
    source, plain = on(table()), on(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, DAYS))
    both = to_model(ql.StochasticProcessArray([plain, source], [[1, 0.5], [0.5, 1]]))
    assert isinstance(both, ww.LocalVol)
    assert both.vol[0] == 0.3
    model = ww.LocalVol(spot=100, rate=both.rate, vol=both.vol[1], dividend=both.dividend[1])
    assert_reprices(model, table(), PLACES)
    # The skew is worth 0.48 here, and 0.1 vol points 0.008.
    truth = npv(option(36, 92), ql.AnalyticEuropeanEngine(source))
    found = ww.price(model, ww.Put(92), 0.1, n_paths=16_000, rng=seed)
    assert_close(found, truth, power=0.022, slack=0.008)


def test_a_smile_between_the_wide_probes_is_seen():
    def narrow(days, strike):
        return 0.2 + 0.003 * (strike == 106)

    surface = table(narrow, (25, 96, 106, 118, 400))
    assert_reprices(to_model(on(surface)), surface, [(36, 106)])


@pytest.mark.parametrize(
    ("vol", "message"),
    [
        (
            lambda days, strike: ssvi(days, strike) + 0.1 * ((days, strike) == (18, 105)),
            r"butterfly arbitrage at time 0.05 \(2024-01-20\) and strike 10[45]",
        ),
        (
            lambda days, strike: ssvi(days, strike) * (0.65 if days == 36 else 1),
            r"calendar arbitrage at time 0.1 \(2024-02-07\) and strike \d+.*from time 0.05",
        ),
    ],
    ids=["butterfly", "calendar"],
)
def test_arbitrage_is_refused_with_its_place(vol, message):
    with pytest.raises(ValueError, match=message):
        to_model(on(table(vol)))


def test_a_miss_is_reported_with_its_place(monkeypatch):
    monkeypatch.setattr("wienerwalk._models.smiles._STIFFNESSES", (1e6,))
    monkeypatch.setattr("wienerwalk._models.smiles._ENOUGH", math.inf)
    with pytest.warns(UserWarning, match=r"misses by \d.* vol points at time .* and strike"):
        to_model(on(table()))


def test_a_local_vol_beside_a_smile_must_reprice_it(monkeypatch):
    read_days(monkeypatch, 8)
    surface = table(lambda days, strike: 0.3 - strike / 1000, (70, 130))
    model = to_model(on(surface))
    assert to_model(on(surface, as_quantlibs(model.vol))) == model
    with pytest.raises(ValueError, match=r"disagrees with its Black volatility, by .* at time"):
        to_model(on(surface, ql.LocalConstantVol(TODAY, 0.25, DAYS)))


def test_a_table_without_a_smile_stays_black_scholes():
    model = to_model(on(table(lambda days, strike: 0.2)))
    assert isinstance(model, ww.BlackScholes)
    assert model.vol == to_model(process(100, 0, 0.2)).vol


def test_andreasen_and_huge(monkeypatch):
    read_days(monkeypatch, 7)
    quotes = ql.CalibrationSet()
    for strike in (94, 100, 106):
        quotes.push_back((option(7, strike), ql.SimpleQuote(ssvi(360, strike))))
    with evaluated_on(TODAY):
        fit = ql.AndreasenHugeVolatilityInterpl(quotes, quote(100), RATES, flat(0.01))
        surface = ql.AndreasenHugeVolatilityAdapter(fit)
        assert_reprices(to_model(on(surface)), surface, [(7, 94), (7, 106)])


def andreasen_huge(days, strikes, rates=RATES, mesh=()):
    quotes, kind = ql.CalibrationSet(), ql.AndreasenHugeVolatilityInterpl
    for strike in strikes:
        quotes.push_back((option(days, strike), ql.SimpleQuote(ssvi(1440, strike))))
    fit = kind(quotes, quote(100), rates, flat(0.01), kind.CubicSpline, kind.Call, 500, *mesh)
    return ql.AndreasenHugeVolatilityAdapter(fit)


@pytest.mark.long
@pytest.mark.parametrize("mesh", [(10, 1000), (25, 300)], ids=str)
def test_andreasen_and_huge_on_a_mesh_of_the_users(mesh, monkeypatch):
    read_days(monkeypatch, 360)
    with evaluated_on(TODAY):
        surface = andreasen_huge(360, range(40, 131, 10), mesh=mesh)
        assert_reprices(to_model(on(surface)), surface, [(360, 50), (360, 60), (360, 130)])


@pytest.mark.parametrize("kind", ["Heston", pytest.param("mesh", marks=pytest.mark.long)])
def test_a_surface_ends_with_the_curve_that_it_is_computed_from(kind):
    rates = ql.YieldTermStructureHandle(ql.ZeroCurve([TODAY, TODAY + 10], [0.02, 0.03], DAYS))
    with evaluated_on(TODAY):
        if kind == "Heston":
            heston = ql.HestonProcess(rates, flat(0.01), quote(100), 0.06, 2, 0.05, 0.6, -0.7)
            surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(ql.HestonModel(heston)))
        else:
            surface = andreasen_huge(9, (94, 100, 106), rates)
        model = to_model(on(surface, rates=rates))
        assert not rates.allowsExtrapolation()
        assert_reprices(model, surface, [(9, 94), (9, 106)], rates)


def by_delta(vols, days=(9, 18), deltas=(0.25,), spot=100, curves=None, counter=DAYS, **options):
    """Each row of `vols` runs from the furthest put, through the money, to the furthest call."""
    dates, puts = [TODAY + each for each in days], [-each for each in reversed(deltas)]
    return ql.BlackVolatilitySurfaceDelta(
        TODAY,
        dates,
        puts,
        deltas,
        True,
        ql.Matrix(vols),
        counter,
        ql.NullCalendar(),
        quote(spot),
        *(curves or (RATES, flat(0.01))),
        **options,
    )


@pytest.mark.long
def test_a_currencys_surface_by_delta_prices_as_quantlib_does(monkeypatch):
    monkeypatch.undo()
    counter = ql.Actual365Fixed()
    home, abroad = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, counter)) for rate in (0.03, 0.02)
    )
    vols = [[0.115, 0.1, 0.11], [0.125, 0.11, 0.125]]
    surface = by_delta(vols, (182, 365), spot=1.1, curves=(home, abroad), counter=counter)
    source = ql.BlackScholesMertonProcess(
        quote(1.1), abroad, home, ql.BlackVolTermStructureHandle(surface)
    )
    call = ql.VanillaOption(vanilla(1.117797), ql.EuropeanExercise(TODAY + 365))
    truth = npv(call, ql.AnalyticEuropeanEngine(source))
    local = ql.LocalVolTermStructureHandle(as_quantlibs(to_model(source).vol, counter))
    fitted = ql.GeneralizedBlackScholesProcess(
        quote(1.1), abroad, home, source.blackVolatility(), local
    )
    engine = ql.FdBlackScholesVanillaEngine(fitted, 200, 800, 2, ql.FdmSchemeDesc.Douglas(), True)
    assert npv(call, engine) == pytest.approx(truth, abs=4.3e-4)  # the worth of 0.1 vol points


@pytest.mark.parametrize(
    "interpolation", [0, *(pytest.param(cubic, marks=pytest.mark.long) for cubic in (1, 2, 3))]
)
def test_quotes_at_a_delta_of_ten_reprice(interpolation, monkeypatch):
    """Further out, each of QuantLib's extrapolations has arbitrage."""
    read_days(monkeypatch, 19)
    vols = [[0.25, 0.22, 0.2, 0.205, 0.225], [0.26, 0.23, 0.21, 0.215, 0.235]]
    surface = by_delta(vols, deltas=(0.25, 0.1), interpolationMethod=interpolation)
    assert_reprices(to_model(on(surface)), surface, [(9, 95), (9, 105), (18, 93), (18, 107)])


@pytest.mark.long
def test_arbitrage_where_a_surface_by_delta_may_be_quoted_is_not_passed_over():
    with pytest.raises(ValueError, match="butterfly arbitrage"):
        to_model(on(by_delta([[0.15, 0.25, 0.15]] * 2)))
    with pytest.warns(UserWarning, match="source has a smile") as caught:
        to_model(on(by_delta([[0.22, 0.21, 0.2, 0.21, 0.6]] * 2, deltas=(0.25, 0.1))))
    assert "fitted only as far as time" in str(caught[-1].message)


def grid(vol=ssvi):
    vols = ql.Matrix([[vol(days, strike) for days in EXPIRIES] for strike in STRIKES[1:-1]])
    dates = [TODAY + days for days in EXPIRIES]
    return ql.PiecewiseBlackVarianceSurface.makeFromGrid(TODAY, dates, STRIKES[1:-1], vols, DAYS)


def test_smile_sections_have_values_only_between_their_strikes():
    assert to_model(on(grid(lambda days, strike: 0.2))).vol == 0.2
    assert_reprices(to_model(on(grid())), grid(), [(18, 90), (25, 105), (36, 110)])


@pytest.mark.long
@pytest.mark.parametrize("extrapolates", [False, True])
def test_smile_sections_with_strikes_of_their_own(extrapolates):
    sections = [
        ql.LinearInterpolatedSmileSection(
            days / 360, strikes, [ssvi(days, k) * math.sqrt(days / 360) for k in strikes], 100
        )
        for days, strikes in zip(EXPIRIES, (STRIKES[2:-2], STRIKES), strict=True)
    ]
    dates = [TODAY + days for days in EXPIRIES]
    surface = ql.PiecewiseBlackVarianceSurface(TODAY, dates, sections, DAYS)
    if extrapolates:
        surface.enableExtrapolation()
    assert_reprices(to_model(on(surface)), surface, [(18, 95), (36, 85), (36, 110)])


@pytest.mark.long
def test_any_value_may_stand_in_where_dupires_formula_fails():
    def beside(surface):
        handle = ql.BlackVolTermStructureHandle(surface)
        return on(surface, ql.NoExceptLocalVolSurface(handle, RATES, flat(0.01), quote(100), 0.9))

    with pytest.raises(RuntimeError):
        on(grid()).localVolatility().localVol(0.05, 80, True)
    assert_reprices(to_model(beside(grid())), grid(), [(18, 90), (25, 105), (36, 110)])
    level = grid(lambda days, strike: 0.2 * math.sqrt(18 / days))  # no variance after 18 days
    assert to_model(beside(level)) == to_model(on(level))
    with pytest.raises(ValueError, match="local volatility that disagrees"):
        to_model(on(level, ql.LocalConstantVol(TODAY, 0.2, DAYS)))


def test_a_concave_kink_defeats_dupires_formula_but_not_the_fit():
    surface = table(lambda days, strike: 0.25 - 0.0005 * max(strike - 100, 0))
    with pytest.raises(RuntimeError, match="negative local vol"):
        on(surface).localVolatility().localVol(0.05, 100, True)
    handle = ql.BlackVolTermStructureHandle(surface)
    local = ql.NoExceptLocalVolSurface(handle, RATES, flat(0.01), quote(100), 3.0)
    assert_reprices(to_model(on(surface, local)), surface, PLACES)


@pytest.mark.parametrize(
    "surface",
    [
        table(lambda days, strike: 100 * ssvi(days, strike)),
        table(lambda days, strike: ssvi(days, strike) * (100 if (days, strike) == (36, 95) else 1)),
        grid(lambda days, strike: 100 * ssvi(days, strike)),
        pytest.param(by_delta([[11.5, 10, 11], [12.5, 11, 12.5]]), marks=pytest.mark.long),
    ],
    ids=["table", "cell", "sections", "delta"],
)
def test_vols_in_percent_are_named(surface):
    with pytest.raises(ValueError, match=r"at time .* and strike .* looks like a percentage"):
        to_model(on(surface))
