"""`--inspect`: what a file holds, and the `inputs:` block that reads it."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from chainrun.core.config.chain_file import Settings
from chainrun.core.config.inputs import DATA, Input, resolve_inputs
from chainrun.core.config.registry import Registry
from chainrun.core.config.validation import fields_of
from chainrun.core.config.yaml_tree import Origin, YamlNode, scalar
from chainrun.core.model.errors import ChainrunError
from chainrun.core.model.source import ChannelInfo, Source
from chainrun.core.running.provenance import jsonable
from chainrun.core.running.terminal import MOST_ROWS, lay_out, width

_RATE = "sample_rate"
# As many as fit on one line.
_GAPS_SHOWN = 3


def inspect_file(text: str, settings: Settings, registry: Registry) -> str:
    origin = Origin("--inspect", Path.cwd())
    for key, value in settings:
        if not key.startswith(f"inputs.{DATA}."):
            value.fail(f"with --inspect, a key has the form inputs.{DATA}.OPTION.")
    own = [(key.removeprefix("inputs."), value) for key, value in settings]

    def opened(more: Settings) -> tuple[Input, Source]:
        input = resolve_inputs(
            YamlNode(None, origin), [(DATA, YamlNode(text, origin, text))], [*own, *more], registry
        )[DATA]
        return input, input.open()

    knows_rate = True
    try:
        input, source = opened([])
    except ChainrunError as error:
        # Any rate will do to show the rest, as long as no figure that depends on it is printed.
        if _RATE not in str(error) or f"{DATA}.{_RATE}" in dict(own):
            raise
        knows_rate = False
        try:
            input, source = opened([(f"{DATA}.{_RATE}", scalar("1", origin))])
        except ChainrunError:
            raise error from None
    count = len(source.channels)
    heading = f"{input.label}: {count} channel{'s' * (count != 1)}, read by '{input.offer.name}'"
    facts = [f"Tables: {', '.join(sorted(source.tables))}"] * bool(source.tables)
    facts += [f"Note: {note}" for note in source.notes]
    if not knows_rate:
        facts.append(
            f"The file does not state its sample rate. Give it below, or with --set inputs.data.{_RATE}=RATE."
        )
    parts = [heading + ", simulated" * source.simulated, _channels(source, knows_rate), "\n".join(facts)]
    return "\n\n".join(filter(None, [*parts, _block(text, input, source, knows_rate)]))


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
        else:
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
        str(first),
        f"{max(len(info.segments) - 1, 0):,}",
        f"{last - first - samples:,}",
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
