import numpy as np
import pytest

from chainrun.core import InputError
from chainrun.io.runs.arrays import ArrayReader
from support.formats import open_input, write_trees

# 400 s at 125 Hz, in blocks of 8 s.
BLOCKS = np.random.default_rng(7).integers(-999, 999, (50, 1000), np.int32)
STAMPS_S = 8.0 * np.arange(50)
FIRED_S = np.arange(10.0, 395, 10)
SAMPLES = (125 * FIRED_S).tolist()


def opened(tmp_path, stamps_s, flags_s, own=False, **options):
    flags = {"time_s": flags_s, "energy_kev": np.full(len(flags_s), 30.0)}
    trees = {"wf": {"adc": BLOCKS, "time": stamps_s}} | ({"heater": flags} if own else {})
    if not own:
        options["heater"] = write_trees(tmp_path / "flags.root", heater=flags)
    return open_input(
        write_trees(tmp_path / "a.root", 50, **trees), sample_rate=125, time_unit="1 s", **options
    )


def flagged(source):
    flags = source.read_table("heater", 0, -(2**62), 2**62)
    assert list(flags.columns) == ["sample", "energy_kev"]
    return flags["sample"].tolist()


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(("data_s", "flags_s"), [(0, 0), (1.7e9, 0), (1.7e9, 1.7e9), (5000, 5000)])
def test_flags_count_from_the_start_or_are_on_the_clock_of_the_data(tmp_path, data_s, flags_s, own):
    source = opened(tmp_path, data_s + STAMPS_S, flags_s + FIRED_S, own)
    assert (flagged(source), source.warnings) == (SAMPLES, ())


def test_flags_follow_a_clock_that_drifts(tmp_path):
    source = opened(tmp_path, 1.7e9 + 1.0001 * STAMPS_S, 1.7e9 + 1.0001 * FIRED_S)
    assert (len(source.channels[0].segments), flagged(source)) == (1, SAMPLES)


@pytest.mark.parametrize(("clock", "flags_s"), [("start", 0), ("data", 100)])
def test_flags_that_fit_both_clocks_get_a_warning_until_the_option_says_which(tmp_path, clock, flags_s):
    source = opened(tmp_path, 100 + STAMPS_S, flags_s + FIRED_S)
    assert flagged(source) == SAMPLES
    assert "Set `heater_clock`" in source.warnings[0]
    source = opened(tmp_path, 100 + STAMPS_S, flags_s + FIRED_S, heater_clock=clock)
    assert (flagged(source), source.warnings) == (SAMPLES, ())


def test_the_clock_of_data_that_have_none_is_refused():
    flags = {"time_s": [1, 2], "energy_kev": 30}
    with pytest.raises(InputError, match="`heater_clock` is `data`, but channel 0 has no times"):
        ArrayReader(samples=BLOCKS[0], sample_rate=125, heater=flags, heater_clock="data").open()
    source = ArrayReader(samples=BLOCKS, sample_rate=125, heater=flags, records=True).open()
    assert "the records of channel 0 have no times" in source.warnings[0]


@pytest.mark.parametrize("shift_s", [-200, 60, 200, 3600, 1.6e9])
def test_flags_that_are_shifted_get_a_warning(tmp_path, shift_s):
    (warning,) = opened(tmp_path, 1.7e9 + STAMPS_S, FIRED_S + shift_s).warnings
    assert "flags.root" in warning
    assert "seem to be shifted" in warning


@pytest.mark.parametrize(
    "flags_s",
    [np.arange(-4000.0, 4000, 10), np.arange(50.0, 4000, 10), np.arange(-20.0, 200, 10), FIRED_S],
    ids=["campaign", "first run of a campaign", "heater on before the DAQ", "in a gap"],
)
def test_sound_flags_outside_the_run_get_only_a_note(tmp_path, flags_s):
    source = opened(tmp_path, 1.7e9 + STAMPS_S + 80 * (STAMPS_S > 100), 1.7e9 + flags_s)
    assert not source.warnings
    assert "where no samples were recorded" in source.notes[-1]
