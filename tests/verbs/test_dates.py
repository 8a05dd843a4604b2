"""A trade by dates must equal the same trade written by hand in years."""

import datetime
import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import wienerwalk as ww

TODAY = datetime.date(2026, 3, 16)
STOCK = ww.BlackScholes(spot=100, rate=0.03, vol=0.25)
PAIR = ww.BlackScholes(
    spot=pd.Series({"A": 100.0, "B": 50.0}), rate=0.03, vol=0.25, correlation=0.4
)
DAYS = np.array([-200, -109, -18, 73, 164, 255])  # a note's strike date, and then its fixings
SEEN = pd.DataFrame({"A": [104.0, 98, 95], "B": [48.0, 45, 47]})


def day(days):
    return TODAY + datetime.timedelta(int(days))


def fixings():
    return SEEN.set_axis(pd.DatetimeIndex([*map(day, DAYS[:3])]))


def note(dates):
    def terms(path):
        strikes, owed = path.at(dates[0]), 0
        for t in dates[1:]:
            worst, owed = np.min(path.at(t) / strikes), owed + 2
            path.pay(t, owed * (worst > 0.93))
            owed = owed * (worst <= 0.93)
            path.end(t, 100, when=worst > 1)
        path.pay(dates[-1], 100 * np.minimum(worst / 0.7, 1))

    return ww.Contract(terms)


def priced(history, model=PAIR, **options):
    options = {"today": TODAY, "n_paths": 2048, "rng": 1} | options
    return ww.price(model, note([*map(day, DAYS)]), history=history, **options)


def assert_same(one, other):
    assert np.allclose(one.value, other.value, rtol=1e-9, atol=1e-12)


def assert_close(one, other):
    assert np.all(np.abs(one.value - other.value) <= 5 * np.hypot(one.stderr, other.stderr) + 1e-9)


def test_a_seasoned_note_equals_the_same_in_years(seed):
    def market(times):
        paid = [ww.Dividends(times([-50, 100]), cash=[3, 2]), 0.01]
        smile = ww.Surface(
            times([-10, 90, 300]), [60, 100, 140], [[0.9] * 3, *[[0.3, 0.2, 0.18]] * 2]
        )
        rate = ww.Curve(times([120, 400]), [0.02, 0.05])
        terms = {"vol": [smile, 0.3], "dividend": paid, "correlation": 0.4}
        return ww.LocalVol(spot=PAIR.spot, rate=rate, **terms)

    def years(days):
        return (np.array(days) - DAYS[0]) / 365

    options = {"n_paths": 4096, "rng": seed}
    dated = market(lambda days: [*map(day, days)]), note([*map(day, DAYS)])
    found = ww.greeks(*dated, history=fixings(), today=TODAY, **options)
    history = years([*DAYS[:3], 0]), np.vstack([SEEN, [100, 50]])
    by_hand = ww.greeks(market(years), note(years(DAYS)), history=history, **options)
    for name in ("price", "delta", "vega", "rho"):
        assert_close(getattr(found, name), getattr(by_hand, name))
    for name in ("rate", "dividend.cash", "vol"):
        assert_close(found.by_parameter[name], by_hand.by_parameter[name])
    assert found.by_parameter["dividend.cash"].to_frame().loc[("A", day(-50)), "value"] == 0
    assert found.clock.horizon == 255 / 365


VARIANTS = {
    "reversed": lambda f: f[::-1],
    "repeated": lambda f: pd.concat([f, f[:2]]),
    "zoned": lambda f: f.tz_localize("Asia/Tokyo"),
    "as text": lambda f: f.set_axis(f.index.strftime("%Y-%m-%d")),
    "columns swapped, and one more": lambda f: f[["B", "A"]].assign(source="close"),
    "names with spaces": lambda f: f[["B", "A"]].add_prefix(" "),
    "blank rows": lambda f: f.reindex([*f.index, pd.NaT, pd.Timestamp(day(-3))]),
    "nullable": lambda f: f.astype("Float64"),
    "a dict": lambda f: {t.date(): row for t, row in f.iterrows()},
    "NumPy": lambda f: (f.index.to_numpy().astype("datetime64[D]"), f.to_numpy()),
    "QuantLib": lambda f: ([ql.Date(t.day, t.month, t.year) for t in f.index], f.to_numpy()),
    "years from today": lambda f: (DAYS[:3] / 365, f.to_numpy()),
    "days after today": lambda f: pd.concat([f, f[:1].set_axis([pd.Timestamp(day(73))])]),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_fixings_as_people_have_them(variant):
    assert_same(priced(VARIANTS[variant](fixings())), priced(fixings()))


def test_extra_days_and_gaps_change_nothing(rng):
    days = pd.date_range(day(-900), day(30))
    table = pd.DataFrame(rng.uniform(20, 200, (len(days), 2)), days, ["A", "B"])
    table = table.mask(rng.random(table.shape) < 0.2)
    table.loc[fixings().index] = fixings()
    assert_close(priced(table), priced(fixings()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: None, "no fixing on 2025-08-28"),
        (lambda f: f.drop(f.index[1]), "no fixing on 2025-11-27"),
        (lambda f: f.replace(45.0, np.nan), "no fixing of 'B' on 2025-11-27"),
        (lambda f: f.replace(48.0, np.nan), "no fixing of 'B' on 2025-08-28"),
        (lambda f: f.replace(45.0, 0), "0 for 'B' on 2025-11-27"),
        (lambda f: pd.concat([f, f[1:2] + 1]), "2025-11-27 twice, with 98 and with 99"),
        (lambda f: f.tz_localize("Asia/Tokyo").tz_convert("UTC"), "time of day"),
        (lambda f: f.set_axis(f.index.strftime("%d/%m/%Y")), "'28/08/2025'"),
        (lambda f: f.rename_axis("date").reset_index(), "set_index"),
        (lambda f: f.set_axis([20250828, 20251127, 20260226]), "Index it by date"),
        (lambda f: f.rename(columns={"B": "b"}), "one column for the asset 'B'"),
        (lambda f: f.set_axis([f.index[0], pd.NaT, f.index[2]]), "missing date"),
    ],
)
def test_faulty_fixings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        priced(change(fixings()))


def test_a_fixing_today_is_the_spot():
    average = ww.Average(ww.Identity(), dates=[day(-5), TODAY])
    options = {"today": TODAY, "history": {day(-5): 90.0}}
    assert ww.price(STOCK, average, TODAY, **options).value == pytest.approx(95)
    options["history"][TODAY] = 101.0
    with pytest.raises(
        ValueError, match="history has 101 for asset 0, but the model's spot is 100"
    ):
        ww.price(STOCK, average, TODAY, **options)


MODELS = {
    "a local vol function": ww.LocalVol(spot=100, rate=0.03, vol=lambda t, s: 0.1 + 0.3 * t**0.5),
    "a diffusion": ww.Diffusion(
        start=100, drift=lambda t, x: 9 * t, vol=20, rate=lambda t, x: t / 9
    ),
    "a system": ww.Diffusion(start=[100, 0], drift=[lambda t, x: 9 * t, 0], vol=[20, 1], assets=1),
    "Heston": ww.Heston(
        spot=100, rate=0.03, v0=0.09, kappa=2, theta=0.02, vol_of_vol=0.2, rho=-0.5
    ),
    "rough Bergomi": ww.RoughBergomi(
        spot=100, rate=0, hurst=0.2, eta=1.5, rho=-0.7, xi0=ww.Curve([0.2, 1], [0.02, 0.09])
    ),
    "rough Heston": ww.RoughHeston(
        spot=100, rate=0, hurst=0.2, v0=0.09, kappa=2, theta=0.02, vol_of_vol=0.2, rho=-0.5
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_models_times_count_from_today_whatever_the_history(name, seed):
    payoff = ww.Call(110) + ww.StatePayoff(lambda t, x: t + 0 * x)
    options = {"n_paths": 2**14, "rng": seed}
    history = {day(-700): 70.0, day(-30): 120.0}
    seasoned = ww.price(MODELS[name], payoff, day(146), history=history, today=TODAY, **options)
    assert_close(seasoned, ww.price(MODELS[name], payoff, 0.4, **options))


def test_dates_in_windows_barriers_and_clocks(seed):
    def payoffs(t):
        steps = ww.Curve([t(-30), t(40), t(146)], [130, 104, 120])
        return [
            ww.KnockOut(ww.Put(110), upper=steps, dates=[t(-30), t(20), t(100)]),
            ww.Maximum(ww.Call(100), during=(t(-10), t(60))),
            ww.Average(ww.Call(100), dates=[t(-10), t(50), t(146)]),
            ww.PathPayoff(lambda times, x: x[:, 2] - x[:, 1], dates=[t(-10), t(50)]),
        ]

    options, seen = {"n_paths": 4096, "rng": seed}, [125.0, 103.0]
    dated = options | {"today": TODAY, "history": ([day(-30), day(-10)], seen)}
    history = [0, 20 / 365, 30 / 365], [*seen, 100]
    years = payoffs(lambda days: max(days + 30, 1e-3) / 365)
    years[0] = replace(years[0], dates=[50 / 365, 130 / 365])
    by_hand = ww.price(STOCK, years, 176 / 365, history=history, **options)
    for clock in (day(146), 0.4, ww.Grid(day(146), 7), ww.Skeleton(0.4, level=2, dates=[day(9)])):
        found = ww.price(STOCK, payoffs(day), clock, **dated)
        assert_close(found, by_hand)
        assert found.clock.horizon == 0.4
    again = ww.price(STOCK, payoffs(day), found.clock, **dated)
    assert_close(again, found)


def test_tables_pair_values_with_their_dates():
    clean = ww.Curve([day(10), day(20)], [0.01, 0.02])
    stamps = pd.to_datetime([day(20), day(10), day(20)])
    assert ww.Curve(stamps, [0.02, 0.01, 0.02]) == clean
    assert ww.Curve(clean.times, pd.Series([0.02, 0.01], stamps[:2])) == clean
    table = pd.DataFrame([[0.2, 0.3], [0.4, 0.5]], stamps[:2], [110, 90])
    assert ww.Surface(clean.times, [90, 110], table).values == ((0.5, 0.4), (0.3, 0.2))
    assert ww.Surface(clean.times, [90, 110], table.T).values == ((0.5, 0.4), (0.3, 0.2))
    with pytest.raises(ValueError, match="cash has 2026-04-05 twice"):
        ww.Dividends(stamps, cash=[1, 2, 3])


def test_a_rule_by_dates(seed):
    put, dates = ww.Average(ww.Put(100), dates=[day(-20), day(70), day(146)]), [day(70), day(-9)]
    options = {"history": {day(-20): 90.0}, "today": TODAY}
    found = ww.optimal_stopping(STOCK, put, day(146), exercise=dates, rng=seed, **options)
    average = replace(put, dates=[0, 90 / 365, 166 / 365])
    terms = {"history": ([0, 20 / 365], [90, 100]), "exercise": [90 / 365], "rng": seed}
    assert_close(found.price, ww.optimal_stopping(STOCK, average, 166 / 365, **terms).price)
    rule = pickle.loads(pickle.dumps(found.rule))
    assert rule.should_stop([day(70)], [100.0]) != rule.should_stop([day(70)], [130.0])
    paths = ww.simulate(STOCK, found.clock, n_paths=20_000, rng=seed)
    stops = rule.stop_times(paths)
    first, last = (paths.values[:, np.isclose(paths.times[0], t)][:, 0] for t in (70 / 365, 0.4))
    means = np.where(stops == 0.4, (90 + first + last) / 3, (90 + first) / 2)
    earned = np.exp(-0.03 * stops) * np.maximum(100 - means, 0)
    assert abs(earned.mean() - found.price.value) < 5 * earned.std() / len(earned) ** 0.5
    risk = ww.greeks(STOCK, put, day(146), rule=rule, n_paths=4096, rng=seed, **options)
    assert_close(risk.price, found.price)


def test_a_prepared_pricer_takes_dated_models(seed):
    model = replace(PAIR, rate=ww.Curve([day(100), day(300)], [0.01, 0.05]))
    options = {"history": fixings(), "today": TODAY, "n_paths": 4096, "rng": seed}
    pricer = ww.prepare(model, {"note": note([*map(day, DAYS)])}, **options)
    other = replace(model, spot=[90, 55], rate=replace(model.rate, values=[0.08, 0.0]))
    ladder = pickle.loads(pickle.dumps(pricer)).price([model, other])
    assert_close(ladder[1, "note"], priced(fixings(), other))


def test_dates_without_today_are_refused():
    curve = ww.Curve([day(10), day(20)], [0.01, 0.02])
    calls = [
        lambda: ww.price(STOCK, ww.Call(100), day(10)),
        lambda: ww.simulate(replace(STOCK, rate=curve), 1.0),
        lambda: ww.simulate(STOCK, ww.Grid(day(10), 2)),
        lambda: ww.prepare(replace(STOCK, dividend=ww.Dividends([day(5)], cash=1)), ww.Cash(), 1),
        lambda: ww.price(STOCK, ww.KnockOut(ww.Cash(), lower=curve), 1.0),
        lambda: ww.replicate(STOCK, ww.Average(ww.Call(100), dates=[day(10)]), 1.0),
        lambda: ww.price(PAIR, note([*map(day, DAYS)])),
    ]
    for call in calls:
        with pytest.raises(TypeError, match="pass today="):
            call()


def test_a_trade_that_is_over_is_refused():
    with pytest.raises(ValueError, match="horizon, 2026-03-15, is before today"):
        ww.price(STOCK, ww.Call(100), day(-1), today=TODAY)
    with pytest.raises(ValueError, match="last date, 2026-02-26, is before today"):
        ww.price(PAIR, note([*map(day, DAYS[:3])]), history=fixings(), today=TODAY)


def test_a_watch_that_would_start_before_the_contract_warns():
    def terms(path):
        path.pay(day(50), path.at(day(-10)) * path.at(day(50), ww.KnockOut(ww.Cash(), lower=80)))

    history = {day(-400): 60.0, day(-10): 100.0}
    with pytest.warns(ww.AccuracyWarning, match="first row, on 2025-02-09"):
        ww.price(STOCK, ww.Contract(terms), history=history, today=TODAY, n_paths=512)


def flat_process(days):
    start = ql.Date(TODAY.day, TODAY.month, TODAY.year)
    rates = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.05, days))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.TARGET(), 0.2, days))
    return ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100)), rates, vols)


@pytest.mark.parametrize("days", [ql.Actual360(), ql.Thirty360(ql.Thirty360.BondBasis)], ids=str)
def test_a_model_from_quantlib_counts_days_as_its_curves_do(days):
    process, expiry = flat_process(days), ql.Date(31, 8, 2027)
    model = replace(ww.quantlib.to_model(process), spot=90)
    discount = process.riskFreeRate().discount(expiry)
    deviation = process.blackVolatility().blackVariance(expiry, 100) ** 0.5
    exact = ql.blackFormula(ql.Option.Call, 100, 90 / discount, deviation, discount)
    for each in (model, pickle.loads(pickle.dumps(model))):
        found = ww.price(each, ww.Call(100), expiry, history={day(-99): 80.0}, today=TODAY, rng=0)
        assert found.value == pytest.approx(exact, abs=1e-4)
    with pytest.raises(ValueError, match="comes from curves of 2026-03-16"):
        ww.price(model, ww.Call(100), expiry, today=day(1))


def test_to_model_takes_our_own_dividends():
    processes, dates = [flat_process(ql.Actual360())] * 2, [day(90), day(-5), TODAY]
    theirs = [ql.FixedDividend(k + 1, ql.Date(d.day, d.month, d.year)) for k, d in enumerate(dates)]
    ours = ww.Dividends(dates, cash=[1, 2, 3])
    model = ww.quantlib.to_model(processes, correlation=0.3, dividends=[ours, theirs])
    assert model.spot == (100, 97)  # today's is in the spot for ours, and not for QuantLib's
    assert model.dividend == (ww.Dividends([0.25], cash=1),) * 2


@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize("index_col", [None, 0])
def test_a_file_that_was_not_split_into_columns_is_named(separator, index_col):
    text = "date,A,B\n2026-01-05,100,50\n".replace(",", separator)
    history = pd.read_csv(io.StringIO(text), index_col=index_col)
    pair = ww.BlackScholes(spot=pd.Series({"A": 100, "B": 50}), rate=0, vol=0.2)
    with pytest.raises(ValueError, match="not split into columns"):
        ww.price(pair, ww.WorstOf(ww.Put(60)), 1, history=history, today="2026-02-02")


def test_a_day_that_only_the_rates_day_counter_skips_warns():
    today, thirty = ql.Date(15, 3, 2027), ql.Thirty360(ql.Thirty360.BondBasis)

    def put(vols_days, days):
        rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, thirty))
        vol = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.TARGET(), 0.3, vols_days)
        )
        model = ww.quantlib.to_model(
            ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(80)), rates, vol)
        )
        return ww.price(model, ww.Put(80), today + days, today=today).value

    assert put(thirty, 16) == put(thirty, 17)
    with pytest.warns(ww.AccuracyWarning, match="2027-03-31 has the next day's time"):
        shared = put(ql.Actual365Fixed(), 16)
    assert put(ql.Actual365Fixed(), 15) < shared


@pytest.mark.parametrize("expiry", [20270615, 46553, 2027])
def test_a_date_that_is_written_as_a_number_is_refused(expiry):
    stock = ww.BlackScholes(spot=100, rate=0.03, vol=0.2)
    with pytest.raises(ValueError, match="looks like a date"):
        ww.price(stock, ww.Cash(), expiry, today="2027-01-04")


def test_fixings_may_be_a_dict_of_dicts():
    pair = ww.BlackScholes(spot=pd.Series({"A": 100, "B": 50}), rate=0, vol=0.2)
    spread = ww.Contract(lambda path: path.pay(1, path.at("2026-01-05") @ [1, -2]))
    history = {"2026-01-05": {"B": 40, "C": 7, "A": 90}}
    assert ww.price(pair, spread, history=history, today="2026-02-02").value == pytest.approx(10)
