import numpy as np
import pytest

from chainrun.core import run
from chainrun.io import open_output
from support import toy
from support.formats import write_trees

STEPS = ["DataQuality", {"AveragePulser": {"by_energy": False}}, "NoiseAverager", "MatchedFilter"]
STEPS += ["OptimumTrigger", "LobeVeto", "NoiseMonitor", "ShapeIndicator", "Summary", "RunHistory"]


@pytest.fixture(scope="session")
def recorded():
    """Negative pulses of many heights, and NaN for a gap."""
    heights = np.geomspace(100, 12_000, 49)[np.random.default_rng(0).permutation(49)]
    samples = -toy.recording(150_000, heights=heights).samples.astype(float)
    samples[61_000:62_000] = np.nan
    return samples


@pytest.fixture(scope="session")
def viewed_run(recorded, tmp_path_factory):
    """The output of `recorded` as channel 1, and of a dead channel 2."""
    folder, blocks = tmp_path_factory.mktemp("viewed"), recorded.reshape(-1, 1000)
    kept = np.flatnonzero(np.isfinite(blocks[:, 0]))
    branches = {
        "adc": np.concatenate([blocks[kept], np.zeros((len(kept), 1000))]).astype(np.int32),
        "first_sample": np.tile(1000 * kept, 2),
        "channel": np.repeat([1, 2], len(kept)),
    }
    write_trees(folder / "raw.root", 500, wf=branches)
    data = {"path": folder / "raw.root", "sample_rate": toy.RATE_HZ}
    chain = {"window": toy.WINDOW, "processors": STEPS}
    with pytest.warns(UserWarning, match="failed"):
        return open_output(run(chain, {"data": data}, output=folder / "out.root", report=False).output)
