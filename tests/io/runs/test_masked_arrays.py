import numpy as np
import pytest

from chainrun.core import InputError
from chainrun.io import open_input, write_native

ROW = np.ma.masked_equal([1, 2, 3, 4], 3)
FILLED = [1, 2, np.nan, 4]


@pytest.mark.parametrize("kind", [list, tuple])
def test_a_sequence_of_masked_arrays_keeps_its_masks(tmp_path, kind):
    rows = kind([ROW.data, ROW])
    write_native(tmp_path / "a.root", rows, 1)
    for given in (tmp_path / "a.root", rows, {"samples": rows}, {"samples": {1: kind(ROW)}}):
        np.testing.assert_array_equal(open_input(given, sample_rate=1).read(1), FILLED)


@pytest.mark.parametrize("samples", [[ROW.data, ROW], {0: (ROW.data, ROW)}, [[ROW.data, ROW]]])
def test_records_keep_their_masks(samples):
    np.testing.assert_array_equal(
        open_input(samples=samples, sample_rate=1, records=True).read(0, 5, 9), FILLED
    )


@pytest.mark.parametrize("energies", [ROW, list(ROW)])
def test_a_masked_heater_flag_is_refused(energies):
    with pytest.raises(InputError, match="heater flag 3 has nan"):
        open_input(np.arange(9), sample_rate=1, heater={"sample": [1, 2, 3, 4], "energy_kev": energies})
