"""What a chain file can say of a ROOT file's layout."""

from typing import Annotated, Literal

from pydantic import Field

from chainrun.core import Seconds
from chainrun.io.runs.axes import Axes
from chainrun.io.runs.reader import FileReader


class RootOptions(FileReader):
    tree: str | None = None
    """The tree of samples."""
    branch: str | Annotated[list[str] | dict[int, str], Field(min_length=1)] | None = None
    """The branch of samples, or a list with one for each channel, or a map of channel number to branch."""
    axes: Axes | None = None
    """The axes of one entry: [sample], [channel], [channel, sample] or [sample, channel]."""
    channel_branch: str | Literal[False] | None = None
    """The branch with each entry's channel number, or false for none."""
    first_sample_branch: str | Literal[False] | None = None
    """The branch with the number of each entry's first sample, or false for none."""
    time_branch: str | Literal[False] | None = None
    """The branch with the time of each entry's first sample, or false for none."""
    time_unit: Seconds | None = Field(default=None, gt=0)
    """What one unit of that branch is, such as `1 ns`."""
    table: str | None = None
    """A flat tree to read as the table `events`. The input then has no stream."""
