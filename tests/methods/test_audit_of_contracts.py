"""A slice of the audit of random contracts, and tests of the audit itself."""

import contextlib
import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

from validation.contracts import audit, plain, reference, simulators
from validation.contracts.forms import FORMS
from validation.contracts.grammar import Unsuitable, Writer
from validation.contracts.problems import draw_problem


def assert_no_faults(outcomes):
    """A slice is too small to show a coverage of 93%, but it can show one far below that."""
    report = "\n".join(outcome.describe() for outcome in outcomes if outcome.suspicious)
    assert not audit.faults(outcomes), report
    # One problem's figures share their paths, so each problem has one vote.
    assert np.mean([audit.coverage([outcome]) for outcome in outcomes]) > 0.7, report
    assert np.mean([bool(outcome.warnings) for outcome in outcomes]) < 0.25, report


def test_random_contracts_are_valued_as_plain_numpy_values_them(seed):
    problems = [draw_problem(seed, number) for number in range(20)]
    assert_no_faults(
        [audit.audit(problem, reference_paths=2**14, n_paths=4096) for problem in problems]
    )


@pytest.mark.long
def test_random_contracts_by_default_settings(seed):
    """One default bracket may take half a minute, so those alone get a number of paths."""
    outcomes = []
    for number in range(20, 60):
        problem = draw_problem(seed, number)
        settings = {"n_paths": 4096} if problem.job == "offers" else {}
        outcomes.append(audit.audit(problem, reference_paths=2**16, **settings))
    assert_no_faults(outcomes)


def test_a_problem_depends_on_its_seed_and_number_alone(seed):
    first, other, again = (draw_problem(seed, number).listing() for number in (3, 4, 3))
    assert first == again != other


def new_writer(rng):
    """Three labelled assets on four dates allow every form."""
    moves = 0.1 * rng.normal(size=(5, 3, 64))
    moves[0] = 0
    pilot = 100 * np.exp(np.cumsum(moves, axis=0))
    dates, labels = [0.25, 0.5, 0.75, 1.0], ("B", "C", "A")
    return Writer(rng, dates, pilot, labels, positive=True, released_forms=False)


def test_the_grammar_draws_every_form(rng):
    writer, missing = new_writer(rng), set(FORMS)
    for form in FORMS:
        for _ in range(20_000):
            if form not in missing:
                break
            missing.discard(writer.draw_form(form.kind, (3,) * (form.rank or 0), depth=1))
    assert not missing


def test_every_form_can_be_written_and_its_twin_is_true(rng):
    for form in FORMS:
        for _ in range(100):
            writer = new_writer(rng)
            with contextlib.suppress(Unsuitable):
                writer.emit(f"path.pay(1.0, {writer.apply(form, (3,) * (form.rank or 0), 1)})")
                break
        else:
            pytest.fail(f"This form is never suitable: {form.text}")
        script, fixings = writer.script(), writer.pilot[..., :16]
        plain.assert_twins_agree(script.source, script.twin, writer.dates, fixings, writer.labels)


def test_a_false_twin_is_caught(rng):
    source = "def contract(path):\n    path.pay(1, (path.at(1) > 0) + (path.at(1) > -1))"
    with pytest.raises(AssertionError, match="The twin pays otherwise"):
        plain.assert_twins_agree(source, source, [1], rng.normal(size=(2, 1, 64)), ())


def test_a_price_that_is_off_fails_the_audit(seed):
    """The library is given a spot of 101, and the reference one of 100."""
    problem = dataclasses.replace(draw_problem(seed, 0), job="price", dates=[1.0], model=STOCK)
    script = dataclasses.replace(problem.script, source=DIGITAL, twin=DIGITAL)
    for spot, n_faults in [(100, 0), (101, 1)]:
        source = f"ww.BlackScholes(spot={spot}, rate=0.03, vol=0.2)"
        model = dataclasses.replace(STOCK, source=source)
        outcome = audit.audit(dataclasses.replace(problem, model=model, script=script), 2**14)
        assert len(audit.faults([outcome])) == n_faults


MARKET = {
    "family": "",
    "source": "",
    "start": np.array([100.0]),
    "rate": simulators.constant(0.03),
    "positive": True,
}
STOCK = simulators.Lognormal(
    **MARKET,
    vols=(simulators.constant(0.2),),
    correlation=np.eye(1),
    dividend_yield=simulators.constant(0.0),
    dividend_fractions={},
)
FLAT_SURFACE = simulators.LocalVol(
    **MARKET, times=(0.4, 2.0), spots=np.array([80.0, 125.0]), table=np.full((2, 2), 0.2)
)
DIGITAL = "def contract(path):\n    path.pay(1.0, 1.0 * (path.at(1.0) > 105))"


def digital(spot=100, vol=0.2, rate=0.03, today=0):
    left = 1 - today
    distance = (np.log(spot / 105) + (rate - vol**2 / 2) * left) / (vol * np.sqrt(left))
    return np.exp(-rate * left) * stats.norm.cdf(distance)


def assert_holds(figure, exact, largest_error):
    assert abs(figure.value[0] - exact) < 5 * figure.error[0] < 5 * largest_error * abs(exact)


@pytest.mark.parametrize("method", ["exact paths", "chain", "quadrature"])
def test_the_reference_gives_a_digitals_closed_form(method, rng):
    twin, dates = plain.compile_twin(DIGITAL, ()), [0.5, 1.0]
    if method == "quadrature":
        figures = reference.by_quadrature(STOCK, twin, dates, rng)
    else:
        model = FLAT_SURFACE if method == "chain" else STOCK
        figures = reference.by_simulation(model, twin, dates, True, 2**15, rng)
    exact = {
        "price": digital(),
        "delta": (digital(spot=100.01) - digital(spot=99.99)) / 0.02,
        "gamma": (digital(spot=100.01) - 2 * digital() + digital(spot=99.99)) / 1e-4,
        "vega": (digital(vol=0.2001) - digital(vol=0.1999)) / 2e-4,
        "rho": (digital(rate=0.0301) - digital(rate=0.0299)) / 2e-4,
        "theta": (digital(today=1e-4) - digital(today=-1e-4)) / 2e-4,
    }
    for name, value in exact.items():
        assert_holds(figures[name], value, largest_error=0.01 if name == "price" else 1)


def test_the_reference_allows_for_an_event_that_it_never_meets(rng):
    """Every replicate gets a digital at the median exactly, and most miss 1 chance in 100,000."""
    median, far = 100 * np.exp(0.01 + 0.2 * stats.norm.isf([0.5, 1e-5]))
    paid = f"1.0 * (path.at(1) > {median}) + (path.at(1) > {far})"
    source = f"def contract(path):\n    path.pay(1, {paid})"
    figures = reference.by_simulation(STOCK, plain.compile_twin(source, ()), [1], False, 2**14, rng)
    assert_holds(figures["price"], np.exp(-0.03) * (0.5 + 1e-5), largest_error=0.001)


@pytest.mark.parametrize(("party", "best"), [("holder", np.maximum), ("issuer", np.minimum)])
def test_the_reference_takes_an_offer_when_that_is_best(party, best, rng):
    source = DIGITAL.replace(":\n", f":\n    path.offer(0.5, 0.4, to={party!r})\n")
    figures = reference.by_quadrature(STOCK, plain.compile_twin(source, ()), [0.5, 1.0], rng)
    normals = np.linspace(-8, 8, 20_001)
    held = digital(spot=100 * np.exp(0.005 + 0.2 * np.sqrt(0.5) * normals), today=0.5)
    exact = np.exp(-0.015) * integrate.trapezoid(best(held, 0.4) * stats.norm.pdf(normals), normals)
    assert_holds(figures["price"], exact, largest_error=0.001)
