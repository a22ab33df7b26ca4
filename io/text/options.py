"""What a chain file can say of a text table's layout."""

from typing import Annotated, Literal

from pydantic import Field

from chainrun.core import Seconds
from chainrun.io.runs.reader import FileReader
from chainrun.io.text.dialect import Decimal, Delimiter


class TextOptions(FileReader):
    columns: str | int | Annotated[list[str | int], Field(min_length=1)] | None = None
    """The columns of samples, by name or counted from 1 among those with numbers. By default all but time."""
    time_column: Literal[False] | str | int | None = None
    """The column of times, which gives the rate and the gaps, or false for none."""
    time_unit: Seconds | None = Field(default=None, gt=0)
    """The unit of that column, such as `1 ms`, if its name does not state it."""
    delimiter: Delimiter | None = None
    """What parts the columns."""
    decimal: Decimal | None = None
    """The decimal sign."""
    header_lines: int | None = Field(default=None, ge=0, le=100_000)
    """The number of lines above the first row of samples."""
    samples_from: str | int | None = None
    """With a record in each row: the column at which its samples start, by name or counted from 1."""
    channel_column: Literal[False] | str | int | None = None
    """With a record in each row: the column of its channel number, or false for none."""
