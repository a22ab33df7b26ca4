"""The reader of the spectra in earlier outputs. uproot is imported when a file is opened."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from chainrun.core import Array, ChannelInfo, InputError, Reader, Source, Table
from chainrun.core.running.raw_data import first_repeat, raw_data_of
from chainrun.io.runs.files import DataFile, listed, naming_the_file
from chainrun.io.runs.reader import all_simulated, limited_notes

_TREE = "rate_spectrum"


class _Kind(NamedTuple):
    """What two spectra must share to be added."""

    bins: int
    low_kev: float
    high_kev: float
    per_kg: bool

    def __str__(self) -> str:
        per = "kg" if self.per_kg else "detector"
        return f"{self.bins} bins from {self.low_kev:.9g} to {self.high_kev:.9g} keV, per {per}"


@dataclass
class _Spectra(Source):
    """Holds no spectrum: each is read when it is asked for. A `sample` is a file's place in the input."""

    files: Sequence[DataFile]
    channels: Mapping[int, ChannelInfo]
    simulated: bool
    warnings: Sequence[str] = ()

    has_stream = False
    tables = frozenset({"run_spectra"})

    def read(self, channel: int, start: int, stop: int) -> Array:
        raise InputError(f"{self.files[0].path}: it is read for its spectra, and has no samples.")

    def read_table(self, name: str, channel: int, start: int, stop: int) -> Table:
        """The rows of `rate_spectrum`, with each bin's `response` and `covariance`, and the `title`."""
        runs = self.channels[channel].segments[:, 0]
        return Table.concat(self._rows(run, channel) for run in runs[(runs >= start) & (runs < stop)])

    def _rows(self, run: int, channel: int) -> Table:
        from chainrun.io.root.file import reopened

        with naming_the_file(self.files[run].path):
            directory = reopened(self.files[run]).directory
            tree = directory[_TREE]
            own = np.flatnonzero(tree["channel"].array(library="np") == channel)
            rows = Table(tree.arrays(entry_start=own[0], entry_stop=own[-1] + 1, library="np"))
            matrices = {n: directory[f"ch{channel}/rate_{n}"].values().T for n in ("response", "covariance")}
            titles = np.full(len(rows), _title(directory, channel))
            return rows.without("channel").with_columns(
                sample=np.full(len(rows), run), title=titles, **matrices
            )


def _title(directory: Any, channel: int) -> str:
    """That of the counts, which lists their cuts after a colon. Release 0.2.0 listed none."""
    return str(directory[f"ch{channel}"].key("rate_counts").fTitle)


def _check_cuts(channel: int, cuts: Mapping[str, Path]) -> list[str]:
    """Refuse unlike cuts, and return warnings. `cuts` has the first file with each list, or with none."""
    known = [(text, path) for text, path in cuts.items() if text]
    # Spectra that list no cuts are from a release that could not cut on the multiplicity.
    if len(known) == 1 and "" in cuts and "multiplicity" in known[0][0]:
        known.append(("none on the multiplicity", cuts[""]))
    if len(known) > 1:
        (first, other), (text, path) = known[:2]
        raise InputError(
            f"{path}: the spectrum of channel {channel} has the cuts [{text}], but in {other} it has "
            f"[{first}]. Make all runs with the same cuts, before RateSpectrum."
        )
    unchecked = f"{cuts.get('')}: it does not record its cuts. Check that they are those of the other runs."
    return [unchecked] if known and "" in cuts else []


class SpectraReader(Reader):
    """The spectra of earlier outputs, file by file, for `CombineSpectra`."""

    name: ClassVar[str] = "spectra"
    reads_urls: ClassVar[bool] = True

    def open(self, paths: Sequence[Path]) -> Source:
        from chainrun.io.outputs.opening import check_not_merged
        from chainrun.io.root.file import RootFile

        files, raw_data, simulated, warnings = [DataFile.at(path) for path in paths], [], {}, []
        first_kinds: dict[int, tuple[_Kind, Path]] = {}
        cuts: dict[int, dict[str, Path]] = defaultdict(dict)
        runs: dict[int, list[int]] = defaultdict(list)
        times_s: dict[int, float] = defaultdict(float)
        # Most files have the same channels, and share one set.
        channel_sets: dict[frozenset[int], frozenset[int]] = {}
        for run, (path, file) in enumerate(zip(paths, files, strict=True)):
            with naming_the_file(path):
                root = RootFile(file)
                if (provenance := root.provenance()) is None or _TREE not in root.trees:
                    fault = f"has no tree '{_TREE}'" if provenance else "is not an output of chainrun"
                    raise InputError(
                        f"{path}: it {fault}. Give outputs of chains/cuore_spectrum.yaml, or of another "
                        "chain with RateSpectrum."
                    )
                root.check_output(provenance)
                check_not_merged(root, provenance)
                rows = Table({n: root.column(_TREE, n) for n in ("channel", "low_kev", "high_kev", "per_kg")})
                summary = Table(
                    {n: root.column("summary", n) for n in ("channel", "status", "recorded_time_s")}
                )
                good = summary.where(summary["status"] == 0)
                for number in good["channel"].tolist():
                    cuts[number].setdefault(_title(root.directory, number).partition(": ")[2], path)
            # No release records these cuts, but every one has warned of them in these words.
            said = (text for own in provenance.get("channels", {}).values() for text in own["warnings"])
            if any("after RateSpectrum" in text for text in said):
                warnings.append(
                    f"{path}: its chain has cuts after RateSpectrum, which are not in its spectrum."
                )
            for number, time_s in zip(good["channel"].tolist(), good["recorded_time_s"], strict=True):
                own = rows.where(rows["channel"] == number)
                kind = _Kind(len(own), own["low_kev"][0], own["high_kev"][-1], own["per_kg"][0])
                first, other = first_kinds.setdefault(number, (kind, path))
                if kind != first:
                    raise InputError(
                        f"{path}: channel {number} has {kind}, but in {other} it has {first}. Make all "
                        "runs with the same bins, and with `mass_kg` in all or in none."
                    )
                runs[number].append(run)
                times_s[number] += time_s
            if len(failed := summary["channel"][summary["status"] != 0]):
                warnings.append(
                    f"{path}: channel {listed(failed)} failed in that run, and is left out of it."
                )
            numbers = frozenset(good["channel"].tolist())
            raw_data.append((raw_data_of(provenance), channel_sets.setdefault(numbers, numbers)))
            simulated[str(path)] = bool(provenance.get("simulated"))
        warnings += dict.fromkeys(text for each in cuts.items() for text in _check_cuts(*each))
        if repeat := first_repeat(raw_data):
            earlier, later, shared = repeat
            raise InputError(
                f"{paths[later]}: it was made from the same raw data as {paths[earlier]} ({shared}), so its "
                "counts and exposure would count twice. Leave one of them out."
            )
        channels = {
            n: ChannelInfo(
                n, math.nan, np.add.outer(runs[n], [0, 1]), metadata={"recorded_time_s": times_s[n]}
            )
            for n in sorted(runs)
        }
        return _Spectra(files, channels, all_simulated(simulated), limited_notes(warnings))
