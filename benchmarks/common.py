"""Simulated files for the benchmarks."""

from __future__ import annotations

import platform
import subprocess
import sys
from pathlib import Path

CHAINRUN = [sys.executable, "-c", "from chainrun.core.cli import main; raise SystemExit(main())"]


def simulate(path: Path, run: str, **options: object) -> Path:
    """Writes a run of the simulator as a native LZ4 file, unless that file is there already."""
    if not path.exists():
        settings = [f"--set=inputs.data.{key}={value}" for key, value in {"run": run, **options}.items()]
        command = [
            *CHAINRUN,
            "chains/cuore_lowthr.yaml",
            "--export",
            "data",
            "--quiet",
            "-o",
            str(path),
            *settings,
        ]
        subprocess.run(command, check=True)
    return path


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{name}, Python {platform.python_version()}"
