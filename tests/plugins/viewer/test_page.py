"""What the page holds for each kind of output, with no browser."""

import shutil
from unittest.mock import Mock

import numpy as np
import pytest
from bokeh.document import Document
from bokeh.events import ButtonClick, DocumentReady

from chainrun.core import ChainrunError, InputError, run
from chainrun.io import open_output
from chainrun.io.runs.joined import JoinedSource
from chainrun.plugins.viewer import server
from chainrun.plugins.viewer.channel import channels_of
from chainrun.plugins.viewer.page import Page
from support import modules, records, toy


class Shown:
    def __init__(self, viewed):
        self.document = Document()
        Page(viewed, channels_of(viewed), self.document)
        self.settle()
        self.document.callbacks.trigger_event(DocumentReady())
        self.settle()

    def __getitem__(self, name):
        return self.document.get_model_by_name(name)

    def settle(self):
        while self.document.session_callbacks:
            self.document.session_callbacks[0].callback()

    def press(self, label):
        self[label]._trigger_event(ButtonClick(self[label]))
        self.settle()

    def misfit(self, name):
        """The RMS of the samples less the fit, and the fit's range."""
        samples, fit = self[name].data, self[f"{name} fit"].data
        return np.sqrt(np.mean((np.interp(fit["x"], samples["x"], samples["y"]) - fit["y"]) ** 2)), np.ptp(
            fit["y"]
        )


@pytest.fixture(autouse=True)
def _no_server(monkeypatch):
    monkeypatch.setattr(server, "PageServer", Shown)


def test_the_fitted_pulse_lies_on_the_samples_of_every_event(viewed_run):
    page = viewed_run.view()
    for event in viewed_run.events[:12]:
        (raw_misfit, height), (filtered_misfit, _) = page.misfit("raw"), page.misfit("filtered")
        assert height == pytest.approx(event.amplitude, rel=0.02)
        # Half a sample's error in time would leave 1.5% of the height.
        assert raw_misfit < 25 + 0.006 * height
        assert filtered_misfit < 15 + 0.006 * height
        page.press("→")


def test_a_failed_channel_says_why_and_shows_its_raw_stream(viewed_run):
    page = viewed_run.view()
    page["channel"].value = "2"
    page.settle()
    assert "Channel 2 failed" in page["notices"].text
    assert (page["scatter"], page["filtered stream"], np.nanmax(page["raw stream"].data["y"])) == (
        None,
        None,
        0,
    )
    page["channel"].value = "1"
    assert len(page["selected"].data["x"]) == len(viewed_run.events)


def test_any_column_goes_on_either_scale(viewed_run):
    page = viewed_run.view()
    for column, is_log in (("energy_kev", True), ("heater", False), ("baseline", True), ("sample", False)):
        page["y"].value, page["y log"].active = column, [0] * is_log
        values = viewed_run.events[column].to_numpy()
        np.testing.assert_array_equal(page["selected"].data["y"], values[values > 0] if is_log else values)


def test_a_moved_input_leaves_the_tables_and_can_be_pointed_to(viewed_run, tmp_path, monkeypatch):
    raw, expected = viewed_run.path.with_name("raw.root"), viewed_run.view()["raw"].data["y"]
    moved = shutil.move(raw, tmp_path / "moved.root")
    try:
        page, pointed = viewed_run.view(), viewed_run.view(inputs={"data": moved})
    finally:
        shutil.move(moved, raw)
    assert "raw.root is no longer there" in page["notices"].text
    assert "--input data=PATH" in page["notices"].text
    assert (len(page["selected"].data["x"]), page["raw"]) == (len(viewed_run.events), None)
    np.testing.assert_array_equal(pointed["raw"].data["y"], expected)
    monkeypatch.setattr(JoinedSource, "read", Mock(side_effect=InputError("it is gone")))
    pointed.press("→")
    assert len(pointed["raw"].data["y"]) == 0
    assert "cannot be read: it is gone" in pointed["event note"].text
    with pytest.raises(ChainrunError, match=r"moved\.root"):
        viewed_run.view(inputs={"data": moved})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("least", [5000, 10**9])
def test_an_output_of_an_output_shows_the_pulses_of_the_first_run(viewed_run, recorded, tmp_path, least):
    steps = [{"Select": {"cuts": {"amplitude": {"min": least}}}}]
    done = run(steps, {"data": viewed_run.path}, output=tmp_path / "cut.root", report=False)
    page = open_output(done.output).view()
    assert np.nanmin(page["raw stream"].data["y"]) == np.nanmin(recorded)
    assert len(page["triggers"].data["x"]) == len(done.events)
    if least == 5000:
        np.testing.assert_array_equal(page["raw"].data["y"], recorded[done.events.sample[0] - 64 :][:192])


def test_a_record_is_shown_whole_with_its_fit(tmp_path):
    rows = records.pulses(np.linspace(300, 900, 60), np.linspace(99, 101, 60), 300) + records.noise(60, 300)
    page = records.fit(tmp_path, rows).output.view(inputs={"data": {"samples": rows}})
    page.press("←")
    np.testing.assert_array_equal(page["raw"].data["y"], rows[-1])
    assert page.misfit("raw")[0] < 6
    assert "no filtered stream" in page["event note"].text


@pytest.mark.parametrize(
    ("chain", "roles"), [("heat_light", ["heat", "light"]), ("two_sensors", ["first", "second"])]
)
def test_a_partner_is_shown_in_its_own_units_with_its_sign_and_delay(chain, roles, tmp_path):
    sensors = [modules.Sensor(), modules.Sensor(gain=-3, rise=2, delay=7.5)]
    rows, role = modules.one_absorber(sensors, count=30)[0], roles[1]
    data = {"samples": dict(enumerate(rows, 1)), "sample_rate": modules.RATE_HZ}
    settings = {"modules": [dict(zip(roles, (1, 2), strict=True))], "window": 512}
    done = toy.run_chain(tmp_path, data, chain=chain, **settings)
    page = done.output.view(inputs={"data": data})
    page.press("←")
    np.testing.assert_array_equal(
        page[f"{role} raw"].data["y"], rows[1, done.events["sample"][-1] - 128 :][:384]
    )
    misfit, height = page.misfit(f"{role} raw")
    assert height == pytest.approx(3 * done.events["amplitude"][-1], rel=0.02)
    assert misfit < 0.015 * height
    filtered, bar = page[f"{role} filtered"].data, page[f"{role} filtered fit"].data
    assert np.interp(bar["x"][1], filtered["x"], filtered["y"]) == pytest.approx(bar["y"][1], rel=0.05)


@pytest.mark.parametrize(("written", "tolerance"), [("standard_events", 0.25), ("loud_noise", 1e-9)])
def test_the_threshold_follows_the_noise(written, tolerance, tmp_path):
    is_loud = abs(np.arange(200_000) - 90_000) < 15_000
    samples = toy.recording(200_000).samples + 3 * toy.noise(200_000, 1) * is_loud
    done = toy.run_chain(tmp_path, samples, write=["events", "vetoes", written])
    line = done.output.view(inputs={"data": samples})["threshold"].data
    ratios = done.events["sigma_local"] / done.summary["sigma_filtered"]
    assert ratios.max() > 2.5
    drawn = np.interp(done.events["time_s"], line["x"], line["y"])
    np.testing.assert_allclose(drawn, ratios * done.summary["threshold"], rtol=tolerance)


def test_an_output_of_the_first_release(project):
    output = open_output(project / "tests/formats/output_1.root")
    page = output.view()
    assert page["filtered fit"].data["y"].max() == pytest.approx(output.events.amplitude[0], rel=0.01)
    assert np.nanmax(page["filtered stream"].data["y"]) > 0.98 * page["triggers"].data["y"].max()
