import os
import shutil

import numpy as np
import pytest

from chainrun.core import ChainrunError, run
from chainrun.io import open_output
from chainrun.plugins import FilteredWaveforms, Waveforms
from support import toy
from support.formats import write_trees

SAMPLES = toy.recording(150_000).samples
# A pulse lies just before the edge of two files, and the gap starts just after another.
FILE_EDGE, GAP = 30_050, slice(60_400, 60_450)
EXPECTED = np.pad(SAMPLES.astype(float), 1000, constant_values=np.nan)
EXPECTED[1000:][GAP] = np.nan
STEPS = ["DataQuality", {"AveragePulser": {"by_energy": False}}, "NoiseAverager", "MatchedFilter"]
STEPS += ["OptimumTrigger", "LobeVeto"]
HALVE = """
from chainrun.core import Processor, Stream, makes_stream

class Halve(Processor):
    @makes_stream("stream")
    def halve(self, stream):
        return Stream(stream.start, stream.samples / 2)
"""


def analysed(folder, steps=STEPS, **keys):
    starts = np.arange(0, len(SAMPLES), 50)
    for name, own in (("a", starts < FILE_EDGE), ("b", (starts >= FILE_EDGE) & (starts != GAP.start))):
        write_trees(
            folder / f"{name}.root",
            500,
            wf={"adc": SAMPLES.reshape(-1, 50)[own], "first_sample": starts[own]},
        )
    chain = {"window": toy.WINDOW, "chunk_samples": 9020, "processors": steps, **keys}
    data = {"path": folder / "[ab].root", "sample_rate": toy.RATE_HZ}
    return run(chain, {"data": data}, output=folder / "out.root", report=False)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    written = [Waveforms(before=600, after="0.5 s"), FilteredWaveforms(before=600, after=500)]
    return analysed(tmp_path_factory.mktemp("waveforms"), [*STEPS, *written])


def test_raw_waveforms_are_the_inputs_samples_across_chunks_files_and_gaps(done):
    events, output = done.events, open_output(done.output)
    expected = np.array([EXPECTED[sample + 400 : sample + 1500] for sample in events.sample])
    assert np.isnan(expected).sum() == 50
    for found in (done.waveforms(events, 600, 500), output.waveforms(events, "0.6 s", 500), events.waveform):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(done.waveforms(events[[7, 2, 7]], 600, 500), expected[[7, 2, 7]])
    np.testing.assert_array_equal(output.waveforms(events[3], 600, 500), expected[3])
    np.testing.assert_array_equal(done.waveforms({"sample": [0]}, 2, 2), [EXPECTED[998:1002]])
    assert done.waveforms(events[:0], 600, 500).shape == (0, 1100)


def test_filtered_waveforms_are_what_the_trigger_saw(done):
    events, filter = done.events, done.result(0, "filter")
    ours, written = done.waveforms(events, 600, 500, filtered=True), events.filtered_waveform.to_numpy()
    stored = open_output(done.output).waveforms(events, 600, 500, filtered=True)
    np.testing.assert_allclose(stored, ours, atol=0.01 * filter.sigma)
    np.testing.assert_array_equal(written, np.where(np.cumsum(np.isnan(ours), axis=1), np.nan, ours))
    np.testing.assert_allclose(ours[:, 600 + filter.shift], events.amplitude, rtol=0.05)
    sample = events.sample[2]
    literal = np.convolve(SAMPLES[sample - 1000 : sample + 1000], filter.kernel)[400 + toy.WINDOW // 2 :]
    np.testing.assert_allclose(ours[2], literal[:1100], atol=0.01 * filter.sigma)


def test_a_step_that_changes_the_stream_is_run_again_only_if_the_user_names_its_file(tmp_path):
    (tmp_path / "halve.py").write_text(HALVE)
    done = analysed(tmp_path, [STEPS[0], "Halve", *STEPS[1:]], plugins=[tmp_path / "halve.py"])
    output, events = open_output(done.output), done.events[:4]
    assert output.waveforms(events, 0, 1)[:, 0].tolist() == SAMPLES[events.sample].tolist()
    with pytest.raises(ChainrunError, match=r"halve\.py:Halve.*`plugins`"):
        output.waveforms(events, 0, 20, filtered=True)
    found = output.waveforms(events, 0, 20, filtered=True, plugins=[tmp_path / "halve.py"])
    np.testing.assert_allclose(found.max(axis=1), events.amplitude, rtol=0.05)


def test_a_moved_or_changed_input_is_named_and_can_be_pointed_to(tmp_path):
    (first := tmp_path / "first").mkdir()
    done = analysed(first)
    events = done.events
    expected = open_output(done.output).waveforms(events, 5, 5)
    second = shutil.move(first, tmp_path / "second")
    np.testing.assert_array_equal(open_output(second / "out.root").waveforms(events, 5, 5), expected)

    output = open_output(shutil.move(second / "out.root", tmp_path / "out.root"))
    for each in (output, done):
        with pytest.raises(ChainrunError, match=r"first/a\.root is no longer there.*inputs="):
            each.waveforms(events, 5, 5)
        found = each.waveforms(events, 5, 5, inputs={"data": second / "[ab].root"})
        np.testing.assert_array_equal(found, expected)
    with pytest.warns(UserWarning, match="not what the run read"):
        output.waveforms(events, 5, 5, inputs={"data": second / "a.root"})

    os.utime(shutil.move(second, first) / "b.root")
    with pytest.raises(ChainrunError, match=r"b\.root has changed"):
        output.waveforms(events, 5, 5)


def test_an_array_must_be_given_again(tmp_path):
    output = open_output(toy.run_chain(tmp_path, SAMPLES).run.output)
    with pytest.raises(ChainrunError, match="was an array"):
        output.waveforms(output.events, 0, 1)
    found = output.waveforms(output.events, 0, 1, inputs={"data": SAMPLES})
    assert found[:, 0].tolist() == SAMPLES[output.events.sample].tolist()


def test_an_output_of_the_first_release(project):
    output = open_output(project / "tests/formats/output_1.root")
    events = output.events[output.events.snr > 100][:3]
    found = output.waveforms(events, 0, 30, filtered=True)
    np.testing.assert_allclose(found.max(axis=1), events.amplitude, rtol=0.02)
