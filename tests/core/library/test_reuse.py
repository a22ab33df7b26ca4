"""A run that takes what an earlier output learned."""

import shutil

import numpy as np
import pytest

from chainrun.core import InputError, Processor, Status, makes_result, run
from chainrun.core.cli import main
from chainrun.core.model.errors import OutputError
from chainrun.io import open_output
from chainrun.plugins import Simulator
from support import toy

PAPER = "chains/cuore_lowthr.yaml"
LEARNED = ["normal", "pulse", "noise", "filter", "trigger", "lobes", "usual_noise", "shape_model"]
LEARNED += ["stream_fit", "slope"]


def said(done, channel=0):
    return [each.text for each in done.channels[channel].messages if each.is_warning]


def assert_same_rows(one, other):
    assert one.trees == other.trees
    for tree in one.trees:
        toy.assert_same(
            *({name: each[tree][name].to_numpy() for name in each[tree].fields} for each in (one, other))
        )


def simulated(**options):
    return {"data": {"reader": "simulator", "duration": "1 h", "channels": 1, **options}}


def samples_of(seed=1, run="calibration", **options):
    return Simulator(run=run, seed=seed, **options).open([]).read(1, 0, 450_000)


@pytest.mark.parametrize(
    ("chain", "options", "settings"),
    [
        ("cuore_subtract", {"channels": 1}, {"InjectionEfficiency.pulses": 10, "ShapeCut.pulses": 100}),
        ("cuore_array", {"channels": 1, "duration": "3 h"}, {"inputs.calibration.source_rate": "0.1 Hz"}),
        ("heat_light", {"light_yield": 30}, {}),
        ("two_sensors", {}, {}),
    ],
)
@pytest.mark.slow
def test_the_same_data_give_the_same_rows_with_no_calibration(chain, options, settings, tmp_path):
    options = {"duration": "1 h"} | options
    settings |= {
        f"inputs.{name}.{key}": value for name in ("data", "calibration") for key, value in options.items()
    }
    first = run(f"chains/{chain}.yaml", settings=settings, output=tmp_path / "first.root", report=False)
    settings = {key: value for key, value in settings.items() if not key.startswith("inputs.calibration")}
    again = run(f"chains/{chain}.yaml", settings=settings, output=False, reuse=first.output)
    assert_same_rows(again, first)
    assert not any("Learned anew" in note for note in again.provenance["notes"])
    assert not any("no longer fit" in text for text in said(again))
    assert "normal@calibration" not in again.results(1)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """A folder with two files, and the output `first.root` of a run on them."""
    folder = tmp_path_factory.mktemp("campaign")
    np.save(folder / "source.npy", samples_of())
    np.save(folder / "run.npy", samples_of(run="background"))
    assert (
        main(
            command(
                folder,
                "-o",
                f"{folder}/first.root",
                f"--input=calibration={folder}/source.npy",
                "--set=inputs.calibration.sample_rate=125",
            )
        )
        == 0
    )
    return folder


def command(folder, *more):
    return [
        PAPER,
        f"--input=data={folder}/run.npy",
        "--set=inputs.data.sample_rate=125",
        "--no-report",
        *more,
    ]


def test_the_command_says_what_it_reused_and_never_opens_the_calibration(campaign, tmp_path, capsys):
    shutil.copy(campaign / "first.root", tmp_path)
    (campaign / "source.npy").rename(campaign / "away.npy")
    try:
        reusing = command(campaign, f"--reuse={tmp_path}/first.root", "-o", f"{tmp_path}/again.root")
        assert main(reusing) == 0
        assert f"Reused from first.root: {', '.join(LEARNED)}." in capsys.readouterr().out
        assert_same_rows(open_output(tmp_path / "again.root"), open_output(campaign / "first.root"))

        assert main([*reusing, "--force", "--set=AveragePulser.pulses=20"]) == 2
        error = capsys.readouterr().err
        assert "AveragePulser.pulses was 200 and is now 20" in error
        assert "source.npy is no longer there. Give it with --input calibration=PATH." in error
    finally:
        (campaign / "away.npy").rename(campaign / "source.npy")


@pytest.mark.parametrize(
    ("setting", "kept"),
    [
        ("OptimumTrigger.threshold=6", ["normal", "pulse", "noise", "filter", "shape_model"]),
        ("MatchedFilter.precision=double", LEARNED[:3]),
        ("AveragePulser.pulses=20", LEARNED[:1]),
    ],
)
def test_a_changed_option_relearns_what_rests_on_it_as_a_fresh_run_would(campaign, tmp_path, setting, kept):
    given = f"--input=calibration={campaign}/source.npy", "--set=inputs.calibration.sample_rate=125"
    assert main(command(campaign, f"--set={setting}", "-o", f"{tmp_path}/fresh.root", *given)) == 0
    assert (
        main(
            command(
                campaign, f"--set={setting}", "-o", f"{tmp_path}/again.root", f"--reuse={campaign}/first.root"
            )
        )
        == 0
    )
    again = open_output(tmp_path / "again.root")
    assert again.provenance["reused"]["results"] == kept
    assert_same_rows(again, open_output(tmp_path / "fresh.root"))


def reusing(campaign, samples, **more):
    return run(
        PAPER,
        {"data": {"samples": samples, "sample_rate": 125}},
        reuse=campaign / "first.root",
        **{"output": False} | more,
    )


@pytest.mark.slow
def test_new_data_keep_the_filter_and_get_their_own_live_time_and_can_be_reused_in_turn(campaign, tmp_path):
    first, samples = open_output(campaign / "first.root"), samples_of(2, "background")[:300_000]
    new = reusing(campaign, samples, output=tmp_path / "new.root", report=True)
    assert not any("no longer fit" in text for text in said(new))
    for column in ("sigma_filtered", "threshold"):
        assert new.summary[column][0] == first.summary[column][0]
    for column in ("live_time_s", "sigma_measured"):
        assert new.summary[column][0] != first.summary[column][0]
    assert new.summary.recorded_time_s[0] == 2400
    assert np.nanmax(new.waveforms(new.events[0], 20, 20, filtered=True)) == pytest.approx(
        new.events.amplitude[0], rel=0.02
    )
    assert "Raw and filtered traces" in new.figures(0)
    third = run(PAPER, {"data": {"samples": samples, "sample_rate": 125}}, reuse=new.output, output=False)
    assert_same_rows(third, new)
    with pytest.raises(OutputError, match="is read by this run"):
        run(
            PAPER,
            {"data": {"samples": samples, "sample_rate": 125}},
            reuse=new.output,
            output=new.output,
            force=True,
        )


def slower(samples):
    """Pulses that are 15% longer."""
    return np.interp(np.arange(len(samples)) / 1.15, np.arange(len(samples)), samples)


@pytest.mark.parametrize(
    ("change", "warning"),
    [(lambda x: 1.3 * x, "reused noise"), (np.negative, "opposite sign"), (slower, "reused average pulse")],
)
def test_data_that_no_longer_fit_are_warned_of(campaign, change, warning):
    assert any(warning in text for text in said(reusing(campaign, change(samples_of(2, "background")))))


def test_another_rate_a_missing_channel_and_an_old_output_are_named(paper_run, project):
    with pytest.raises(InputError, match="learned at 125 Hz, but 'data' has 250 Hz"):
        run(PAPER, simulated(sample_rate=250), reuse=paper_run.output, output=False)
    with pytest.warns(UserWarning, match="paper.root has no channel 2 to reuse. It has: 1"):
        done = run(PAPER, simulated(channels=2), reuse=paper_run.output, output=False)
    assert done.summary.status.tolist() == [0, Status.NO_CALIBRATION]
    old = project / "tests/formats/output_1.root"
    with pytest.raises(InputError, match="before outputs kept what they learned"):
        run(PAPER, simulated(), reuse=old, output=False)


def test_a_run_with_no_heater_leaves_the_standard_trigger_to_one_that_has(campaign):
    assert np.isnan(open_output(campaign / "first.root").summary.standard_threshold[0])
    done = run(PAPER, simulated(), reuse=campaign / "first.root", output=False)
    assert np.isfinite(done.summary.standard_threshold[0])


def test_the_energy_scale_follows_a_gain_that_has_moved(tmp_path):
    common = {"reader": "simulator", "detector": "tower", "channels": 1, "duration": "3 h", "shared_noise": 0}
    inputs = {
        "data": common | {"run": "background"},
        "calibration": common | {"run": "calibration", "source_rate": "0.1 Hz"},
    }
    first = run("chains/cuore_array.yaml", inputs, output=tmp_path / "first.root", report=False)
    later = {"data": common | {"run": "heater_scan", "gain_steps": [[0, 1.03]]}}
    done = run("chains/cuore_array.yaml", later, reuse=first.output, output=False)
    assert "scale" in done.provenance["reused"]["results"]
    reference = done.events[done.events.heater_kev == 3000]
    assert np.median(reference.energy_kev) == pytest.approx(3000, rel=0.002)


CALLS = []


class Plugin(Processor):
    factor: float = 1

    @makes_result("level")
    def learn(self, channel, stream):
        CALLS.append(("level", channel.number))
        channel.warn("It is only a guess.")
        return self.factor * float(stream.around(0, 0, 9).samples.mean())

    @makes_result("now", reuse=False)
    def measure(self, stream):
        return float(stream.around(0, 0, 9).samples.mean())

    @makes_result("length")
    def count(self, channel, level):
        return channel.recorded_samples


def test_a_plugins_results_are_kept_and_an_override_relearns_one_channel(tmp_path):
    def data(level, length):
        return {"data": {"samples": {n: np.full(length, level) for n in (1, 2)}, "sample_rate": 1}}

    first = run([Plugin()], data(5, 100), output=tmp_path / "first.root", report=False)
    CALLS.clear()
    done = run(
        [Plugin()], data(7, 200), settings={"channels.2.Plugin.factor": 10}, reuse=first.output, output=False
    )
    assert CALLS == [("level", 2)]
    assert done.results(1) == {"level": 5, "now": 7, "length": 200}
    assert done.results(2) == {"level": 70, "now": 7, "length": 200}
    assert said(done) == ["When it was learned: It is only a guess."]


def test_an_edited_plugin_file_learns_again(tmp_path):
    text = "from chainrun.core import *\nclass Mine(Processor):\n"
    text += " @makes_result('mine')\n def learn(self, stream): return "
    chain = {"plugins": [tmp_path / "mine.py"], "processors": ["Mine"]}
    data = {"data": {"samples": np.zeros(100), "sample_rate": 1}}
    (tmp_path / "mine.py").write_text(text + "1")
    first = run(chain, data, output=tmp_path / "first.root", report=False)
    assert run(chain, data, reuse=first.output, output=False).provenance["reused"]["results"] == ["mine"]
    (tmp_path / "mine.py").write_text(text + "2")
    with pytest.warns(UserWarning, match="Nothing of first.root is reused"):
        assert run(chain, data, reuse=first.output, output=False).result(0, "mine") == 2


def test_pulse_and_noise_from_files_keep_the_choice_of_smoothing(tmp_path):
    samples = samples_of() + 3000 * np.sin(0.2345 * np.arange(450_000))
    data = {"data": {"samples": samples, "sample_rate": 125}}
    first = run(PAPER, data, output=tmp_path / "first.root", report=False)
    assert any("lowers the noise" in each.text for each in first.channels[0].messages)
    files = dict.fromkeys(("AveragePulser.file", "NoiseAverager.file"), first.output)
    again = run(PAPER, data, settings=files, output=False)
    assert again.summary.sigma_filtered[0] == pytest.approx(first.summary.sigma_filtered[0], rel=0.01)


def test_filtered_waveforms_come_from_what_was_reused_and_need_no_calibration(tmp_path):
    shaken = {"reader": "simulator", "duration": "1 h", "channels": 1, "auxiliary": 2, "shared_noise": 1}
    steps = ["DataQuality", "AveragePulser", "NoiseDecorrelator", "NoiseAverager", "MatchedFilter"]
    steps, options = [*steps, "OptimumTrigger"], {"settings": {"window": 626}, "report": False}
    inputs = {"data": shaken, "calibration": shaken | {"run": "calibration"}}
    first = run(steps, inputs, output=tmp_path / "first.root", **options)
    # With no shaking, a coupling that was learned anew would take nothing out.
    calm = {"data": shaken | {"shared_noise": 0}}
    later = run(steps, calm, output=tmp_path / "later.root", reuse=first.output, **options)
    seen, stored = (
        each.waveforms(later.events[5:9], 50, 50, filtered=True)
        for each in (later, open_output(later.output))
    )
    np.testing.assert_allclose(stored, seen, atol=0.05 * later.summary.sigma_filtered[0], rtol=1e-4)
