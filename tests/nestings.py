"""Random models, clocks and nested payoffs, and what a payoff is worth on given nodes, by hand."""

from dataclasses import fields

import numba
import numpy as np

import wienerwalk as ww
from wienerwalk._base import checks

HORIZON = 0.5
DATES = np.array([0, 0.1, 0.2, 0.25, 0.4, 0.5])
COMPILED = numba.cfunc("float64(float64, float64)")(lambda t, x: 0.1 + 0.05 * abs(x) + 0.1 * t)


def curve(rng, low, high):
    values = rng.uniform(low, high, 3)
    return ww.Curve([0.15, 0.25, 1], values) if rng.random() < 0.5 else values[0]


def dividend(rng):
    own = curve(rng, 0, 0.05)
    times, (cash, fraction) = rng.choice(DATES[1:], 2, replace=False), rng.uniform(0, 0.04, (2, 2))
    drops = ww.Dividends(np.sort(times), cash=cash, fraction=fraction[0], continuous=own)
    return drops if rng.random() < 0.4 else own


def stock(rng):
    terms = {"rate": curve(rng, -0.02, 0.1), "dividend": dividend(rng)}
    return ww.BlackScholes(spot=rng.uniform(0.9, 1.1), vol=curve(rng, 0.1, 0.5), **terms)


def basket(rng):
    n = rng.integers(2, 5)
    loadings = rng.normal(size=(n, n + 2))
    correlation = [None, 0.3, np.corrcoef(loadings)][rng.integers(3)]
    vols = [curve(rng, 0.1, 0.5) for _ in range(n)] if rng.random() < 0.7 else 0.2
    spots = rng.uniform(0.9, 1.1, n) if rng.random() < 0.7 else [1] * n
    terms = {"dividend": [dividend(rng) for _ in range(n)], "correlation": correlation}
    return ww.BlackScholes(spot=spots, rate=0.03, vol=vols, **terms)


def local(rng):
    surface = ww.Surface([0.2, 0.3], [0.8, 1, 1.1], rng.uniform(0.1, 0.5, (2, 3)))
    vols = [surface, lambda t, s: 0.2 / np.sqrt(s) + t / 10, COMPILED, curve(rng, 0.1, 0.3)]
    vol = vols[rng.integers(4)] if rng.random() < 0.7 else vols[:2]
    return ww.LocalVol(spot=1, rate=curve(rng, 0, 0.1), vol=vol, dividend=dividend(rng))


def system(rng):
    pull = [np.arctan, np.tanh][rng.integers(2)]  # the first cannot be traced
    return ww.Diffusion(
        start=[1, 1.1, 0.3],
        drift=lambda t, x: [pull(x[1] - x[0]), t / 10, 0.2 - x[2]],
        vol=lambda t, x: [x[2] * x[0] ** 2 / 2, 0.1, 0.2 * x[2]],
        correlation=[None, 0.4][rng.integers(2)],
        assets=rng.integers(1, 3),
    )


def diffusion(rng):
    drifts = [0.02, lambda t, x: 2 * (1 + t - x), lambda t, x: np.arctan(1 - x)]
    vols = [0.15, lambda t, x: 0.2 * np.abs(x) ** 0.7, lambda t, x: -0.1 - 0.1 * t, COMPILED]
    drift, vol = drifts[rng.integers(3)], vols[rng.integers(4)]
    return ww.Diffusion(start=1, drift=drift, vol=vol, rate=curve(rng, 0, 0.1))


def heston(rng):
    variance = dict(zip(("v0", "theta"), rng.uniform(0.01, 0.2, 2), strict=True))
    shape = {"kappa": rng.uniform(0, 4), "vol_of_vol": rng.uniform(0, 2), "rho": rng.uniform(-1, 1)}
    return ww.Heston(spot=1, rate=curve(rng, 0, 0.1), dividend=dividend(rng), **variance, **shape)


def rough(rng):
    shape = {"hurst": rng.uniform(0.05, 0.7), "eta": rng.uniform(0.1, 2), "rho": rng.uniform(-1, 1)}
    return ww.RoughBergomi(
        spot=1, rate=0.02, xi0=curve(rng, 0.02, 0.08), dividend=dividend(rng), **shape
    )


def rough_heston(rng):
    return ww.RoughHeston(**vars_of(heston(rng)), hurst=rng.uniform(0.03, 0.5))


def vars_of(model):
    return {field.name: getattr(model, field.name) for field in fields(model)}


def volterra(rng):
    power, decay = rng.uniform(-0.45, 0.4), rng.uniform(0, 5)
    kernels = [None, lambda u: u**power, lambda u: np.exp(-decay * u)]
    if rng.random() < 0.5:
        kernel, vol = kernels[rng.integers(1, 3)], [0.1, COMPILED][rng.integers(2)]
        return ww.Volterra(start=1, kernel=kernel, drift=lambda t, x: 1 - x, vol=vol, rate=0.02)
    return ww.Volterra(
        start=[1, 1.1, 0],
        kernel=[kernels[rng.integers(3)], kernels[rng.integers(3)], kernels[1]],
        drift=lambda t, x: [x[1] - x[0], t / 10, -x[2]],
        vol=lambda t, x: [0.1 * np.exp(np.tanh(x[2])), 0.1, 0.3],
        correlation=[None, 0.4][rng.integers(2)],
        assets=rng.integers(1, 3),
    )


def fractional(rng):
    hurst = rng.uniform(0.1, 0.9)
    vol = 0.1 if hurst < 0.5 else lambda t, x: 0.1 + 0.05 * np.sin(x)
    return ww.Diffusion(start=1, drift=lambda t, x: 1 + t - x, vol=vol, hurst=hurst)


MODELS = {
    "brownian": lambda rng: ww.Brownian(
        start=1, drift=rng.normal(0, 0.1), vol=rng.uniform(0, 0.15)
    ),
    "stock": stock,
    "basket": basket,
    "diffusion": diffusion,
    "local": local,
    "system": system,
    "fbm": lambda rng: ww.FractionalBrownian(hurst=rng.uniform(0.05, 0.95)),
    "heston": heston,
    "rough": rough,
    "integrated": lambda rng: checks.changed(heston(rng), _integrates=True),
    "rough_heston": rough_heston,
    "volterra": volterra,
    "fractional": fractional,
}


def clock(rng):
    if rng.random() < 0.5:
        return ww.Grid(HORIZON, rng.integers(1, 9))
    return ww.Skeleton(HORIZON, mesh=rng.uniform(0.2, 0.8), dates=dates(rng) or ())


def dates(rng):
    return (
        sorted(rng.choice(DATES, rng.integers(1, 4), replace=False)) if rng.random() < 0.5 else None
    )


def watch(rng):
    """Always, on dates, or in a window."""
    if rng.random() < 0.3:
        return {"during": sorted(rng.choice(DATES, 2, replace=False))}
    return {"dates": dates(rng)}


def assets_of(model):
    """The shape of one observation."""
    if getattr(model, "assets", None):
        return (model.assets,) if model.assets > 1 else ()
    return np.shape(getattr(model, "spot", 0))


def drawdown(times, values):
    total = np.atleast_3d(values).sum(axis=2)
    return np.maximum.accumulate(total, axis=1) - total + times


def payoff(rng, model, depth=3):
    """Any nesting that suits the model."""
    centre = 0 if isinstance(model, ww.FractionalBrownian) else 1
    return _payoff(rng, int(np.prod(assets_of(model))), centre, hasattr(model, "spot"), depth)


def _payoff(rng, assets, centre, positive, depth):
    def inner(assets=1, positive=positive):
        return _payoff(rng, assets, centre, positive, depth - 1)

    strike, low, high = centre + rng.uniform([-0.1, -0.3, 0.01], [0.1, -0.01, 0.3])
    if rng.random() < 0.3:
        low, high = (ww.Curve([0.2, 0.33, 1], x + rng.uniform(-0.01, 0.01, 3)) for x in (low, high))
    sides = [{"lower": low}, {"upper": high}, {"lower": low, "upper": high}][rng.integers(3)]
    weights = rng.dirichlet(np.ones(assets))
    whole = [lambda: ww.Cash(strike), lambda: ww.PathPayoff(drawdown, dates=dates(rng))]
    leaves = [
        *(
            lambda kind=kind: kind(strike)
            for kind in (ww.Call, ww.Put, ww.DigitalCall, ww.DigitalPut)
        ),
        ww.Identity,
        lambda: ww.StatePayoff(lambda t, x: np.where(x > strike, np.sin(3 * x + t), x**2)),
        lambda: ww.StatePayoff(lambda t, x: np.arctan(x - t)),
        lambda: ww.StatePayoff(COMPILED),
    ]
    combined = [
        lambda: ww.BestOf(inner()),
        lambda: ww.WorstOf(inner()),
        lambda: ww.Basket(inner(), weights),
        lambda: rng.normal() * inner(assets) - inner(assets) + rng.normal(),
    ]
    running = [
        lambda: ww.Average(inner(), **watch(rng), geometric=positive and rng.random() < 0.4),
        lambda: ww.Maximum(inner(), **watch(rng)),
        lambda: ww.Minimum(inner(), **watch(rng)),
        lambda: ww.KnockOut(inner(), **watch(rng), **sides),
        lambda: ww.KnockIn(inner(), **watch(rng), **sides),
    ]
    if assets > 1:
        choices = whole if depth <= 0 else combined
    else:
        choices = whole + leaves if depth <= 0 or rng.random() < 0.1 else combined + 3 * running
    return choices[rng.integers(len(choices))]()


def with_flows(rng, model, payoff):
    """With a rebate, or a contract that reads the payoff, or both."""
    one = ww.WorstOf if assets_of(model) else lambda inner: inner
    centre = 0 if isinstance(model, ww.FractionalBrownian) else 1
    reading = ww.Cash() if "PathPayoff" in repr(payoff) else payoff

    def note(path):
        memory, first = 0, np.sum(path.at(0.1))
        for t in DATES:
            worst = np.min(path.at(t))
            memory = np.where(worst > centre, 0, memory + np.interp(worst, [0, 1], [1, 2]))
            path.pay(min(t + 0.03, HORIZON), memory + path.at(t, reading))
            path.end(t, 2 * t, when=worst > centre + 0.15)
        path.pay(HORIZON, first * path.at(0, reading))

    sides = {"lower": centre - 0.1} | ({"upper": centre + 0.2} if rng.random() < 0.5 else {})
    inner = (
        ww.Contract(lambda path: path.pay(0.3, path.at(0.2)))
        if rng.random() < 0.3
        else 0.5 * ww.Cash()
    )
    rebated = one(ww.KnockOut(inner, rebate=2, **sides, **watch(rng)))
    return payoff + [rebated, ww.Contract(note), rebated - ww.Contract(note)][rng.integers(3)]


def by_hand(payoff, times, x):
    """The undiscounted payoff at every node, if nothing happens between the nodes."""
    kind = type(payoff).__name__
    if kind == "_Sum":
        return sum(weight * by_hand(term, times, x) for weight, term in payoff.terms)
    if kind == "Cash":
        return np.full(times.shape, payoff.amount)
    if kind == "PathPayoff":
        return payoff.f(times, x) if payoff.dates is None else _on_dates(payoff, times, x)
    if kind == "StatePayoff":
        return np.vectorize(payoff.f)(times, x)
    if kind == "Identity":
        return x
    if hasattr(payoff, "strike"):
        gap = x - payoff.strike
        return {
            "Call": gap.clip(0),
            "Put": (-gap).clip(0),
            "DigitalCall": 1.0 * (gap > 0),
            "DigitalPut": 1.0 * (gap <= 0),
        }[kind]
    if kind in ("BestOf", "WorstOf"):
        pick = np.max if kind == "BestOf" else np.min
        return by_hand(payoff.payoff, times, pick(np.atleast_3d(x), axis=2))
    if kind == "Basket":
        return by_hand(payoff.payoff, times, np.atleast_3d(x) @ payoff.weights)

    watched = np.diff(times, prepend=-1) > 0
    if payoff.dates is not None:
        watched &= np.isclose(times[:, :, None], payoff.dates, rtol=0, atol=1e-12).any(axis=2)
    if payoff.during is not None:
        watched &= (payoff.during[0] <= times) & (times <= payoff.during[1])
    if kind.startswith("Knock"):
        beyond = np.zeros(times.shape, bool)
        for side in ("left", "right")[: 1 + (payoff.dates is None)]:  # a step has both its levels
            low, high = (
                _level(b, times, side, default)
                for b, default in ((payoff.lower, -np.inf), (payoff.upper, np.inf))
            )
            opens, closes = payoff.during or (-1, np.inf)
            within = (
                (times > opens) | (times == 0) if side == "left" else times < min(closes, HORIZON)
            )
            beyond |= within & ((x <= low) | (x >= high))
        touched = np.cumsum(watched & beyond, axis=1) > 0
        return by_hand(payoff.payoff, times, x) * (touched == (kind == "KnockIn"))
    return by_hand(payoff.payoff, times, _statistic(payoff, times, x, watched))


def _level(barrier, times, side, default):
    if not isinstance(barrier, ww.Curve):
        return default if barrier is None else barrier
    return np.array(barrier.values)[np.searchsorted(barrier.times[:-1], times, side)]


def _on_dates(payoff, times, x):
    result, dates = np.empty(times.shape), np.union1d(0, payoff.dates)
    for own, values, out in zip(times, x, result, strict=True):
        nodes = np.searchsorted(own, dates)
        found = payoff.f(own[None, nodes], values[None, nodes])[0]
        out[:] = found[np.searchsorted(dates, own, "right") - 1]
    return result


def _statistic(payoff, times, x, watched):
    count = np.cumsum(watched, axis=1)
    if not isinstance(payoff, ww.Average):
        sign = 1 if isinstance(payoff, ww.Maximum) else -1
        record = sign * np.maximum.accumulate(np.where(watched, sign * x, -np.inf), axis=1)
        return np.where(count > 0, record, x)
    y = np.log(x) if payoff.geometric else x
    if payoff.dates is None:
        areas = np.diff(times, prepend=0) * (y + np.roll(y, 1, axis=1)) / 2
        opens, closes = payoff.during or (0, np.inf)
        total = np.cumsum(areas * (opens < times) * (times <= closes), axis=1)
        weight = times.clip(opens, closes) - opens
    else:
        total, weight = np.cumsum(watched * y, axis=1), count
    mean = np.where(weight > 0, total / np.where(weight > 0, weight, 1), y)
    return np.exp(mean) if payoff.geometric else mean


def discount(model, times):
    rate = getattr(model, "rate", 0)
    if not isinstance(rate, ww.Curve):
        return np.exp(-rate * times)
    ends = np.array([0, *rate.times])
    return np.exp(-np.interp(times, ends, np.append(0, np.cumsum(np.diff(ends) * rate.values))))
