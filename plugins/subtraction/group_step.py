"""One Gauss-Newton step for whole groups of pulses, which parts even those within a FWHM of each other.

After a matched filter, the best fit leaves neither a value nor a slope at any pulse's own time.
"""

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.dsp.peaks import value_and_slope
from chainrun.plugins.subtraction.pulse_model import PulseModel

# Keeps the step finite where two pulses have all but merged.
_DAMPING = 1e-4
# One step moves a pulse by at most this fraction of a FWHM, and leaves it this fraction of its height.
_LONGEST_MOVE, _LEAST_LEFT = 0.2, 0.3


def step_groups(
    model: PulseModel, pulses: Table, rows: Array, groups: Array, values: Array, tolerance: float
) -> Array:
    """Improve the `rows` of the pulses, and return which have changed.

    `groups` names the group of each row. `values` are at its taps, less all the other pulses.
    """
    some, spacing = pulses.where(rows), int(model.taps[-1] - model.taps[-2])
    model.take_away(values, np.arange(len(rows)), model.terms_of(some), np.tile(model.taps, (len(rows), 1)))
    left, slopes = value_and_slope(values, some["phase"] / spacing)
    steps = np.zeros((2, len(rows)))
    order = np.argsort(groups, kind="stable")
    _, firsts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    for size in np.unique(sizes):
        members = order[firsts[sizes == size, None] + np.arange(size)]
        # From positions and phases apart, so that the digits do not depend on the place in the run.
        whole, phases = some["position"][members], some["phase"][members]
        lags = (whole[..., None] - whole[:, None]) + (phases[..., None] - phases[:, None])
        shape, slope, bend = (model.mean_shape(lags, derivative) for derivative in range(3))
        normal = np.block([[shape, -slope], [slope, -bend]]) * (1 + _DAMPING * np.eye(2 * size))
        solved = np.linalg.solve(normal, np.hstack([left[members], slopes[members] / spacing])[..., None])
        steps[:, members] = np.split(solved[..., 0], 2, axis=1)

    heights = np.maximum(some["height"] + steps[0], _LEAST_LEFT * some["height"])
    moves = np.clip(
        steps[1] / np.maximum(heights, tolerance), *_LONGEST_MOVE * model.fwhm * np.array([-1, 1])
    )
    offsets = np.clip(some["position"] - some["found"] + some["phase"] + moves, -model.drift, model.drift)
    changed = np.abs(heights - some["height"]) + np.abs(moves) * heights * (2 / model.fwhm) > tolerance
    whole = np.rint(offsets).astype(np.int64)
    for name, column in (
        ("position", some["found"] + whole),
        ("phase", offsets - whole),
        ("height", heights),
    ):
        pulses[name][rows[changed]] = column[changed]
    return np.asarray(changed)
