"""Tells which built-in reader a file is for."""

import codecs
from pathlib import Path

# The version that follows "root" starts with a zero byte, which no text file has.
_MAGIC = {b"root\0": "root", b"#LJH": "ljh", b"\x93NUMPY": "npy", b"\x89HDF\r\n\x1a\n": "hdf5"}
_SUFFIXES = {".root": "root", ".ljh": "ljh", ".noi": "ljh", ".npy": "npy", ".csmpl": "binary"}
_SUFFIXES |= dict.fromkeys([".h5", ".hdf5", ".hdf", ".lh5"], "hdf5")
_SUFFIXES |= dict.fromkeys([".txt", ".csv", ".tsv", ".asc"], "text")
_SUFFIXES |= dict.fromkeys([".bin", ".raw"], "binary")


def format_of(path: Path, head: bytes) -> str | None:
    """By its first bytes; or else by its name, so that a damaged file gets its own reader's message."""
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    if path.suffix.lower() == ".dat":
        is_text = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not any(
            byte < 9 or 13 < byte < 26 for byte in head
        )
        return "text" if is_text else "binary"
    return _SUFFIXES.get(path.suffix.lower())
