"""One branch of samples, as pages: its baskets, or the clusters of an RNTuple."""

import math
from itertools import pairwise
from typing import Any

import awkward as ak
import numpy as np
import uproot

from chainrun.core import Array, InputError
from chainrun.io.root.baskets import KEY_START, Baskets, has_raw_baskets
from chainrun.io.root.file import Branch, RootFile, reopened
from chainrun.io.root.interpretations import interpretation_of
from chainrun.io.runs.files import naming_the_file
from chainrun.io.runs.heater import whole_numbers
from chainrun.io.runs.pages import Pages

# For a member of an object, which has no baskets of its own to go by.
_ENTRIES_AT_ONCE = 2**18


class BranchPages(Pages):
    """Any branch of numbers, read by uproot as an awkward array."""

    def __init__(self, root: RootFile, tree: str, branch: Branch) -> None:
        super().__init__(branch.dtype)
        self.file, self.tree, self.branch = root.file, tree, branch
        self.has_checksums = False
        """Whether each page is checked, apart from what its compression does."""
        self.entries = _page_entries(root.tree(tree), branch.name)
        """The first entry of each page, and the number of entries."""
        if self.entries[-1] != root.tree(tree).num_entries:
            raise self.fault("lacks some of the entries of its tree")

    def fault(self, text: str) -> InputError:
        return InputError(f"{self.file.path}: the branch '{self.branch.name}' of '{self.tree}' {text}.")

    def array(self, page: int) -> ak.Array:
        start, stop = self.entries[page : page + 2].tolist()
        with naming_the_file(
            self.file.path, f"entries {start} to {stop} of '{self.branch.name}' are corrupt"
        ):
            return reopened(self.file).array(self.tree, self.branch.name, start, stop)

    def decode(self, page: int) -> Array:
        return np.asarray(ak.to_numpy(ak.ravel(self.array(page))), self.dtype)

    def pages(self) -> range:
        return range(len(self.entries) - 1)

    def example_shape(self) -> tuple[int, ...]:
        """The shape of an entry. Where it varies, the largest in the first page."""
        if None not in self.branch.shape:
            return tuple(size or 0 for size in self.branch.shape)
        first = self.array(0)
        return tuple(int(ak.max(ak.num(first, axis), initial=0) or 0) for axis in range(1, first.ndim))

    def fixed_size(self) -> int | None:
        shape = self.branch.shape
        return None if None in shape else math.prod(size or 0 for size in shape)

    def entry_sizes(self, width: int = 1) -> Array:
        """The number of values in each entry. A `width` is the length that the last axis must have."""
        if (size := self.fixed_size()) is not None:
            return np.full(self.entries[-1], size)
        sizes = []
        for entries in map(self.array, self.pages()):
            if width > 1 and ak.any(ak.num(entries, -1) != width):
                raise self.fault(f"does not have {width} channels throughout")
            counts = ak.num(entries, -1)
            sizes.append(ak.to_numpy(counts if entries.ndim == 2 else ak.sum(counts, axis=1)))
        return np.concatenate(sizes)

    def page_sizes(self, width: int = 1) -> Array:
        """The number of values in each page."""
        if (size := self.fixed_size()) is not None:
            return np.diff(self.entries) * size
        return np.diff(np.append(0, np.cumsum(self.entry_sizes(width)))[self.entries])

    def row_sizes(self, rows: int) -> Array:
        """The lengths of the rows of a branch with two axes, as entries x rows."""
        if self.fixed_size() is not None:
            return np.full((self.entries[-1], rows), self.branch.shape[1])
        sizes = []
        for entries in map(self.array, self.pages()):
            if ak.any(ak.num(entries, 1) != rows):
                raise self.fault(f"does not have {rows} channels in every entry")
            sizes.append(ak.to_numpy(ak.num(entries, 2)).reshape(-1, rows))
        return np.concatenate(sizes)


class BasketPages(BranchPages):
    """A branch of plain numbers, arrays or `std::vector`s, whose baskets are used as they are stored."""

    def __init__(self, root: RootFile, tree: str, branch: Branch, stored: np.dtype[Any], header: int) -> None:
        super().__init__(root, tree, branch)
        source = root.tree(tree)[branch.name]
        self.dtype = stored
        self._header_bytes = header
        self._baskets = Baskets(self.file, source)
        counter = None if header or branch.shape != (None,) else source.count_branch
        self._counter = counter.name if counter is not None and len(counter.member("fLeaves")) == 1 else None
        self._expected = None if self.fixed_size() is None else super().page_sizes()

    def decode(self, page: int) -> Array:
        with naming_the_file(self.file.path, f"basket {page} of '{self.branch.name}' is corrupt"):
            data, edges = self._baskets.read(page)
            if self._header_bytes:
                parts = [data[start + self._header_bytes : stop] for start, stop in pairwise(edges.tolist())]
                data = parts[0] if len(parts) == 1 else np.concatenate(parts)
            values = data.view(self.dtype)
            if self._expected is not None and len(values) != self._expected[page]:
                raise ValueError(f"it holds {len(values)} values, not {self._expected[page]}")
        return values

    def example_shape(self) -> tuple[int, ...]:
        if self.fixed_size() is not None:
            return super().example_shape()
        return (int(self.page_sizes().sum() // max(1, self.entries[-1])),)

    def entry_sizes(self, width: int = 1) -> Array:
        if self.fixed_size() is not None or width > 1:
            return super().entry_sizes(width)
        if self._counter is not None:
            sizes = reopened(self.file).column(self.tree, self._counter).astype(np.int64)
        else:
            totals = self.page_sizes()
            sizes = np.concatenate([self._sizes_in(page, totals[page]) for page in self.pages()])
        self._expected = np.diff(np.append(0, np.cumsum(sizes))[self.entries])
        return sizes

    def page_sizes(self, width: int = 1) -> Array:
        if width > 1 or self._counter is not None:
            return super().page_sizes(width)
        if self._expected is None:
            data_bytes = self._baskets.data_bytes()
            self._expected = (data_bytes - self._header_bytes * np.diff(self.entries)) // self.dtype.itemsize
        return self._expected

    def _sizes_in(self, page: int, total: int) -> Array:
        if self.entries[page + 1] - self.entries[page] == 1:
            return np.array([total])
        sizes: Array = (np.diff(self._baskets.read(page)[1]) - self._header_bytes) // self.dtype.itemsize
        return sizes


class SortedPages(Pages):
    """A branch with one sample in each entry, whose pages are put in the order of a channel branch."""

    def __init__(self, samples: BranchPages, channel_branch: str) -> None:
        super().__init__(samples.dtype)
        self._samples, self._channel_branch = samples, channel_branch

    def decode(self, page: int) -> Array:
        samples = self._samples
        start, stop = samples.entries[page : page + 2].tolist()
        channels = reopened(samples.file).column(samples.tree, self._channel_branch, start, stop)
        order = np.argsort(whole_numbers(samples.file.path, self._channel_branch, channels), kind="stable")
        return samples.decode(page)[order]


def open_branch(root: RootFile, tree: str, branch: Branch) -> BranchPages:
    """The quickest way to read this branch of a TTree."""
    source = root.tree(tree)
    if has_raw_baskets(source, branch.name):
        how, header = interpretation_of(source[branch.name]), 0
        if type(how) is uproot.AsJagged and branch.shape == (None,):
            how, header = how.content, how.header_bytes
        if type(how) is uproot.AsDtype and how.from_dtype.base.newbyteorder("=") == branch.dtype:
            return BasketPages(root, tree, branch, how.from_dtype.base, header)
    return BranchPages(root, tree, branch)


def lacks_checksums(root: RootFile, pages: BranchPages) -> bool:
    """Whether a flipped bit would pass, as it does in ZSTD's blocks."""
    source, branch = root.tree(pages.tree), pages.branch.name
    if not isinstance(source, uproot.TTree):
        return not pages.has_checksums and isinstance(root.directory.file.compression, uproot.ZSTD)
    stored = source[branch if branch in source else branch.rpartition(".")[0]]
    if not (seek := int(stored.member("fBasketSeek")[0])):
        return False
    key = KEY_START.unpack(root.file.read(seek, KEY_START.size))[4]
    return root.file.read(seek + key, 2) == b"ZS"


def _page_entries(tree: Any, branch: str) -> Array:
    if not isinstance(tree, uproot.TTree):
        edges = [cluster.num_first_entry for cluster in tree.cluster_summaries] + [tree.num_entries]
    elif branch in tree:
        edges = tree[branch].entry_offsets
    else:
        edges = [*range(0, tree.num_entries, _ENTRIES_AT_ONCE), tree.num_entries]
    return np.array(edges, np.int64)
