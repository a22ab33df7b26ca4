"""Runs the trigger of any_detector.yaml on detectors drawn at random, and scores it against their truth.

python benchmarks/random_detectors.py [SEED ...]    by default, the seeds 0 to 99
"""

import sys
import tempfile
from pathlib import Path

from chainrun.core import ChainrunError

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.detectors import Detector, score


def main(seeds: list[int]) -> None:
    finding = sharp = 0
    print("seed  decay   rise lines  top snr | window/decay  sigma/least  found  fakes (expected)  live")
    for seed in seeds:
        detector = Detector.drawn(seed)
        drawn = f"{seed:4} {detector.decay:6.0f} {detector.rise:6.1f} "
        drawn += f"{len(detector.lines):5} {detector.largest_snr:8.0f} |"
        with tempfile.TemporaryDirectory() as folder:
            try:
                got = score(detector, Path(folder))
            except ChainrunError as error:
                print(drawn, "refused:", " ".join(str(error).split()), flush=True)
                continue
        finding, sharp = finding + got.finds_its_pulses, sharp + (got.sigma_ratio <= 1.1)
        print(
            f"{drawn} {got.summary['window'] / detector.decay:12.1f} {got.sigma_ratio:12.3f} "
            f"{got.found:3}/{got.isolated:<3} {got.fakes:4} ({got.expected_fakes:5.1f})      "
            f"{got.summary['live_time_s'] / got.summary['recorded_time_s']:5.0%}",
            "" if got.finds_its_pulses else "fails",
            flush=True,
        )
    print(f"Of {len(seeds)}, {finding} find 99% of their isolated pulses with no excess of fakes,")
    print(f"and {sharp} are within 10% of the least possible sigma.")


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or list(range(100)))
