"""An array's spectrum of single hits, on a detector that shares no code with the simulator."""

import re

import numpy as np
import pytest
from ruamel.yaml import YAML

from chainrun.core import InputError, run
from support import toy
from support.event_lists import warnings_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LENGTH, ADC_PER_KEV, LOW_KEV, HIGH_KEV, DELAY = 1_000_000, 8, 20, 100, 10


def switched_on(project):
    """Return the shipped chain with the two lines that its comment names."""
    text = (project / "chains/cuore_spectrum.yaml").read_text("utf-8")
    return YAML(typ="safe").load(re.sub(r"# (- Coincidence:|multiplicity:)", r"\1", text))


def array(seed, count, length=LENGTH):
    """Two crystals with `count` single hits each, and as many shared. The second is late and drops out."""
    random, samples = np.random.default_rng(seed), {}
    shared = random.uniform(0, length, count)
    for channel, delay in ((1, 0), (2, DELAY)):
        samples[channel] = toy.noise(length, 10 * seed + channel)
        for time in (*shared, *random.uniform(0, length, count)):
            toy.add_pulse(samples[channel], time + delay, ADC_PER_KEV * random.uniform(LOW_KEV, HIGH_KEV))
    samples[2][length // 2 : 7 * length // 10] = np.nan
    return samples


def spectrum_of(chain, samples, output=False, jobs=1, **settings):
    source = toy.recording(heights=(12_000,), length=150_000).samples
    shared = {"sample_rate": toy.RATE_HZ, "adc_per_kev": ADC_PER_KEV}
    inputs = {
        "data": {"samples": samples, "mass_kg": 1, **shared},
        "calibration": {"samples": dict.fromkeys(samples, source), **shared},
    }
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    settings = {"window": toy.WINDOW, "RateSpectrum.pulses": 200, "RateSpectrum.bins": 10} | settings
    return run(chain, inputs, settings=settings, output=output, report=False, jobs=jobs)


def hits_of(done, channel):
    """Return the number of hits that the spectrum stands for."""
    rows = done["rate_spectrum"]
    rows = rows[(rows.channel == channel) & (rows.low_kev >= 10)]
    return np.sum(rows.counts / rows.efficiency)


def test_single_hits_come_back_through_accidentals_a_delay_and_a_dead_neighbour(project):
    samples, options = array(1, 700), {"Coincidence__window": 80, "RateSpectrum__pulses": 3000}
    done = spectrum_of(switched_on(project), samples, **options)
    assert np.all((done.summary.accidental_fraction > 0.15) & (done.summary.accidental_fraction < 0.25))
    assert np.diff(done.summary.delay_s.to_numpy()) == pytest.approx(DELAY / toy.RATE_HZ, abs=5e-4)
    # The counts leave an error of 4% in each channel.
    assert hits_of(done, 1) == pytest.approx(700, rel=0.09)
    assert hits_of(done, -1) == pytest.approx(1400, rel=0.07)
    assert not [text for text in warnings_of(done) if "Faults in the data" not in text]


def test_without_live_neighbours_shared_hits_pass_while_the_neighbour_is_dead(project):
    samples = array(2, 150, 300_000)
    strict, loose = (
        spectrum_of(switched_on(project), samples, RateSpectrum__live_neighbours=each)
        for each in (True, False)
    )
    events = strict["events"]
    events = events[(events.channel == 1) & (events["sample"] > 150_000) & (events["sample"] < 209_000)]
    assert len(events) > 40
    assert all(events.neighbour_dead)
    counts = [np.sum(each["rate_spectrum"].counts[:10]) for each in (strict, loose)]
    assert counts[1] - counts[0] >= len(events) - 3


def test_the_spectrum_does_not_depend_on_chunks_or_workers(project):
    samples = array(3, 60, 150_000)
    whole = spectrum_of(switched_on(project), samples)
    cut = spectrum_of(switched_on(project), samples, jobs=2, chunk_samples=40_009)
    for tree in ("events", "rate_spectrum"):
        for name in whole[tree].fields:
            np.testing.assert_array_equal(cut[tree][name].to_numpy(), whole[tree][name].to_numpy(), name)


def test_runs_are_added_only_if_their_cuts_are_alike(project, tmp_path):
    late = YAML(typ="safe").load(project / "chains/cuore_spectrum.yaml")
    late["processors"] += ["Coincidence", {"Select": {"name": "late", "cuts": {"multiplicity": 1}}}]
    first, second, uncut = (
        spectrum_of(chain, array(seed, 40, 100_000), tmp_path / f"{seed}.root").output
        for seed, chain in enumerate([switched_on(project), switched_on(project), late])
    )

    def combine(*paths):
        return run("chains/combine.yaml", {"data": list(paths)}, output=False)

    both = combine(first, second)
    assert both.warnings == []
    assert "multiplicity = 1" in both.result(1, "campaign").spectrum.cuts
    assert both.headline["exposure"] == f"{4 * 100 / 86_400:.4g} kg day"
    with pytest.raises(InputError, match=r"2\.root: the spectrum of channel 1 has the cuts .*0\.root"):
        combine(first, uncut)
    assert "cuts after RateSpectrum" in combine(uncut).warnings[0]


def test_a_spectrum_of_multiple_hits_is_refused_and_a_lost_neighbour_is_warned_of(project):
    samples = array(4, 40, 100_000)
    done = spectrum_of(
        switched_on(project), samples | {3: toy.noise(100_000)}, Select__cuts={"multiplicity": 2}
    )
    assert "injected pulses are single hits" in done.channels[0].reason
    done = spectrum_of(switched_on(project), samples | {3: np.zeros(100_000)})
    assert "1 of its neighbours failed" in " ".join(warnings_of(done))
