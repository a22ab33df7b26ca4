"""Heater pulses that miss their flags are warned of once, and those under the threshold are not."""

import warnings

import numpy as np
import pytest

from chainrun.core import run
from support import records, toy
from support.formats import write_trees

LENGTH = 150_000
RANDOM = np.random.default_rng(4)
FLAGS = np.cumsum(RANDOM.integers(1500, 3500, 36))
PARTICLES = RANDOM.uniform(0, LENGTH, 25)
STEPS = ["DataQuality", "AveragePulser", "NoiseAverager", "MatchedFilter", "OptimumTrigger"]
SOURCE = {"samples": toy.recording(60_000, heights=(12_000,)).samples, "sample_rate": toy.RATE_HZ}


def about_flags(done):
    return [m.text for m in done.channels[0].messages if m.is_warning and "No pulse lies" in m.text]


def delay_in(warning):
    return int(warning.split("about ")[1].split()[0].replace(",", ""))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    inputs = {"data": {"samples": toy.noise(LENGTH), "sample_rate": toy.RATE_HZ}, "calibration": SOURCE}
    output = tmp_path_factory.mktemp("learned") / "out.root"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        done = run(STEPS, inputs, settings={"window": toy.WINDOW}, output=output, report=False)
    assert about_flags(done) == []
    return output


def warned(learned, energies_kev, flags=FLAGS, off=slice(0), **options):
    """The run reuses another, and has a heater pulse at each of `FLAGS`."""
    samples, energies_kev = toy.noise(LENGTH), np.resize(energies_kev, len(FLAGS))
    for time, height in [*zip(FLAGS, 10 * energies_kev, strict=True), *((at, 500) for at in PARTICLES)]:
        toy.add_pulse(samples, time, height)
    samples[off] = np.nan
    heater = {"sample": flags, "energy_kev": energies_kev}
    data = {"samples": samples, "sample_rate": toy.RATE_HZ, "heater": heater, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        done = run(STEPS, {"data": data}, settings={"window": toy.WINDOW}, reuse=learned, output=False)
    return about_flags(done)


@pytest.mark.parametrize("options", [{}, {"adc_per_kev": 10}])
@pytest.mark.parametrize("shift", [-60, 40_000])
def test_shifted_flags_are_warned_of_with_the_shift(learned, shift, options):
    (warning,) = warned(learned, 30, FLAGS + shift, **options)
    assert delay_in(warning) == pytest.approx(-shift, abs=1)


def test_the_flags_of_another_run_are_warned_of(learned):
    (warning,) = warned(learned, 30, 1000 + 4000 * np.arange(len(FLAGS)), adc_per_kev=10)
    assert "well over the threshold" in warning


@pytest.mark.parametrize("options", [{}, {"adc_per_kev": 10}])
@pytest.mark.parametrize("energies_kev", [[0.5], [0.5] * 16 + [3000], [0.3, 0.5, 3000]])
def test_pulses_under_the_threshold_are_not_warned_of(learned, energies_kev, options):
    assert warned(learned, energies_kev, **options) == []


def test_flags_in_a_fault_are_not_warned_of(learned):
    assert warned(learned, 30, off=slice(0, FLAGS[-4] - 700), adc_per_kev=10) == []


@pytest.mark.parametrize(("shift", "count"), [(0, 0), (7000, 1)])
def test_the_flags_of_records_are_checked(tmp_path, shift, count):
    random = np.random.default_rng(1)
    starts = np.cumsum(random.integers(600, 30_000, 60))
    heights = np.where(np.arange(60) % 2, 1500, random.uniform(500, 3000, 60))
    made = records.pulses(heights, 100.0, 512, rise=3, decay=30) + 5 * records.noise(60, 512)
    flags, heater = starts[1:-2:2] - starts[0] + 102 + shift, tmp_path / "flags.csv"
    heater.write_text("sample,energy_kev\n" + "".join(f"{flag},150\n" for flag in flags))
    data = {"path": write_trees(tmp_path / "a.root", wf={"adc": made, "time": starts}), "heater": heater}
    data |= {"sample_rate": 1000, "time_unit": "1 ms", "records": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        said = about_flags(run("chains/records.yaml", {"data": data}, output=False))
    assert list(map(delay_in, said)) == pytest.approx([-shift] * count, abs=1)
