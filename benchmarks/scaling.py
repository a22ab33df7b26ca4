"""How wall time and peak memory go with --jobs, the length of the input and the number of channels.

    benchmarks/run scaling

Each figure is of the whole command on simulated LZ4 files, start-up and learning included. It needs Linux or
macOS, two idle cores and about 8 GB of disk.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import CHAINRUN, hardware, simulate

RSS_UNITS_A_MB = 2**20 if sys.platform == "darwin" else 2**10


def timed(data: Path, calibration: Path, *flags: str, chain: str = "cuore_lowthr") -> tuple[float, float]:
    """Wall seconds, and the peak memory in MB of the largest process."""
    inputs = [f"--input=data={data}", f"--input=calibration={calibration}"]
    command = [
        *CHAINRUN,
        f"chains/{chain}.yaml",
        *inputs,
        "-o",
        str(data.with_name("out.root")),
        "--force",
        "--quiet",
        *flags,
    ]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss / RSS_UNITS_A_MB


def ceiling(data: Path, calibration: Path) -> float:
    """What a second core is worth on this machine, where cores may share caches and memory."""
    alone = timed(data, calibration, "--no-report")[0]
    flags = [("--no-report", "-o", str(data.with_name(f"twin{twin}.root"))) for twin in (1, 2)]
    with ThreadPoolExecutor(2) as threads:
        together = max(threads.map(lambda own: timed(data, calibration, *own)[0], flags))
    return 2 * alone / together


def show(title: str, first: tuple[float, float], second: tuple[float, float], speed_up: bool = False) -> None:
    ratio = first[0] / second[0] if speed_up else second[0] / first[0]
    times = f"{first[0]:.1f} s to {second[0]:.1f} s ({ratio:.2f} times as {'fast' if speed_up else 'long'})"
    print(
        f"{title}: {times}; {first[1]:.0f} MB to {second[1]:.0f} MB ({second[1] / first[1] - 1:+.0%})",
        flush=True,
    )


def measure(folder: Path) -> None:
    def files(name: str, duration: str, calibration: str = "6 h", **options: object) -> tuple[Path, Path]:
        source = folder / f"calibration_{'_'.join(map(str, options.values()))}.root"
        return (
            simulate(folder / f"{name}.root", "background", duration=duration, **options),
            simulate(source, "calibration", duration=calibration, **options),
        )

    for rate_hz, window, days in ((125, 626, 2), (1000, 10_000, 0.5)):
        short, long = (
            files(f"{rate_hz}_{d}d", f"{d} d", channels=1, sample_rate=rate_hz) for d in (days, 10 * days)
        )
        for chain in ("cuore_lowthr", "cuore_subtract"):
            pair = (timed(*inputs, f"--set=window={window}", chain=chain) for inputs in (short, long))
            show(f"{chain} at {rate_hz} Hz, {days} to {10 * days:g} days", *pair)

    one = files("one_long", "200 d", channels=1, sample_rate=125)
    few, many = (files(f"array_{n}", "30 min", "30 min", channels=n) for n in (99, 988))
    for title, inputs in (("one channel of 200 days", one), ("99 channels", few)):
        show(
            f"--jobs 1 to 2, {title}",
            *(timed(*inputs, f"--jobs={jobs}", "--no-report") for jobs in (1, 2)),
            speed_up=True,
        )
    print(f"Two such runs side by side get {ceiling(*one):.2f} times the work of one done.")
    show("99 to 988 channels", timed(*few), timed(*many))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, help="keep the simulated files here")
    print(f"Simulated data. {hardware()}, {os.cpu_count()} cores.")
    with tempfile.TemporaryDirectory() as scratch:
        measure(parser.parse_args().folder or Path(scratch))


if __name__ == "__main__":
    main()
