"""A ROOT file that is known to be whole, and the trees in it."""

import gc
import io
import itertools
import json
import os
import struct
import threading
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import awkward as ak
import numpy as np
import uproot

from chainrun.core import Array, ChainrunError, InputError
from chainrun.core.model.errors import did_you_mean
from chainrun.core.model.outcome import FORMAT_VERSION
from chainrun.io.root.baskets import Baskets, has_raw_baskets
from chainrun.io.root.interpretations import interpretation_of, layout_of
from chainrun.io.runs.files import DataFile, naming_the_file
from chainrun.io.runs.heater import check_channel_is_read

SIMULATED_MARKER = "simulated"

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
# ROOT adds this to the version of a file whose offsets have 64 bits.
_LARGE_FILE_VERSION = 1_000_000
# What uproot reads refers to itself, so megabytes of each file stay until Python next searches for cycles.
_FILES_A_COLLECTION = 32
_opened = itertools.count(1)
# uproot can leave a few bytes past the end of a sound file. No basket is this small.
_SLACK_BYTES = 60


class _FileCursor(io.RawIOBase):
    """What uproot reads from. Given a path, it would take `::` or `://` in a file's name for syntax."""

    def __init__(self, file: DataFile) -> None:
        self._file = file
        self._position = 0

    def __repr__(self) -> str:
        return str(self._file.path)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = int(offset) + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = max(0, self._file.size - self._position)
        count = left if size < 0 else min(int(size), left)
        stored = self._file.read(self._position, count)
        self._position += count
        return stored


@dataclass(frozen=True)
class Branch:
    """A branch or field that holds numbers."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int | None, ...]
    """Of one entry, with None for a length that varies."""
    path: str = ""
    """The whole path of a branch that lies in another. It is also the `name` if that would be shared."""


class RootFile:
    """Reads through uproot. Use it inside `naming_the_file`, since a damaged file can raise anything."""

    def __init__(self, file: DataFile) -> None:
        self.file = file
        self.path = file.path
        _check_whole(file)
        if next(_opened) % _FILES_A_COLLECTION == 0:
            gc.collect()
        self.lock = threading.Lock()
        self._trees: dict[str, Any] = {}
        self._known_ends: dict[str, dict[str, tuple[Any, list[Branch]]]] = {}
        with naming_the_file(self.path):
            self.directory = uproot.open(_FileCursor(file), array_cache=None, use_threads=False)

    @cached_property
    def classes(self) -> dict[str, str]:
        """The class of every object, in folders too. Of several cycles the last one counts."""
        return dict(self.directory.classnames(cycle=False))

    @cached_property
    def trees(self) -> list[str]:
        """The trees that may be read: a simulation's `truth` is for its tests alone."""
        return [name for name, kind in self.classes.items() if kind in _TREE_CLASSES and name != "truth"]

    def tree(self, name: str) -> Any:
        if name not in self._trees:
            if name not in self.trees:
                raise InputError(f"{self.path}: it has no tree '{name}'. {did_you_mean(name, self.trees)}")
            self._trees[name] = self.directory[name]
        return self._trees[name]

    def branches(self, tree: str) -> dict[str, Branch]:
        """The branches that hold numbers. Members of a record are named `record.member`."""
        source = self.tree(tree)
        if not isinstance(source, uproot.TTree):
            return {leaf.name: leaf for leaf in _leaves("", source.to_akform()[0], ())}
        return {leaf.name: leaf for _, leaves in self._ends(tree).values() for leaf in leaves}

    def unread_branches(self, tree: str) -> dict[str, str]:
        """Those that hold text, or objects that uproot cannot read, each with its layout."""
        source = self.tree(tree)
        if not isinstance(source, uproot.TTree):
            form = source.to_akform()[0]
            return {
                name: source[name].typename
                for name in form.fields
                if not _leaves(name, form.content(name), ())
            }
        return {name: layout_of(branch) for name, (branch, leaves) in self._ends(tree).items() if not leaves}

    def _ends(self, tree: str) -> dict[str, tuple[Any, list[Branch]]]:
        """The branches of a TTree that have no others in them, and the numbers that each holds."""
        if tree not in self._known_ends:
            every = dict(self.tree(tree).iteritems(recursive=True))
            uses = Counter(branch.name for branch in every.values())
            ends = {path: branch for path, branch in every.items() if not branch.branches}
            names = {path: branch.name if uses[branch.name] == 1 else path for path, branch in ends.items()}
            self._known_ends[tree] = {
                names[path]: (
                    branch,
                    [replace(leaf, path=path) for leaf in _stored_leaves(names[path], branch)],
                )
                for path, branch in ends.items()
            }
        return self._known_ends[tree]

    def array(self, tree: str, branch: str, start: int | None = None, stop: int | None = None) -> ak.Array:
        """Entries of one of `branches`."""
        with self.lock:
            source, members = self.tree(tree), list[str]()
            while "." in branch and not (isinstance(source, uproot.TTree) and branch in source):
                branch, _, member = branch.rpartition(".")
                members.insert(0, member)
            how = interpretation_of(source[branch]) if isinstance(source, uproot.TTree) else None
            # uproot makes no awkward array of a list of leaves that has an array among them.
            is_plain = isinstance(how, uproot.interpretation.numerical.Numerical)
            values = source[branch].array(
                interpretation=how, entry_start=start, entry_stop=stop, library="np" if is_plain else "ak"
            )
        for member in members:
            values = values[member]
        return ak.from_numpy(np.ascontiguousarray(values)) if is_plain else values

    def column(self, tree: str, branch: str, start: int | None = None, stop: int | None = None) -> Array:
        """Entries of a branch that has one number in each."""
        source = self.tree(tree)
        if start is None and stop is None and _is_plain_column(source, branch):
            values = Baskets(self.file, source[branch]).column(source[branch].interpretation.from_dtype)
        else:
            values = ak.to_numpy(self.array(tree, branch, start, stop))
        entries = int(source.num_entries)
        if len(values) != len(range(entries)[start:stop]):
            raise InputError(f"{self.path}: the branch '{branch}' lacks some of the entries of '{tree}'.")
        return values

    def flat_columns(self, tree: str) -> dict[str, Array]:
        flat = [name for name, branch in self.branches(tree).items() if not branch.shape]
        return {name: self.column(tree, name) for name in flat}

    def heater_columns(self, tree: str) -> dict[str, Array]:
        check_channel_is_read(self.path, list(self.unread_branches(tree)))
        return self.flat_columns(tree)

    def provenance(self) -> dict[str, Any] | None:
        """What chainrun says of how it made this file, if it did."""
        if "provenance" not in self.directory.keys(recursive=False, cycle=False):
            return None
        try:
            stated = json.loads(str(self.directory["provenance"]))
        except ValueError:
            return None
        return stated if isinstance(stated, dict) and "format_version" in stated else None

    def check_output(self, provenance: dict[str, Any]) -> None:
        """Refuse an output that is of a later format, or that `hadd` made from several."""
        version = provenance["format_version"]
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: it is in output format {version}, and this chainrun reads up to "
                f"{FORMAT_VERSION}. Upgrade chainrun."
            )
        is_listed = "summary" in self.trees and "channel" in self.branches("summary")
        if is_listed and len(set(channels := self.column("summary", "channel"))) < len(channels):
            raise InputError(
                f"{self.path}: it is several outputs merged, as by `hadd`, which adds up their average "
                "pulses, noise spectra and rates. Give the outputs themselves as one input, as in "
                "--input data='run*.root': then their live times add up."
            )


def reopened(file: DataFile) -> RootFile:
    """The file, opened once in this process."""
    return _reopened(file, os.getpid())


@lru_cache(maxsize=4)
def _reopened(file: DataFile, process: int) -> RootFile:
    return RootFile(file)


def _check_whole(file: DataFile) -> None:
    """Compare the length in the header with the real one: uproot reads part of such a file in silence."""
    head = file.head(20)
    if not head.startswith(b"root\0"[: len(head)]):
        raise InputError(f"{file.path}: it is not a ROOT file, or its start is corrupt.")
    if len(head) < 20:
        raise InputError(f"{file.path}: the ROOT file is cut, inside its header. Copy it again.")
    is_large = struct.unpack_from(">i", head, 4)[0] >= _LARGE_FILE_VERSION
    end = struct.unpack_from(">q" if is_large else ">i", head, 12)[0]
    if file.size < end:
        raise InputError(
            f"{file.path}: the ROOT file is cut: it has {file.size} of its {end} bytes. Copy it again."
        )
    if file.size > end + _SLACK_BYTES:
        raise InputError(
            f"{file.path}: the ROOT file is unclosed: it was not closed by its writer, which died or is "
            f"still running, and {file.size - end} bytes are not in its index. If the writer has ended, "
            "`hadd recovered.root FILE` saves what ROOT can recover."
        )


def _is_plain_column(source: Any, branch: str) -> bool:
    if not has_raw_baskets(source, branch):
        return False
    how = interpretation_of(source[branch])
    return type(how) is uproot.AsDtype and how.from_dtype.kind in "biuf"


def _stored_leaves(name: str, branch: Any) -> list[Branch]:
    how = interpretation_of(branch)
    if isinstance(how, uproot.AsDtype) and (members := how.to_dtype.fields):
        return [Branch(f"{name}.{key}", each[0].base, each[0].shape) for key, each in members.items()]
    try:
        form = how.awkward_form(branch.file)
        if form.is_record:
            branch.array(how, entry_stop=1)  # A class may have a streamer of its own, which only this shows.
        return _leaves(name, form, ())
    except ChainrunError:
        raise
    except Exception:  # A class that uproot cannot read must not keep us from the other branches.
        return []


def _leaves(name: str, form: Any, shape: tuple[int | None, ...]) -> list[Branch]:
    if form.is_record:
        members = zip(form.fields, form.contents, strict=True)
        return [leaf for key, each in members for leaf in _leaves(f"{name}.{key}".lstrip("."), each, shape)]
    if form.is_numpy:
        dtype = np.dtype(form.primitive)
        return [Branch(name, dtype, (*shape, *form.inner_shape))] if dtype.kind in "biuf" else []
    if form.is_list and form.parameter("__array__") not in ("string", "bytestring"):
        return _leaves(name, form.content, (*shape, form.size if form.is_regular else None))
    return []
