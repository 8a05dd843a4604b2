import pytest
import QuantLib as ql
from oracles import (
    DAYS,
    TODAY,
    assert_close,
    european,
    flat,
    heston_process,
    npv,
    process,
    quote,
    vanilla,
)

import wienerwalk as ww
from wienerwalk.quantlib import to_model

PILLARS = [TODAY + days for days in (0, 90, 400, 720)]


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
def test_term_structures_price_as_quantlib_does(rates, seed):
    source = with_curves(
        rates, ql.BlackVarianceCurve(TODAY, PILLARS[1:], [0.3, 0.2, 0.25], ql.Actual365Fixed())
    )
    option = ql.VanillaOption(vanilla(105), european(1.5))
    truth = npv(option, ql.AnalyticEuropeanEngine(source))
    exact = ww.hedge(to_model(source), ww.Call(105), 1.5, tol=1e-3, rng=seed)
    assert_close(exact.price, truth, power=0.025)
    assert_close(exact.ratio, option.delta(), power=1e-3)


def test_heston(seed):
    source = heston_process(100, 0.03, 0.05, 2.0, 0.04, 0.4, -0.6, 0.01)
    model = ql.HestonModel(source)
    assert to_model(model) == to_model(source)
    truth = npv(ql.VanillaOption(vanilla(95, -1), european(0.5)), ql.AnalyticHestonEngine(model))
    assert_close(ww.price(to_model(model), ww.Put(95), 0.5, tol=0.01, rng=seed), truth, power=0.01)


def test_what_cannot_be_carried_over_is_refused():
    rates = ql.FlatForward(TODAY, 0.02, DAYS)
    smile = ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), PILLARS[1:3], [80, 120], ql.Matrix([[0.3, 0.3], [0.2, 0.2]]), DAYS
    )
    with pytest.raises(ValueError, match="depends on the strike"):
        to_model(with_curves(rates, smile))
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
