"""Random models. Each has the source text that builds it in the library, and its own simulator."""

import numpy as np

from validation.contracts.grammar import choose, significant
from validation.contracts.plain import Floats
from validation.contracts.simulators import (
    Heston,
    Linear,
    LocalVol,
    Lognormal,
    Model,
    Steps,
    constant,
)


def draw_scale(rng: np.random.Generator) -> float:
    if rng.random() < 0.5:
        return 100.0
    return float(f"1e{rng.integers(-6, 10)}")


def draw_number(rng: np.random.Generator, low: float, high: float) -> float:
    return significant(rng.uniform(low, high))


def draw_steps(rng: np.random.Generator, low: float, high: float) -> Steps:
    if rng.random() < 0.75:
        return constant(draw_number(rng, low, high))
    times = (choose(rng, [0.1, 0.25, 0.4]), choose(rng, [0.5, 0.8, 1.0]), 2.0)
    return Steps(times, tuple(draw_number(rng, low, high) for _ in times))


def draw_correlation(rng: np.random.Generator, size: int) -> Floats:
    if rng.random() < 0.3:
        factors = rng.normal(size=(size, size + 2))
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        matrix = (0.95 * factors @ factors.T).round(3)
    else:
        matrix = np.full((size, size), choose(rng, [-0.3, 0, 0.5, 0.9, 0.99, 0.999, 0.9999]), float)
    np.fill_diagonal(matrix, 1)
    return matrix


def black_scholes(rng: np.random.Generator, size: int) -> Model:
    scale, rate = draw_scale(rng), draw_steps(rng, -0.01, 0.08)
    spots = [scale] * size
    vols = (draw_steps(rng, 0.08, 0.5),) * size
    if rng.random() < 0.5:
        spots = [significant(scale * rng.uniform(0.8, 1.25), 3) for _ in range(size)]
        vols = tuple(draw_steps(rng, 0.08, 0.5) for _ in range(size))
    dividend_yield = choose(rng, [constant(0.0), draw_steps(rng, 0, 0.05)])
    dividend, fractions = repr(dividend_yield), {}
    if rng.random() < 0.2:
        fractions = {date: draw_number(rng, 0.005, 0.04) for date in (0.25, 0.7)}
        terms = f"{list(fractions)}, fraction={list(fractions.values())}"
        dividend = f"ww.Dividends({terms}, continuous={dividend_yield})"
    correlation, labels = draw_correlation(rng, size), ()
    assets = f"spot={spots}, vol={list(vols)}, correlation={correlation.tolist()}"
    if size == 1:
        assets = f"spot={spots[0]}, vol={vols[0]}"
    elif rng.random() < 0.4:
        labels = tuple(rng.permutation(list("ABCD"))[:size].tolist())
        assets = assets.replace(f"spot={spots}", f"spot=pd.Series({spots}, index={list(labels)})")
    return Lognormal(
        family="one lognormal" if size == 1 else "several lognormal",
        source=f"ww.BlackScholes({assets}, rate={rate}, dividend={dividend})",
        start=np.array(spots),
        rate=rate,
        positive=True,
        labels=labels,
        vols=vols,
        correlation=correlation,
        dividend_yield=dividend_yield,
        dividend_fractions=fractions,
    )


def one_lognormal(rng: np.random.Generator) -> Model:
    return black_scholes(rng, 1)


def several_lognormal(rng: np.random.Generator) -> Model:
    return black_scholes(rng, choose(rng, [2, 2, 3, 3, 4]))


def brownian(rng: np.random.Generator) -> Model:
    scale = draw_scale(rng)
    start = choose(rng, [0.0, scale])
    drift, vol = draw_number(rng, -scale / 2, scale / 2), draw_number(rng, scale / 10, scale)
    return Linear(
        family="brownian",
        source=f"ww.Brownian(start={start}, drift={drift}, vol={vol})",
        start=np.array([start]),
        rate=constant(0.0),
        positive=False,
        greeks=("delta", "gamma", "vega", "theta"),
        matrix=np.zeros((1, 1)),
        drift=np.array([drift]),
        vols=np.array([vol]),
        correlation=np.eye(1),
    )


def ornstein_uhlenbeck(rng: np.random.Generator) -> Model:
    scale, pull = draw_scale(rng), significant(10 ** rng.uniform(-0.3, 2))
    level, start = choose(rng, [0.0, scale]), draw_number(rng, -scale, 2 * scale)
    vol = significant(scale * rng.uniform(0.2, 1) * np.sqrt(2 * pull))
    rate = constant(draw_number(rng, 0, 0.06))
    drift = f"lambda t, x: {pull} * ({level} - x)"
    return Linear(
        family="mean reverting",
        source=f"ww.Diffusion(start={start}, drift={drift}, vol={vol}, rate={rate})",
        start=np.array([start]),
        rate=rate,
        positive=False,
        matrix=np.array([[-pull]]),
        drift=np.array([pull * level]),
        vols=np.array([vol]),
        correlation=np.eye(1),
    )


def rotating_system(rng: np.random.Generator) -> Model:
    scale, turn = draw_scale(rng), significant(10 ** rng.uniform(0, 1.7))
    pull = choose(rng, [0.0, significant(10 ** rng.uniform(-0.3, 2))])
    start = [draw_number(rng, -scale, scale) for _ in range(2)]
    vols = [significant(scale * rng.uniform(0.2, 1) * np.sqrt(1 + 2 * pull)) for _ in range(2)]
    rate, correlation = constant(draw_number(rng, 0, 0.06)), draw_correlation(rng, 2)
    drift = f"lambda t, x: [{turn} * x[1] - {pull} * x[0], -{turn} * x[0] - {pull} * x[1]]"
    noise = f"vol={vols}, correlation={correlation[0, 1]}"
    return Linear(
        family="rotating system",
        source=f"ww.Diffusion(start={start}, drift={drift}, {noise}, rate={rate})",
        start=np.array(start),
        rate=rate,
        positive=False,
        matrix=np.array([[-pull, turn], [-turn, -pull]]),
        drift=np.zeros(2),
        vols=np.array(vols),
        correlation=correlation,
    )


def local_vol(rng: np.random.Generator, family: str, moneyness: Floats, table: Floats) -> Model:
    spot, rate = draw_scale(rng), constant(draw_number(rng, 0, 0.06))
    times = (choose(rng, [0.25, 0.4]), 2.0)[-len(table) :]
    spots = [significant(spot * ratio, 8) for ratio in moneyness]
    table = table.round(3)
    surface = f"ww.Surface({list(times)}, {spots}, {table.tolist()})"
    return LocalVol(
        family=family,
        source=f"ww.LocalVol(spot={spot}, rate={rate}, vol={surface})",
        start=np.array([spot]),
        rate=rate,
        positive=True,
        times=times,
        spots=np.array(spots),
        table=table,
    )


def draw_smiles(rng: np.random.Generator, moneyness: Floats) -> Floats:
    level, skew, curvature = rng.uniform([0.15, -1, 0], [0.3, 0.2, 1.5], (rng.integers(1, 3), 3)).T
    away = np.log(moneyness)[:, None]
    return np.clip(level * (1 + skew * away + curvature * away**2), 0.1, 0.6).T


def smooth_surface(rng: np.random.Generator) -> Model:
    moneyness = np.linspace(0.6, 1.5, choose(rng, [4, 7, 10]))
    return local_vol(rng, "smooth surface", moneyness, draw_smiles(rng, moneyness))


def rough_surface(rng: np.random.Generator) -> Model:
    moneyness = np.linspace(0.8, 1.2, choose(rng, [21, 41, 81, 161]))
    noise = choose(rng, [(-1.0) ** np.arange(len(moneyness)), rng.uniform(-1, 1, len(moneyness))])
    table = draw_smiles(rng, moneyness) * (1 + rng.uniform(0.05, 0.5) * noise)
    return local_vol(rng, "rough surface", moneyness, table)


def heston(rng: np.random.Generator) -> Model:
    spot, rate = draw_scale(rng), constant(draw_number(rng, 0, 0.06))
    terms = {
        "v0": draw_number(rng, 0.02, 0.12),
        "kappa": draw_number(rng, 0.5, 4),
        "theta": draw_number(rng, 0.02, 0.12),
        "vol_of_vol": draw_number(rng, 0.2, 0.9),
        "rho": draw_number(rng, -0.9, -0.1),
    }
    keywords = ", ".join(f"{name}={value}" for name, value in terms.items())
    return Heston(
        family="heston",
        source=f"ww.Heston(spot={spot}, rate={rate}, {keywords})",
        start=np.array([spot]),
        rate=rate,
        positive=True,
        greeks=(),
        **terms,
    )


SHARES = {
    one_lognormal: 0.17,
    several_lognormal: 0.50,
    brownian: 0.07,
    ornstein_uhlenbeck: 0.07,
    rotating_system: 0.04,
    smooth_surface: 0.05,
    rough_surface: 0.065,
    heston: 0.035,
}


def draw_model(rng: np.random.Generator, offers: bool) -> Model:
    """Draw a model. The reference values offers on one asset with independent increments alone."""
    if offers:
        return choose(rng, [one_lognormal, one_lognormal, one_lognormal, brownian])(rng)
    return list(SHARES)[rng.choice(len(SHARES), p=list(SHARES.values()))](rng)
