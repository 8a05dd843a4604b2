"""Tables as people have them: labelled, in another order or unit, with gaps, or from a database."""

import dataclasses
import io
from decimal import Decimal

import numpy as np
import pytest

import wienerwalk as ww

pd = pytest.importorskip("pandas")

TIMES, SPOTS = [0.25, 0.5, 1.0], [70, 100, 130]
VOLS = [[0.36, 0.22, 0.18], [0.34, 0.22, 0.19], [0.30, 0.23, 0.21]]
FRAME = pd.DataFrame(VOLS, index=TIMES, columns=SPOTS)
SMILE = ww.Surface(TIMES, SPOTS, VOLS)
STOCK = ww.BlackScholes(spot=100, rate=0.03, vol=0.2)
SMALL = {"n_paths": 256, "rng": 0}


def local(vol, spot=100):
    return ww.LocalVol(spot=spot, rate=0.03, vol=vol)


def from_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)


def with_cell(value):
    frame = FRAME.astype(object)
    frame.loc[0.5, 130] = value
    return frame


# Labels.


@pytest.mark.parametrize("saved", [lambda frame: frame, from_csv], ids=["frame", "csv"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("rows", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
@pytest.mark.parametrize("columns", [[0, 1, 2], [2, 0, 1]])
def test_a_surface_follows_its_labels(saved, transposed, rows, columns):
    table = FRAME.iloc[rows, columns]
    table = saved(table.T if transposed else table)
    assert ww.Surface(FRAME.index, FRAME.columns, table) == SMILE
    assert ww.Surface(TIMES, SPOTS, table) == SMILE


@pytest.mark.parametrize(
    "table",
    [
        FRAME.T.set_axis(["3M", "6M", "1Y"], axis=1),
        FRAME.T.reset_index(drop=True),
        FRAME.set_axis(np.float32(TIMES) * np.float32(1 + 1e-7)).iloc[::-1],
        [FRAME.loc[time].iloc[::-1] for time in TIMES],
    ],
    ids=["tenors", "numbered", "rounded", "rows"],
)
def test_one_labelled_axis_is_enough(table):
    assert ww.Surface(TIMES, SPOTS, table) == SMILE


def test_a_transposed_table_need_not_be_square():
    assert ww.Surface(TIMES[:2], SPOTS, FRAME.iloc[:2].T).values == SMILE.values[:2]


def test_a_series_of_spots_lends_its_labels():
    spots = pd.Series(SPOTS, ["low", "mid", "high"])
    assert ww.Surface(TIMES, spots, FRAME.set_axis(spots.index, axis=1).iloc[:, ::-1]) == SMILE


def test_curves_and_dividends_follow_their_labels():
    given = pd.Series({1.0: 0.03, 0.25: 0.01, 0.5: 0.02})
    assert ww.Curve(TIMES, given).values == (0.01, 0.02, 0.03)
    assert ww.Curve([1, 2, 3], pd.Series({3: 0.3, 1: 0.1, 2: 0.2})).values == (0.1, 0.2, 0.3)
    paid = ww.Dividends(TIMES, cash=100 * given, fraction=given.rename(str))
    assert (paid.cash, paid.fraction) == ((1, 2, 3), (0.01, 0.02, 0.03))


def test_a_history_follows_its_labels():
    times, seen = [0, 0.25, 0.5], pd.Series({0.5: 120.0, 0.0: 100.0, 0.25: 90.0})
    fixed = ww.Contract(lambda path: path.pay(1, path.at(0.25) + path.at(0.5) / 1000))
    model = ww.BlackScholes(spot=100, rate=0, vol=0.2)
    assert ww.price(model, fixed, history=(times, seen), **SMALL).value == pytest.approx(90.12)


@pytest.mark.parametrize(
    "labels",
    [
        None,
        [1, 2, 3, 4],  # the rows after the first
        [0, 2, 1, 3],  # sorted rows
        [0, 1, 5, 9],  # filtered rows
        [0, 1, 0, 1],  # joined tables
        [1.0, 2.0, 4.0, 6.0],  # half years
        ["6M", "1Y", "2Y", "3Y"],
        pd.date_range("2030-01-01", periods=4),
    ],
)
def test_other_labels_pair_by_position(labels):
    values = (0.01, 0.02, 0.03, 0.04)
    assert ww.Curve([0.5, 1, 2, 3], pd.Series(values, labels)).values == values


def test_the_labels_that_two_columns_share_come_before_their_values():
    rows = pd.DataFrame({"time": [3, 2, 1], "rate": [0.3, 0.2, 0.1]}, index=[1, 2, 3])
    rows = rows.sort_values("time")
    assert ww.Curve(rows.time, rows.rate).values == (0.1, 0.2, 0.3)


def test_numbered_columns_are_not_taken_for_times():
    assert (
        ww.Surface([1, 2, 3], SPOTS, pd.DataFrame(VOLS, columns=[1, 2, 3])).values == SMILE.values
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ww.Surface(TIMES, [100, 130, 160], FRAME), "values has .* the spots are"),
        (lambda: ww.Surface(TIMES, [100, 130, 160], FRAME.T), "values has .* the spots are"),
        (lambda: ww.Surface([0.5, 1, 2], SPOTS, from_csv(FRAME)), "values has .* the times are"),
        (lambda: ww.Curve([1, 5, 10], pd.Series(0.1, [5, 10, 30])), "values has .* the times are"),
        (lambda: ww.Dividends([0.1, 0.25, 1], cash=FRAME[70]), "cash has .* the times are"),
        (
            lambda: ww.price(STOCK, ww.Call(1), 3, history=([0, 1, 2], pd.Series(9, [2, 1, 0]))),
            "history values has .* its times or the numbers of its rows",
        ),
    ],
)
def test_labels_that_leave_a_doubt_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


# Slips in a Surface.


@pytest.mark.parametrize(
    ("times", "spots", "vols", "spot", "slip"),
    [
        (TIMES, [0.7, 1, 1.3], VOLS, 100, "like moneyness, but"),
        (TIMES, [0.7, 1, 1.3], VOLS, 8, "like moneyness, but"),
        (TIMES, SPOTS, VOLS, 4500, "moneyness in percent"),
        (TIMES, SPOTS, VOLS, 1.1, "moneyness in percent"),
        (TIMES, [7000, 10000, 13000], VOLS, 100, "same units"),
        ([91.25, 182.5, 365], SPOTS, VOLS, 100, "like days"),
        ([1, 30, 90], SPOTS, VOLS, 100, "like days"),
        ([14, 30, 60], SPOTS, VOLS, 100, "like days"),
        ([91, 182, 365], [0.7, 1, 1.3], VOLS, 100, "like days.* like moneyness"),
        (SPOTS, TIMES, FRAME.T, 100, "swapped"),
        (SPOTS, [1, 10, 30], VOLS, 100, "swapped"),
        (TIMES, SPOTS, with_cell(19), 100, "19 at the time 0.5 and the spot 130.* percentage"),
        (TIMES, SPOTS, FRAME * [100, 1, 1], 100, "36 at the time 0.25 and the spot 70"),
        (TIMES, SPOTS, with_cell(19) / 10, 100, "1.9 at the time 0.5"),
        (TIMES, SPOTS, FRAME * 100, 100, "vol=23 looks like a percentage"),
    ],
)
def test_a_likely_slip_is_named_once(times, spots, vols, spot, slip):
    surface = ww.Surface(times, spots, vols)
    with pytest.warns(UserWarning, match=slip) as caught:
        local(surface, spot)
    assert [each.filename for each in caught] == [__file__]


def test_each_asset_has_its_table_checked_against_its_own_spot():
    cents = ww.Surface(TIMES, [0.7, 1, 1.3], VOLS)
    local([SMILE, cents], [100, 1])
    with pytest.warns(UserWarning, match="moneyness"):
        local([SMILE, cents], [100, 100])


WIDE = np.array([0.1, 10, 100, 1000])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("surface", "spots"),
    [
        (SMILE, [2, 10, 50, 100, 300, 1000]),
        (ww.Surface([0.5, 1, 2], [0.9, 1.1, 1.3], VOLS), [0.1, 0.6, 1.1, 1.5, 3]),
        (ww.Surface([10, 30, 50], [14, 20, 26], VOLS), [10, 20, 40]),
        (ww.Surface([1, 2, 999], SPOTS, VOLS), [100]),  # the last row holds for ever
        (ww.Surface([100], SPOTS, VOLS[:1]), [100]),
        (ww.Surface(TIMES, [1], [[0.2], [0.3], [0.4]]), [100]),  # a term structure alone
        (ww.Surface([1], WIDE, [20 / WIDE]), [100]),  # Bachelier's
        (ww.Surface([1], SPOTS, [[3.5, 1.2, 0]]), [100]),
        (ww.Surface([0.25, 0.253, 1], SPOTS, [VOLS[0], [9, 7, 8], VOLS[2]]), [100]),  # earnings
    ],
)
def test_ordinary_tables_and_ladders_draw_no_warning(surface, spots):
    for spot in spots:
        local(surface, spot)


# Messages.


@pytest.mark.parametrize(
    ("cell", "shown"),
    [(np.nan, "nan"), (None, "nan"), (pd.NA, "<NA>"), ("36%", "'36%'"), (-0.19, "-0.19")],
)
def test_a_bad_cell_is_named(cell, shown):
    frame = with_cell(cell)
    for table in (frame, frame.T, frame.iloc[::-1, ::-1]):
        with pytest.raises((TypeError, ValueError), match=f"{shown}.* in row 0.5, column 130"):
            ww.Surface(TIMES, SPOTS, table)
    with pytest.raises((TypeError, ValueError), match=f"{shown}.* in row 1, column 2, counting"):
        ww.Surface(TIMES, SPOTS, frame.to_numpy().tolist())


def test_a_bad_entry_is_named_in_any_array():
    with pytest.raises(TypeError, match=r"'3%' at the label 0.5. Write 36% as 0.36"):
        ww.Curve(TIMES, pd.Series(["0.02", "3%", "4%"], TIMES))
    with pytest.raises(ValueError, match=r"cash .* nan at index 2"):
        ww.Dividends(TIMES, cash=[1, 1, np.nan])
    pairs = pd.DataFrame([[1, np.nan], [0.5, 1]], ["A", "B"], ["A", "B"])
    with pytest.raises(ValueError, match=r"correlation .* row 'A', column 'B'"):
        ww.BlackScholes(spot=[1, 1], rate=0, vol=0.2, correlation=pairs)


@pytest.mark.parametrize("name", ["vol", "dividend"])
@pytest.mark.parametrize(
    "labels",
    [
        TIMES,
        ["0.25", "0.5", "1"],
        ["3M", "6M", "1Y"],
        pd.date_range("2030-01-01", periods=3),
        pd.to_timedelta([30, 60, 90], "D"),
    ],
)
def test_a_series_by_time_is_not_taken_for_assets(name, labels):
    with pytest.raises(ValueError, match=rf"{name} has the labels .* look like times.* Curve\("):
        dataclasses.replace(STOCK, **{name: pd.Series([0.2, 0.22, 0.25], labels)})


def test_a_series_that_may_be_of_assets_is_taken_so_with_a_hint():
    assert len(dataclasses.replace(STOCK, spot=[1, 2, 3], vol=FRAME[70]).vol) == 3
    assert len(dataclasses.replace(STOCK, vol=pd.Series({"3M": 0.2, "IBM": 0.3})).vol) == 2
    three = dataclasses.replace(STOCK, vol=pd.Series({1: 0.2, 2: 0.22, 5: 0.25}))
    with pytest.raises(ValueError, match=r"has 3 assets.* Curve\(times, values\)"):
        ww.price(three, ww.Call(100), 1.0)
    with pytest.raises(TypeError, match=r"(?s)rate must be .* Curve\(times, values\)"):
        dataclasses.replace(STOCK, rate=FRAME[70])


@pytest.mark.parametrize(
    "vol",
    [
        lambda t, x: [[0.2 * x[0], 0], [0.1 * x[1], 0.3 * x[1]]],
        lambda t, x: np.array([[0.2 * x[0], 0 * x[0]], [0.1 * x[1], 0.3 * x[1]]]),
        lambda t, x: np.array([[0.2, 0], [0.1, 0.3]]),
        lambda t, x: [[0.2, 0, 0.1], [0.1, 0.3, 0]],
        [[0.2, 0], [0.1, 0.3]],
        np.eye(2),
    ],
)
def test_a_matrix_as_a_vol_points_to_correlation(vol):
    with pytest.raises((TypeError, ValueError), match=r"vol must .* a matrix.* correlation="):
        ww.simulate(ww.Diffusion(start=[1, 1], drift=0, vol=vol), ww.Grid(1, 2), **SMALL)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ww.Grid(1, 5_000_001), "at most 5,000,000, but got 5,000,001"),
        (lambda: ww.FractionalBrownian(hurst=1.0000001), "than 1, but got 1.0000001"),
        (lambda: ww.Dividends([1], fraction=1 + 1e-9), "at most 1, but got 1.000000001"),
        (lambda: ww.Curve([1.0000002, 1.0000001], [0, 0]), "1.0000002 comes before 1.0000001"),
        (lambda: ww.Skeleton(1, level=1, dates=[1.000001]), "horizon, 1, but reach 1.000001"),
    ],
)
def test_a_number_is_told_from_its_bound(make, message):
    with pytest.raises(ValueError, match=message):
        make()


# Decimals.

CLOCK = ww.Grid(1, 2)
HESTON = {"v0": "0.04", "kappa": "1.5", "theta": "0.04", "vol_of_vol": "0.3", "rho": "-0.7"}
MODELS = [
    lambda n: ww.BlackScholes(spot=n("100.1"), rate=n("0.03"), vol=n("0.2"), dividend=n("0.01")),
    lambda n: ww.LocalVol(spot=n("100"), rate=ww.Curve([n("1")], [n("0.03")]), vol=n("0.2")),
    lambda n: ww.Heston(spot=n("100"), rate=n("0"), **{k: n(v) for k, v in HESTON.items()}),
    lambda n: ww.Brownian(start=n("100"), drift=n("0.1"), vol=n("20")),
    lambda n: ww.Diffusion(start=n("100"), drift=n("0.1"), vol=n("20"), rate=n("0.03")),
    lambda n: ww.Diffusion(start=[n("99"), n("1")], drift=n("0.1"), vol=[n("20"), n("1")]),
]


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_a_model_of_decimals_has_the_same_derivatives(model):
    bumped = ww.PathPayoff(lambda t, x: x.reshape(len(x), -1).max(axis=1))
    found, wanted = (ww.greeks(model(n), bumped, CLOCK, **SMALL) for n in (Decimal, float))
    assert list(found.by_parameter) == list(wanted.by_parameter)
    for name, figure in wanted.by_parameter.items():
        np.testing.assert_array_equal(found.by_parameter[name].value, figure.value)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_of_decimals_has_the_same_paths(model):
    found, wanted = (ww.simulate(model(n), CLOCK, **SMALL) for n in (Decimal, float))
    np.testing.assert_array_equal(found.values, wanted.values)


def test_payoffs_clocks_and_budgets_take_decimals():
    def figures(n):
        spread = n("2.5") * ww.Call(n("100.1")) - ww.Put(n("90")) / n("4") + n("1") - n("0.5")
        payoff = n("3") - ww.KnockOut(spread * n("2"), upper=n("150"), rebate=n("1"))
        history = [n("0"), n("0.1")], [n("100"), n("101")]
        return [
            ww.price(STOCK, payoff, clock, history=history, n_paths=n("256"), rng=0).value
            for clock in (n("0.7"), ww.Grid(n("0.7"), n("2")), ww.Skeleton(n("1"), mesh=n("0.5")))
        ]

    assert figures(Decimal) == figures(float)


@pytest.mark.parametrize("text", ["NaN", "sNaN", "Infinity", "1e999"])
def test_a_decimal_must_be_finite(text):
    with pytest.raises(ValueError, match="strike must be a finite number"):
        ww.Call(Decimal(text))
