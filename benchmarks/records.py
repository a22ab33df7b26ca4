"""The time and memory that `chains/records.yaml` takes, against reading the file and one matrix product.

python benchmarks/records.py FOLDER [RECORDS]

The records are simulated: 1,000 samples of int16, in white and in coloured noise. numpy takes them whole,
which needs 10 GB for a million, and in blocks. Start-up and learning are taken out by subtracting a run on
a tenth of them. Times are CPU times, the best of two.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import CHAINRUN, hardware
from scipy.signal import lfilter

LENGTH, BLOCK = 1000, 10_000
NUMPY = {
    "whole": "np.load(sys.argv[1]) @ np.ones(1000)",
    "in blocks": "[x @ np.ones(1000) for x in np.load(sys.argv[1], 'r').reshape(-1, 1000, 1000)]",
}


def write(path: Path, count: int, memory: float) -> Path:
    """`memory` is the correlation between neighbouring samples of the noise."""
    if not path.exists():
        random = np.random.default_rng(0)
        times = np.maximum(np.arange(LENGTH) - random.uniform(299, 301, (BLOCK, 1)), 0)
        pulses = random.uniform(200, 5000, (BLOCK, 1)) * (np.exp(-times / 50) - np.exp(-times / 4))
        noise = lfilter([1], [1, -memory], random.normal(0, 5, BLOCK * LENGTH)).reshape(BLOCK, LENGTH)
        block = np.rint(1000 + pulses + noise).astype("<i2").tobytes()
        with path.open("wb") as file:
            header = {"descr": "<i2", "fortran_order": False, "shape": (count // BLOCK * BLOCK, LENGTH)}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines([block] * (count // BLOCK))
    return path


def cost(command: list[str]) -> np.ndarray:
    """Seconds and peak megabytes."""
    used = [os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0) for _ in range(2)]
    if any(status for _, status, _ in used):
        raise SystemExit(f"failed: {command}")
    return np.min([(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024) for _, _, usage in used], axis=0)


def chain(path: Path) -> list[str]:
    settings = ["--set=inputs.data.records=true", "--set=inputs.data.sample_rate=1MHz"]
    flags = ["--quiet", "--force", "--no-report", "-o", str(path.with_suffix(".root"))]
    return [*CHAINRUN, "chains/records.yaml", f"--input=data={path}", *settings, *flags]


def main(folder: Path, count: int) -> None:
    print(hardware())
    for name, memory in (("white", 0.0), ("coloured", 0.7)):
        paths = [write(folder / f"{name}_{n}.npy", n, memory) for n in (count // 10, count)]
        small, large = (cost(chain(path)) for path in paths)
        seconds = (large - small)[0] / 0.9
        print(f"{name} noise: {seconds:.1f} s; {small[1]:.0f} MB for a tenth and {large[1]:.0f} MB for all")
        for how, code in NUMPY.items():
            command = [sys.executable, "-c", f"import sys, numpy as np; {code}"]
            small, large = (cost([*command, str(path)]) for path in paths)
            least = (large - small)[0] / 0.9
            print(f"  numpy, {how}: {least:.1f} s, so {seconds / least:.1f} times that")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000)
