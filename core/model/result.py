"""What a processor learns about one channel, and the objects that it leaves in the output."""

from collections.abc import Mapping
from dataclasses import dataclass

from chainrun.core.model.stream import Array
from chainrun.core.model.table import Table

# The confidence level of every efficiency's interval: that of one sigma of a Gaussian.
ONE_SIGMA = 0.682689492137086


@dataclass(frozen=True)
class Curve:
    """Values in bins, written as a TH1D. Put the unit in each axis title: `Frequency [Hz]`."""

    title: str
    x_title: str
    y_title: str
    edges: Array
    values: Array
    variances: Array | None = None
    underflow: float = 0.0
    overflow: float = 0.0


@dataclass(frozen=True)
class PassFraction:
    """How many trials passed in each bin, written as a TEfficiency."""

    title: str
    x_title: str
    edges: Array
    passed: Array
    total: Array


class Result:
    """The base of results. Subclass it as a frozen dataclass.

    Fields may hold numbers, text, None, numpy arrays, tables, other results, and tuples, lists and dicts
    of these. Where two results give the same name below, the later one in the chain stands.
    """

    def summary(self) -> Mapping[str, float]:
        """This channel's columns of the `summary` tree."""
        return {}

    def headline(self) -> Mapping[str, str]:
        """This channel's cells of the closing table, by column title, each with its unit."""
        return {}

    def objects(self) -> Mapping[str, Curve | PassFraction]:
        """What to write in this channel's folder, by name."""
        return {}

    def tables(self) -> Mapping[str, Table]:
        """This channel's rows of trees that all channels share. A `channel` column is added."""
        return {}
