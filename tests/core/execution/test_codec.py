"""Results as bytes, and back."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from chainrun.core import Result, Table
from chainrun.core.config.registry import installed
from chainrun.core.execution.codec import decode, encode
from chainrun.core.execution.stored_names import _descendants, class_stored_as, stored_name
from chainrun.plugins import Filter


@dataclass(frozen=True)
class Sample(Result):
    grid: np.ndarray
    rows: Table
    rest: tuple


def test_a_result_comes_back_as_it_went():
    rest = (None, "é", float("inf"), 2**62 + 1, {3: [True]})
    back = decode(
        encode(Sample(np.arange(6, dtype=np.float32).reshape(2, 3).T, Table(sample=np.empty(0, int)), rest))
    )
    assert back.grid.dtype == np.float32
    assert back.grid.tolist() == [[0, 3], [1, 4], [2, 5]]
    assert (list(back.rows.columns), len(back.rows), back.rest) == (["sample"], 0, rest)


def test_what_cannot_be_kept_without_pickle_is_refused():
    with pytest.raises(TypeError, match="type set cannot be kept"):
        encode({"a": {1}})


def stored(name, **fields):
    head = json.dumps(["object", name, ["dict", *map(list, fields.items())]]).encode()
    return len(head).to_bytes(8, "little") + head


@dataclass(frozen=True)
class Width(Result):
    stored_as = "mine.Width"
    former_names = ("mine.old_module.Sigma",)

    fwhm: float

    @classmethod
    def from_stored(cls, name, fields):
        return cls(2.355 * fields["sigma"]) if name in cls.former_names else cls(**fields)


@dataclass(frozen=True)
class WiderWidth(Width):
    pass


def test_a_renamed_class_upgrades_its_older_layout_and_a_subclass_keeps_its_own_name():
    assert decode(stored("mine.old_module.Sigma", sigma=1)) == Width(2.355)
    assert b'"mine.Width"' in encode(Width(1))
    assert type(decode(encode(WiderWidth(1)))) is WiderWidth


def test_two_classes_under_one_name_are_never_confused():
    twins = [type(name, (Result,), {"stored_as": "mine.Twin"}) for name in ("One", "Other")]
    with pytest.raises(LookupError, match=f"{twins[1].__name__} are both stored as 'mine.Twin'"):
        decode(stored("mine.Twin"))


def test_built_in_classes_have_names_of_their_own_that_hold_no_module():
    installed()
    ours = [cls for cls in _descendants(Result) if cls.__module__.startswith("chainrun.")]
    assert stored_name(Filter) == "chainrun.Filter"
    assert [class_stored_as(stored_name(cls)) for cls in ours] == ours


# The classes within the results that release 0.2.0 kept for reuse, by their module in `chainrun.plugins`.
RELEASED = {
    "calibration.energy_calibrator": "Calibration SourceSpectrum",
    "calibration.gain_stabilizer": "Gain",
    "calibration.gain_steps": "Pieces",
    "calibration.line_spectrum": "BaselineRange",
    "filters.linear_filter": "Filter",
    "modules.joint_filter": "ModuleFilter",
    "modules.sensor": "Sensor",
    "noise.noise_averager": "NoiseSpectrum",
    "noise.sensors": "Coupling",
    "pulse.average_pulser": "PulseShape",
    "pulse.energy_scale": "EnergyScale",
    "quality.data_quality": "Normal",
    "records.clipping": "Clipping",
    "records.least_squares": "RecordModel",
    "records.noise_model": "NoiseModel",
    "records.pile_up": "PileUpLimit PileUpSearch PulseScan",
    "records.results": "Outline RecordFilter RecordNoise",
    "shape.pulse_parameters": "Ruler",
    "shape.raw_shape": "Regions",
    "shape.shape_indicator": "ShapeModel",
    "subtraction.pulse_model": "PulseModel",
    "subtraction.pulse_remover": "PulseRemover",
    "subtraction.pulse_subtractor": "Subtraction",
    "subtraction.residue": "Residue",
    "trigger.derivative_trigger": "Slope",
    "trigger.lobes": "Lobes",
    "trigger.noise_level": "NoiseTest",
    "trigger.noise_monitor": "UsualNoise",
    "trigger.optimum_trigger": "Trigger",
}


def test_every_name_that_the_release_stored_still_has_a_class():
    for module, names in RELEASED.items():
        for name in names.split():
            assert issubclass(class_stored_as(f"chainrun.plugins.{module}.{name}"), Result)
