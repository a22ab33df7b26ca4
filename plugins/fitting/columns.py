"""The columns that the fit of a row gives, on streams and on records alike."""

import numpy as np

from chainrun.core import Array, Column

RESTORED = {"restored": Column("Whether the amplitude comes from a fit with the pulse of its own size")}
SHAPES = {
    f"shape_{n}": Column(f"Coefficient of shape term {n} over the amplitude, in units of its RMS, or 0")
    for n in (1, 2, 3, 4)
}
OVERLAPS = {
    "tail": Column("Fitted height of an earlier pulse's tail at this pulse's time, or 0", "input units"),
    "pile_up": Column(
        "Whether the record holds a second pulse. On a stream, whether one spoils the amplitude"
    ),
    "pile_up_amplitude": Column("Height of a second pulse that was fitted too, or 0", "input units"),
    "pile_up_delay_s": Column("Time from this pulse to that second one, or 0", "s"),
}
SCORE = {"pile_up_score": Column("Likeness to two close pulses. For single pulses it is 0 with an RMS of 1")}


def shape_columns(shapes: Array) -> dict[str, Array]:
    """Return the columns of the first shape terms, from coefficients by event and term."""
    return dict(zip(SHAPES, np.pad(shapes, ((0, 0), (0, len(SHAPES)))).T, strict=False))
