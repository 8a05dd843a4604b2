"""Print a digest of each of many seeded results, to show that a change leaves every bit alone.

    python -m validation.seeded > before.txt     # and after the change:
    python -m validation.seeded | diff before.txt -

Digests depend on the processor's vector path and on NumPy's version, so none is stored.
"""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
TRIO = ww.BlackScholes(spot=[100, 95, 105], rate=0.03, vol=[0.2, 0.25, 0.3], correlation=0.5)
CROWD = ww.BlackScholes(spot=[100] * 10, rate=0.05, dividend=0.1, vol=0.2)
PAYER = ww.BlackScholes(spot=100, rate=0.05, vol=0.2, dividend=ww.Dividends([0.5], cash=[3]))
SMILE = ww.LocalVol(spot=100, rate=0.03, vol=ww.Surface([1], [70, 100, 130], [[0.3, 0.2, 0.17]]))
HESTON = ww.Heston(spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.5, rho=-0.7)
ROUGH = ww.RoughBergomi(spot=100, rate=0.03, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.04)
PULLED = ww.Diffusion(start=100, drift=lambda t, x: (1 + t) * (100 - x), vol=20, rate=0.03)
ROUGH_HESTON = ww.RoughHeston(
    spot=100, rate=0.03, v0=0.04, kappa=0.3, theta=0.04, vol_of_vol=0.4, rho=-0.7, hurst=0.1
)
KERNEL = ww.Volterra(start=100, kernel=lambda u: np.exp(-u), drift=lambda t, x: 100 - x, vol=20)
FBM = ww.FractionalBrownian(hurst=0.7)
CALL, PUT, QUARTERS = ww.Call(100), ww.Put(100), [0.25, 0.5, 0.75, 1.0]
SKELETON, SMALL = ww.Skeleton(1, level=2), ww.Regression(n_paths=2048)


def autocallable(path: Any) -> None:
    for t in QUARTERS:
        worst = np.min(path.at(t) / path.at(0))
        path.end(t, 100 + 8 * t, when=worst >= 1)
    path.pay(1, np.where(worst < 0.7, 100 * worst, 100))


def callable_note(path: Any) -> None:
    for t in QUARTERS:
        path.pay(t, 2 * (path.at(t) > 80))
        path.offer(t, 100, to="issuer")
    path.pay(1, np.minimum(path.at(1), 100))


def swing(path: Any) -> None:
    used = 0
    for t in QUARTERS:
        take = path.choose(t, when=used < 2)
        path.pay(t, take * (100 - np.mean(path.at(t))))
        used = used + take


def drawdown(times: Any, values: Any) -> Any:
    return (np.maximum.accumulate(values, axis=1) - values).max(axis=1)


def jobs() -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield one small job for each method, by name."""
    few = {"n_paths": 4096, "rng": 1}
    fewer = {"n_paths": 1024, "rng": 1}
    european = {
        "asian": (STOCK, ww.Average(CALL, dates=QUARTERS)),
        "rare digital": (STOCK, ww.DigitalCall(220)),
        "barrier": (STOCK, ww.KnockOut(CALL, upper=130)),
        "autocallable": (TRIO, ww.Contract(autocallable)),
        "autocallable on a smile": (SMILE, ww.Contract(autocallable)),
        "list": (TRIO, [ww.WorstOf(PUT), ww.BestOf(ww.Call(200))]),
        "cash dividend": (PAYER, CALL),
        "heston": (HESTON, CALL),
        "rough": (ROUGH, PUT),
        "rough heston": (ROUGH_HESTON, PUT),
        "volterra": (KERNEL, PUT),
        "diffusion": (PULLED, ww.Maximum(CALL)),
    }
    for name, (model, payoff) in european.items():
        yield f"price, {name}", partial(ww.price, model, payoff, 1.0, tol=0.05, rng=1)
        yield f"greeks, {name}", partial(ww.greeks, model, payoff, 1.0, **few)
        if name != "list":
            yield f"hedge, {name}", partial(ww.hedge, model, payoff, 1.0, **few)
    yield "price, by default", partial(ww.price, SMILE, ww.Average(CALL), 1.0, rng=1)
    yield "price, whole paths", partial(ww.price, STOCK, ww.PathPayoff(drawdown), 1.0, **fewer)
    yield "price, fBm", partial(ww.price, FBM, ww.Maximum(ww.Identity()), 1.0, **fewer)
    yield "hedge, skeleton", partial(ww.hedge, TRIO, ww.WorstOf(PUT), SKELETON, **few)
    nested = {"estimator": ww.Nested(64), "n_paths": 32, "rng": 1}
    yield "hedge, nested", partial(ww.hedge, STOCK, PUT, SKELETON, window=0.1, **nested)
    yield "replicate", partial(ww.replicate, STOCK, PUT, SKELETON, estimator=SMALL, **fewer)
    yield "decompose", partial(ww.decompose, STOCK, PUT, SKELETON, **fewer)
    yield "simulate", partial(ww.simulate, ROUGH, SKELETON, **fewer)

    stop, fitted = ww.optimal_stopping, {"estimator": SMALL, **fewer}
    yield "stop, american", partial(stop, STOCK, PUT, 1.0, **fewer)
    yield "stop, dividend", partial(stop, PAYER, ww.KnockOut(CALL, lower=80), 1.0, **fewer)
    yield "stop, diffusion", partial(stop, PULLED, PUT, 1.0, **fewer)
    yield "stop, lattice", partial(stop, STOCK, PUT, SKELETON, estimator=ww.Quadrature(), rng=1)
    yield "stop, nested", partial(stop, STOCK, PUT, ww.Grid(1, 4), **nested)
    yield "stop, heston", partial(stop, HESTON, PUT, 1.0, **fitted)
    yield "stop, two factors", partial(stop, HESTON, PUT, 1.0)
    yield "stop, fBm", partial(stop, FBM, ww.Identity(), SKELETON, **fitted)
    yield "stop, many assets", partial(stop, CROWD, ww.BestOf(CALL), ww.Grid(3, 9), **fitted)
    yield "stop, to a width", partial(stop, TRIO, ww.WorstOf(PUT), ww.Grid(1, 4), width=0.2, rng=1)
    yield "stop, issuer", partial(stop, STOCK, ww.Contract(callable_note), **fitted)
    yield "stop, offers on a mesh", partial(stop, SMILE, ww.Contract(callable_note))
    yield "stop, choices", partial(stop, TRIO, ww.Contract(swing), **fitted)
    yield "greeks, mesh", partial(ww.greeks, SMILE, ww.Contract(autocallable))
    for name, options in (("value table", fewer), ("regression", fitted)):
        rule = stop(STOCK, PUT, 1.0, **options).rule
        yield f"greeks, {name}", partial(ww.greeks, STOCK, PUT, 1.0, rule=rule, **fewer)


def numbers(result: Any) -> Iterator[Any]:
    """Yield the arrays that a result holds, at any depth."""
    if hasattr(type(result), "gamma"):  # the Greeks are worked out as they are read
        for name in ("price", "delta", "gamma", "theta", "vega", "rho"):
            try:
                yield from numbers(getattr(result, name))
            except (AttributeError, ValueError):  # this problem has no such figure
                continue
    elif dataclasses.is_dataclass(result):
        for field in dataclasses.fields(result):
            if not field.name.startswith("_"):
                yield from numbers(getattr(result, field.name))
    elif isinstance(result, float | int | np.number | np.ndarray):
        yield np.asarray(result)


def main() -> None:
    warnings.simplefilter("ignore", ww.AccuracyWarning)
    for name, job in jobs():
        arrays = list(numbers(job()))
        assert arrays, f"{name} gave no figures"
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays))
        print(f"{digest.hexdigest()[:16]}  {name}", flush=True)


if __name__ == "__main__":
    main()
