"""How a text table is written: its encoding, its delimiter and its decimal sign."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from chainrun.core import InputError

Delimiter = Literal["comma", "semicolon", "tab", "bar", "space"]
Decimal = Literal["point", "comma"]

SIGNS: dict[Delimiter, str] = {"semicolon": ";", "tab": "\t", "bar": "|", "comma": ",", "space": " "}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([,'\u2019\s]\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([.'\u2019\s]\d{3})+(,\d*)?"),
}
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]{0,20}[)\]])?')
# A spreadsheet's #N/A or #DIV/0! stands for a sample, so it is no comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
# Longer than any float64 written out in full.
_LONGEST_NUMBER = 400


def encoding_of(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > 0.9 * len(zeros):
                return encoding
        raise InputError(
            f"{path}: it is not text. Save it as CSV; or for bare samples, set `reader: binary`."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # Only names can differ between the older code pages, never numbers.
    return "utf-8"


def is_blank(line: str) -> bool:
    """Whether a line is a comment, or has nothing in any cell."""
    return not line.strip(' \t\n,;|"\xa0\x1a\ufeff') or bool(_COMMENT.match(line))


@dataclass(frozen=True)
class Dialect:
    delimiter: Delimiter
    decimal: Decimal = "point"

    def cells(self, line: str) -> list[str]:
        sign = SIGNS[self.delimiter]
        if self.delimiter == "space":
            return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        quoted = '"' in line
        cells = (
            next(csv.reader([line], delimiter=sign, skipinitialspace=True)) if quoted else line.split(sign)
        )
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        if len(cell) > _LONGEST_NUMBER:
            return None
        cell = cell.replace("\u2212", "-")
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(r"[,'\u2019\s]" if self.decimal == "point" else r"[.'\u2019\s]", "", cell)
        if self.decimal == "comma":
            cell = "" if "." in cell else cell.replace(",", ".")
        return float(cell) if _NUMBER.fullmatch(cell) else None


def find_dialect(
    path: Path, lines: Sequence[str], delimiter: Delimiter | None, decimal: Decimal | None
) -> Dialect:
    """Judge by the lines at the start of the file, and refuse where they can be read in two ways."""
    rows = [line.strip("\n") for line in lines if not is_blank(line)]
    data = [row for row in rows if re.search(r"\d", row)][-200:]
    delimiter = delimiter or _delimiter(path, lines, data, decimal)
    if decimal:
        return Dialect(delimiter, decimal)
    point, comma = Dialect(delimiter), Dialect(delimiter, "comma")
    cells = [cell for row in data for cell in point.cells(row)]
    if settled := _settled(cells, point, comma):
        return settled
    for cell in cells:
        one, other = point.number(cell), comma.number(cell)
        if repr(one) != repr(other) and ("," in cell or delimiter == "semicolon"):
            # Earlier rows may settle it, as 0.008 does for 86.584. Lines of the header may not.
            width = len(point.cells(data[-1]))
            earlier = [each for each in map(point.cells, rows) if len(each) == width]
            numeric = [each for each in earlier if not any(re.search(r"[^\W\deE]", text) for text in each)]
            if settled := _settled([text for each in numeric for text in each], point, comma):
                return settled
            raise InputError(
                f"{path}: '{cell}' can mean {one:g} or {other:g}. Save the numbers with no thousands "
                "separator, or for a file of samples set `decimal` to point or comma."
            )
    return point


def _settled(cells: Sequence[str], point: Dialect, comma: Dialect) -> Dialect | None:
    """By the cells that are numbers in only one of the two."""
    votes = [(point.number(cell) is None) - (comma.number(cell) is None) for cell in cells]
    return None if not any(votes) else comma if sum(votes) > 0 else point


def _delimiter(path: Path, lines: Sequence[str], data: Sequence[str], decimal: Decimal | None) -> Delimiter:
    bare = [re.sub(r'"[^"]*"', "x", row).strip(" ") for row in data]
    usual: Iterator[Delimiter] = (
        name for name, sign in SIGNS.items() if 2 * sum(sign in row for row in bare) > len(bare)
    )
    found: Delimiter = next(usual, "space")
    if found != "comma":
        return found
    if decimal:
        return "comma" if decimal == "point" else "space"
    # The comma parts the columns, unless every cell could as well be a number with a decimal comma.
    one_column = Dialect("space", "comma")
    doubtful = [row for row in bare if None not in map(one_column.number, row.split())]
    if 2 * len(doubtful) <= len(bare):
        return "comma"
    if " " in doubtful[-1]:
        return "space"
    titles = [
        line for line in lines if re.search(r"[^\W\d]{2}|^\W*[^\W\d]", line) and "nan" not in line.lower()
    ]
    if not titles:
        raise InputError(
            f"{path}: '{doubtful[-1]}' can be two columns, or one with a decimal comma. Add a line of column "
            "names, or for a file of samples set `delimiter: comma` or `decimal: comma`."
        )
    return "comma" if "," in titles[-1] else "space"
