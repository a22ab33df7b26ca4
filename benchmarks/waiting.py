"""CPU time of whole commands, against an earlier commit of chainrun in the same run.

    python benchmarks/waiting.py [--against b4ef498] [--folder FOLDER]

Both are installed afresh, beside the libraries of this environment. So this checkout's first run compiles its
loops, as a user's would. Each other figure is the median of turns that alternate. All data are simulated.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import CHAINRUN, hardware, simulate

ROOT = Path(__file__).parents[1]
CHANNELS = 48


class Installed:
    def __init__(self, source: Path) -> None:
        self._folder, self._packages = source, source / "installed"
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", self._packages]
        subprocess.run([*pip, source], check=True)

    def cpu_s(self, arguments: list[str]) -> float:
        command = [sys.executable, "-P", *CHAINRUN[1:], "chains/cuore_lowthr.yaml", "--force", *arguments]
        options = {"cwd": self._folder, "env": os.environ | {"PYTHONPATH": str(self._packages)}}
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, command
        return usage.ru_utime + usage.ru_stime


def both(scratch: Path, commit: str) -> tuple[Installed, Installed]:
    subprocess.run(["git", "clone", "--quiet", ROOT, scratch / "earlier"], check=True)
    subprocess.run(["git", "checkout", "--quiet", commit], cwd=scratch / "earlier", check=True)
    shutil.copytree(ROOT, scratch / "now", ignore=shutil.ignore_patterns(".*", "__pycache__", "build"))
    return Installed(scratch / "earlier"), Installed(scratch / "now")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", default="b4ef498", help="a commit; by default the first release")
    parser.add_argument("--folder", type=Path, help="keep the simulated files (about 300 MB) here")
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        earlier, now = both(Path(scratch), arguments.against)
        options = {"sample_rate": 1000, "channels": CHANNELS, "duration": "30 min"}
        many = ["--set=window=5 s"]
        for name, kind in (("data", "background"), ("calibration", "calibration")):
            path = simulate((arguments.folder or Path(scratch)) / f"many_{kind}.root", kind, **options)
            many.append(f"--input={name}={path.absolute()}")
        print(
            f"Simulated data. {hardware()}.\n{'CPU seconds':44}{arguments.against:>10}{'now':>8}{'ratio':>8}"
        )
        for title, flags, turns in (
            ("the first run after installing", [], 1),
            ("chainrun chains/cuore_lowthr.yaml", [], arguments.turns),
            (f"{CHANNELS} channels of 30 minutes at 1 kHz", many, arguments.turns),
        ):
            old, new = np.median(
                [[each.cpu_s(flags) for each in (earlier, now)] for _ in range(turns)], axis=0
            )
            print(f"{title:44}{old:10.1f}{new:8.1f}{new / old:8.2f}", flush=True)


if __name__ == "__main__":
    main()
