import jobs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jobs import CLOCK, PUT, STOCK

import wienerwalk as ww
from wienerwalk import plot


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_ydata()


def test_skeleton(ax):
    paths = ww.simulate(jobs.BASKET, CLOCK, n_paths=3, rng=0)
    assert plot.skeleton(paths, 2, ax=ax) is ax
    np.testing.assert_array_equal(line(ax, "skeleton"), paths.brownian[2, : paths.lengths[2], 0])


def test_convergence(ax, seed):
    plot.convergence(STOCK, ww.Identity(), 1.0, exact=1, rng=seed, ax=ax)
    assert line(ax, "estimate")[-1] == pytest.approx(1, abs=0.01)


def test_exercise_region(ax, seed):
    plot.exercise_region(ww.optimal_stopping(STOCK, PUT, CLOCK, rng=seed), rng=seed, ax=ax)
    going, stopped = (points.get_offsets()[:, 1] for points in ax.collections)
    assert stopped.max() < 40 < going.max()


def test_replication(ax):
    result = ww.replicate(STOCK, PUT, CLOCK, estimator=jobs.SMALL, n_paths=5, rng=0)
    assert line(plot.replication(result, 1, ax=ax), "portfolio")[-1] == result.portfolio[1, -1]


def test_decomposition(ax):
    plot.decomposition(ww.decompose(ww.Brownian(), ww.Call(0), CLOCK, n_paths=2, rng=0), ax=ax)
    np.testing.assert_allclose(
        line(ax, "martingale") + line(ax, "drift"), line(ax, "projection"), atol=1e-12
    )
