"""Independent answers, from closed forms and QuantLib, and ways to compare with them."""

import math
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import QuantLib as ql
from scipy.stats import norm

import wienerwalk as ww

TODAY = ql.Date(2, 1, 2024)
DAYS = ql.Actual360()  # so that quarters and months are whole days

PAPER = ww.BlackScholes(spot=49, rate=0.05, vol=0.2)
PAPER_HORIZON = 0.3846
# Payoff, price and ratio, from the closed forms.
PAPER_CLAIMS = [
    (ww.Call(50), 2.40046109, 0.52160163),
    (ww.DigitalPut(50), 0.51779334, -0.06423447),
    (ww.KnockOut(ww.Cash(), upper=55), 0.6055555, -0.08517009),
]
SIGMAS = 4.5


def assert_close(estimate, truth, *, power, slack=0.0):
    """Within the reported error, which must be under `power`, or the check would mean little."""
    assert np.all(estimate.stderr <= power), f"{estimate} is too noisy to test"
    assert np.all(abs(estimate.value - truth) <= SIGMAS * estimate.stderr + slack), (
        f"{estimate} is not {truth}"
    )


def assert_mean(samples, truth, *, power, slack=0.0):
    """As `assert_close`, for a mean. The truth may be an independent estimate."""
    stderr = math.hypot(np.std(samples) / math.sqrt(len(samples)), getattr(truth, "stderr", 0))
    found = ww.Estimate(np.mean(samples), stderr, len(samples))
    assert_close(found, getattr(truth, "value", truth), power=power, slack=slack + 1e-12)


def run_python(code, *arguments, timeout=120, **environment):
    """The output of a fresh interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | environment,
        cwd=Path(__file__).parent,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def slope(value_at, spot):
    return (value_at(spot * (1 + 1e-5)) - value_at(spot * (1 - 1e-5))) / (2e-5 * spot)


def black(forward, strike, variance, sign=1):
    """Undiscounted."""
    spread = math.sqrt(variance)
    d2 = math.log(forward / strike) / spread - spread / 2
    return sign * (forward * norm.cdf(sign * (d2 + spread)) - strike * norm.cdf(sign * d2))


def no_touch(spot, barrier, rate, vol, horizon, dividend=0.0):
    side = 1 if barrier > spot else -1
    gap, drift = side * math.log(barrier / spot), side * (rate - dividend - vol**2 / 2) * horizon
    spread = vol * math.sqrt(horizon)
    mirrored = math.exp(2 * drift * gap / spread**2 + norm.logcdf((-gap - drift) / spread))
    return math.exp(-rate * horizon) * (norm.cdf((gap - drift) / spread) - mirrored)


def date(years):
    days = round(years * 360)
    assert abs(days - years * 360) < 1e-6
    return TODAY + days


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def process(spot, rate, vol, dividend=0.0):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
    return ql.BlackScholesMertonProcess(
        quote(spot), flat(dividend), flat(rate), ql.BlackVolTermStructureHandle(surface)
    )


def heston_process(spot, rate, v0, kappa, theta, vol_of_vol, rho, dividend=0.0):
    return ql.HestonProcess(
        flat(rate), flat(dividend), quote(spot), v0, kappa, theta, vol_of_vol, rho
    )


def vanilla(strike, sign=1):
    return ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, strike)


def european(years):
    return ql.EuropeanExercise(date(years))


@contextmanager
def evaluated_on(day):
    """Set QuantLib's evaluation date, which is global, for a block alone."""
    settings = ql.Settings.instance()
    before = settings.evaluationDate
    settings.evaluationDate = day
    try:
        yield
    finally:
        settings.evaluationDate = before
        if before == ql.Date.todaysDate():  # it was not set, and followed the calendar
            settings.resetEvaluationDate()


def npv(option, engine):
    option.setPricingEngine(engine)
    with evaluated_on(TODAY):
        return option.NPV()


def american(spot, strike, rate, vol, horizon, dividend=0.0, sign=-1):
    option = ql.VanillaOption(vanilla(strike, sign), ql.AmericanExercise(TODAY, date(horizon)))
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    return npv(option, ql.QdFpAmericanEngine(process(spot, rate, vol, dividend), scheme))


def heston_european(strike, horizon, sign=1, **parameters):
    engine = ql.AnalyticHestonEngine(ql.HestonModel(heston_process(**parameters)))
    return npv(ql.VanillaOption(vanilla(strike, sign), european(horizon)), engine)
