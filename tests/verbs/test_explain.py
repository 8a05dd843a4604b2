"""Every result says how it was found."""

import pickle
import warnings

import numpy as np
import pytest

import wienerwalk as ww

STOCK, PUT = ww.BlackScholes(spot=100, rate=0.03, vol=0.25), ww.Put(100)
SMILE = ww.LocalVol(spot=100, rate=0.03, vol=ww.Surface([2], [70, 130], [[0.3, 0.2]]))
FEW, COARSE, SMALL = {"n_paths": 256, "rng": 0}, ww.Skeleton(1, level=1), ww.Regression(n_paths=512)


def autocall(path):
    for k, t in enumerate([0.5, 1, 1.5, 2], start=1):
        path.end(t, 100 + 4 * k, when=path.at(t) >= 100)
    path.pay(2, np.where(path.at(2) >= 70, 100, path.at(2)))


RESULTS = {
    "independent paths": lambda: ww.price(STOCK, PUT, 1.0, **FEW),
    "multilevel Monte Carlo": lambda: ww.price(SMILE, PUT, 1.0, **FEW),
    "reflection": lambda: ww.hedge(STOCK, PUT, COARSE, **FEW),
    "quadrature": lambda: ww.hedge(STOCK, [PUT, PUT], 1.0, estimator=ww.Quadrature()),
    "nested": lambda: ww.hedge(STOCK, PUT, COARSE, estimator=ww.Nested(4), **FEW),
    "no time is left": lambda: ww.hedge(STOCK, PUT, 0.0),
    "ends now": lambda: ww.greeks(STOCK, PUT, 0.0),
    "adjoint": lambda: ww.greeks(STOCK, PUT, 1.0, **FEW),
    "finite differences for": lambda: ww.optimal_stopping(STOCK, PUT, 0.1, width=0.1, rng=0),
    "least-squares": lambda: ww.optimal_stopping(STOCK, PUT, COARSE, estimator=SMALL, **FEW),
    "ratios by": lambda: ww.replicate(STOCK, PUT, COARSE, estimator=SMALL, **FEW),
    "exact law": lambda: ww.simulate(STOCK, COARSE, **FEW),
    "Doob–Meyer": lambda: ww.decompose(STOCK, PUT, COARSE, **FEW),
}


@pytest.mark.parametrize("method", RESULTS)
def test_a_result_and_its_figures_name_their_method(method):
    result = RESULTS[method]()
    text = result.explain()
    assert method in text
    assert repr(text) == text == pickle.loads(pickle.dumps(result)).explain()
    for name in ("price", "ratio", "lower", "delta", "vega", "energy", "paths"):
        if hasattr(result, name):
            assert "unknown" not in getattr(result, name).explain()


def test_an_estimate_of_ones_own_has_no_account():
    assert "unknown" in ww.Estimate(1.0, 0.1, 10).explain()


def test_it_tells_why_a_gamma_is_good_or_poor():
    rounded = ww.Contract(lambda path: path.pay(1, np.floor(path.at(0.5) * path.at(1) / 1e3)))
    good, fair, poor = (
        ww.greeks(model, payoff, n_paths=4096, rng=0).gamma
        for model, payoff in [
            (STOCK, ww.Contract(autocall)),
            (SMILE, ww.Contract(autocall)),
            (SMILE, rounded),
        ]
    )
    assert good.stderr < fair.stderr
    assert "smoothing of the triggers" in fair.explain()
    assert "leaves no jump" in good.explain()
    assert "Not used: conditional" not in good.explain()
    for part in ("Not used: conditional Monte Carlo", "LocalVol", "across a jump", "np.floor("):
        assert part in poor.explain()


@pytest.mark.parametrize(
    ("reason", "job", "terms"),
    [
        ('points="random"', (STOCK, PUT, 1.0), {"points": "random"}),
        ("Skeleton", (STOCK, PUT, COARSE), {}),
        ("between its dates", (STOCK, ww.KnockOut(PUT, lower=80), 1.0), {}),
        ("whole paths", (STOCK, ww.PathPayoff(lambda t, x: x[:, -1], dates=[1]), 1.0), {}),
        ("np.sin(path", (STOCK, ww.Contract(lambda path: path.pay(1, np.sin(path.at(1))))), {}),
    ],
)
def test_it_gives_the_reason_for_a_plainer_method(reason, job, terms):
    assert reason in ww.price(*job, n_paths=4096, rng=0, **terms).explain().partition("Not used")[2]


def test_it_splits_the_error():
    found = ww.price(SMILE, PUT, 1.0, n_paths=1024, rng=0)
    (line,) = (line for line in found.explain().splitlines() if line.startswith("Error"))
    error, sampling, bias = (float(w.rstrip(",.")) for w in line.split() if w[0].isdigit())
    assert error == pytest.approx(found.stderr, rel=0.06)
    assert min(sampling, bias) > 0
    assert np.hypot(sampling, bias) == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    ("clock", "points", "advice"),
    [(1.0, "random", 'Leave points="random" out'), (COARSE, "auto", "a plain horizon")],
)
def test_a_warning_advises_what_the_call_has_not_done(clock, points, advice):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ww.price(STOCK, ww.DigitalCall(400), clock, n_paths=1024, points=points, rng=0)
    (warning,) = caught
    assert warning.category is ww.AccuracyWarning
    assert issubclass(warning.category, UserWarning)
    assert advice in str(warning.message)
