"""The fit of records in 20 random noise spectra with lines, against the dense fit with the true noise.

python benchmarks/noise_lines.py
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.records import sigmas_with_lines


def main() -> None:
    print("seed  true spread  stated sigma    (both over the dense fit's sigma)")
    found = []
    for seed in range(20):
        with tempfile.TemporaryDirectory() as folder:
            found.append(sigmas_with_lines(Path(folder), seed))
        print(f"{seed:4} {found[-1][0]:12.3f} {found[-1][1]:13.3f}", flush=True)
    for name, ratios in zip(("true spread", "stated sigma"), np.transpose(found), strict=True):
        print(f"{name}: {ratios.min():.3f} to {ratios.max():.3f}, median {np.median(ratios):.3f}")


if __name__ == "__main__":
    main()
