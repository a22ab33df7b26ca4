"""The lines of 30 saturating sensors, fitted by `records.yaml`, against their Cramér-Rao bounds.

python benchmarks/saturation.py [FIRST_SEED LAST_SEED]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import sensors


def drawn(seed):
    """Return the name of a law of saturation, its level in the noise's RMS, and a sensor that follows it."""
    random = np.random.default_rng(seed)
    level, sharpness = 10 ** random.uniform(2.3, 3.5), 10 ** random.uniform(0.2, 1.3)
    # With a faster rise, a clipped pulse may have no sample on it, and then no bound exists.
    times = {"rise": random.uniform(4, 10), "decay": random.uniform(25, 60)}
    laws = {
        f"power {sharpness:.1f}": sensors.levelling(level, sharpness, **times),
        "tanh": sensors.curved(level, np.tanh, **times),
        "exponential": sensors.curved(level, lambda heat: -np.expm1(-heat), **times),
        "clipped": sensors.curved(level, lambda heat: np.minimum(heat, 1), **times),
        "feedback": sensors.with_feedback(level, **times),
    }
    name = list(laws)[seed % len(laws)]
    return name, level, laws[name]


def main(first: int = 0, last: int = 29) -> None:
    print("seed  law           level  continuum  most pile-up  warned  widths over their bounds")
    good = 0
    for seed in range(first, last + 1):
        name, level, sensor = drawn(seed)
        lines, continuum = level * np.array([0.25, 0.8, 1.4, 2.6, 4.0]), 0.2 * (seed % 2)
        heights = sensors.spectrum(lines, 2500, continuum, seed)
        with tempfile.TemporaryDirectory() as folder:
            result = sensors.fitted(Path(folder), sensor, heights, seed=seed)
        widths = sensors.line_widths(result.events["amplitude"], heights, lines)
        ratios = widths / [sensors.bound(sensor, line) for line in lines]
        piled = max(result.events["pile_up"][heights == line].mean() for line in lines)
        good += ratios.max() < 1.2 and piled < 0.02
        row = f"{seed:4}  {name:12} {level:6.0f} {continuum:10.0%} {piled:13.1%} {bool(result.warned)!s:>7} "
        print(row, *(f"{each:.2f}" for each in ratios), flush=True)
    print(f"{good} sensors have every line within 1.2 times its bound, and under 2% of pile-up.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
