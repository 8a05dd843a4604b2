import numpy as np

import wienerwalk as ww


class ExitTimes:
    params = ("strips", "burq-jones")
    param_names = ("method",)

    def draw(self, method: str) -> np.ndarray:
        return ww.exit_time.rvs(10**6, rng=0, method=method, n_threads=1)

    def time_draws(self, method: str) -> None:
        self.draw(method)

    def peakmem_draws(self, method: str) -> None:
        self.draw(method)

    def track_distance_from_the_law(self, method: str) -> float:
        """Kolmogorov's statistic, times √n: under 1.36 for 95% of seeds."""
        levels = np.sort(ww.exit_time.cdf(self.draw(method)))
        return float(np.abs(levels - np.linspace(0, 1, len(levels))).max() * len(levels) ** 0.5)
