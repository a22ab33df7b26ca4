"""Channels that alternate sample by sample."""

import h5py
import numpy as np
import pytest

from chainrun.io import open_input
from chainrun.io.runs import pages
from chainrun.io.runs.files import DataFile

ROUNDS = np.rint(np.random.default_rng(1).normal(0, 10, (150_001, 9)) + 300 * np.arange(9)).astype(np.int16)


def opened(folder, kind):
    if kind == "npy":
        np.save(path := folder / "run.npy", ROUNDS)
        return open_input(path, sample_rate=125, axes=["sample", "channel"])
    if kind == "hdf5":
        with h5py.File(path := folder / "run.h5", "w") as file:
            file.create_dataset("x", data=ROUNDS, chunks=(5000, 9))
        return open_input(path, sample_rate=125, axes=["sample", "channel"])
    stored = ROUNDS.astype(">i4").view(np.uint8).reshape(-1, 4)[:, 1 if kind == "int24" else 2 :]
    (path := folder / "run.bin").write_bytes(stored.tobytes())
    return open_input(path, sample_rate=125, dtype=kind, byte_order="big", interleaved=9)


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    """So that there are many, and most must wait on disk."""
    monkeypatch.setattr(pages, "_PAGE_VALUES", 2**16)
    monkeypatch.setattr(pages, "CACHE_BYTES", 2**19)


@pytest.mark.parametrize("kind", ["int16", "int24", "npy", "hdf5"])
def test_every_channel_has_its_own_samples_before_and_after_pages_are_shared(tmp_path, kind):
    source = opened(tmp_path, kind)
    for start, stop in [(7, 9), (0, 150_001), (7280, 7290), (149_000, 150_001)]:
        for channel in range(9):
            np.testing.assert_array_equal(source.read(channel, start, stop), ROUNDS[start:stop, channel])


def test_the_file_is_not_read_once_for_each_channel(tmp_path, monkeypatch):
    source, counts, read = opened(tmp_path, "int16"), [], DataFile.read
    monkeypatch.setattr(
        DataFile, "read", lambda file, at, count: counts.append(count) or read(file, at, count)
    )
    for channel in range(9):
        source.read(channel, 0, len(ROUNDS))
    assert sum(counts) == 2 * ROUNDS.nbytes  # The first channel might have been the only one.
