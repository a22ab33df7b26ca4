"""Records of sensors whose pulses change their shape, and the Cramér-Rao bounds of their lines.

A sensor is a function of the heights that a linear one would show, the onsets, and further parameters of each
hit.
"""

import numpy as np

from support import records

LENGTH, ONSET = 512, 120


def linear(heights, onsets, rise=4.0, decay=50.0, length=LENGTH):
    return records.pulses(heights, onsets, length, rise=rise, decay=decay)


def levelling(level, sharpness, **times):
    def sensor(heights, onsets):
        heat = linear(heights, onsets, **times)
        return heat / (1 + (heat / level) ** sharpness) ** (1 / sharpness)

    return sensor


def curved(level, curve, **times):
    return lambda heights, onsets: level * curve(linear(heights, onsets, **times) / level)


def with_feedback(level, rise=4.0, decay=50.0):
    """The heat leaves at a rate that follows the signal, so a pulse's area is its energy."""

    def sensor(heights, onsets, steps=4):
        heights, onsets = np.broadcast_arrays(heights, onsets)
        heat, rows, before = np.zeros(len(heights)), np.zeros((len(heights), LENGTH)), 0.0
        for step in range(steps * (ONSET - 4), steps * LENGTH):
            arrived = -np.expm1(-np.maximum(step / steps - onsets, 0) / rise)
            heat += 1.25 * heights * (arrived - before) - level * np.tanh(heat / level) / (decay * steps)
            before = arrived
            if step % steps == 0:
                rows[:, step // steps] = level * np.tanh(heat / level)
        return rows

    return sensor


def with_place(strength, length=LENGTH):
    """The prompt part depends on the place of the hit, from -1 to 1, and the slow part does not."""

    def sensor(heights, onsets, places):
        prompt = linear(heights * (1 + strength * places), onsets, rise=2.0, decay=12.0, length=length)
        return prompt + linear(heights / 2, onsets, rise=10.0, decay=90.0, length=length)

    return sensor


def bound(sensor, height, *others, partners=()):
    """The least RMS of a height in white noise of 1, at the median onset, with all else unknown too."""
    errors, every = [], [sensor, *partners]
    for onset in ONSET + np.linspace(0.025, 0.975, 20):
        point = np.array([height, onset, *others])
        steps = np.diag([1e-4 * height, *[1e-3] * (len(point) - 1)])
        slopes = np.hstack([each(*(point + steps).T) - each(*(point - steps).T) for each in every])
        baselines = np.kron(np.eye(len(every)), np.ones(LENGTH))
        design = np.vstack([slopes / (2 * np.diag(steps))[:, None], baselines])
        errors.append(np.linalg.inv(design @ design.T)[0, 0])
    return np.sqrt(np.median(errors))


def spectrum(lines, count, continuum, seed=0):
    """Return heights in lines, of which the fraction `continuum` is spread evenly instead."""
    random = np.random.default_rng(seed)
    spread = random.uniform(0.01, 1.05, count) * max(lines)
    return np.where(random.random(count) < continuum, spread, random.choice(lines, count))


def fitted(folder, sensor, heights, *others, seed=0, **options):
    """Run `records.yaml` on these hits, in white noise of 1."""
    onsets = ONSET + np.random.default_rng(seed + 1000).uniform(0, 1, len(heights))
    data = sensor(heights, onsets, *others) + records.noise(len(heights), LENGTH, seed)
    return records.fit(folder, data, noise=records.noise(400, LENGTH, seed + 1), **options)


def line_widths(amplitudes, heights, lines):
    """Return the RMS of each line in true heights. A cubic through the lines' means gives the local gain."""
    means = np.array([amplitudes[heights == line].mean() for line in lines])
    scale = np.polynomial.Polynomial.fit([0, *lines], [0, *means], min(len(lines), 3))
    return np.array([amplitudes[heights == line].std() for line in lines]) / scale.deriv()(np.array(lines))
