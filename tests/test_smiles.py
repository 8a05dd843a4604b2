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
    monkeypatch.setattr("wienerwalk._models.from_quantlib.curves.MOST_DAYS", 36)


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


def on(surface, *local):
    handles = ql.BlackVolTermStructureHandle(surface), *map(ql.LocalVolTermStructureHandle, local)
    return ql.GeneralizedBlackScholesProcess(quote(100), flat(0.01), RATES, *handles)


def as_quantlibs(surface):
    """QuantLib interpolates in time, so each row is given at both of its ends."""
    starts = np.array([0, *surface.times[:-1]]) + 1e-7
    times = np.column_stack([starts, surface.times]).ravel().tolist()
    values = ql.Matrix(np.repeat(surface.values, 2, axis=0).T.tolist())
    return ql.FixedLocalVolSurface(TODAY, times, surface.spots, values, DAYS)


def option(days, strike):
    exercise = ql.EuropeanExercise(TODAY + days)
    return ql.VanillaOption(vanilla(strike, 1 if strike > 100 else -1), exercise)


def assert_reprices(model, surface, places):
    """To 0.1 vol points, by QuantLib's finite differences."""
    surface.enableExtrapolation()
    local = on(surface, as_quantlibs(model.vol))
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
    monkeypatch.setattr("wienerwalk._models.from_quantlib.curves.MOST_DAYS", 8)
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
    monkeypatch.setattr("wienerwalk._models.from_quantlib.curves.MOST_DAYS", 7)
    quotes = ql.CalibrationSet()
    for strike in (94, 100, 106):
        quotes.push_back((option(7, strike), ql.SimpleQuote(ssvi(360, strike))))
    with evaluated_on(TODAY):
        fit = ql.AndreasenHugeVolatilityInterpl(quotes, quote(100), RATES, flat(0.01))
        surface = ql.AndreasenHugeVolatilityAdapter(fit)
        assert_reprices(to_model(on(surface)), surface, [(7, 94), (7, 106)])
