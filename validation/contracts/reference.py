"""Value a contract without the library, and say how far each figure may be off.

Without offers, the contract's twin runs on independently scrambled Sobol samples, and Greeks are
by likelihood ratios. With offers, it is valued backwards by quadrature on randomly shifted grids.
Either way the error has three parts, added in squares:

- The standard error of the independent replicates, widened for there being few of them.
- What one path or node could change. Replicates that all miss a rare event agree with each other,
  and would otherwise claim an error of 0.
- The simulator's own bias, if it has one, as the change from a mesh that is twice as coarse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import signal, stats

from validation.contracts.plain import Floats, Function, Path, Statement, run
from validation.contracts.simulators import Gaussian, Model, Sampler

N_REPLICATES = 32
N_GRIDS = 12
N_NODES = 2**13

# No figure is judged more finely than this share of its natural size. A delta under a strong pull,
# say, may be 1e-20 of that size, and 0 is then as good an answer.
RESOLUTION = 1e-7


@dataclass(frozen=True)
class Figure:
    """Entries of a price or Greek, as flat arrays."""

    value: Floats
    error: Floats
    size: float  # what such a figure would be, roughly, for a payoff that varies as this one does


def natural_sizes(model: Model, fixings: Floats, paid: Floats) -> dict[str, float]:
    spread, move = float(np.std(paid)), float(np.std(fixings[-1], axis=-1).mean())
    sizes = {"price": spread, "delta": spread / move, "gamma": spread / move**2}
    if model.greeks:
        sizes |= {"vega": spread / model.vol_sizes().mean(), "rho": spread, "theta": spread}
    return sizes


def summarise(replicates: Floats, unseen: Floats, size: float) -> Figure:
    count = len(replicates)
    widening = stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)
    sampling = widening * np.std(replicates, axis=0, ddof=1) / np.sqrt(count)
    error = np.sqrt(sampling**2 + unseen**2 + (RESOLUTION * size) ** 2)
    return Figure(np.mean(replicates, axis=0), error, size)


def by_simulation(
    model: Model,
    twin: Function,
    dates: Sequence[float],
    with_greeks: bool,
    n_paths: int,
    rng: np.random.Generator,
) -> dict[str, Figure]:
    """Return the price, and the model's Greeks if asked, from about `n_paths` paths in all."""
    seeds = rng.integers(2**62, size=N_REPLICATES + 1).tolist()
    batch = n_paths // N_REPLICATES
    discounts = model.discounts(dates)
    discount_slopes = {}
    for greek in {"rho", "theta"} & set(model.greeks):
        [(above, below, gap)] = model.bumps(greek)
        discount_slopes[greek] = (above.discounts(dates) - below.discounts(dates)) / gap

    def estimate(sampler: Sampler) -> dict[str, Figure]:
        pilot = sampler(seeds[0], batch).fixings
        pilot_paid = discounts @ run(twin, Path(dates, pilot)).cash_flows()
        means: dict[str, list[Floats]] = {}
        ranges: dict[str, list[Floats]] = {}
        for seed in seeds[1:]:
            sample = sampler(seed, batch)
            flows = run(twin, Path(dates, sample.fixings)).cash_flows()
            paid = discounts @ flows
            terms = {"price": paid[None]}
            for greek, score in sample.scores.items():
                # A score's mean is 0, so any constant may be taken from the payoff.
                terms[greek] = (paid - pilot_paid.mean()) * score
                if greek in discount_slopes:
                    terms[greek] += discount_slopes[greek] @ flows
            for name, term in terms.items():
                means.setdefault(name, []).append(term.mean(axis=1))
                ranges.setdefault(name, []).append(np.ptp(term, axis=1))
        sizes = natural_sizes(model, pilot, pilot_paid)
        return {
            name: summarise(np.array(means[name]), np.max(ranges[name], 0) / n_paths, sizes[name])
            for name in means
        }

    figures, *coarser = map(estimate, model.samplers(dates, with_greeks))
    for coarse in coarser:
        for name, fine in figures.items():
            bias = fine.value - coarse[name].value
            figures[name] = Figure(fine.value, np.hypot(fine.error, bias), fine.size)
    return figures


def first_date_values(
    model: Gaussian, statements: Sequence[Statement], dates: Sequence[float], spacing: float
) -> Floats:
    """Return the contract's value at each node on its first date, by backward induction."""
    discounts = model.discounts(dates)

    def settle(date: float, value: Floats) -> Floats:
        for statement in reversed([s for s in statements if s.date == date]):
            amount = statement.amount * discounts[dates.index(date)]
            if statement.verb == "pay":
                value = value + amount
            elif statement.verb == "end":
                value = np.where(statement.when, amount, value)
            elif statement.verb == "holder":
                value = np.maximum(value, amount)
            else:
                value = np.minimum(value, amount)
        return value

    value = settle(dates[-1], np.zeros(N_NODES))
    for start, end in reversed(list(pairwise(dates))):
        _, [drift], [[variance]] = model.transition(start, end)
        reach = int((8 * np.sqrt(variance) + abs(drift)) / spacing)
        moves = spacing * np.arange(reach, -reach - 1, -1)
        chances = np.exp(-((moves - drift) ** 2) / (2 * variance))
        padded = np.pad(value, reach, mode="edge")
        value = settle(start, signal.fftconvolve(padded, chances / chances.sum(), mode="valid"))
    return value


def by_quadrature(
    model: Gaussian, twin: Function, dates: Sequence[float], rng: np.random.Generator
) -> dict[str, Figure]:
    """Return the price and Greeks of a contract with offers, if they are used in the best way.

    The one asset has independent increments, and each statement reads its own date alone.
    """
    [state] = model.state()
    _, [drift], [[variance]] = model.transition(0, dates[-1])
    spacing = 2 * (8 * np.sqrt(variance) + abs(drift)) / N_NODES

    def on_grid(offset: float) -> dict[str, Floats]:
        """Return each node's term in each figure."""
        nodes = state + spacing * (np.arange(N_NODES) - N_NODES / 2 + offset)
        assets = np.exp(nodes) if model.positive else nodes
        fixings = model.with_start(np.broadcast_to(assets, (len(dates), 1, N_NODES)))
        statements = run(twin, Path(dates, fixings)).statements

        def price_terms(bumped: Gaussian) -> tuple[Floats, Floats, Floats]:
            _, [drift], [[variance]] = bumped.transition(bumped.today, dates[0])
            score = (nodes - state - drift) / variance
            chances = np.exp(-(score**2) * variance / 2)
            values = first_date_values(bumped, statements, dates, spacing)
            return chances / chances.sum(), values, np.array([score, score**2 - 1 / variance])

        chances, values, scores = price_terms(model)
        first, second = chances * (values - chances @ values) * scores
        if model.positive:
            first, second = first / model.start, (second - first) / model.start**2
        terms = {"price": chances * values, "delta": first, "gamma": second}
        for greek in model.greeks[2:]:
            [(above, below, gap)] = model.bumps(greek)
            high, low = price_terms(above), price_terms(below)
            terms[greek] = (high[0] * high[1] - low[0] * low[1]) / gap
        return terms

    grids = [on_grid(offset) for offset in (np.arange(N_GRIDS) + rng.random()) / N_GRIDS]
    pilot = model.samplers(dates, False)[0](int(rng.integers(2**62)), 1024).fixings
    sizes = natural_sizes(model, pilot, run(twin, Path(dates, pilot)).cash_flows().sum(axis=0))
    figures = {}
    for name in grids[0]:
        terms = np.array([grid[name] for grid in grids])
        largest_jump = np.abs(np.diff(terms)).max()
        figures[name] = summarise(terms.sum(axis=1)[:, None], largest_jump / N_GRIDS, sizes[name])
    return figures
