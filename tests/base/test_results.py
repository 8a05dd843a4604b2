import dataclasses
import pickle
import re
from pathlib import Path

import jobs
import numpy as np
import pytest

import wienerwalk as ww


def test_an_estimate_rounds_to_its_error():
    estimate = ww.Estimate(0.5216016, 0.00051234, 1000)
    assert repr(estimate) == "Estimate(0.52160 ± 0.00051, n_paths=1000)"
    assert str(ww.Estimate(123456.0, 345.0, 2)) == "123460 ± 340"
    assert str(ww.Estimate(-1.5410094e-17, 6.8e-12, 2)) == "0 ± 6.8e-12"
    assert float(estimate) == 0.5216016
    assert estimate.interval() == pytest.approx(
        0.5216016 + 1.959964 * 0.00051234 * np.array([-1, 1])
    )


def test_results_are_immutable_and_pickle():
    for result in jobs.everything():
        copy = pickle.loads(pickle.dumps(result))
        assert copy == result
        assert repr(copy) == repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            copy.clock = None
        assert isinstance(copy.clock, ww.Skeleton | ww.Grid)
        assert not any(x.flags.writeable for x in vars(copy).values() if isinstance(x, np.ndarray))


def test_descriptions_read_as_they_were_written():
    assert repr(ww.Identity() - 2 * ww.Call(1)) == "Identity() - 2 * Call(strike=1.0)"
    assert repr(ww.Skeleton(1, level=4)) == "Skeleton(1.0, level=4)"
    assert repr(ww.Grid(1, 10)) == "Grid(1.0, 10)"
    assert np.float64(2) * ww.Call(1) == 2 * ww.Call(1) != 2 * ww.Put(1)


def test_only_the_documented_names_are_public():
    public = {name for name in dir(ww) if not name.startswith("_")} - {"plot", "quantlib"}
    assert public == set(ww.__all__)
    stub = Path(ww.__file__).with_suffix(".pyi").read_text()
    assert set(re.findall(r'"(\w+)"', stub)) == public
    assert all(getattr(ww, name).__doc__ for name in public)


@pytest.mark.parametrize("combine", [np.mean, np.median, np.argmax, lambda x: np.dot([1, 2], x)])
def test_numpy_does_not_combine_the_entries_of_an_estimate(combine):
    pair = ww.Estimate(np.array([1.0, 2.0]), np.array([0.1, 0.1]), 100)
    with pytest.raises(TypeError, match=r"Use its \.value"):
        combine(pair)
    assert np.append(pair, pair).shape == (2,)
