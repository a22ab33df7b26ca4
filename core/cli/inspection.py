"""`--inspect`: what a file holds, and the `inputs:` block that reads it."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from chainrun.core.config.chain_file import Settings
from chainrun.core.config.inputs import DATA, Input, OpenChoiceError, resolve_inputs
from chainrun.core.config.registry import Registry
from chainrun.core.config.validation import fields_of
from chainrun.core.config.yaml_tree import Origin, YamlNode, scalar
from chainrun.core.model.errors import ChainrunError
from chainrun.core.model.source import ChannelInfo, Source
from chainrun.core.running.prepare import some_numbers
from chainrun.core.running.provenance import jsonable
from chainrun.core.running.terminal import MOST_ROWS, lay_out, width

_RATE = "sample_rate"
# As many as fit on one line.
_GAPS_SHOWN = 3
_CHOICES_SHOWN = 12
# So high that no two records overlap, and so odd that no column of times fits it by chance.
_TRIAL_RATE_HZ = "987654321"


def inspect_file(text: str, settings: Settings, registry: Registry) -> str:
    origin = Origin("--inspect", Path.cwd())
    for key, value in settings:
        if not key.startswith(f"inputs.{DATA}."):
            value.fail(f"with --inspect, a key has the form inputs.{DATA}.OPTION.")
    own = [(key.removeprefix("inputs."), value) for key, value in settings]

    input, source, knows_rate, choice = _opened(YamlNode(text, origin, text), own, registry)
    count = len(source.channels)
    heading = f"{input.label}: {count} channel{'s' * (count != 1)}, read by '{input.offer.name}'"
    facts = [f"Tables: {', '.join(sorted(source.tables))}"] * bool(source.tables)
    facts += [f"Note: {note}" for note in source.notes]
    if untimed := [number for number, info in source.channels.items() if not info.has_clock]:
        facts.append(
            f"Channel {some_numbers(untimed)} has no clock: its sample numbers are made up, and do not tell "
            "when an event happened."
        )
    if choice:
        facts.append(f"`{choice.option}` is the likeliest of: {', '.join(choice.choices[:_CHOICES_SHOWN])}.")
    if knows_rate:
        facts += [f"Warning: {text}" for text in source.warnings]
    else:
        facts.append(
            f"The file does not state its sample rate. Give it below, or with --set inputs.data.{_RATE}=RATE."
        )
    parts = [heading + ", simulated" * source.simulated, _channels(source, knows_rate), "\n".join(facts)]
    return "\n\n".join(filter(None, [*parts, _block(text, input, source, knows_rate)]))


def _opened(
    path: YamlNode, settings: Settings, registry: Registry
) -> tuple[Input, Source, bool, OpenChoiceError | None]:
    """With stand-ins for the rate and for a choice, if those are lacking. Tells of both."""
    trials: dict[str, YamlNode] = {}
    choice, errors = None, list[ChainrunError]()
    while True:
        more = [(f"{DATA}.{option}", node) for option, node in trials.items()]
        try:
            inputs = resolve_inputs(YamlNode(None, path.origin), [(DATA, path)], [*settings, *more], registry)
            return inputs[DATA], inputs[DATA].open(), _RATE not in trials, choice
        except ChainrunError as error:
            errors.append(error)
        last = errors[-1]
        if isinstance(last, OpenChoiceError) and last.choices and not choice:
            choice, trials[last.option] = last, YamlNode(last.choices[0], path.origin, last.choices[0])
        elif _RATE in str(last) and _RATE not in trials and f"{DATA}.{_RATE}" not in dict(settings):
            trials[_RATE] = scalar(_TRIAL_RATE_HZ, path.origin)
        else:
            raise errors[0]


def _channels(source: Source, knows_rate: bool) -> str:
    infos = [source.channels[number] for number in sorted(source.channels)]
    if not source.has_stream or not infos:
        return "It holds no samples."
    rows = [_row(info, knows_rate) for info in infos[:MOST_ROWS]]
    lines = [
        lay_out(
            ["Channel", "Rate", "Samples", "Length", "First sample", "Gaps", "Samples in gaps"], rows, width()
        )
    ]
    if rest := infos[MOST_ROWS:]:
        lengths = [info.recorded_samples for info in rest]
        gapped = sum(len(info.segments) > 1 for info in rest)
        lines.append(
            f"And {len(rest)} more, up to channel {rest[-1].number}: {min(lengths):,} to {max(lengths):,} "
            f"samples each, {gapped} with gaps."
        )
    if info := next((info for info in infos if len(info.segments) > 1), None):
        sizes = np.diff(info.segments).ravel()
        gaps = [
            f"{start} to {stop}" for start, stop in info.segments.ravel()[1:-1].reshape(-1, 2)[:_GAPS_SHOWN]
        ]
        if len(sizes) > _GAPS_SHOWN and np.median(sizes) == sizes.min():
            lines.append(
                f"Channel {info.number} holds {len(sizes):,} records, most of {sizes.min():,} samples."
            )
        elif knows_rate:
            lines.append(
                f"Gaps of channel {info.number}: samples {', '.join(gaps)}{', ...' * (len(sizes) > 4)}"
            )
    return "\n".join(lines)


def _row(info: ChannelInfo, knows_rate: bool) -> list[str]:
    samples = info.recorded_samples
    first, last = (int(info.segments[0, 0]), int(info.segments[-1, 1])) if samples else (0, 0)
    knows_rate = knows_rate and not math.isnan(info.rate_hz)
    return [
        f"{info.number}{' (auxiliary)' * info.auxiliary}",
        f"{info.rate_hz:.9g} Hz" if knows_rate else "unknown",
        f"{samples:,}",
        _duration(samples / info.rate_hz) if knows_rate else "unknown",
        str(first) if knows_rate or not first else "unknown",
        f"{max(len(info.segments) - 1, 0):,}",
        f"{last - first - samples:,}" if knows_rate or len(info.segments) < 2 else "unknown",
    ]


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.4g} h" if seconds >= 3600 else f"{seconds:.4g} s"


def _block(text: str, input: Input, source: Source, knows_rate: bool) -> str:
    fields = fields_of(type(input.reader))
    given = {
        key: value for key, value in jsonable(input.reader).items() if key in input.reader.model_fields_set
    }
    found = {key: jsonable(value) for key, value in source.found_options.items() if key in fields}
    options = {"path": text, "reader": input.offer.name, **found, **given}
    if input.channels:
        options["channels"] = list(input.channels)
    lines = {key: f"    {key}: {_yaml(value)}" for key, value in options.items()}
    if not knows_rate:
        lines[_RATE] = f"    {_RATE}:    # fill this in, in Hz or with a unit such as 1 kHz"
    return "\n".join(["inputs:", f"  {DATA}:", *lines.values()])


def _yaml(value: Any) -> str:
    """JSON is YAML, but plain words read better without their quotes."""
    if isinstance(value, str) and re.fullmatch(r"[\w./][\w./-]*", value):
        return value if scalar(value, Origin("", Path())).value == value else f'"{value}"'
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    return json.dumps(value, ensure_ascii=False)
