"""The two exponentials with which many pulses decay."""

from typing import NamedTuple

import numpy as np

from chainrun.core import Array

# Two exponentials must leave this many times less of the pulse's end than one does.
_FAR_LESS = 3.0
# One exponential that misses under this fraction of the height is as good as exact.
_EXACT = 1e-5
# The time constants are sought within this factor of the first guess.
_RANGE = 30.0


class Decays(NamedTuple):
    """A sum of exponentials, the slowest first."""

    constants: Array
    heights: Array

    def __call__(self, times: Array) -> Array:
        return np.asarray(np.exp(-times[:, None] / self.constants) @ self.heights)


def two_decays(times: Array, values: Array, guess: float) -> Decays | None:
    """Fit the end of a pulse, whose times begin at 0. Return None if one exponential does nearly as well."""
    from scipy.optimize import least_squares

    def fitted(logs: Array) -> Decays:
        constants = guess * np.exp(np.sort(logs)[::-1])
        return Decays(constants, np.linalg.lstsq(np.exp(-times[:, None] / constants), values)[0])

    def left(logs: Array) -> Array:
        return np.asarray(fitted(logs)(times) - values)

    def best(*start: float) -> tuple[Decays, float]:
        bounds = -np.log(_RANGE), np.log(_RANGE)
        found = least_squares(left, start, bounds=bounds, gtol=1e-14)
        return fitted(found.x), float(np.sqrt(np.mean(found.fun**2)))

    if (left_by_one := best(0)[1]) < _EXACT:
        return None
    two, left_by_two = best(0.7, -0.5)
    return two if _FAR_LESS * left_by_two < left_by_one else None
