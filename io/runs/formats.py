"""Tells which built-in reader a file is for."""

import codecs
import struct
from itertools import pairwise
from pathlib import Path

# The version that follows "root" starts with a zero byte, which no text file has.
_MAGIC = {b"root\0": "root", b"#LJH": "ljh", b"\x93NUMPY": "npy", b"\x89HDF\r\n\x1a\n": "hdf5"}
_MAGIC |= {b"TDSm": "tdms"}
_SUFFIXES = {
    ".root": "root",
    ".ljh": "ljh",
    ".noi": "ljh",
    ".npy": "npy",
    ".csmpl": "binary",
    ".tdms": "tdms",
}
_SUFFIXES |= dict.fromkeys([".h5", ".hdf5", ".hdf", ".lh5"], "hdf5")
_SUFFIXES |= dict.fromkeys([".txt", ".csv", ".tsv", ".asc"], "text")
_SUFFIXES |= dict.fromkeys([".bin", ".raw"], "binary")

VDAQ3_PLAIN = b"b0de7478-e909-4c2b-9415-e14792e0510d\0"
VDAQ3_WITH_TRAILER = b"010cfb4a-71ae-4185-ab44-168c108623e0\0"
VDAQ2_KNOWN_BITS = 0x303FF
# More than any of CAEN's digitisers has, and than a lab has digitisers.
CAEN_MOST_CHANNELS = 256
# Bare samples do not agree with this many headers by chance.
_HEADERS_CHECKED = 4
# In bytes. Bare samples near zero can spell out smaller records.
_SHORTEST_RECORD = 40


def format_of(path: Path, head: bytes) -> str | None:
    """By its first bytes; or else by its name, so that a damaged file gets its own reader's message."""
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    by_name = _SUFFIXES.get(path.suffix.lower())
    if path.suffix.lower() == ".dat":
        is_text = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not any(
            byte < 9 or 13 < byte < 26 for byte in head
        )
        by_name = "text" if is_text else "binary"
    if by_name in ("binary", None):
        return _daq_format(path, head) or by_name
    return by_name


def _daq_format(path: Path, head: bytes) -> str | None:
    """Most have no magic number, and are known by headers that make sense."""
    if head.startswith((VDAQ3_PLAIN, VDAQ3_WITH_TRAILER), 2):
        return "vdaq3"
    if len(head) < 28:
        # CoMPASS writes only its first word for a channel that had no trigger.
        return "compass" if len(head) == 2 and int.from_bytes(head, "little") >> 4 == 0xCAE else None
    mark, board, channel = struct.unpack_from("<3H", head)
    if mark >> 4 == 0xCAE and max(board, channel) < CAEN_MOST_CHANNELS:
        return "compass"
    period_us, bits, began_ns = struct.unpack_from("<iIQ", head, 8)
    # From 2008 to 2096.
    if 0 < period_us <= 10**6 and 0 < bits == bits & VDAQ2_KNOWN_BITS and 1.2e18 < began_ns < 4e18:
        return "vdaq2"
    size, _, _, channel = struct.unpack_from("<4I", head)
    if channel < CAEN_MOST_CHANNELS and _headers_repeat(path, size, fixed=(0, 1, 3), counter=4):
        return "wavedump"
    samples, period_ns, channels = struct.unpack_from("<IQi", head, 12)
    size = 28 + 4 * samples * channels if 0 < channels <= CAEN_MOST_CHANNELS else 24 + 4 * samples
    if 0 < period_ns <= 10**6 and _headers_repeat(path, size, fixed=(3, 4, 5), counter=0):
        return "wavedump2"
    return None


def _headers_repeat(path: Path, size: int, fixed: tuple[int, ...], counter: int) -> bool:
    """Whether every `size` bytes come six uint32, of which some are fixed and one counts events."""
    total = path.stat().st_size
    if size < _SHORTEST_RECORD or not (size == total or size + 24 <= total):
        return False
    with path.open("rb") as handle:
        headers = []
        for place in range(0, total - 23, size)[:_HEADERS_CHECKED]:
            handle.seek(place)
            headers.append(struct.unpack("<6I", handle.read(24)))
    return all(
        one[counter] < other[counter] and all(one[word] == other[word] for word in fixed)
        for one, other in pairwise(headers)
    )
