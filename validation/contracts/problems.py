"""Problem k of a seed: a model, a contract and a job, which depend on those two numbers alone."""

from dataclasses import dataclass

import numpy as np

from validation.contracts import plain, reference
from validation.contracts.grammar import Script, choose, write_contract
from validation.contracts.models import draw_model
from validation.contracts.simulators import Gaussian, Model

JOB_SHARES = {"price": 0.71, "greeks": 0.22, "offers": 0.07}  # offers take half of the time
PILOT_PATHS = 1024
COMPARED_PATHS = 48  # on which the twin must do as the contract's own function does
REFERENCE_PATHS = 2**18

IMPORTS = """from decimal import Decimal

import numpy as np
import pandas as pd
from scipy import special

import wienerwalk as ww
"""


@dataclass(frozen=True)
class Problem:
    seed: int
    number: int
    job: str
    model: Model
    dates: list[float]
    script: Script

    @property
    def library_seed(self) -> int:
        return int(np.random.default_rng([self.seed, self.number, 1]).integers(2**31))

    def listing(self) -> str:
        """Return a program that asks the library what the audit asks it."""
        arguments = f"model, ww.Contract(contract), rng={self.library_seed}, n_threads=1"
        calls = f"print(ww.{self.job}({arguments}))"
        if self.job == "offers":
            calls = (
                f"best = ww.optimal_stopping({arguments})\n"
                f"print(best.price, ww.greeks({arguments}, rule=best.rule), sep='\\n')"
            )
        return f"{IMPORTS}\n\n{self.script.source}\n\nmodel = {self.model.source}\n{calls}\n"

    def reference(self, n_paths: int = REFERENCE_PATHS) -> dict[str, reference.Figure]:
        rng = np.random.default_rng([self.seed, self.number, 2])
        model, dates, script = self.model, self.dates, self.script
        sampler = model.samplers(dates, False)[-1]
        fixings = sampler(int(rng.integers(2**62)), 64).fixings[..., :COMPARED_PATHS]
        plain.assert_twins_agree(script.source, script.twin, dates, fixings, model.labels)
        twin = plain.compile_twin(script.twin, model.labels)
        if self.job == "offers":
            assert isinstance(model, Gaussian)
            return reference.by_quadrature(model, twin, dates, rng)
        if not isinstance(model, Gaussian):  # whose paths cost several times as much
            n_paths //= 2
        return reference.by_simulation(model, twin, dates, self.job == "greeks", n_paths, rng)


def draw_dates(rng: np.random.Generator, count: int) -> list[float]:
    horizon = choose(rng, [0.25, 0.5, 1.0, 1.0, 1.0, 2.0])
    shares = np.arange(1, count + 1) / count
    if rng.random() < 0.3:
        shares[:-1] = np.sort(rng.choice(np.arange(1, 20), count - 1, replace=False)) / 20
    return (horizon * shares).round(4).tolist()


def draw_problem(seed: int, number: int, released_forms: bool = False) -> Problem:
    rng = np.random.default_rng([seed, number, 0])
    job = str(rng.choice(list(JOB_SHARES), p=list(JOB_SHARES.values())))
    offers = job == "offers"
    model = draw_model(rng, offers)
    if not model.greeks:
        job = "price"
    dates = draw_dates(rng, choose(rng, [3, 3, 4, 5] if offers else [1, 2, 2, 3, 3, 4]))
    pilot = model.samplers(dates, False)[-1](int(rng.integers(2**62)), PILOT_PATHS).fixings
    script = write_contract(
        rng,
        dates,
        pilot,
        labels=model.labels,
        positive=model.positive,
        offers=offers,
        released_forms=released_forms,
    )
    return Problem(seed, number, job, model, dates, script)
