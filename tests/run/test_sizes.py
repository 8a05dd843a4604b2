"""Large tables, lists and contracts: memory in step with their size, or else a quick refusal."""

import tracemalloc

import numpy as np
import pytest

import wienerwalk as ww
from wienerwalk._base import machine
from wienerwalk._graph.nodes import Node, exp, maximum
from wienerwalk._graph.passes.condition import condition
from wienerwalk._graph.passes.select import Primitive
from wienerwalk._graph.passes.timetable import Fixing
from wienerwalk._methods.pricing import multilevel
from wienerwalk._methods.pricing.directions import _widest_trigger
from wienerwalk._models.dividends import drops_on
from wienerwalk._payoffs.traits import Traits

STOCK = ww.BlackScholes(spot=100, rate=0.03, vol=0.2)
SMALL = {"n_paths": 256, "rng": 0, "n_threads": 1}
MIB = 2**20


def peak_of(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def skewed(n_times, n_spots):
    spots = np.linspace(40, 250, n_spots)
    vols = np.tile(0.2 + 0.05 * np.log(100 / spots), (n_times, 1))
    surface = ww.Surface(np.arange(1, n_times + 1) / n_times, spots, vols)
    return ww.LocalVol(spot=100, rate=0.03, vol=surface)


@pytest.fixture
def _little_memory(monkeypatch):
    monkeypatch.setattr(machine, "_free_memory", lambda: [(64 * MIB, "this test")])


@pytest.mark.long
def test_the_derivatives_in_a_surface_take_a_few_kilobytes_a_cell():
    risk = ww.greeks(skewed(5, 1000), ww.Put(90), 1.0, **SMALL)
    assert peak_of(lambda: risk.by_parameter["vol"]) < 8_000 * 5 * 1000


def test_batches_of_columns_change_no_figure(monkeypatch):
    def vegas():
        found = ww.greeks(skewed(2, 20), ww.Put(90), 1.0, **SMALL).by_parameter["vol"]
        return found.value, found.stderr

    whole = vegas()
    monkeypatch.setattr(multilevel, "_COLUMNS_AT_ONCE", 7)
    np.testing.assert_array_equal(vegas(), whole)


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize(
    ("n_spots", "payoff"),
    [(10_000, ww.Put(90)), (500, ww.PathPayoff(lambda t, x: x[:, -1]))],
    ids=["by an adjoint", "by bumps"],
)
def test_derivatives_that_cannot_fit_are_refused_before_they_allocate(n_spots, payoff):
    risk = ww.greeks(skewed(2, n_spots), payoff, ww.Grid(1, 2), **SMALL)

    def refused():
        with pytest.raises(machine.NotEnoughMemory, match=f"{2 * n_spots:,} values of vol"):
            risk.by_parameter["vol"]

    assert peak_of(refused) < 4 * MIB
    assert risk.vega.value != 0


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize(
    ("size", "message"), [(10_000, "limit of 80,000,000 values"), (2_000, "GiB of memory")]
)
def test_a_surface_that_is_too_large_is_refused_before_it_is_copied(size, message):
    axis, vols = np.arange(1.0, size + 1), np.broadcast_to(0.2, (size, size))

    def refused():
        with pytest.raises(ValueError, match=f"{size:,} times by {size:,} spots.* {message}"):
            ww.Surface(axis, axis, vols)

    assert peak_of(refused) < 4 * MIB


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize(
    ("count", "points", "message"),
    [
        (1_000_001, "random", "at most 1,000,000, but has 1,000,001"),
        (20_000, "random", "20,000 payoffs would need"),
        (3_000, "auto", "3,000 payoffs would need"),
    ],
)
def test_a_list_that_is_too_long_is_refused(count, points, message):
    with pytest.raises(ValueError, match=f"{message}.* Split it"):
        ww.price(STOCK, [ww.Call(100)] * count, 1.0, n_paths=1024, points=points)


def test_the_dates_of_a_list_are_gathered_once(monkeypatch):
    gathered, build = [], Traits.__init__

    def counted(self, **fields):
        build(self, **fields)
        gathered.append(len(self.dates))

    monkeypatch.setattr(Traits, "__init__", counted)
    asians = [ww.Average(ww.Call(k / 2), dates=[0.5, 1]) for k in range(200)]
    ww.price(STOCK, asians, 1.0, points="random", **SMALL)
    assert sum(gathered) < 20 * len(asians)


@pytest.mark.long
def test_early_exercise_refuses_too_many_dividends():
    paid = ww.Dividends(np.arange(1, 200_002) / 200_001, cash=1e-5)
    model = ww.BlackScholes(spot=100, rate=0.03, vol=0.2, dividend=paid)
    with pytest.raises(ValueError, match=r"at most 200,000 dates .* has 200,001"):
        ww.optimal_stopping(model, ww.Call(100), 1.0)


def test_dividends_that_share_a_date_are_paid_in_turn():
    times = [0.25, 0.5, 0.5 + 1e-12, 0.5 + 2e-12, 2]
    paid = ww.Dividends(times, cash=[1, 2, 4, 8, 16], fraction=[0, 0.1, 0.5, 0.25, 0.9])
    kept, cash = drops_on(paid, np.array([0.25, 0.5, 1]))
    np.testing.assert_allclose(kept, [1, 0.9 * 0.5 * 0.75, 1])
    np.testing.assert_allclose(cash, [1, (2 * 0.5 + 4) * 0.75 + 8, 0])


def strip(n_dates):
    """The sum of a call on each date."""
    first, *later = (maximum(exp(Node(Fixing(k + 1.0, 0))) - 1, 0) for k in range(n_dates))
    return [sum(later, first)]


def asian(n_dates):
    first, *later = (exp(Node(Fixing(k + 1.0, 0))) for k in range(n_dates))
    return [maximum(sum(later, first) - n_dates, 0)]


def conditioned(formulas):
    return condition(formulas, lambda leaf: (leaf, leaf.op.time / 1000), None)


@pytest.mark.long
@pytest.mark.parametrize(
    ("payoff", "job"),
    [(strip, conditioned), (asian, conditioned), (asian, lambda f: _widest_trigger(f, 1))],
)
def test_conditioning_takes_memory_in_step_with_the_dates(payoff, job):
    short, long = payoff(50), payoff(500)
    assert peak_of(lambda: job(long)) < 15 * peak_of(lambda: job(short))


def test_the_bumps_of_a_contract_share_its_stages(monkeypatch):
    def coupons(path):
        for t in np.arange(1, 51) / 50:
            path.pay(t, path.at(t) > 100)

    def stages(verb):
        built.clear()
        verb(STOCK, ww.Contract(coupons), points="random", **SMALL)
        return len(built)

    built, build = [], Primitive.stage
    monkeypatch.setattr(Primitive, "stage", lambda *given: built.append(1) or build(*given))
    assert stages(ww.greeks) < 10 * stages(ww.price)
