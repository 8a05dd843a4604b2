import numpy as np
import pytest
from oracles import PAPER, assert_close, assert_mean

import wienerwalk as ww

SQUARE = ww.StatePayoff(lambda t, x: x**2)


def test_the_square(seed):
    parts = ww.decompose(
        ww.Brownian(), SQUARE, ww.Skeleton(1, level=2, dates=[0.4]), n_paths=8000, rng=seed
    )
    walk, times = parts.paths.brownian, parts.paths.times
    moved = np.diff(times) > 0
    np.testing.assert_allclose(parts.projection, walk**2, atol=1e-12)
    np.testing.assert_allclose(parts.generator[:, 1:], 1)
    np.testing.assert_allclose(
        parts.derivative[:, 1:][moved], (walk[:, 1:] + walk[:, :-1])[moved], atol=1e-6
    )
    hazards = ww.exit_time.hazard(16 * np.diff(times))
    np.testing.assert_allclose(parts.intensity[:, 1:][moved], hazards[moved])
    assert_mean(parts.drift[:, -1], 1, power=0.005)
    assert_mean(parts.drift[np.arange(8000), (times == 0.4).argmax(axis=1)], 0.4, power=0.005)
    assert_mean(parts.martingale[:, -1], 0, power=0.02)
    assert_close(parts.energy, 2, power=0.05, slack=0.15)  # 4 times the integral of E B²


def test_the_drift_of_the_absolute_value_tends_to_local_time(seed):
    """Tanaka: the local time is |B| less the integral of sign(B) dB."""
    misses = []
    for level in (2, 4):
        parts = ww.decompose(
            ww.Brownian(),
            ww.Call(0) + ww.Put(0),
            ww.Skeleton(1, level=level),
            n_paths=1500,
            rng=seed,
        )
        walk = parts.paths.brownian
        local_time = np.abs(walk[:, -1]) - (np.sign(walk[:, :-1]) * np.diff(walk)).sum(axis=1)
        assert_mean(parts.drift[:, -1], np.sqrt(2 / np.pi), power=0.02)
        misses.append(np.std(parts.drift[:, -1] - local_time))
    assert misses[1] < 0.6 * misses[0]


def test_brownian_motion_is_its_own_martingale_part(seed):
    parts = ww.decompose(
        ww.Brownian(vol=2), ww.Identity(), ww.Skeleton(1, level=3), n_paths=2000, rng=seed
    )
    np.testing.assert_allclose(parts.drift, 0, atol=1e-12)
    np.testing.assert_allclose(parts.derivative[:, 1:], 2, rtol=1e-6)
    assert_mean(parts.covariation[:, -1], 2, power=0.03)
    assert_close(parts.energy, 4, power=0.02)


def test_the_energy_of_smooth_fbm_vanishes(seed):
    model = ww.FractionalBrownian(hurst=0.75)
    energies = [
        ww.decompose(
            model, ww.Identity(), ww.Skeleton(1, level=k), n_paths=300, rng=seed
        ).energy.value
        for k in (2, 3, 4)
    ]
    assert np.diff(np.log2(energies)) == pytest.approx(-1, abs=0.25)  # like mesh^(4H - 2)


@pytest.mark.parametrize(
    ("model", "payoff", "size"),
    [
        (PAPER, ww.Call(50), 8),
        (PAPER, ww.Average(ww.Identity(), dates=[0.3, 1]), 6),
        (PAPER, ww.KnockOut(ww.Cash(), upper=55), 1),
        (PAPER, ww.Maximum(ww.Identity()), 5),
        (ww.Brownian(drift=2), SQUARE, 3.5),
        (ww.FractionalBrownian(hurst=0.3), SQUARE, 3),
    ],
)
def test_the_martingale_part_has_mean_zero(model, payoff, size, seed):
    parts = ww.decompose(model, payoff, ww.Skeleton(1, level=2), n_paths=12_000, rng=seed)
    early, late = parts.martingale[:, 5] / size, parts.martingale[:, -1] / size
    assert_mean(late, 0, power=0.015)
    assert_mean(early * (late - early), 0, power=0.015)


def test_a_path_payoff_decomposes_like_its_built_in_twin():
    own = ww.PathPayoff(lambda t, x: np.maximum.accumulate(x, axis=1))
    first, second = (
        ww.decompose(PAPER, payoff, ww.Skeleton(1, level=2), n_paths=100, rng=0)
        for payoff in (2 * own, 2 * ww.Maximum(ww.Identity()))
    )
    np.testing.assert_allclose(first.drift, second.drift, atol=1e-9)
