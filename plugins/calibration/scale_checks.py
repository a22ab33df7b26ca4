"""What the calibrator says of a scale: why it is refused, what was assumed, and whether later runs fit."""

import math
from collections.abc import Sequence

import numpy as np

from chainrun.core import Channel, Table
from chainrun.plugins.calibration.line_match import FEWEST_LINES, Match, NoMatchError, twin_ratio
from chainrun.plugins.calibration.scale import Calibration
from chainrun.plugins.gain.sharpness import common_shift
from chainrun.plugins.lines.known_lines import Line
from chainrun.plugins.pulse.energy_scale import stated_scale

# Relative errors of the scale. Over the first it warns, and over the second it refuses.
_GOOD_ERROR, _WORST_ERROR = 1e-3, 5e-3
# A stated scale is linear and often nominal, so it may be a few percent off.
_STATED_SCALE_TOLERANCE = 0.03
_PEAKS_NAMED = 6


def judge(channel: Channel, scale: Calibration, highest_listed_kev: float, may_bend: bool) -> None:
    """Refuse a scale that misses its own lines, and warn of one that is loose at the highest listed line."""
    lines = scale.lines
    allowed = 3 * lines["error_kev"] + np.nan_to_num(lines["fwhm_kev"]) / 10
    misses = (np.abs(lines["residual_kev"]) - allowed) / lines["line_kev"]
    worst = misses.argmax()
    missed = f"misses the {lines['line_kev'][worst]:g} keV line by {lines['residual_kev'][worst]:+.3g} keV"
    missed += "" if may_bend else " without its quadratic term"
    if misses[worst] > _WORST_ERROR:
        raise NoMatchError(f"the scale {missed}")
    if misses[worst] > min(2 * _GOOD_ERROR, lines["fwhm_kev"][worst] / lines["line_kev"][worst] / 2):
        channel.warn(f"The scale {missed}.")
    highest_kev = lines["line_kev"][-1]
    at_top = float(scale.error_kev(scale.to_amplitude(highest_listed_kev)) / highest_listed_kev)
    if highest_kev < highest_listed_kev and (
        not at_top < _GOOD_ERROR or highest_kev < highest_listed_kev / 2
    ):
        known = f"has an error of {at_top:.2%}" if math.isfinite(at_top) else "is not known"
        channel.warn(
            f"The highest line found is at {highest_kev:g} keV. At {highest_listed_kev:g} keV the "
            f"scale {known}."
        )


def advice(peaks: Table, has_default_lines: bool) -> str:
    """Return what to do about a calibration that was refused."""
    if len(peaks) == 0:
        return "Give a longer run with a source"
    strongest = np.sort(peaks["amplitude"][np.argsort(-peaks["counts"])[:_PEAKS_NAMED]])
    seen = f"Its strongest peaks are at {', '.join(f'{each:.5g}' for each in strongest)}."
    if has_default_lines:
        return f"{seen} The lines of Th-232 were sought: for another source, set EnergyCalibrator.lines"
    return (
        f"{seen} Check that the listed lines are there, or say where some are in EnergyCalibrator.amplitudes"
    )


def tell_of_match(
    channel: Channel, peaks: Table, match: Match, lines: Sequence[Line], given: Sequence[Line]
) -> None:
    """Say which peaks were taken for `lines`, of which those in `given` were placed by hand."""
    own = peaks.where(match.peaks)
    pairs = ", and ".join(
        f"{line} is the peak at {size:.6g}" for line, size in zip(lines, own["amplitude"], strict=True)
    )
    if math.isfinite(match.chance):
        channel.note(
            f"Matched {len(lines)} of {len(peaks)} peaks to lines from {lines[0].kev:g} to "
            f"{lines[-1].kev:g} keV; "
            f"the chance of an accident is about {match.chance:.0e}."
        )
    elif len(given) == len(lines):
        channel.note(f"As EnergyCalibrator.amplitudes says, {pairs}.")
    elif match.is_doubtful:
        channel.warn(
            f"It is assumed that {pairs}, but other peaks suit nearly as well. Check it, and set "
            "EnergyCalibrator.amplitudes."
        )
    else:
        channel.note(f"By the order and strength of the peaks, it is assumed that {pairs}.")
    if len(lines) < FEWEST_LINES:
        channel.note(
            f"The scale is assumed to be {'straight' if len(lines) == 1 else 'a parabola'} through zero."
        )
    for line in (line for line, counts in zip(lines, own["counts"], strict=True) if not counts):
        channel.warn(
            f"There is no peak near the amplitude that is given for {line}. It is used as it stands."
        )
    # A fluorescence line has a twin by nature.
    if ratio := twin_ratio(peaks, match.peaks[[len(line.shape) < 2 for line in lines]]):
        channel.warn(
            f"Every line has a twin at {ratio:.4f} times its amplitude, so some of the pulses have "
            "another gain. "
            "The scale and the widths hold for only one of the two kinds."
        )


def compare_with_stated(channel: Channel, scale: Calibration, gain: float = 1.0) -> None:
    """Warn if `adc_per_kev` holds nowhere on the scale. `gain` is what the amplitudes were divided by."""
    stated = 1 / stated_scale(channel).linear
    gains = gain * np.append(1 / scale.linear, scale.lines["amplitude"] / scale.lines["line_kev"])
    if (
        abs((nearest := float(np.clip(stated, gains.min(), gains.max()))) / stated - 1)
        > _STATED_SCALE_TOLERANCE
    ):
        channel.warn(
            f"The input states {stated:.5g} units per keV, but the lines give {nearest:.5g}, which is used."
        )


def compare_with_peaks(channel: Channel, learned: Table, peaks: Table) -> None:
    """Warn if the lines of a later run are not where the calibration had them."""
    if (found := common_shift(_as_lines(learned), _as_lines(peaks))) is None:
        channel.note("This run shares too few lines with the calibration to check the reused scale.")
    elif abs(found[0]) > 4 * found[1] + np.min(learned["sigma"] / learned["amplitude"]) / 2:
        channel.warn(
            f"The lines of this run lie {math.expm1(found[0]):+.2%} from those of the calibration, so "
            "the reused "
            "scale is off by that much. Calibrate anew, or put GainStabilizer before this step in both runs."
        )


def _as_lines(peaks: Table) -> Table:
    sizes = peaks["amplitude"]
    return Table(
        group=0 * sizes, centre=np.log(sizes), sigma=peaks["sigma"] / sizes, error=peaks["error"] / sizes
    )
