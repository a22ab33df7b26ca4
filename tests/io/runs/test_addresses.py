import numpy as np
import pytest

from chainrun.core import InputError
from support.formats import open_input, pack_records, records_of, write_trees

RECORDS = np.random.default_rng(6).integers(900, 999, (8, 100), np.uint16)
TURN = np.arange(8) % 2


def as_root(path, columns):
    return write_trees(path.with_suffix(".root"), wf={"adc": RECORDS, **columns})


def as_hdf5(path, columns):
    with pytest.importorskip("h5py").File(path.with_suffix(".h5"), "w") as file:
        file.update({"adc": RECORDS, **columns})
    return path.with_suffix(".h5")


def as_text(path, columns):
    header = ",".join([*columns, "samples"])
    np.savetxt(
        path.with_suffix(".csv"), np.c_[*columns.values(), RECORDS], "%d", ",", header=header, comments=""
    )
    return path.with_suffix(".csv")


def by_channel(paths, **options):
    source = open_input(paths, sample_rate=1, records=True, **options)
    assert not source.warnings
    return {number: records_of(source, number) for number in source.channels}


@pytest.mark.parametrize("write", [as_root, as_hdf5, as_text])
@pytest.mark.parametrize(
    ("columns", "numbers"),
    [
        ({"Board": TURN, "Channel": 0 * TURN + 5}, (5, 1005)),
        ({"crate": TURN, "card": 0 * TURN + 2, "channel": 0 * TURN + 5}, (2005, 1_002_005)),
        ({"crate": TURN, "card": 0 * TURN + 2, "channel": 5 + TURN}, (5, 6)),
    ],
)
def test_boards_are_in_the_numbers_only_if_they_share_a_channel(tmp_path, write, columns, numbers):
    expected = {number: RECORDS[n::2].tolist() for n, number in enumerate(numbers)}
    assert by_channel(write(tmp_path / "a", columns)) == expected


@pytest.mark.parametrize("write", [as_root, as_hdf5, as_text])
def test_a_detector_keeps_its_number_in_a_file_that_lacks_the_other_board(tmp_path, write):
    both = write(tmp_path / "a", {"card": TURN, "channel": 0 * TURN})
    one = write(tmp_path / "b", {"card": 0 * TURN + 1, "channel": 0 * TURN})
    assert by_channel([both, one]) == {
        0: RECORDS[::2].tolist(),
        1000: [*RECORDS[1::2].tolist(), *RECORDS.tolist()],
    }


def test_wavedump_files_of_two_boards_are_two_channels(tmp_path):
    paths = [tmp_path / "first.dat", tmp_path / "second.dat"]
    for board, path in enumerate(paths):
        path.write_bytes(pack_records(RECORDS + board, "<6I", lambda n, _, b=board: (224, b, 0, 2, n, n)))
    assert by_channel(paths) == {2: RECORDS.tolist(), 1002: (RECORDS + 1).tolist()}
    assert list(by_channel(paths[1:])) == [2]


def test_addresses_that_do_not_fit_in_one_number_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"a\.root.*board 1216, channel 0 cannot be made one number"):
        by_channel(as_root(tmp_path / "a", {"board_id": 1216 * TURN, "channel": 0 * TURN}))
