"""Modules that defined a public name in an earlier release still import under the path that they had then."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "core.api": "core.library.python_call",
    "core.context": "core.model.context",
    "core.errors": "core.model.errors",
    "core.hooks": "core.model.hooks",
    "core.options": "core.model.options",
    "core.probe": "core.model.probe",
    "core.processor": "core.model.processor",
    "core.result": "core.model.result",
    "core.runner": "core.library.finished_run",
    "core.source": "core.model.source",
    "core.stream": "core.model.stream",
    "core.table": "core.model.table",
    "core.units": "core.model.options",
    "io.content": "io.runs.content",
    "io.export": "io.outputs.native",
    "io.output": "io.outputs.opening",
    "io.reader": "io.runs.reader",
    "plugins.auto_window": "plugins.filters.auto_window",
    "plugins.average_pulser": "plugins.pulse.average_pulser",
    "plugins.coincidence": "plugins.spectra.coincidence",
    "plugins.data_quality": "plugins.quality.data_quality",
    "plugins.derivative_trigger": "plugins.trigger.derivative_trigger",
    "plugins.energy_calibrator": "plugins.calibration.energy_calibrator",
    "plugins.gain_stabilizer": "plugins.calibration.gain_stabilizer",
    "plugins.heater_efficiency": "plugins.efficiency.heater_efficiency",
    "plugins.histogram": "plugins.spectra.histogram",
    "plugins.injection_efficiency": "plugins.efficiency.injection_efficiency",
    "plugins.linear_filter": "plugins.filters.linear_filter",
    "plugins.lobe_veto": "plugins.trigger.lobe_veto",
    "plugins.matched_filter": "plugins.filters.matched_filter",
    "plugins.noise_averager": "plugins.noise.noise_averager",
    "plugins.noise_decorrelator": "plugins.noise.noise_decorrelator",
    "plugins.optimum_trigger": "plugins.trigger.optimum_trigger",
    "plugins.pulse_subtractor": "plugins.subtraction.pulse_subtractor",
    "plugins.reasons": "plugins.quality.reasons",
    "plugins.scale": "plugins.pulse.energy_scale",
    "plugins.select": "plugins.spectra.select",
    "plugins.shape_cut": "plugins.shape.shape_cut",
    "plugins.shape_indicator": "plugins.shape.shape_indicator",
    "plugins.summary": "plugins.spectra.summary",
    "plugins.maths": None,  # only the package of the next
    "plugins.maths.spectral_peaks": "plugins.dsp.spectral_peaks",
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "chainrun" or inner not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=MOVED[inner] is None)

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED[module.__name__.removeprefix("chainrun.")]:
            # `import` hands back whatever stands here, so both paths give the very same module.
            sys.modules[module.__name__] = import_module(f"chainrun.{new}")


sys.meta_path.append(_OldPaths())
