"""Results as a host shows them: formatted, scaled, named, tabulated and logged."""

import logging
import pickle

import numpy as np
import pandas as pd
import pytest

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.03, vol=0.25)
PAIR = ww.BlackScholes(
    spot=pd.Series({"A": 100.0, "B": 90.0}), rate=0.03, vol=0.25, correlation=0.4
)
BOOK = {"best": ww.BestOf(ww.Call(100)), "worst": ww.WorstOf(ww.Put(100))}
FEW = {"n_paths": 1024, "rng": 0}


def test_an_estimate_formats_as_its_value_does():
    figure = ww.Estimate(1234.5678, 0.0312, 10)
    assert f"{figure}" == str(figure) == "1234.568 ± 0.031"
    assert f"{figure:.2f}" == "1234.57 ± 0.03"
    assert f"{figure:>+12,.1f}" == "    +1,234.6 ± 0.0"
    assert f"{figure:>18}" == "  1234.568 ± 0.031"
    assert (
        f"{ww.Estimate(np.array([0.5, 1]), np.array([0.01, 0]), 1):.0%}" == "[50% ± 1%, 100% ± 0%]"
    )


def test_an_estimate_scales_and_shifts():
    figure = ww.Estimate(10.0, 0.5, 7)
    found = [figure * -2, np.float64(2) * figure, figure / 4, 1 - figure, figure - 1, 1 + -figure]
    pairs = [(-20, 1), (20, 1), (2.5, 0.125), (-9, 0.5), (9, 0.5), (-9, 0.5)]
    assert [(x.value, x.stderr) for x in found] == pairs
    assert (np.array([1, -3]) * figure).stderr.tolist() == [0.5, 1.5]
    for other in (figure, "1", None):
        with pytest.raises(TypeError):
            figure + other
    with pytest.raises(ZeroDivisionError):
        figure / 0


def test_an_estimate_is_still_true_and_one_object():
    zero, several = ww.Estimate(0.0, 0.0, 0), ww.Estimate(np.zeros(3), np.ones(3), 0)
    assert zero
    assert several
    assert np.array([zero, zero + 1], float).tolist() == [0, 1]
    assert pd.Series({"a": several, "b": zero})["a"] is several
    assert several[1:].stderr.tolist() == [1, 1]
    with pytest.raises(TypeError, match="one figure"):
        zero[0]


def test_a_book_by_name_is_the_list_with_labels():
    named, listed = (ww.greeks(PAIR, book, 1.0, **FEW) for book in (BOOK, [*BOOK.values()]))
    named = pickle.loads(pickle.dumps(named))
    assert named.price == listed.price
    assert named.delta["worst", "B"].value == listed.delta.value[1, 1]
    assert named.delta["worst"]["A"].stderr == listed.delta.stderr[1, 0]
    assert "worst, B" in repr(named)
    table = named.to_frame()
    assert table.index.names == ["figure", "payoff", "asset"]
    assert table.loc[("gamma", "best", "B"), "value"] == listed.gamma.value[0, 1, 1]
    assert table.loc[("price", "worst", ""), "stderr"] == listed.price.stderr[1]
    pairs = named.by_parameter["correlation"].to_frame()
    assert (
        pairs.loc[("best", "A", "B"), "value"] == listed.by_parameter["correlation"].value[0, 0, 1]
    )
    with pytest.raises(KeyError, match="no payoff 'middle'"):
        named.price["middle"]


def test_each_set_of_figures_has_a_table():
    hedge = ww.hedge(PAIR, BOOK, 1.0, **FEW)
    assert hedge.to_frame().loc[("ratio", "best", "A"), "value"] == hedge.ratio.value[0, 0]
    stopped = ww.optimal_stopping(STOCK, ww.Put(100), 1.0, exercise=[0.5], rng=0)
    assert stopped.to_frame().loc["upper", "value"] == stopped.upper.value
    ladder = ww.prepare(PAIR, BOOK, 1.0, **FEW).price([PAIR, PAIR])
    assert ladder.to_frame().index.tolist() == [(k, name) for k in (0, 1) for name in BOOK]
    smile = ww.Surface([0.5, 1], [80, 120], [[0.3, 0.2], [0.25, 0.2]])
    vegas = ww.greeks(ww.LocalVol(spot=100, rate=0, vol=smile), ww.Put(90), 1.0).by_parameter["vol"]
    assert vegas.to_frame().loc[(1, 80), "value"] == vegas.value[1, 0]


def test_each_job_writes_one_record(caplog):
    with caplog.at_level(logging.INFO, "wienerwalk"):
        ww.greeks(PAIR, BOOK, 1.0, **FEW)
        ww.prepare(STOCK, ww.Put(100), 1.0, **FEW).price()
        ww.simulate(STOCK, 1.0, n_paths=3)
        ww.optimal_stopping(STOCK, ww.Put(100), 1.0, exercise=[0.5], rng=0)
    verbs = [record.getMessage().split()[0] for record in caplog.records]
    assert verbs == ["greeks", "prepare", "Pricer.price", "simulate", "optimal_stopping"]
    assert [record.n_paths for record in caplog.records] == [1024, 1024, 1024, 3, 1024]
    assert "Sobol" in caplog.records[0].method
    assert all(record.levelno == logging.INFO and record.seconds > 0 for record in caplog.records)


def test_a_book_may_be_named_by_numbers_or_tuples():
    book = ww.price(STOCK, {1: ww.Call(80), 0: ww.Put(80), ("a", 2): ww.Call(120)}, 1.0)
    call, put, far = book.value
    assert (book[1].value, book[0].value, book["a", 2].value) == (call, put, far)
    assert book[[0, 1]].to_frame()["value"].to_dict() == {0: put, 1: call}
    assert 1 in book
    assert "b" not in book
    with pytest.raises(TypeError, match="to_frame"):
        book * pd.Series([1, 2, 3])
    with pytest.raises(TypeError):
        np.sum(book)


def test_a_slice_of_a_list_is_indexed_by_its_own_positions():
    strip = ww.price(STOCK, [ww.Call(strike) for strike in (90, 100, 110)], 1.0)
    assert strip[1:][1].value == strip[::-1][0].value == strip[[2, 0]][0].value == strip.value[2]


def test_where_names_are_integers_an_integer_is_never_a_position():
    book = ww.price(STOCK, {1: ww.Call(60), 2: ww.Call(80), 3: ww.Call(100)}, 1.0)
    assert book[np.int64(1)].value == book.value[0]
    for read in (lambda: book[0], lambda: book[[0, 1]], lambda: [*book]):
        with pytest.raises(KeyError, match="There is no payoff 0"):
            read()


def test_lists_and_masks_keep_their_labels_and_a_series_is_refused():
    model = ww.BlackScholes(spot=pd.Series({"A": 1, "B": 1, "C": 1}), rate=0, vol=0.2)
    book = {name: ww.Basket(ww.Identity(), [k, 2 * k, 3 * k]) for name, k in (("x", 1), ("y", 10))}
    delta = ww.greeks(model, book, 1.0, rng=0).delta
    expected = {("x", "C"): 3, ("x", "A"): 1, ("y", "C"): 30, ("y", "A"): 10}
    for key in ([2, 0], ["C", "A"], np.array([True, False, True])):
        assert delta[:, key].to_frame()["value"].to_dict() == pytest.approx(expected, rel=1e-3)
    with pytest.raises(TypeError, match="Series"):
        delta["x"][pd.Series({"B": True, "A": False, "C": False})]


def test_where_names_are_floats_an_integer_is_always_a_position():
    book = ww.price(STOCK, {0.5: ww.Cash(10), 1.0: ww.Cash(20), 0.0: ww.Cash(30)}, 1.0)
    assert [entry.value for entry in book] == [*book.value] == [*book[[0, 1, 2]].value]
    assert book[0.0].value == book.value[2]
