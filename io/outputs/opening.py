"""Opens an output for analysis in Python."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import awkward as ak

from chainrun.core import InputError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.root.file import RootFile
from chainrun.io.runs.files import DataFile, naming_the_file

if TYPE_CHECKING:
    from hist import Hist


@dataclass(frozen=True)
class Efficiency:
    """The two histograms of a TEfficiency."""

    passed: Hist[Any]
    total: Hist[Any]


class Output:
    """A file that chainrun wrote. Each part is read when it is asked for, and nothing needs closing."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with naming_the_file(self.path):
            self._root = RootFile(DataFile.at(self.path))
            provenance = self._root.provenance()
            if provenance is None:
                raise InputError(f"{path}: it is not an output of chainrun: it has no provenance.")
            self._root.check_output(provenance)
        self.provenance = provenance

    def __repr__(self) -> str:
        return f"Output({str(self.path)!r}: {', '.join(self.trees)})"

    @property
    def trees(self) -> list[str]:
        """The names that `output[name]` takes."""
        with naming_the_file(self.path):
            return list(self._root.trees)

    def __contains__(self, tree: str) -> bool:
        return tree in self.trees

    def __getitem__(self, tree: str) -> ak.Array:
        if tree not in self:
            raise KeyError(f"{self.path} has no tree '{tree}'. {did_you_mean(tree, self.trees)}")
        with naming_the_file(self.path):
            return self._root.tree(tree).arrays()

    @cached_property
    def events(self) -> ak.Array:
        return self["events"]

    @cached_property
    def vetoes(self) -> ak.Array:
        return self["vetoes"]

    @cached_property
    def summary(self) -> ak.Array:
        return self["summary"]

    @cached_property
    def efficiency(self) -> ak.Array | None:
        """The heater scan, or None if the input had no heater flags."""
        return self["efficiency"] if "efficiency" in self.trees else None

    @cached_property
    def channels(self) -> list[int]:
        """The channels of the run, failed ones included."""
        if "summary" in self:
            return [int(number) for number in self.summary["channel"].tolist()]
        return sorted(int(name[2:]) for name in self._root.classes if re.fullmatch(r"ch\d+", name))

    def results(self, channel: int) -> dict[str, Hist[Any] | Efficiency]:
        """The histograms and efficiencies of one channel, by name."""
        if channel not in self.channels:
            choices = did_you_mean(str(channel), map(str, self.channels))
            raise KeyError(f"{self.path} has no channel {channel}. {choices}")
        if f"ch{channel}" not in self._root.classes:
            return {}
        results: dict[str, Hist[Any] | Efficiency] = {}
        with naming_the_file(self.path):
            for name, item in self._root.directory[f"ch{channel}"].items(cycle=False):
                if item.classname == "TEfficiency":
                    parts = (item.member(part) for part in ("fPassedHistogram", "fTotalHistogram"))
                    results[name] = Efficiency(*(part.to_hist() for part in parts))
                elif item.classname.startswith("TH"):
                    results[name] = item.to_hist()
        return results


def open_output(path: str | os.PathLike[str]) -> Output:
    """Open an output: its trees as awkward arrays, its results as `hist` objects, and its provenance."""
    return Output(path)
