"""A host's own paths, against plain NumPy means and QuantLib's finite differences."""

import datetime
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import wienerwalk as ww

TIMES = np.linspace(0, 1, 11)
DISCOUNTS = np.exp(-0.06 * TIMES)


def lognormal(rng, n_paths, times=TIMES):
    steps = rng.standard_normal((n_paths, len(times) - 1)) * np.sqrt(np.diff(times))
    brownian = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    return 36 * np.exp(0.04 * times + 0.2 * brownian), brownian


def test_prices_are_plain_means(rng):
    values = np.stack([lognormal(rng, 1000)[0] for _ in range(2)], axis=-1)
    discounts = np.exp(-TIMES * values[:, :, 0] / 600)
    coupon = ww.Contract(lambda path: path.pay(0.5, path.at(0.2)[1] > 36))
    payoffs = [ww.WorstOf(ww.KnockOut(ww.Put(40), lower=30)), coupon]
    found = ww.price(ww.Scenarios(TIMES, values, discounts=discounts), payoffs, 0.8)
    worst = values[:, :9].min(axis=2)
    put = discounts[:, 8] * np.maximum(40 - worst[:, -1], 0) * (worst.min(axis=1) > 30)
    samples = np.array([put, discounts[:, 5] * (values[:, 2, 1] > 36)])
    assert found.value == pytest.approx(samples.mean(axis=1))
    assert found.stderr == pytest.approx(samples.std(axis=1, ddof=1) / 1000**0.5)


def test_a_running_trade_on_dated_paths(rng):
    today, (values, _) = datetime.date(2026, 1, 1), lognormal(rng, 300)
    dates = [today + datetime.timedelta(7 * k) for k in range(-1, 11)]
    average = ww.Average(ww.Call(35), dates=dates[::2])
    own = ww.Scenarios(dates[1:], values)
    found = ww.price(own, average, dates[-1], history={dates[0]: 30.0}, today=today)
    assert found.value == pytest.approx(
        np.maximum((30 + values[:, 1::2].sum(1)) / 6 - 35, 0).mean()
    )


def test_the_put_with_50_dates_is_bracketed_tightly(rng, seed):
    times = np.linspace(0, 1, 51)
    values, brownian = lognormal(rng, 100_000, times)
    order = values[:, -1].argsort()  # so that no half by position could stand for the whole
    own = ww.Scenarios(
        times, values[order], discounts=np.exp(-0.06 * times), brownian=brownian[order]
    )
    result = ww.optimal_stopping(own, ww.Put(40), 1.0, rng=seed)
    low, high = result.interval(0.99999)
    assert low < 4.4778 < high < 1.002 * low  # Longstaff and Schwartz (2001) give 4.478
    assert pickle.loads(pickle.dumps(result.rule)).should_stop(times[:3], [36, 34, 31])
    flows = ww.cash_flows(own, ww.Put(40), 1.0, rule=result.rule)
    assert abs(flows.price.value - 4.4778) < 5 * flows.price.stderr


def test_quantlibs_paths_with_jumps_bracket_its_finite_differences(seed):
    today, days = ql.Date(2, 1, 2024), ql.Actual365Fixed()
    rates, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.06, 0))
    spot = ql.QuoteHandle(ql.SimpleQuote(36))
    bates = ql.BatesProcess(rates, none, spot, 0.04, 2, 0.04, 0.2, -0.5, 0.5, -0.1, 0.15)
    uniforms = ql.UniformRandomSequenceGenerator(4 * 40, ql.UniformRandomGenerator(seed + 1))
    normals = ql.GaussianRandomSequenceGenerator(uniforms)
    generator = ql.GaussianMultiPathGenerator(bates, list(np.linspace(0, 1, 41)), normals, False)
    values = np.array([list(generator.next().value()[0])[::8] for _ in range(10_000)])
    own = ww.Scenarios(TIMES[::2], values, discounts=DISCOUNTS[::2])
    result = ww.optimal_stopping(own, ww.Put(40), 1.0, exercise=TIMES[2::2], rng=seed)
    dates = ql.BermudanExercise([today + 73 * k for k in range(1, 6)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), dates)
    option.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(bates), 50, 100, 20))
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        truth = option.NPV()
    assert abs(result.lower.value - truth) < 5 * result.lower.stderr
    assert truth < result.upper.value


def test_choices_on_given_paths(rng, seed):
    def swing(path):
        used = 0
        for t in TIMES[2::2]:
            yes = path.choose(t, when=used < 2)
            path.pay(t, yes * (40 - path.at(t)))
            used = used + yes

    values, brownian = lognormal(rng, 20_000)
    own = ww.Scenarios(TIMES, values, discounts=DISCOUNTS, brownian=brownian)
    low, high = ww.optimal_stopping(own, ww.Contract(swing), rng=seed).interval(0.99999)
    on_a_mesh = ww.optimal_stopping(
        ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Contract(swing)
    )
    assert low < on_a_mesh.price.value < high < 1.01 * low


def test_the_arrays_are_not_copied(rng):
    values, brownian = lognormal(rng, 400_000)
    tracemalloc.start()
    ww.Scenarios(TIMES, values, discounts=DISCOUNTS, brownian=brownian)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, b: {"times": TIMES + 1}, "times must start at 0"),
        (lambda x, b: {"values": x.T}, "values must have a row"),
        (lambda x, b: {"values": np.where(x == x[5, 3], np.nan, x)}, "values .* row 5, column 3"),
        (lambda x, b: {"values": x[:, ::-1]}, "values must start every path"),
        (
            lambda x, b: {"discounts": 0.06 + 0 * TIMES},
            "discounts must be positive discount factors",
        ),
        (lambda x, b: {"discounts": DISCOUNTS[1:]}, "discounts must have shape"),
        (lambda x, b: {"brownian": b[:, 1:]}, "brownian must have shape"),
        (lambda x, b: {"brownian": b / 0.1**0.5}, "brownian .* times the variance"),
        (lambda x, b: {"brownian": b + 0.2 * TIMES}, "brownian .* drifts"),
        (lambda x, b: {"brownian": np.stack([b, 0.6 * b + 0.8 * b[::-1]], -1)}, "are correlated"),
        (
            lambda x, b: {"brownian": np.roll(np.diff(b, prepend=0), 1, 1)},
            "brownian must start at 0",
        ),
    ],
)
def test_bad_arrays_are_refused_by_name(change, message, rng):
    values, brownian = lognormal(rng, 5000)
    with pytest.raises(ValueError, match=message):
        ww.Scenarios(**{"times": TIMES, "values": values} | change(values, brownian))


def test_what_needs_new_paths_is_refused(rng):
    own, put = ww.Scenarios(TIMES, lognormal(rng, 500)[0]), ww.Put(40)
    calls = [
        *(lambda verb=verb: verb(own, put, 1.0) for verb in (ww.greeks, ww.hedge, ww.prepare)),
        lambda: ww.simulate(own, 1.0),
        lambda: ww.price(own, put, 1.0, tol=0.01),
        lambda: ww.optimal_stopping(own, put, 1.0, width=0.01),
        lambda: ww.optimal_stopping(own, put, 1.0, estimator=ww.Nested()),
        lambda: ww.optimal_stopping(own, put, 1.0).ratio,
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"needs (new )?paths"):
            call()
    with pytest.raises(ValueError, match=r"The horizon, 0\.55, is not among the times"):
        ww.price(own, put, 0.55)
    with pytest.raises(ValueError, match=r"A date of the payoff, 0\.25, is not among"):
        ww.price(own, ww.Average(put, dates=[0.25, 1]), 1.0)


def test_a_few_of_some_sorted_paths_are_a_fair_sample(rng, seed):
    values = lognormal(rng, 40_000)[0]
    own = ww.Scenarios(TIMES, values[values[:, -1].argsort()], discounts=DISCOUNTS)
    whole, few = (ww.price(own, ww.Put(40), 1.0, n_paths=n) for n in (None, 4096))
    assert abs(few.value - whole.value) < 4.5 * few.stderr < 0.4
    best = ww.optimal_stopping(own, ww.Put(40), 1.0, n_paths=4096, rng=seed)
    assert abs(best.lower.value - 4.44) < 4.5 * best.lower.stderr + 0.05 < 0.4


def test_columns_in_another_order_than_the_times_are_refused(rng):
    table = pd.DataFrame(lognormal(rng, 100)[0], columns=TIMES)
    ww.Scenarios(TIMES, table)
    with pytest.raises(ValueError, match="values has labels that differ from times"):
        ww.Scenarios(TIMES, table[[0, *TIMES[:0:-1]]])


def test_paths_that_repeat_warn_unless_they_are_a_trees(rng):
    times, moves = np.arange(6.0), np.pad(rng.normal(size=(3000, 5)), ((0, 0), (1, 0)))
    with pytest.warns(ww.AccuracyWarning, match="4 times over"):
        ww.Scenarios(times, np.tile(moves.cumsum(axis=1), (4, 1)))
    ww.Scenarios(times, np.sign(moves).cumsum(axis=1))
    ww.Scenarios(times, moves.cumsum(axis=1).round(2))
