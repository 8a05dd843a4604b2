import numpy as np
import pytest
from scipy import integrate, stats

from wienerwalk import exit_time

# From the series, summed to 30 digits.
TABLE = [
    (0.05, 0.00323996438243565, 1.54884328620882e-5),
    (0.25, 0.863855172568632, 0.0910005238463662),
    (1, 0.45736522563392, 0.629222570200476),
    (5, 0.00328982783490113, 0.997333365998306),
    (20, 3.02226855183814e-11, 1 - 2.44975861565804e-11),
]


@pytest.mark.parametrize(("t", "pdf", "cdf"), TABLE)
def test_law_matches_table(t, pdf, cdf):
    assert exit_time.pdf(t) == pytest.approx(pdf, rel=1e-13, abs=0)
    assert exit_time.cdf(t) == pytest.approx(cdf, rel=1e-13, abs=0)
    assert exit_time.hazard(t) == pytest.approx(pdf / exit_time.sf(t), rel=1e-12)


def test_far_tails_and_edges():
    assert exit_time.sf(20) == pytest.approx(2.44975861565804e-11, rel=1e-12, abs=0)
    assert exit_time.hazard([1e4, np.inf]) == pytest.approx(np.pi**2 / 8)
    edges = [-1, 0, 1e-300, np.inf]
    assert exit_time.pdf(edges).tolist() == [0, 0, 0, 0]
    assert exit_time.cdf(edges).tolist() == [0, 0, 0, 1]
    assert exit_time.ppf([0, 1]).tolist() == [0, np.inf]


def test_ppf_inverts_cdf_in_both_tails():
    small = np.geomspace(1e-300, 0.5, 400)
    np.testing.assert_allclose(exit_time.cdf(exit_time.ppf(small)), small, rtol=1e-11)
    tail = 2.0 ** -np.arange(1, 53)
    np.testing.assert_allclose(exit_time.sf(exit_time.ppf(1 - tail)), tail, rtol=1e-12)


def test_moments_are_those_of_the_density():
    first, second = (
        integrate.quad(lambda t, k=k: t**k * exit_time.pdf(t), 0, 60)[0] for k in (1, 2)
    )
    assert (exit_time.mean(), exit_time.var()) == pytest.approx((first, second - first**2))


def fits(draws):
    """Whether the draws pass a chi-square test of the body, and binomial tests of both tails."""
    n, levels = len(draws), exit_time.cdf(draws)
    counts = np.bincount((levels * 500).astype(int).clip(max=499), minlength=500)
    p_values = [stats.chisquare(counts).pvalue]
    for mass in (1e-5, 1e-4, 1e-3):
        for count in (np.sum(levels < mass), np.sum(levels > 1 - mass)):
            p_values.append(stats.binomtest(count, n, mass).pvalue)
    return min(p_values) > 1e-6


@pytest.mark.parametrize(("method", "n"), [("strips", 10**7), ("burq-jones", 3 * 10**6)])
def test_samplers_fit_the_law(method, n, seed):
    draws = exit_time.rvs(n, rng=seed, method=method)
    assert fits(draws)
    assert abs(np.corrcoef(draws[:-1], draws[1:])[0, 1]) < 5 / np.sqrt(n)


@pytest.mark.parametrize("fault", ["proposal", "no left tail", "no right tail", "scale"])
def test_wrong_samplers_fail(fault, rng):
    draws = exit_time.rvs(3 * 10**6, rng=rng)
    wrong = {
        "proposal": lambda: rng.gamma(1.08887, 1 / 1.233701, len(draws)),
        "no left tail": lambda: draws[draws > 0.055],
        "no right tail": lambda: draws[draws < 9],
        "scale": lambda: 1.02 * draws,
    }
    assert not fits(wrong[fault]())


def test_rvs_shapes_buffers_and_threads():
    draws = exit_time.rvs((3, 10_001), rng=1, n_threads=1)
    out = np.empty((3, 10_001))
    assert exit_time.rvs(out.shape, rng=1, out=out, n_threads=5) is out
    np.testing.assert_array_equal(out, draws)
    assert exit_time.rvs(rng=1) == draws[0, 0]
    assert exit_time.rvs(0).shape == (0,)
