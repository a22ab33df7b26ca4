"""Opens an output for analysis in Python."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import awkward as ak
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chainrun.core import Array, ChainrunError, InputError, Span, Table
from chainrun.core.config.remote import RemoteFile
from chainrun.core.library.arguments import GivenInput, PathLike
from chainrun.core.library.earlier_run import EarlierRun, Streams, partners_of
from chainrun.core.library.notebook_table import notebook_table
from chainrun.core.library.viewed import Contents, Viewed, Viewer
from chainrun.core.library.waveforms import Reading, raw_reading, waveforms
from chainrun.core.model.errors import NotFoundError, did_you_mean
from chainrun.core.running.destination import require_hook
from chainrun.core.running.learned import Learned
from chainrun.io.root.file import RootFile
from chainrun.io.runs.files import DataFile, listed, naming_the_file

if TYPE_CHECKING:
    from hist import Hist

# The columns of `summary` that a notebook shows.
_SHOWN = ["channel", "status", "sigma_filtered", "sigma_filtered_kev", "threshold_kev", "triggers", "records"]
_SHOWN += ["recorded_time_s", "live_time_s", "plateau_efficiency"]
# After a role, it names that sensor's part of a joint filter.
_JOINT = "_joint_kernel"


@dataclass(frozen=True)
class Efficiency:
    """The two histograms of a TEfficiency."""

    passed: Hist[Any]
    total: Hist[Any]


def check_not_merged(root: RootFile, provenance: Mapping[str, Any]) -> None:
    """Refuse an output that has channels of which its provenance knows nothing."""
    is_listed = "channels" in provenance and "summary" in root.trees and "channel" in root.branches("summary")
    channels = root.column("summary", "channel").tolist() if is_listed else []
    if others := [number for number in channels if str(number) not in provenance["channels"]]:
        raise InputError(
            f"{root.path}: it is several outputs merged, as by `hadd`, and does not say what channel "
            f"{listed(others)} was made from. Give the outputs themselves."
        )


class Output:
    """A file that chainrun wrote. Each part is read when it is asked for, and nothing needs closing."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = cast(Path, path) if isinstance(path, RemoteFile) else Path(path)
        with naming_the_file(self.path):
            self._root = RootFile(DataFile.at(self.path))
            provenance = self._root.provenance()
            if provenance is None:
                raise InputError(f"{path}: it is not an output of chainrun: it has no provenance.")
            self._root.check_output(provenance)
        self._stated = provenance

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """What the run was made from. A merged file is refused, since it states that for only one part."""
        with naming_the_file(self.path):
            check_not_merged(self._root, self._stated)
        return self._stated

    def __repr__(self) -> str:
        return f"Output({str(self.path)!r}: {', '.join(self.trees)})"

    def _repr_html_(self) -> str:
        summary = self.summary
        names = [
            name for name in _SHOWN if name in summary.fields and not np.isnan(summary[name].to_numpy()).all()
        ]
        rows = [
            [row[name] if isinstance(row[name], int) else f"{row[name]:.5g}" for name in names]
            for row in summary[names].tolist()
        ]
        remarks = [
            f"channel {number}: {text}"
            for number, channel in self._stated.get("channels", {}).items()
            for text in filter(None, [channel["reason"], *channel["warnings"]])
        ]
        title = str(self.path) + " (simulated data)" * bool(self._stated.get("simulated"))
        return notebook_table(title, names, rows, [*remarks, *self._stated.get("notes", [])])

    @property
    def trees(self) -> list[str]:
        """The names that `output[name]` takes."""
        with naming_the_file(self.path):
            return list(self._root.trees)

    def __contains__(self, tree: str) -> bool:
        return tree in self.trees

    def __getitem__(self, tree: str) -> ak.Array:
        if tree not in self:
            raise NotFoundError(f"{self.path} has no tree '{tree}'. {did_you_mean(tree, self.trees)}")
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

    def _learned(self, channel: int) -> Learned | None:
        if (place := Learned.place(channel)) not in self._root.classes:
            return None
        with naming_the_file(self.path, f"what it learned of channel {channel} is damaged. Copy it again"):
            return Learned.from_text(str(self._root.directory[place]))

    def results(self, channel: int) -> dict[str, Hist[Any] | Efficiency]:
        """The histograms and efficiencies of one channel, by name."""
        if channel not in self.channels:
            choices = did_you_mean(str(channel), map(str, self.channels))
            raise NotFoundError(f"{self.path} has no channel {channel}. {choices}")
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

    def waveforms(
        self,
        events: Any,
        before: int | str,
        after: int | str,
        *,
        filtered: bool = False,
        inputs: Mapping[str, GivenInput] | None = None,
        plugins: Sequence[PathLike] = (),
    ) -> Array:
        """For each event, the samples [sample - before, sample + after), with NaN where there are none.

        `filtered` gives the stream that the trigger saw. `inputs` points to moved or changed inputs.
        `plugins` names the local files of the chain's reader, and of its steps that change the stream.
        """
        streams = self._streams(EarlierRun(self.path, self.provenance, inputs or {}, plugins))
        reading = (lambda channel: streams.filtered(channel, "")) if filtered else raw_reading(streams.source)
        return waveforms(streams.source, events, before, after, reading)

    def view(
        self, *, inputs: Mapping[str, GivenInput] | None = None, plugins: Sequence[PathLike] = ()
    ) -> Viewer:
        """Serves the viewer in the background, for a notebook to show. The arguments are `waveforms`'."""
        origin, streams, remarks = self, None, list[str]()
        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
                origin, earlier = self._origin(inputs or {}, plugins)
            streams, remarks = origin._streams(earlier), [str(doubt.message) for doubt in doubts]
        except ChainrunError as error:
            if inputs and not isinstance(error, NotFoundError):
                raise
            remarks = [f"No samples are shown: {error}"]
        viewed = Viewed(self._contents(), origin._contents(), streams, remarks)
        viewer: Viewer = require_hook("chainrun_view", "shows outputs")(viewed=viewed)
        return viewer

    def _origin(
        self, inputs: Mapping[str, GivenInput], plugins: Sequence[PathLike]
    ) -> tuple[Output, EarlierRun]:
        """The output of the run that read the samples, through any that were made from it."""
        earlier = EarlierRun(self.path, self.provenance, inputs, plugins)
        if earlier.source.has_stream:
            return self, earlier
        renumbered = next(iter(self.provenance["chain"]["inputs"].values())).get("channel") is not None
        try:
            if len(earlier.paths) != 1 or renumbered:
                raise InputError("here their samples or channels are numbered anew.")
            return Output(earlier.paths[0])._origin({}, plugins)
        except ChainrunError as error:
            raise NotFoundError(
                f"these events come from {listed(earlier.paths)}, so look for their pulses there: {error}"
            ) from error

    def _contents(self) -> Contents:
        return Contents(self.path, self.provenance, self.channels, self._rows, self._curves)

    def _curves(self, channel: int) -> dict[str, Array]:
        results = self.results(channel).items()
        return {name: each.values() for name, each in results if not isinstance(each, Efficiency)}

    def _rows(self, tree: str, channel: int) -> Table:
        """Only the entries from the channel's first to its last are read."""
        if tree not in self:
            return Table()
        with naming_the_file(self.path):
            own = np.flatnonzero(self._root.column(tree, "channel") == channel)
            first, last = (int(own[0]), int(own[-1]) + 1) if len(own) else (0, 0)
            flat = [name for name, branch in self._root.branches(tree).items() if not branch.shape]
            # A whole tree is read by a quicker way.
            entries = () if len(own) == self._root.tree(tree).num_entries else (first, last)
            rows = Table(
                {name: self._root.column(tree, name, *entries) for name in flat if name != "channel"}
            )
        return rows if len(rows) == len(own) else rows.where(own - first)

    def _streams(self, earlier: EarlierRun) -> Streams:
        def through(kernel: Array, channel: int, role: str) -> Reading:
            window = int(self.summary["window"][self.channels.index(channel)])
            return partial(
                _convolved, earlier.stream_reading(channel, role, window, self._learned(channel)), kernel
            )

        def filtered(channel: int, role: str) -> Reading:
            prefix, curves = f"{role}_" if role else "", self._curves(channel)
            if f"{prefix}kernel" in curves:
                polarity = self.summary[f"{prefix}polarity"][self.channels.index(channel)]
                return through(polarity * curves[f"{prefix}kernel"], channel, role)
            partners = partners_of(self.provenance, channel)
            joint = {
                name.removesuffix(_JOINT): each for name, each in curves.items() if name.endswith(_JOINT)
            }
            if role or not joint:
                raise NotFoundError(f"{self.path}: channel {channel} has no kernel, so only raw waveforms.")
            parts = [through(kernel, channel, own * (own in partners)) for own, kernel in joint.items()]
            return lambda span: np.sum([read(span) for read in parts], axis=0)

        return Streams(earlier.source, filtered)


def _convolved(read: Reading, kernel: Array, span: Span) -> Array:
    """As the chain filters: the ends of a segment are held, and samples that are not finite are bridged."""
    before, after = len(kernel) - 1 - len(kernel) // 2, len(kernel) // 2
    wider = span.widened(before, after)
    values = read(wider).astype(float)
    if not (known := np.isfinite(values)).any():
        return np.zeros(span.stop - span.start)
    if not known.all():
        values = np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
    held = np.pad(values, (wider.start - span.start + before, span.stop + after - wider.stop), "edge")
    # Overlap-save. scipy.signal has it too, but takes longer to import than the viewer may take to open.
    count, size = span.stop - span.start, 2 ** (min(4 * len(kernel), len(held)) - 1).bit_length()
    blocks = sliding_window_view(np.pad(held - held[0], (0, size)), size)[: count : size - len(kernel) + 1]
    filtered = np.fft.irfft(np.fft.rfft(blocks) * np.fft.rfft(kernel, size), size)
    return filtered[:, len(kernel) - 1 :].ravel()[:count]


def open_output(path: str | os.PathLike[str]) -> Output:
    """Open an output: its trees as awkward arrays, its results as `hist` objects, and its provenance."""
    return Output(path)
