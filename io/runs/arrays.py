"""Numpy arrays that are already in memory."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from chainrun.core import Array, InputError, Source, Table
from chainrun.core.model.source import masked_as_nan
from chainrun.io.runs.content import FileContent, Track
from chainrun.io.runs.heater import flags_by_channel
from chainrun.io.runs.reader import SampleReader

_NAME = "the array of samples"


class ArrayReader(SampleReader):
    """Samples that a Python program holds."""

    name: ClassVar[str] = "array"
    reads_files: ClassVar[bool] = False

    samples: Any = Field(repr=False)
    """A 1-D array, an array of channels x samples, or a dict of channel number to array.

    With `records: true`, a channel is an array of records x samples.
    """
    heater: Path | dict[str, Any] | None = None  # type: ignore[assignment]
    """Heater flags: a file, or a dict of the arrays `sample`, `energy_kev` and, if it differs, `channel`."""

    def open(self, paths: Sequence[Path] = ()) -> Source:
        numbered = isinstance(self.samples, Mapping)
        arrays = self.samples if numbered else dict(enumerate(self._rows()))
        if not all(isinstance(number, int | np.integer) and 0 <= number < 2**31 for number in arrays):
            raise InputError(f"{_NAME}: the keys of the dict must be channel numbers, from 0 up.")
        tracks = {int(number): self._track(_numbers(_NAME, values)) for number, values in arrays.items()}
        return self._join([(_NAME, FileContent(tracks, numbered=numbered))])

    def _rows(self) -> Sequence[Array] | Array:
        array = _numbers(_NAME, self.samples)
        if array.ndim <= (2 if self.records else 1):
            return [array]
        if array.shape[0] > array.shape[-1]:
            raise InputError(
                f"{_NAME}: its shape {array.shape} has more channels than samples. Pass its transpose."
            )
        return array

    def _track(self, array: Array) -> Track:
        if array.ndim != 1 and not (array.ndim == 2 and self.records):
            raise InputError(
                f"{_NAME}: a channel has the shape {array.shape}, but must be one row of samples, "
                "or records x samples with `records: true`."
            )
        samples = array.reshape(-1).view()
        samples.flags.writeable = False
        return Track(
            samples=samples, lengths=np.full(len(array), array.shape[1]) if array.ndim == 2 else None
        )

    def _given_flags(self, rates_hz: Mapping[int, float]) -> tuple[str, dict[int, Table]] | None:
        if not isinstance(self.heater, dict):
            return super()._given_flags(rates_hz)
        name = "the arrays of `heater`"
        arrays = [np.atleast_1d(_numbers(name, values)) for values in self.heater.values()]
        if any(array.ndim > 1 for array in arrays) or len({len(array) for array in arrays} - {1}) > 1:
            raise InputError(f"{name}: they must be single numbers, or rows of one length.")
        columns = dict(zip(self.heater, np.broadcast_arrays(*arrays), strict=True))
        return name, flags_by_channel(name, columns, self.heater_columns, rates_hz)


def _numbers(name: str, values: Any) -> Array:
    try:
        array: Array = np.asarray(masked_as_nan(values))
    except ValueError:
        raise InputError(f"{name}: its rows differ in length. Pass a dict of channel to array.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: expected integers or floats, not {array.dtype}.")
    return array
