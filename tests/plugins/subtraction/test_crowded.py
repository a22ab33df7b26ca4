"""A stream with 0.3 particles a second, as above ground."""

import numpy as np

from support import crowd, toy


def test_groups_of_pulses_are_parted_whatever_the_chunks(tmp_path):
    random, length = np.random.default_rng(0), 500_000
    flags = np.arange(2000, length - 2000, 1000)
    particles = np.sort(random.uniform(2000, length - 2000, round(0.3 * length / 125)))
    samples = toy.noise(length) + 5000
    for start, height in zip(particles, 15 * (20 + random.exponential(300, len(particles))), strict=True):
        crowd.add_large(samples, start, height)
    for flag in flags:
        crowd.add_large(samples, flag + random.random(), 150)
    steps = ["DataQuality", "AveragePulser", "NoiseAverager", "MatchedFilter", "OptimumTrigger", "LobeVeto"]
    chain = tmp_path / "chain.yaml"
    chain.write_text(
        f"inputs: {{data: , calibration: }}\nprocessors: {[*steps, 'ShapeIndicator', 'PulseSubtractor']}"
    )
    whole, pieces = (toy.run_chain(tmp_path, samples, chain=chain, chunk_samples=n) for n in (2**20, 120_000))
    toy.assert_same(whole.events, pieces.events)

    events = whole.events
    line = np.median(events["amplitude"][events["amplitude"] < 250])
    small = events["sample"][np.abs(events["amplitude"] - line) < 4 * whole.summary["sigma_filtered"]]
    assert np.mean(toy.distance_to(flags + crowd.MIDDLE_OF_RISE, small) <= 4) > 0.8
    # Two particles within one decay constant of each other mostly make one event.
    gaps = np.minimum(np.diff(particles, prepend=0), np.diff(particles, append=length))
    is_found = toy.distance_to(particles + crowd.MIDDLE_OF_RISE, events["sample"]) <= 4
    assert is_found[gaps > toy.DECAY].mean() > 0.95
    assert is_found[gaps > 4 * toy.DECAY].all()
    assert (
        np.sum(toy.distance_to(events["sample"], np.append(particles, flags) + crowd.MIDDLE_OF_RISE) > 10)
        <= 3
    )
