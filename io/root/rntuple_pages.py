"""A field of an RNTuple, read a stored page at a time.

uproot's public call reads a whole cluster, which takes 850 MB for one that ROOT wrote with its defaults, and
does not check the checksums of pages. That call is used where the internals below are missing.
"""

from contextlib import suppress
from typing import Any

import awkward as ak
import numpy as np
import xxhash

from chainrun.core import Array
from chainrun.io.root.branch_pages import BranchPages
from chainrun.io.root.file import Branch, RootFile, reopened
from chainrun.io.runs.files import naming_the_file
from chainrun.io.runs.pages import PagedSamples, Pages

# An XXH3 of 64 bits follows each page.
_CHECKSUM_BYTES = 8


class _StoredPages(Pages):
    """The pages of one column, through all clusters."""

    def __init__(self, root: RootFile, tree: str, branch: Branch, column: int) -> None:
        super().__init__(branch.dtype)
        self._file, self._tree, self._name, self._column = root.file, tree, branch.name, column
        rows = [
            (
                cluster,
                index,
                page.num_elements,
                page.locator.offset,
                page.locator.num_bytes,
                page.has_checksum,
            )
            for cluster, columns in enumerate(root.tree(tree).page_link_list)
            for index, page in enumerate(columns[column].pages)
        ]
        self._index = np.array(rows, np.int64).reshape(-1, 6)
        self.clusters, self.counts = self._index[:, 0], self._index[:, 2]
        self.has_checksums = bool(self._index[:, 5].all())

    def decode(self, page: int) -> Array:
        offset, size, has_checksum = self._index[page, 3:].tolist()
        with naming_the_file(self._file.path, f"page {page} of '{self._name}' is corrupt"):
            if has_checksum:
                stored = self._file.read(offset, size + _CHECKSUM_BYTES)
                if xxhash.xxh3_64_intdigest(stored[:size]) != int.from_bytes(stored[size:], "little"):
                    raise ValueError("its checksum is wrong")
            return self.unpack(page)

    def unpack(self, page: int) -> Array:
        root, (cluster, index, count) = reopened(self._file), self._index[page, :3].tolist()
        with root.lock:
            ntuple = root.tree(self._tree)
            encoding = ntuple.get_field_metadata(self._column)
            values = np.empty(count, encoding.dtype)
            ntuple.read_page(values, cluster, self._column, index, encoding)
            ntuple.post_process(values, encoding)
        return values.astype(self.dtype, copy=False)


class ClusterPages(BranchPages):
    """The index is by cluster, since stored pages do not end where entries do."""

    def __init__(self, root: RootFile, tree: str, branch: Branch, columns: list[int]) -> None:
        super().__init__(root, tree, branch)
        self._offset_columns = columns[:-1]
        self.stored = _StoredPages(root, tree, branch, columns[-1])
        self.has_checksums = self.stored.has_checksums
        counts = self.stored.counts
        self._values = PagedSamples(self.stored, np.arange(len(counts)), np.zeros_like(counts), counts)
        self._firsts = np.append(0, np.cumsum(counts))[
            np.searchsorted(self.stored.clusters, range(len(self.entries)))
        ]

    def values(self, page: int, start: int, stop: int, step: int = 1) -> Array:
        self.stored.shared = bool(self.shared if isinstance(self.shared, bool) else self.shared[page])
        first = int(self._firsts[page])
        return self._values[first + start : first + stop][::step]

    def decode(self, page: int) -> Array:
        return self._values[int(self._firsts[page]) : int(self._firsts[page + 1])]

    def array(self, page: int) -> ak.Array:
        """The lengths of the lists in a cluster, around values that are not read."""
        count = int(self._firsts[page + 1] - self._firsts[page])
        content: Any = ak.contents.RecordArray([], [], length=count)
        columns, root = reversed(self._offset_columns), reopened(self.file)
        for size in reversed(self.branch.shape):
            if size is not None:
                content = ak.contents.RegularArray(content, size)
                continue
            with root.lock:
                ntuple, column = root.tree(self.tree), next(columns)
                stops = ntuple.read_cluster_pages(page, column, ntuple.get_field_metadata(column))
            offsets = np.append(0, stops).astype(np.int64)
            if offsets[-1] != content.length or np.any(np.diff(offsets) < 0):
                raise self.fault(f"is corrupt: the lengths in cluster {page} do not fit its values")
            content = ak.contents.ListOffsetArray(ak.index.Index64(offsets), content)
        return ak.Array(content)


def _plain_columns(ntuple: Any, name: str) -> list[int] | None:
    """The columns of a field's list lengths, outermost first, and of its values; None if it is not plain."""
    form, members, columns = ntuple.to_akform()[0], name.split("."), []
    while not form.is_numpy:
        if form.is_record:
            form = form.content(members.pop(0))
            continue
        if not form.is_regular:
            columns.append(form.form_key)
        form = form.content
    keys = [str(key).removeprefix("column-") for key in [*columns, form.form_key]]
    if not all(key.isdigit() for key in keys):
        return None
    numbers = [int(key) for key in keys]
    # A column that was added late, or has several encodings, is absent from some clusters.
    in_all = all(
        n < len(cluster) and not cluster[n].suppressed for cluster in ntuple.page_link_list for n in numbers
    )
    from_start = not any(ntuple.column_records[n].first_element_index for n in numbers)
    return numbers if in_all and from_start else None


def open_field(root: RootFile, tree: str, branch: Branch) -> BranchPages:
    # These are what a change in uproot's internals raises, and damage to a file does not.
    with suppress(AttributeError, TypeError):
        if (columns := _plain_columns(root.tree(tree), branch.name)) is not None:
            pages = ClusterPages(root, tree, branch, columns)
            pages.array(0)
            for page in np.flatnonzero(pages.stored.counts)[:1]:
                pages.stored.unpack(page)
            return pages
    return BranchPages(root, tree, branch)
