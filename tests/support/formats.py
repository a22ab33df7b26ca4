"""Makers of input files. `FORMATS[name](folder, samples, rate_hz)` gives the keys of an input."""

import json
import struct
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from chainrun.core import InputError
from chainrun.io import write_native
from chainrun.io.registration import chainrun_readers
from chainrun.io.runs.formats import VDAQ3_PLAIN, VDAQ3_WITH_TRAILER


def open_input(path, reader=None, **options):
    """Open a file, or a list of them, with the reader that is named or that recognises it."""
    paths = [Path(each) for each in (path if isinstance(path, list) else [path])]
    head = paths[0].read_bytes()[:4096]
    readers = chainrun_readers()
    (chosen,) = [
        each for each in readers if (each.name == reader if reader else each.recognises(paths[0], head))
    ]
    return chosen(**options).open(paths)


def segments_of(source, channel):
    return source.channels[channel].segments.tolist()


def samples_of(source, channel):
    """Every sample of a channel, with its gaps closed."""
    return np.concatenate([source.read(channel, start, stop) for start, stop in segments_of(source, channel)])


def records_of(source, channel):
    """Each segment of a channel, as a list."""
    return [source.read(channel, start, stop).tolist() for start, stop in segments_of(source, channel)]


def whole_records(source, channel):
    """Each record of a channel, as a list, even where it overlaps another."""
    return [
        source.read_records(channel, n, n + 1).tolist() for n in range(len(source.record_bounds(channel)))
    ]


def assert_read_or_cleanly_refused(path, foreseen=True, **options):
    """`foreseen`: the message must be the parser's own, not one made from a library's exception."""
    try:
        source = open_input(path, **options)
        sizes = [sum(map(len, records_of(source, number))) for number in source.channels]
    except InputError as error:
        message, cause = str(error), error.__cause__
    else:
        assert sizes == [info.recorded_samples for info in source.channels.values()]
        assert sum(sizes) <= path.stat().st_size
        return
    assert path.name in message
    assert "\n" not in message
    assert not isinstance(cause, Exception if foreseen else MemoryError), message


def blocks_of(samples, length):
    """A jagged array of blocks, of which the last may be shorter."""
    return ak.unflatten(samples, np.diff([*range(0, len(samples), length), len(samples)]))


def write_trees(path, basket_entries=7, compression=None, **trees):
    """TTrees from dicts of numpy or awkward arrays."""
    with (
        Path(path).open("w+b") as handle,
        uproot.recreate(handle, compression=compression or uproot.LZ4(1)) as file,
    ):
        for name, branches in trees.items():
            arrays = {
                key: each if isinstance(each, ak.Array) else np.asarray(each)
                for key, each in branches.items()
            }
            types = {
                key: each.type.content
                if isinstance(each, ak.Array)
                else np.dtype((each.dtype, each.shape[1:]))
                for key, each in arrays.items()
            }
            tree = file.mktree(name, types)
            for start in range(0, len(next(iter(arrays.values()))), basket_entries):
                tree.extend({key: each[start : start + basket_entries] for key, each in arrays.items()})
    return Path(path)


def write_blocks(path, blocks, rate_hz=125.0, basket_entries=7, compression=None, **trees):
    """The native layout from (channel, first_sample, samples), exactly as they are given."""
    channels, firsts, samples = zip(*blocks, strict=True)
    numbers = np.unique(channels).astype(np.int32)
    stream = {
        "channel": np.array(channels, np.int32),
        "first_sample": np.array(firsts, np.int64),
        "samples": ak.unflatten(np.concatenate(samples), [len(each) for each in samples]),
    }
    trees.setdefault(
        "channels", {"channel": numbers, "sample_rate_hz": np.full(len(numbers), float(rate_hz))}
    )
    return write_trees(path, basket_entries, compression, stream=stream, **trees)


def write_wforms(path, records, channels=1, times=None):
    """Triggered records, records x samples, as CUORE exports them."""
    records = np.asarray(records, np.float64)
    branches = {
        "Waveform": blocks_of(records.ravel(), records.shape[1]),
        "Channel": np.broadcast_to(channels, len(records)).astype(np.int32),
        "Time": 100.0 * np.arange(len(records)) if times is None else times,
    }
    return write_trees(path, wforms=branches)


def write_ljh(
    path, records, rate_hz, starts=None, version="2.2", channel=1, line_end="\n", posix_s=0, lines=()
):
    """Records x samples, which start at the sample numbers `starts`, by default one after the other.

    `posix_s` has the time of each record, and `lines` of the header stand over the usual ones.
    """
    count, length = np.shape(records)
    starts = np.arange(count) * length if starts is None else np.asarray(starts)
    header = [
        "#LJH Memorial File Format",
        f"Save File Format Version: {version}.0",
        "Number of rows: 30",
        f"Channel: {channel}",
        "Digitized Word Size In Bytes: 2",
        f"Total Samples: {length}",
        f"Timebase: {1 / rate_hz!r}",
    ]
    stated = {line.partition(":")[0].lower() for line in lines}
    header = [line for line in header if line.partition(":")[0].lower() not in stated]
    header += [*lines, "#End of Header", ""]
    if version == "2.2":
        stored = np.zeros(count, [("counter", "<i8"), ("posix_us", "<i8"), ("samples", "<u2", (length,))])
        stored["counter"] = (starts + 10**9) * 30
        stored["posix_us"] = np.rint(np.multiply(posix_s, 1e6))
    else:
        stored = np.zeros(
            count, [("ticks", "u1"), ("spare", "u1"), ("ms", "<u4"), ("samples", "<u2", (length,))]
        )
        stored["ms"], stored["ticks"] = divmod(np.floor(starts / rate_hz / 4e-6).astype(np.int64), 250)
    stored["samples"] = records
    Path(path).write_bytes(line_end.join(header).encode() + stored.tobytes())
    return Path(path)


def pack_records(records, header, fields, dtype="<u2"):
    """Each record after its header, of the `struct` format `header`; `fields` takes its number and length."""
    return b"".join(
        struct.pack(header, *fields(number, len(record))) + np.asarray(record, dtype).tobytes()
        for number, record in enumerate(records)
    )


def vdaq2_bytes(rows, bits, period_us=20, began_ns=1_700_000_000 * 10**9):
    return struct.pack("<iiiIQ", 1, rows.itemsize, period_us, bits, began_ns) + rows.tobytes()


def vdaq3_bytes(data, trailer=False, **stated):
    usual = {"channel_id": 5, "sample_size_bytes": 3, "timestep_ns": 10_000, "ts_ns": 1_700_000_000 * 10**9}
    text = json.dumps(usual | stated).encode() + b"\0"
    if not trailer:
        return struct.pack("<H", 39 + len(text)) + VDAQ3_PLAIN + text + data
    start = 55 + len(text)
    places = struct.pack("<2Q", start, start + len(data))
    return b"\0\0" + VDAQ3_WITH_TRAILER + places + text + data + b'{"trigger_parameter": []}\0'


def _native(folder, samples, rate_hz):
    write_native(folder / "native.root", samples, rate_hz)
    return {"path": folder / "native.root"}


def _tree(arrange, basket_entries=64):
    def make(folder, samples, rate_hz):
        path = write_trees(folder / "tree.root", basket_entries, wf={"adc": arrange(samples)})
        return {"path": path, "sample_rate": rate_hz}

    return make


def _rntuple(folder, samples, rate_hz):
    blocks = blocks_of(samples, 777)
    with uproot.recreate(folder / "rntuple.root") as file:
        file["wf"] = {"adc": blocks[: len(blocks) // 2]}
        file["wf"].extend({"adc": blocks[len(blocks) // 2 :]})
    return {"path": folder / "rntuple.root", "sample_rate": rate_hz}


def _ljh(version):
    def make(folder, samples, rate_hz):
        path = write_ljh(folder / "run.ljh", samples.reshape(-1, 1000), rate_hz, version=version, channel=0)
        return {"path": path}

    return make


def _npy(folder, samples, rate_hz):
    np.save(folder / "run.npy", samples)
    return {"path": folder / "run.npy", "sample_rate": rate_hz}


def _split_npy(folder, samples, rate_hz):
    paths = [folder / f"part{number}.npy" for number in (1, 2, 10)]
    for path, part in zip(paths, np.array_split(samples, 3), strict=True):
        np.save(path, part)
    return {"path": paths, "sample_rate": rate_hz}


def _binary(folder, samples, rate_hz):
    (folder / "run.bin").write_bytes(b"header!" + samples.astype(">i4").tobytes())
    options = {"dtype": "int32", "byte_order": "big", "header_bytes": 7}
    return {"path": folder / "run.bin", "sample_rate": rate_hz, **options}


def _csmpl(folder, samples, rate_hz):
    samples.astype("<i2").tofile(folder / "run.csmpl")
    return {"path": folder / "run.csmpl", "sample_rate": rate_hz}


def _hdf5(folder, samples, rate_hz):
    with pytest.importorskip("h5py").File(folder / "run.h5", "w") as file:
        file.create_dataset("raw/adc", data=samples, compression="gzip").attrs["sample_rate_hz"] = rate_hz
    return {"path": folder / "run.h5"}


def _described(folder, samples, rate_hz):
    blocks = np.split(samples, range(777, len(samples), 777))
    (folder / "blocks.bin").write_bytes(pack_records(blocks, "<I", lambda _, length: [length]))
    header = [{"type": "uint32", "role": "length"}]
    options = {"dtype": "uint16", "record_header": header, "records": False}
    return {"path": folder / "blocks.bin", "sample_rate": rate_hz, **options}


def _tdms(folder, samples, rate_hz):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(folder / "run.tdms") as writer:
        for part in np.array_split(samples, 7):
            writer.write_segment([nptdms.ChannelObject("daq", "adc", part, {"wf_increment": 1 / rate_hz})])
    return {"path": folder / "run.tdms"}


def _text(folder, samples, rate_hz):
    rows = np.column_stack([np.arange(len(samples)) / rate_hz, samples])
    np.savetxt(folder / "run.csv", rows, "%.12g", ",", header="Time (s),adc", comments="")
    return {"path": folder / "run.csv"}


# Each gives channel 0. For all to hold them, use a multiple of 1000 samples, of integers from 0 to 32767.
FORMATS = {
    "native": _native,
    "root_fixed": _tree(lambda samples: samples.reshape(-1, 1000)),
    "root_variable": _tree(lambda samples: blocks_of(samples, 777)),
    "root_scalar": _tree(lambda samples: samples, basket_entries=2**14),
    "rntuple": _rntuple,
    "ljh21": _ljh("2.1"),
    "ljh22": _ljh("2.2"),
    "npy": _npy,
    "split_npy": _split_npy,
    "binary": _binary,
    "csmpl": _csmpl,
    "described": _described,
    "tdms": _tdms,
    "hdf5": _hdf5,
    "text": _text,
}
