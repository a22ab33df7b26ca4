"""The public test helper passes what keeps the contract, and says what is wrong with what does not."""

import itertools
import re

import numpy as np
import pytest
from pydantic import PrivateAttr

from chainrun.core import (
    ChainError,
    InputError,
    Processor,
    Stream,
    Table,
    draws,
    makes_result,
    makes_stream,
    makes_table,
)
from chainrun.core.config.registry import installed
from chainrun.core.testing import check_chain, check_processor
from chainrun.io.runs.arrays import ArrayReader
from chainrun.plugins import (
    AveragePulser,
    BandPassFilter,
    NoiseAverager,
    Select,
    Simulator,
    TrapezoidalFilter,
)

NOISE = np.random.default_rng(0).normal(size=(2, 20_000))
INPUTS = {"data": {"samples": NOISE, "sample_rate": 100}}

TOWER = {
    "inputs.data.duration": "40 min",
    "inputs.calibration.duration": "3 h",
    "inputs.data.channels": 2,
    "inputs.calibration.channels": 2,
    "Coincidence.window": "3 s",
}
ARRAY_STEPS = ["NoiseDecorrelator", "GainStabilizer", "EnergyCalibrator", "Coincidence"]
FILTERS = {"TrapezoidalFilter": TrapezoidalFilter(), "BandPassFilter": BandPassFilter()}
CHAIN = """\
window: auto
inputs: {data: {}, calibration: {}}
processors:
  - DataQuality
  - AveragePulser
  - NoiseAverager
  - MatchedFilter
  - OptimumTrigger
  - LobeVeto
  - NoiseMonitor
  - ShapeIndicator
  - PulseParameters
  - Summary
  - RunHistory
  - PulseFitter
  - DerivativeTrigger
  - HeaterEfficiency
  - InjectionEfficiency: {pulses: 10}
  - ShapeCut: {pulses: 200}
  - FixedShapeCut
  - Select: {cuts: {shape_ok: true}}
  - RateSpectrum: {pulses: 200}
  - Histogram: {column: energy_kev, range: [0, 100], bins: 20}
  - LineFitter: {lines: [30 keV]}
  - Waveforms
  - FilteredWaveforms
"""


def test_every_built_in_processor_is_covered():
    covered = {"AutoWindow", "PulseSubtractor", *FILTERS, *ARRAY_STEPS, *re.findall(r"- (\w+)", CHAIN)}
    covered |= {"RecordFitter", "RecordSummary"}  # in tests/chains/test_records.py
    covered |= {"LightAmplitude", "JointFilter", "SensorAmplitudes"}  # in tests/plugins/modules
    covered |= {"CombineSpectra"}  # in tests/chains/test_rate_spectrum.py
    assert covered == {offer.name for offer in installed().processors if offer.package == "chainrun"}


@pytest.mark.slow
def test_the_single_channel_steps_pass_on_a_run_with_faults(tmp_path):
    source = Simulator(run="heater_scan", source_rate="20 mHz").open([])
    samples = source.read(1, 0, 300_000).astype(float)
    samples[100_000:100_010], samples[150_000:150_400] = np.nan, 0
    heater = dict(source.read_table("heater", 1, 0, len(samples)).columns)
    data = {"samples": samples, "sample_rate": 125, "adc_per_kev": 15, "heater": heater}
    (tmp_path / "all.yaml").write_text(CHAIN)
    assert check_chain(tmp_path / "all.yaml", {"data": data}) == [
        "AutoWindow",
        *re.findall(r"- (\w+)", CHAIN),
    ]


@pytest.mark.parametrize("name", FILTERS)
def test_the_other_filters_pass(name):
    check_processor(FILTERS[name], [AveragePulser(), NoiseAverager()])


@pytest.mark.slow
def test_the_subtractor_passes(short_runs):
    assert check_chain("chains/cuore_subtract.yaml", settings=short_runs, steps=["PulseSubtractor"])


@pytest.mark.filterwarnings("ignore:NoiseDecorrelator.inspect makes no rows")
@pytest.mark.slow
def test_the_array_steps_pass():
    assert check_chain("chains/cuore_array.yaml", settings=TOWER, steps=ARRAY_STEPS) == ARRAY_STEPS


class Peaks(Processor):
    level: float = 2.5

    @makes_table("events", reach=1)
    def find(self, stream):
        samples, heights = stream.peaks(self.level)
        return Table(sample=samples, height=heights)


class Smooth(Processor):
    reach: tuple[int, int]

    @makes_stream("smooth", reach=lambda self: self.reach)
    def apply(self, stream):
        return Stream(stream.start, np.convolve(stream.samples, np.ones(21))[10:-10])


class Crowd(Processor):
    reach: int

    @makes_table("events", reach=lambda self: self.reach)
    def count(self, events):
        return events.with_columns(near=(np.abs(events["sample"][:, None] - events["sample"]) < 200).sum(1))


class CrowdAcross(Crowd):
    @makes_table("events", reach=lambda self: self.reach, across_channels=True)
    def count(self, events):
        return super().count(events)


class Numbers(Processor):
    _counter = PrivateAttr(default_factory=itertools.count)

    @makes_table("events")
    def number(self, events):
        return events.with_columns(number=np.array([next(self._counter) for _ in events["sample"]], int))


class Lazy(Processor):
    @makes_table("events")
    def double(self, events):
        return events.with_columns(twice=2 * events["height"]) if len(events) else events


class Untyped(Processor):
    @makes_table("events")
    def flag(self, events):
        return events.with_columns(big=np.array([height > 3 for height in events["height"]]))


class Fragile(Processor):
    @makes_table("events")
    def flag(self, events):
        return events.with_columns(big=events["height"] > 0 * events["height"].max())


class Centred(Processor):
    @makes_stream("centred", reach=10)
    def apply(self, span, stream):
        return Stream(stream.start, stream.samples - stream.samples[span.start - stream.start])


class Short(Processor):
    @makes_stream("slope", reach=1)
    def apply(self, stream):
        return Stream(stream.start, np.diff(stream.samples))


class Mislabelled(Processor):
    @makes_table("events", "others")
    def split(self, events):
        return events


class Vandal(Processor):
    @makes_table("events")
    def clip(self, events):
        return events.with_columns(height=np.minimum(events["height"], 3, out=events["height"]))


class Unseeded(Processor):
    @makes_result("luck")
    def roll(self, events):
        return np.random.default_rng().random()


class Blind(Processor):
    @draws("Nothing")
    def draw(self, figure, events):
        figure.subplots().plot(events["height"], colour="red")


@pytest.mark.parametrize(
    "processor", [Smooth(reach=(10, 10)), Crowd(reach=199), CrowdAcross(reach=199)], ids=repr
)
def test_a_reach_that_is_just_long_enough_passes(processor):
    check_processor(processor, [Peaks()], INPUTS)


@pytest.mark.parametrize(
    ("processor", "message"),
    [
        (Smooth(reach=(9, 10)), r"Smooth.apply has too short a reach, \(9, 10\).* Here 10 samples"),
        (Smooth(reach=(10, 9)), "too short a reach"),
        (Crowd(reach=150), r"Crowd.count has too short a reach.*`events.near`.* Here 300 samples"),
        (CrowdAcross(reach=150), "too short a reach"),
        (Numbers(), "Numbers.number keeps state"),
        (Lazy(), "`twice` is missing and not float64"),
        (Untyped(), "`big` is float64 and not bool"),
        (Fragile(), "Fragile failed on .* with no rows in `events`"),
        (Centred(), "depends on how the run is cut"),
        (Short(), "leaves out part of `slope`"),
        (Mislabelled(), "it declares a Table for each of"),
        (Vandal(), "changes what it is given|read-only"),
        (Unseeded(), "Unseeded.roll gives another result"),
        (Blind(), "Blind failed.*colour"),
    ],
    ids=lambda value: repr(value) if isinstance(value, Processor) else "",
)
def test_a_breach_is_named(processor, message):
    with pytest.raises(AssertionError, match=message):
        check_processor(processor, [Peaks()], INPUTS)


def test_it_takes_an_opened_source_and_says_when_it_could_check_nothing():
    source = ArrayReader(samples=NOISE, sample_rate=100).open()
    with pytest.warns(UserWarning, match="Peaks.find makes no rows"):
        check_processor(Peaks(level=100), inputs={"data": source})


def test_in_a_chain_it_takes_the_place_of_its_class(paper_run):
    inputs = {"data": paper_run.output}
    check_processor(Select(cuts={"snr": {"min": 10}}), "chains/spectrum.yaml", inputs)


def test_a_wrong_set_up_is_not_taken_for_a_pass():
    with pytest.raises(ChainError, match="needs 'events'"):
        check_processor(Lazy(), inputs=INPUTS)
    with pytest.raises(InputError, match="cannot be checked on this data: found 0 isolated"):
        check_processor(AveragePulser(), inputs=INPUTS, window=100)
    with pytest.raises(TypeError, match="such as Mine"):
        check_processor(Lazy)
    with pytest.raises(ValueError, match="has no step Lazy"):
        check_chain("chains/cuore_lowthr.yaml", steps=["Lazy"])
