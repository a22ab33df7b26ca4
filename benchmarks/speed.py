"""CPU time per sample of chainrun, cait and detprocess on one core, and of the floor under all three.

    benchmarks/run speed

The data are the simulator's first bolometer, with its background of Po-210, gamma rays, spikes and
vibrations. Each figure is the median of several turns, which alternate so that all meet the same machine.
The checks are DataQuality and NoiseMonitor, whose work the peers do not do.
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft
from common import hardware, simulate
from peers import Detprocess, Learned, cait_triggers, read_with_uproot

from chainrun import plugins
from chainrun.core import Array, Length, Processor, Table, makes_table, run
from chainrun.core.config.chain import Chain, Step
from chainrun.core.execution.engine import Engine
from chainrun.core.execution.store import Store
from chainrun.core.execution.tasks import Job, Worker
from chainrun.core.model.spans import chunks
from chainrun.core.planning.graph import results_behind
from chainrun.core.planning.plan import make_plan
from chainrun.io.runs.arrays import ArrayReader
from chainrun.plugins.quality.reasons import intervals

CASES = {125: 626, 1000: 10_000}
SHORT, LONG = 2**24, 2**27
DETPROCESS_SAMPLES = 2**22


class NoFaults(Processor):
    """Stands in for DataQuality."""

    @makes_table("faults")
    def none(self) -> Table:
        return intervals([], [], [])


def triggering(samples: Array, calibration: Array, rate_hz: int, is_bare: bool) -> Callable[[], object]:
    """The engine's tasks for filter, trigger, veto and shape on an array, with the learning already done."""
    processors = [NoFaults() if is_bare else plugins.DataQuality(), plugins.AveragePulser()]
    processors += [plugins.NoiseAverager(), plugins.MatchedFilter(), plugins.OptimumTrigger()]
    processors += [plugins.LobeVeto(), *[plugins.NoiseMonitor()] * (not is_bare), plugins.ShapeIndicator()]
    chain = Chain(tuple(Step(type(p).__name__, p) for p in processors), window=Length(CASES[rate_hz]))
    arrays = {"data": samples, "calibration": calibration}
    sources = {
        n: ArrayReader(samples=a, sample_rate=rate_hz, adc_per_kev=15).open([]) for n, a in arrays.items()
    }
    plan = make_plan(chain, sources)
    engine = Engine(plan, Store())
    engine.run()
    given = engine.given(0, results_behind(plan.written))
    jobs = [Job(1, 0, *chunk, given) for chunk in chunks(plan.info("data", 0).segments, chain.chunk_samples)]
    return lambda: Worker(plan)(tuple(jobs))


def bare_ffts(samples: Array, window: int) -> Callable[[], object]:
    """Float32 overlap-save in scipy, with nothing round it."""
    length = 8192 if window < 1000 else 65536
    blocks = np.lib.stride_tricks.sliding_window_view(samples, length)[:: length - window + 1]
    transfer, rows = np.ones(length // 2 + 1, np.complex64), max(2**17 // length, 4)

    def convolve() -> None:
        for first in range(0, len(blocks), rows):
            scipy.fft.irfft(scipy.fft.rfft(blocks[first : first + rows].astype(np.float32)) * transfer)

    return convolve


def median_seconds(work: dict[str, Callable[[], object]], turns: int) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(turns):
        for name, do in work.items():
            start = time.process_time()
            do()
            seconds[name].append(time.process_time() - start)
    return {name: float(np.median(each)) for name, each in seconds.items()}


def measure(folder: Path, rate_hz: int, turns: int) -> None:
    window, options = CASES[rate_hz], {"sample_rate": rate_hz, "channels": 1}
    short, long = (
        simulate(folder / f"{rate_hz}_{n}.root", "background", duration=n / rate_hz, **options)
        for n in (SHORT, LONG)
    )
    calibration = simulate(folder / f"{rate_hz}_calibration.root", "calibration", duration="6 h", **options)

    def whole(chain: str, data: Path) -> Path:
        inputs = {"data": data, "calibration": calibration}
        output, settings = folder / "out.root", {"window": window}
        if chain == "cuore_subtract":
            # Injection costs the same for any length of input, and would only add to the scatter.
            settings |= {"InjectionEfficiency.pulses": 1, "ShapeCut.pulses": 100}
        return run(
            f"chains/{chain}.yaml",
            inputs,
            output=output,
            settings=settings,
            force=True,
            report=False,
        ).output

    learned = Learned.of(whole("cuore_lowthr", short), 1)
    samples, pulses = read_with_uproot(short, 1), read_with_uproot(calibration, 1)
    work = {
        "chainrun": triggering(samples, pulses, rate_hz, is_bare=False),
        "chainrun, with no checks": triggering(samples, pulses, rate_hz, is_bare=True),
        "cait": lambda: cait_triggers(samples, learned),
        "detprocess": lambda: Detprocess(samples[:DETPROCESS_SAMPLES], learned).triggers(window // 2),
        "scipy FFTs": bare_ffts(samples, window),
    }
    cost = {name: seconds / SHORT for name, seconds in median_seconds(work, 3 * turns).items()}
    cost["detprocess"] *= SHORT / DETPROCESS_SAMPLES
    show(f"{rate_hz} Hz, window {window}: filter, trigger, veto and shape in memory", cost, "cait")

    chains = ("cuore_lowthr", "cuore_subtract")
    runs = {f"{c} {d.name}": lambda c=c, d=d: whole(c, d) for c in chains for d in (short, long)}
    peers = {"uproot + cait": lambda: cait_triggers(read_with_uproot(short, 1), learned)}
    peers["floor: uproot + scipy FFTs"] = lambda: bare_ffts(read_with_uproot(short, 1), window)()
    seconds = median_seconds(runs | peers, turns)
    added = {c: (seconds[f"{c} {long.name}"] - seconds[f"{c} {short.name}"]) / (LONG - SHORT) for c in chains}
    added |= {name: seconds[name] / SHORT for name in peers}
    show(
        f"{rate_hz} Hz, window {window}: from an LZ4 file to the output, per added sample",
        added,
        "uproot + cait",
    )
    print(f"  cuore_subtract costs {added['cuore_subtract'] / added['cuore_lowthr']:.2f} times cuore_lowthr.")
    for chain in chains:
        fixed = seconds[f"{chain} {short.name}"] - SHORT * added[chain]
        print(f"  {chain} takes {fixed:.1f} s a channel to learn.")


def show(title: str, cost: dict[str, float], reference: str) -> None:
    print(f"\n{title}\n  {'':28}{'ns/sample':>10}{'Msamples/s':>12}  speed against {reference}")
    for name, seconds in cost.items():
        print(f"  {name:28}{seconds * 1e9:10.1f}{1e-6 / seconds:12.0f}{cost[reference] / seconds:8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, help="keep the simulated files (about 700 MB) here")
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"Simulated data. {hardware()}.")
    with tempfile.TemporaryDirectory() as scratch:
        for rate_hz in CASES:
            measure(arguments.folder or Path(scratch), rate_hz, arguments.turns)


if __name__ == "__main__":
    main()
