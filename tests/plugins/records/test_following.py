"""Records that differ from those that were learned from, in a calibration or in an earlier run."""

import numpy as np
import pytest

from chainrun.core import run
from support import toy
from support.records import fit, noise, pulses

COUNT, LENGTH = 400, 400
HEIGHTS, LATER_HALF = (
    np.linspace(200, 1000, COUNT)[np.arange(COUNT) * 37 % COUNT],
    np.arange(COUNT) >= COUNT // 2,
)


def records(sign=1, onset=150, loudness=1, seed=1, decay=50):
    onsets = onset + np.random.default_rng(seed).random(COUNT)
    clean = pulses(sign * HEIGHTS, onsets, LENGTH, rise=4, decay=decay)
    return 3000 + clean + np.reshape(loudness, (-1, 1)) * noise(COUNT, LENGTH, seed)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("learned"), records(seed=0), noise=noise(COUNT, LENGTH, 5)).run.output


@pytest.fixture(params=["calibration", "reuse"])
def fitted(request, learned, tmp_path):
    def after_learning(data):
        if request.param == "calibration":
            return fit(tmp_path, data, calibration=records(seed=0), noise=noise(COUNT, LENGTH, 5))
        given = {"data": {"samples": data, "sample_rate": toy.RATE_HZ, "records": True}}
        return toy.Result(
            run("chains/records.yaml", given, output=tmp_path / "a.root", reuse=learned, report=False)
        )

    return after_learning


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({}, ""),
        ({"sign": -1}, "opposite sign. The fit follows"),
        ({"onset": 60}, ""),
        ({"onset": 150 + 70 * LATER_HALF}, ""),
    ],
    ids=["nothing", "sign", "place", "place along the run"],
)
def test_what_can_be_followed(fitted, change, warning):
    result = fitted(records(**change))
    assert (
        np.sqrt(np.mean((result.events["amplitude"] - HEIGHTS) ** 2)) < 1.6 * result.summary["sigma_filtered"]
    )
    assert result.events["baseline"].mean() == pytest.approx(3000, abs=0.1)
    assert not (result.events["pile_up"] | result.events["empty"]).any()
    assert warning in result.warned if warning else result.warned == ""


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"decay": 65}, "large pulses of the records differ from it by"),
        ({"loudness": 1.5}, "times as high. So"),
        ({"loudness": 1 + 2 * LATER_HALF}, "times as high in part of the run"),
        ({"sign": 1 - 2 * LATER_HALF}, "opposite sign in part of the run"),
    ],
    ids=["shape", "noise", "noise along the run", "sign along the run"],
)
def test_what_cannot_be_followed_is_named(fitted, change, warning):
    assert warning in fitted(records(**change)).warned


def test_noise_from_the_data_is_kept_clear_of_its_own_pulses(tmp_path):
    result = fit(tmp_path, records(sign=-1, onset=100), calibration=records(seed=0))
    assert result.summary["sigma_raw"] == pytest.approx(1, rel=0.03)
    assert np.mean(result.events["amplitude"] / HEIGHTS) == pytest.approx(1, abs=0.003)
