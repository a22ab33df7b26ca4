"""The lines of 30 sensors that see the place of a hit, fitted by `records.yaml`, against their bounds.

python benchmarks/position.py [FIRST_SEED LAST_SEED]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import sensors

COUNT = 1500


def main(first: int = 0, last: int = 29) -> None:
    print("seed  strength  highest  continuum  most pile-up  warned  widths over their bounds")
    good = 0
    for seed in range(first, last + 1):
        random = np.random.default_rng(seed)
        strength, highest = 10 ** random.uniform(-1.5, -0.2), 10 ** random.uniform(2.3, 4)
        fractions = np.sort([1, *10 ** random.uniform(-1.3, -0.05, seed % 3)])
        lines, continuum, sensor = highest * fractions, 0.3 * (seed % 2), sensors.with_place(strength)
        heights = sensors.spectrum(lines, COUNT, continuum, seed)
        # The hits are spread evenly, or gather in the middle.
        places = random.uniform(-1, 1, COUNT) if seed % 5 else random.normal(0, 0.4, COUNT).clip(-1.4, 1.4)
        with tempfile.TemporaryDirectory() as folder:
            result = sensors.fitted(Path(folder), sensor, heights, places, seed=seed)
        found = [result.events["amplitude"][heights == line] for line in lines]
        widths = lines * [each.std() / each.mean() for each in found]
        ratios = widths / [sensors.bound(sensor, line, 0) for line in lines]
        piled = max(result.events["pile_up"][heights == line].mean() for line in lines)
        good += ratios.max() < 1.3 and piled < 0.02
        row = f"{seed:4} {strength:9.3f} {highest:8.0f} {continuum:10.0%} {piled:13.1%} "
        print(f"{row}{bool(result.warned)!s:>7} ", *(f"{each:.2f}" for each in ratios), flush=True)
    print(f"{good} sensors have every line within 1.3 times its bound, and under 2% of pile-up.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
