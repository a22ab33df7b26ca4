"""What must not change the events."""

import numpy as np
import pytest

from support import toy
from support.formats import FORMATS


@pytest.fixture(scope="module")
def samples():
    made = toy.recording(150_000, spacing=700, heights=(8000, 40, 12000, 300, 25, 90, 9000))
    made.samples[70_000:70_300] = 0
    made.samples[100_123] += 3000
    return made.samples


@pytest.fixture(scope="module", params=[255, 256])
def reference(request, samples, tmp_path_factory):
    return request.param, toy.run_chain(tmp_path_factory.mktemp("reference"), samples, window=request.param)


@pytest.mark.parametrize("settings", [{"chunk_samples": 3001}, {"chunk_samples": 40_000, "jobs": 2}], ids=str)
def test_chunks_and_jobs_change_nothing(reference, samples, settings, tmp_path):
    window, expected = reference
    assert len(expected.events["sample"]) > 150
    got = toy.run_chain(tmp_path, samples, window=window, **settings)
    for name in ("events", "vetoes", "summary"):
        toy.assert_same(got.trees[name], expected.trees[name])


@pytest.mark.parametrize(("sign", "offset"), [(-1, 0), (1, 2**30), (-1, -(2**30))])
def test_polarity_and_offset_change_only_the_baseline(reference, samples, sign, offset, tmp_path):
    window, expected = reference
    got = toy.run_chain(tmp_path, sign * samples + offset, window=window)
    assert got.summary["polarity"] == sign
    toy.assert_same(got.events, expected.events, but=["baseline"])
    toy.assert_same(got.vetoes, expected.vetoes)
    np.testing.assert_array_equal(got.events["baseline"], sign * expected.events["baseline"] + offset)


@pytest.mark.parametrize("unit", [1e-15, 1e6])
def test_the_unit_changes_only_the_amplitudes(reference, samples, unit, tmp_path):
    window, expected = reference
    got = toy.run_chain(tmp_path, samples * unit, window=window)
    # Rounding decides for a peak that lies halfway between two samples.
    assert np.abs(got.events["sample"] - expected.events["sample"]).sum() <= 1
    np.testing.assert_allclose(got.events["amplitude"] / unit, expected.events["amplitude"], rtol=1e-3)


@pytest.fixture(scope="module")
def in_memory(samples, tmp_path_factory):
    return toy.run_chain(tmp_path_factory.mktemp("memory"), samples[:60_000])


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_events(name, samples, in_memory, tmp_path):
    got = toy.run_chain(tmp_path, FORMATS[name](tmp_path, samples[:60_000], toy.RATE_HZ))
    assert len(got.events["sample"]) > 50
    toy.assert_same(got.events, in_memory.events, but=["time_s"])
    np.testing.assert_allclose(got.events["time_s"], in_memory.events["time_s"], rtol=1e-9)
