"""Checks that pytesdaq and VDAQ files give the samples that their owners' readers give.

The pytesdaq file is written by pytesio itself. cait has no writer of VDAQ files, so those are made here.
"""

import contextlib
import io
import json
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pytesio
from cait.versatile import Stream

from chainrun.core import Array, Source
from chainrun.io.binary.vdaq import Vdaq2Reader, Vdaq3Reader
from chainrun.io.hdf5.reader import Hdf5Reader
from chainrun.io.runs.formats import VDAQ3_PLAIN, VDAQ3_WITH_TRAILER

RANDOM = np.random.default_rng(1)
BEGAN_NS = 1_700_000_000 * 10**9
# A name, our source and channel, and the owner's records and rate.
Comparison = tuple[str, Source, int, Array, float]


def pytesdaq(folder: Path) -> Iterator[Comparison]:
    channels = [0, 3]
    adc = {"sample_rate": 1_250_000, "nb_samples": 5000, "nb_channels": 2, "adc_channel_indices": channels}
    adc |= {"adc_conversion_factor": np.ones((2, 4)), "voltage_range": np.ones((2, 2))}
    adc |= {
        f"connection{n}": np.array([f"detector:d{n}", f"tes:t{n}", f"controller:c_{n}"]) for n in channels
    }
    with contextlib.redirect_stdout(io.StringIO()):
        writer = pytesio.H5Writer()
        writer.initialize("I1_D20240101_T120000", str(folder))
        writer.set_metadata({}, {"adc1": adc}, {"detconfig1": {"channel_list": channels}})
        for event in RANDOM.integers(-(2**15), 2**15, (25, 2, 5000), np.int16):
            writer.write_event(event, prefix="cont")
        writer.close()
    (path,) = folder.glob("*.hdf5")
    theirs, info = pytesio.H5Reader().read_many_events(str(path), output_format=2, include_metadata=True)
    ours = Hdf5Reader().open([path])
    for row, channel in enumerate(channels):
        yield "pytesdaq", ours, channel, theirs[:, row], info[0]["sample_rate"]


def vdaq2(folder: Path) -> Iterator[Comparison]:
    for bits in (0x40, 0x1FF, 0x201C7, 0x101CA, 0x303FF):
        path = folder / f"{bits:x}.bin"
        # Whole rows, whichever of these formats it has.
        path.write_bytes(struct.pack("<iiiIQ", 1, 0, 20, bits, BEGAN_NS) + RANDOM.bytes(2 * 26 * 14 * 44 * 3))
        ours, theirs = Vdaq2Reader().open([path]), Stream("vdaq2", str(path))
        assert len(theirs.keys) == len(ours.channels)
        for key in sorted(theirs.keys):
            samples = theirs.get_trace(key, slice(0, len(theirs)), voltage=False)
            channel = int(key[3:]) + 100 * key.startswith("DAC")
            yield f"VDAQ2, format {bits:#x}", ours, channel, samples[None], 1e6 / theirs.dt_us


def vdaq3(folder: Path) -> Iterator[Comparison]:
    for size, has_trailer in ((3, False), (3, True), (4, False), (4, True)):
        stated = {"channel_id": 2, "sample_size_bytes": size, "timestep_ns": 10_000, "ts_ns": BEGAN_NS}
        text, data = json.dumps(stated).encode() + b"\0", RANDOM.bytes(size * 10_000)
        stored = struct.pack("<H", 39 + len(text)) + VDAQ3_PLAIN + text + data
        if has_trailer:
            places = struct.pack("<2Q", 55 + len(text), 55 + len(text) + len(data))
            stored = b"\0\0" + VDAQ3_WITH_TRAILER + places + text + data + b'{"trigger_parameter": []}'
        path = folder / f"{size}_{has_trailer}.dat"
        path.write_bytes(stored)
        ours, theirs = Vdaq3Reader().open([path]), Stream("vdaq3", [str(path)])
        samples = theirs.get_trace("Ch2", slice(0, len(theirs)), voltage=False)
        name = f"VDAQ3, {size} bytes{', trailer' * has_trailer}"
        yield name, ours, 2, samples[None], 1e6 / theirs.dt_us


def main() -> int:
    differing = 0
    with tempfile.TemporaryDirectory() as folder:
        for make in (pytesdaq, vdaq2, vdaq3):
            for name, source, channel, records, rate_hz in make(Path(folder)):
                info = source.channels[channel]
                ours = [source.read(channel, start, stop) for start, stop in info.segments]
                same = np.array_equal(ours, records) and info.rate_hz == rate_hz
                differing += not same
                print(
                    f"{name:26} channel {channel:3}: {records.size:7} samples {'agree' if same else 'DIFFER'}"
                )
    return int(differing > 0)


if __name__ == "__main__":
    raise SystemExit(main())
