"""Finds how a tree holds its samples, where there is only one reading."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from chainrun.core import InputError
from chainrun.core.config.inputs import OpenChoiceError
from chainrun.core.model.errors import did_you_mean
from chainrun.io.root.branch_pages import BranchPages, open_branch
from chainrun.io.root.file import Branch, RootFile
from chainrun.io.root.options import RootOptions
from chainrun.io.root.rntuple_pages import open_field
from chainrun.io.root.time_steps import TimeSteps
from chainrun.io.runs.axes import TIME_NAME, Axis, numbers_in
from chainrun.io.runs.files import listed
from chainrun.io.runs.heater import CHANNEL_NAME

_USUAL_NAMES = {
    "channel_branch": CHANNEL_NAME,
    "first_sample_branch": re.compile(r"(first|start)_?sample", re.IGNORECASE),
    "time_branch": TIME_NAME,
}
_CUORE_BRANCHES = {"Waveform", "Channel", "Time"}
# A shorter array could as well be one sample of each of many channels.
_SHORTEST_WAVEFORM = 64
# Twenty rounds of a thousand channels.
_ENTRIES_TO_JUDGE = 20_000


@dataclass
class Layout:
    """Which branch of a tree holds what."""

    tree: str
    samples: dict[int, BranchPages]
    """By the number of the first channel in each."""
    numbered: bool
    channel_branch: str | None
    first_sample_branch: str | None
    time_branch: str | None
    axes: Sequence[Axis] = ()
    shape: tuple[int, ...] = ()
    time_unit_s: float | None = None
    records: bool = False
    notes: list[str] = field(default_factory=list)

    def options(self) -> dict[str, object]:
        """The options that state this layout."""
        names = {number: pages.branch.name for number, pages in self.samples.items()}
        options = {
            "tree": self.tree,
            "branch": names if len(names) > 1 else next(iter(names.values())),
            "axes": list(self.axes) if "channel" in self.axes else None,
            "channel_branch": self.channel_branch,
            "first_sample_branch": self.first_sample_branch,
            "time_branch": self.time_branch,
            "time_unit": self.time_unit_s,
            "records": self.records or None,
        }
        return {key: value for key, value in options.items() if value is not None}


def find_layout(root: RootFile, given: RootOptions, rates_hz: Mapping[int, float]) -> Layout:
    """The layout that the options state, completed from the file. `rates_hz` are those that it states."""
    tree = given.tree or _only_tree(root, given)
    branches = root.branches(tree)
    where = f"{root.path}: the tree '{tree}'"
    if root.tree(tree).num_entries == 0:
        raise InputError(f"{where} is empty: it holds no samples.")
    roles = {option: branch_for(where, branches, option, getattr(given, option)) for option in _USUAL_NAMES}
    _check_samples_can_be_read(where, root.unread_branches(tree), branches, given)
    names, numbered = _sample_branches(where, tree, branches, given, set(roles.values()))
    open_pages = open_field if root.classes[tree] == "ROOT::RNTuple" else open_branch
    samples = {number: open_pages(root, tree, branches[name]) for number, name in names.items()}
    layout = Layout(
        tree, samples, numbered, roles["channel_branch"], roles["first_sample_branch"], roles["time_branch"]
    )
    _find_axes(where, layout, given.axes)
    if layout.channel_branch and (len(samples) > 1 or "channel" in layout.axes):
        raise InputError(
            f"{where} has several channels in each entry, and also the branch '{layout.channel_branch}'. "
            "Pick one `branch`, or set `channel_branch: false`."
        )
    if given.channel_branch is None and not layout.channel_branch:
        _check_channels_are_not_mixed(where, root, layout, branches)
    if given.branch is None and (unread := root.unread_branches(tree)):
        layout.notes.append(
            f"The branches {listed(unread)} of '{tree}' hold no plain numbers, and were not read."
        )
    layout.numbered |= layout.channel_branch is not None
    if layout.first_sample_branch and not given.time_branch:
        layout.time_branch = None
    elif layout.time_branch:
        layout.first_sample_branch = None
        layout.time_unit_s = given.time_unit
        if not given.time_unit:
            rate_hz = given.sample_rate or next(iter(rates_hz.values()), None)
            _find_clock(where, root, layout, given, rate_hz, branches.keys() >= _CUORE_BRANCHES)
    if "sample" in layout.axes and not (layout.first_sample_branch or layout.time_branch):
        layout.records |= bool(given.records)
        if given.records is None and not layout.records and root.tree(tree).num_entries > 1:
            layout.notes.append(
                f"The entries of '{tree}' have no clock, and were joined as one stream. "
                "Set `records: true` if they are triggered records."
            )
    return layout


def _only_tree(root: RootFile, given: RootOptions) -> str:
    if "stream" in root.trees:
        return "stream"
    trees = [name for name in root.trees if name not in ("channels", "heater", given.heater_tree)]
    if len(trees) > 1 and isinstance(given.branch, str):
        trees = [name for name in trees if given.branch in root.branches(name)] or trees
    if len(trees) > 1 and given.branch is None:
        with_arrays = [name for name in trees if any(each.shape for each in root.branches(name).values())]
        trees = with_arrays or trees
    if not trees:
        raise InputError(
            f"{root.path}: it has no tree of samples. It holds: {listed(root.classes) or 'nothing'}."
        )
    if len(trees) > 1:
        raise InputError(
            f"{root.path}: it has the trees {listed(trees)}. Set `tree` to the one with the samples, "
            "or `table` to one whose entries are events."
        )
    return trees[0]


def _existing(where: str, branches: Mapping[str, Branch], name: str) -> Branch:
    """By its name or its whole path, with or without the size that ROOT puts after an array's."""
    found = [each for each in branches.values() if name in (each.path, _bare(each.path), _bare(each.name))]
    if name not in branches and len(found) != 1:
        raise InputError(f"{where} has no branch of numbers '{name}'. {did_you_mean(name, branches)}")
    return branches.get(name) or found[0]


def _bare(name: str) -> str:
    return re.sub(r"\[\w*\]", "", name)


def _called(names: Iterable[str], usual: re.Pattern[str]) -> list[str]:
    """Those of a usual name; or failing that, the members of objects that have one."""
    members = {name: re.split(r"[./]", name)[-1] for name in names}
    return [n for n in members if usual.fullmatch(n)] or [
        n for n, last in members.items() if usual.fullmatch(last)
    ]


def branch_for(
    where: str, branches: Mapping[str, Branch], option: str, given: str | bool | None
) -> str | None:
    if isinstance(given, str):
        if _existing(where, branches, given).shape:
            raise InputError(f"{where}: `{option}` needs one number in each entry, but '{given}' has more.")
        return _existing(where, branches, given).name
    usual = _called((name for name, each in branches.items() if not each.shape), _USUAL_NAMES[option])
    if given is False or not usual:
        return None
    if len(usual) > 1:
        raise InputError(f"{where} has the branches {listed(usual)}. Set `{option}` to one, or to false.")
    return usual[0]


def _check_samples_can_be_read(
    where: str, unread: Mapping[str, str], branches: Mapping[str, Branch], given: RootOptions
) -> None:
    """Name a layout that cannot be read, where the samples are asked of it or likely to be in it."""
    if isinstance(given.branch, str):
        suspects = [name for name in unread if re.match(rf"{re.escape(name)}($|[./])", given.branch)]
    elif given.branch is None and not any(each.shape for each in branches.values()):
        suspects = [name for name, layout in unread.items() if not re.search(r"[sS]tring|char", layout)]
    else:
        return
    for name in suspects:
        raise InputError(
            f"{where} has the branch '{name}' as {unread[name]}, a layout that chainrun cannot read. "
            "Write the samples to a branch of their own, as an array or a std::vector; "
            "or set `branch` if they are in another."
        )


def _sample_branches(
    where: str, tree: str, branches: Mapping[str, Branch], given: RootOptions, taken: set[str | None]
) -> tuple[dict[int, str], bool]:
    """The branches of samples by channel number, and whether those numbers are the file's or the user's."""
    if isinstance(given.branch, dict):
        return {number: _existing(where, branches, name).name for number, name in given.branch.items()}, True
    if given.branch is not None:
        chosen = [given.branch] if isinstance(given.branch, str) else given.branch
        names = [_existing(where, branches, name).name for name in chosen]
    elif tree == "stream" and "samples" in branches:
        names = ["samples"]
    else:
        free = [each for each in branches.values() if each.name not in taken and each.dtype.kind != "b"]
        names = [each.name for each in free if each.shape] or [each.name for each in free]
        if not names:
            raise InputError(f"{where} has no branch that could hold samples.")
        is_flat = not branches[names[0]].shape
        as_table = f" If its entries are events, set `table: {tree}`." if is_flat else ""
        if len(names) > 1 and numbers_in([*map(_bare, names)]) is None:
            raise OpenChoiceError(
                f"{where} could have its samples in {listed(names)}. Set `branch` to one of them, "
                f"or to a list with one for each channel.{as_table}",
                "branch",
                [] if is_flat else names,
            )
    numbers = numbers_in([*map(_bare, names)])
    return dict(zip(numbers or range(len(names)), names, strict=True)), bool(numbers) and len(names) > 1


def _find_axes(where: str, layout: Layout, given: Sequence[Axis] | None) -> None:
    first, *others = layout.samples.values()
    depth = len(first.branch.shape)
    if others and (depth > 1 or any(len(pages.branch.shape) != depth for pages in others)):
        raise InputError(f"{where}: with a branch for each channel, all must be numbers, or all 1-D arrays.")
    if depth > 2 or first.dtype.kind == "b":
        raise first.fault("cannot hold samples: they are numbers, or arrays with one or two axes")
    layout.shape = shape = first.example_shape()
    holds = f"{where} has entries of shape {shape} in '{first.branch.name}'"
    if given is not None:
        if len(given) != depth or "record" in given or (others and "channel" in given):
            raise InputError(f"{holds}, so `axes` needs {depth} of the names `channel` and `sample`.")
        layout.axes = given
    elif depth == 1:
        is_plain = others or layout.channel_branch or layout.first_sample_branch
        if not is_plain and 1 < shape[0] < _SHORTEST_WAVEFORM:
            raise InputError(
                f"{holds}. Set `axes: [sample]` if those are consecutive samples, or `axes: [channel]` "
                "if they are one sample of each channel."
            )
        layout.axes = ["sample"]
    elif depth == 2:
        if max(shape) < _SHORTEST_WAVEFORM or max(shape) < 4 * min(shape):
            raise InputError(f"{holds}. Set `axes` to [channel, sample] or [sample, channel].")
        layout.axes = ["channel", "sample"] if shape[0] < shape[1] else ["sample", "channel"]


def _check_channels_are_not_mixed(
    where: str, root: RootFile, layout: Layout, branches: Mapping[str, Branch]
) -> None:
    """A channel branch with an unusual name shows itself by taking a few values, each many times."""
    pages, *others = layout.samples.values()
    if others or list(layout.axes) != ["sample"]:
        return
    for name in _called(root.unread_branches(layout.tree), CHANNEL_NAME):
        raise InputError(
            f"{where} has no numbers in '{name}'. Set `channel_branch` to a branch of channel numbers, "
            "or to false if there is only one channel."
        )
    suspects = []
    for name, branch in branches.items():
        if (
            not branch.shape
            and branch.dtype.kind in "iu"
            and name not in (layout.time_branch, layout.first_sample_branch)
        ):
            values = root.column(layout.tree, name, 0, _ENTRIES_TO_JUDGE)
            repeats = 2 <= len(np.unique(values)) <= len(values) / 2
            if repeats and not np.array_equal(values, pages.entry_sizes()[: len(values)]):
                suspects.append(name)
    if suspects:
        raise InputError(
            f"{where} may tell channels apart by {listed(suspects)}. Set `channel_branch` to that branch, "
            "or to false if there is only one channel."
        )


def _find_clock(
    where: str, root: RootFile, layout: Layout, given: RootOptions, rate_hz: float | None, cuore: bool
) -> None:
    """Trust a time branch of no stated unit if in one unit its steps are the entries' lengths."""
    name = str(layout.time_branch)
    times = root.column(layout.tree, name, 0, _ENTRIES_TO_JUDGE)
    lengths, channels = np.ones(len(times)), np.zeros(len(times))
    if list(layout.axes) == ["sample"]:
        lengths = np.maximum(next(iter(layout.samples.values())).entry_sizes()[: len(times)], 1.0)
    elif "sample" in layout.axes:
        lengths *= layout.shape[list(layout.axes).index("sample")]
    if layout.channel_branch:
        channels = root.column(layout.tree, layout.channel_branch, 0, len(times))
    clock = TimeSteps(times, lengths, channels)
    if rate_hz and not given.records and not (cuore and given.records is None):
        layout.time_unit_s = clock.unit_s(rate_hz)
    if layout.time_unit_s:
        return
    layout.time_branch = None
    if "sample" not in layout.axes or given.records is False:
        layout.notes.append(f"The branch '{name}' was not used. Set `time_unit` to find gaps from it.")
        return
    if clock.is_steady() and rate_hz and not cuore and given.records is None:
        raise InputError(
            f"{where}: '{name}' rises steadily, but not as the sample rate has it in s, ms, us or ns. Check "
            "`sample_rate`; or set `time_unit`; or `records`, true for triggered records and "
            "false for a stream."
        )
    layout.records = True
    layout.notes.append(
        f"The entries of '{layout.tree}' were read as triggered records, numbered one after the other. "
        f"Set `time_unit` to place them by '{name}'."
    )
