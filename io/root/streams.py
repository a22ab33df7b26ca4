"""Indexes the samples of a ROOT file, given its layout."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from chainrun.core import Array, InputError, Table
from chainrun.io.root.branch_pages import BranchPages, SortedPages, lacks_checksums
from chainrun.io.root.file import SIMULATED_MARKER, RootFile
from chainrun.io.root.layout import Layout, find_layout
from chainrun.io.root.options import RootOptions
from chainrun.io.runs.content import Address, FileContent, Track
from chainrun.io.runs.files import listed
from chainrun.io.runs.heater import flags_by_channel, rows_by_channel, whole_numbers
from chainrun.io.runs.pages import PagedSamples, Pages
from chainrun.io.runs.records import addressed, board_columns, rounding_of

_Stated = Mapping[int, Mapping[str, float]]


def stream_content(root: RootFile, given: RootOptions) -> FileContent:
    """The channels of a file, with what its trees `channels` and `heater` say of them."""
    stated = _stated_channels(root)
    rates_hz = {number: row["sample_rate_hz"] for number, row in stated.items() if "sample_rate_hz" in row}
    layout = find_layout(root, given, rates_hz)
    rate_hz = given.sample_rate or next(iter(rates_hz.values()), math.nan)
    if math.isnan(rate_hz) and not layout.axes:
        raise InputError(
            f"{root.path}: the tree '{layout.tree}' has plain numbers in each entry. If those are samples, "
            f"set `sample_rate`, such as `125 Hz`. If its entries are events, set `table: {layout.tree}`."
        )
    tracks = {
        first + number: track
        for first, pages in layout.samples.items()
        for number, track in _Indexer(root, layout, pages, rate_hz, bool(given.records)).tracks(first)
    }
    if layout.channel_branch:
        tracks |= {number: Track(samples=np.empty(0)) for number in stated if number not in tracks}
    notes = list(layout.notes)
    if lacks_checksums(root, next(iter(layout.samples.values()))):
        notes.append(
            "The samples are compressed with ZSTD, under which a flipped bit can pass unnoticed. "
            "Check the file against a checksum, or write it with LZ4 or zlib."
        )
    flags: dict[int, Table] = {}
    if given.heater is None and (given.heater_tree or "heater" in root.trees):
        tree = given.heater_tree or "heater"
        rates = {number: rates_hz.get(number, given.sample_rate) for number in tracks}
        flags = flags_by_channel(
            f"{root.path}, tree '{tree}'", root.heater_columns(tree), given.heater_columns, rates
        )
        if strangers := sorted(flags.keys() - tracks.keys()):
            notes.append(f"{root.path}: it has heater flags but no samples for channel {listed(strangers)}.")
    return FileContent(
        {n: _described(track, stated.get(n, {}), flags.get(n)) for n, track in tracks.items()},
        numbered=layout.numbered,
        records=layout.records or any(row.get("records") for row in stated.values()),
        restarts=layout.records,
        simulated=root.classes.get(SIMULATED_MARKER) == "TObjString",
        notes=notes,
        found_options={} if layout.tree == "stream" and stated else layout.options(),
    )


def _stated_channels(root: RootFile) -> _Stated:
    columns = root.flat_columns("channels") if "channels" in root.trees else {}
    if "channel" not in columns:
        return {}
    stated: dict[int, dict[str, float]] = {}
    for index, number in enumerate(whole_numbers(root.path, "channel", columns.pop("channel")).tolist()):
        row = {key: float(values[index]) for key, values in columns.items() if not np.isnan(values[index])}
        if row.get("adc_per_kev") == 0:
            del row["adc_per_kev"]
        if not 0 < row.get("adc_per_kev", 1) < math.inf:
            raise InputError(f"{root.path}: `adc_per_kev` of channel {number} must be positive, or NaN.")
        if stated.setdefault(number, row) != row:
            raise InputError(f"{root.path}: the tree 'channels' has different rows for channel {number}.")
    return stated


def _described(track: Track, row: Mapping[str, float], heater: Table | None) -> Track:
    metadata = {key: value for key, value in row.items() if key != "records"}
    rate_hz, auxiliary = metadata.pop("sample_rate_hz", None), bool(metadata.pop("auxiliary", 0))
    has_clock = bool(metadata.pop("has_clock", 1))
    return replace(
        track, rate_hz=rate_hz, auxiliary=auxiliary, metadata=metadata, heater=heater, has_clock=has_clock
    )


class _Indexer:
    """Lists the runs of samples in one branch: `channel`, `page`, `offset`, `count` and perhaps `mark`."""

    def __init__(
        self, root: RootFile, layout: Layout, pages: BranchPages, rate_hz: float, split: bool
    ) -> None:
        self._root, self._layout, self._pages, self._rate_hz = root, layout, pages, rate_hz
        self._clock = layout.first_sample_branch or layout.time_branch
        self._by_entry = bool(layout.channel_branch or self._clock or layout.records or split)
        self._addresses: dict[int, Address] = {}
        # Channels along the last axis alternate in the stored values.
        self._step = layout.shape[-1] if list(layout.axes[-1:]) == ["channel"] else 1

    def tracks(self, first: int) -> Iterator[tuple[int, Track]]:
        """Each track, by its number less `first`."""
        layout = self._layout
        store: Pages = self._pages
        if "sample" not in layout.axes and (layout.channel_branch or self._clock):
            runs = self._runs_of_single_samples()
            store = SortedPages(self._pages, layout.channel_branch) if layout.channel_branch else store
        elif "sample" in layout.axes and (self._by_entry or layout.axes[0] == "channel"):
            runs = self._runs_by_entry()
        else:
            counts = self._pages.page_sizes(self._step) // self._step
            zeros = np.zeros_like(counts)
            runs = Table(channel=zeros, page=np.arange(len(counts)), offset=zeros, count=counts)
        store.shared = self._step > 1 or _shared_pages(runs, len(self._pages.pages()))
        if layout.channel_branch and not 0 <= runs["channel"].min() <= runs["channel"].max() < 2**31:
            raise InputError(f"{self._root.path}: '{layout.channel_branch}' has numbers outside 0 to 2**31.")
        for channel, rows in rows_by_channel(runs["channel"]):
            for column in range(self._step):
                number = channel - first if layout.channel_branch else channel + column
                track = self._track(store, runs.where(rows), column)
                yield number, replace(track, address=self._addresses.get(channel))

    def _track(self, store: Pages, runs: Table, column: int) -> Track:
        samples = PagedSamples(store, runs["page"], runs["offset"] + column, runs["count"], self._step)
        if "mark" not in runs:
            return Track(samples=samples)
        if unit_s := self._layout.time_unit_s:
            marks = runs["mark"]
            times_s, jitter_s = marks.astype(np.float64) * unit_s, rounding_of(marks) * unit_s
            return Track(
                samples=samples, lengths=runs["count"], times_s=times_s, jitter_s=jitter_s, tick=unit_s
            )
        # The native layout has true sample numbers. Another may have a digitiser's counter.
        tick = None if self._layout.tree == "stream" else 1
        return Track(samples=samples, lengths=runs["count"], starts=runs["mark"], tick=tick)

    def _column(self, name: str, start: int | None = None, stop: int | None = None) -> Array:
        values = self._root.column(self._layout.tree, name, start, stop)
        return values if name == self._layout.time_branch else whole_numbers(self._root.path, name, values)

    def _runs_by_entry(self) -> Table:
        layout, entries = self._layout, self._pages.entries
        if layout.axes[0] == "channel":
            sizes = self._pages.row_sizes(layout.shape[0])
        else:
            sizes = self._pages.entry_sizes(self._step)[:, None]
        rows = sizes.shape[1]
        before = np.append(0, np.cumsum(sizes))
        page = np.repeat(np.arange(len(entries) - 1), np.diff(entries) * rows)
        channel = np.tile(np.arange(rows), len(sizes))
        if layout.channel_branch:
            branches = self._root.branches(layout.tree).items()
            plain = [name for name, each in branches if not each.shape and name != layout.channel_branch]
            channel, self._addresses = addressed(
                self._root.path, self._column(layout.channel_branch), board_columns(plain, self._column)
            )
        runs = Table(
            channel=channel,
            page=page,
            offset=before[:-1] - before[entries * rows][page],
            count=sizes.ravel() // self._step,
        )
        if self._clock:
            return runs.with_columns(mark=np.repeat(self._column(self._clock), rows))
        if layout.records:
            # Numbered by entry, so that records of different entries never seem simultaneous.
            steps = self._longest_in_entry(sizes) + 1
            return runs.with_columns(mark=np.repeat(np.cumsum(steps) - steps, rows))
        return runs

    def _longest_in_entry(self, sizes: Array) -> Array:
        if len(self._layout.samples) > 1:
            sizes = np.column_stack([pages.entry_sizes() for pages in self._layout.samples.values()])
        longest: Array = sizes.max(axis=1) // self._step
        return longest

    def _runs_of_single_samples(self) -> Table:
        """Go page by page, since a row for each entry would take more memory than the samples."""
        layout, runs = self._layout, []
        if self._step > 1:
            self._pages.page_sizes(self._step)
        for page, (start, stop) in enumerate(pairwise(self._pages.entries.tolist())):
            channel = np.zeros(stop - start, np.int64)
            if layout.channel_branch:
                channel = self._column(layout.channel_branch, start, stop)
            order = np.argsort(channel, kind="stable")
            breaks = np.diff(channel[order]) != 0
            marks = {}
            if self._clock:
                mark = marks["mark"] = self._column(self._clock, start, stop)[order]
                samples_per_unit = layout.time_unit_s * self._rate_hz if layout.time_unit_s else 1
                breaks |= np.abs(np.diff(mark) * samples_per_unit - 1) >= 0.5
            firsts = np.flatnonzero(np.append(True, breaks))
            runs.append(
                Table(
                    {key: values[firsts] for key, values in marks.items()},
                    channel=channel[order][firsts],
                    page=np.full(len(firsts), page),
                    offset=firsts * self._step,
                    count=np.diff(firsts, append=stop - start),
                )
            )
        return Table.concat(runs)


def _shared_pages(runs: Table, count: int) -> Array:
    shared = np.zeros(count, bool)
    shared[runs["page"][1:][(np.diff(runs["page"]) == 0) & (np.diff(runs["channel"]) != 0)]] = True
    return shared
