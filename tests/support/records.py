"""Triggered records for tests, made with no code of the product's."""

import numpy as np

from support import toy


def shape(times, rise=2.0, decay=50.0):
    """A pulse of height 1 that starts sharply at time zero."""
    times, peak = np.maximum(times, 0), rise * np.log(1 + decay / rise)
    return -np.expm1(-times / rise) * np.exp((peak - times) / decay) / -np.expm1(-peak / rise)


def pulses(heights, onsets, length=1000, **times):
    heights, onsets = np.broadcast_arrays(heights, onsets)
    return heights[:, None] * shape(np.arange(length) - onsets[:, None], **times)


def density(frequencies, red=0.0, line=0.0):
    """White noise with a variance of 1, 1/f noise that equals it at `red`, and a narrow line."""
    return 1 + red / (frequencies + 1e-4) + line * np.exp(-0.5 * ((frequencies - 0.05) / 2e-4) ** 2)


def noise(count, length=1000, seed=0, **colour):
    size = count * length
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=size))
    return np.fft.irfft(white * np.sqrt(density(np.fft.rfftfreq(size), **colour)), size).reshape(
        count, length
    )


def true_sigma(pulse, **colour):
    """Of the least-squares amplitude on a free baseline, from the dense covariance matrix."""
    return literal_fit(pulse, np.fft.irfft(density(np.fft.rfftfreq(2**18), **colour)))[1]


def literal_fit(pulse, autocorrelation):
    """The weights of the amplitude, and its sigma."""
    lags = np.arange(len(pulse))
    design = np.column_stack([pulse, np.ones(len(pulse))])
    weighed = np.linalg.solve(autocorrelation[np.abs(lags[:, None] - lags)], design)
    errors = np.linalg.inv(design.T @ weighed)
    return weighed @ errors[0], np.sqrt(errors[0, 0])


def fit(folder, data, chain="records", report=False, jobs=1, settings=None, **inputs):
    """Runs a chain. An array with two axes is records, and one with one axis a stream."""

    def spelt(given):
        if not isinstance(given, np.ndarray):
            return given
        return {"samples": given, "sample_rate": toy.RATE_HZ, "records": given.ndim == 2}

    inputs = {name: spelt(given) for name, given in {"data": data, **inputs}.items()}
    chain = f"chains/{chain}.yaml" if isinstance(chain, str) else chain
    options = {"settings": settings, "report": report, "jobs": jobs, "force": True}
    return toy.Result(toy.run(chain, inputs, output=folder / "out.root", **options))


def with_lines(seed, count, length=1000):
    """Return rows of a random noise with one to four lines, and its autocorrelation.

    The lines lie between 0.8 and 100 cycles a row, at up to 30 times the white noise. Most are pure.
    """
    random, f = np.random.default_rng(seed), np.fft.rfftfreq(2**21)
    power = 1 + (10 ** random.uniform(-3, -1) / (f + 1e-5)) ** random.choice([1, 1, 2]) * (
        random.random() < 0.7
    )
    rows, autocorrelation = np.zeros((count, length)), np.zeros(length)
    for _ in range(random.integers(1, 5)):
        frequency, height = 10 ** random.uniform(-0.1, 2) / length, 10 ** random.uniform(-0.3, 1.5)
        if random.random() < 0.25:
            line = np.exp(-0.5 * ((f / frequency - 1) / 0.02) ** 2)
            power += line / line.mean() * height**2 / 2
        else:
            turns = 2 * np.pi * frequency * np.arange(length)
            rows += height * np.sin(turns + random.uniform(0, 2 * np.pi, (count, 1)))
            autocorrelation += height**2 / 2 * np.cos(turns)
    rest = np.fft.irfft(np.fft.rfft(random.normal(size=2**21)) * np.sqrt(power))
    return rows + rest[: rows.size].reshape(rows.shape), autocorrelation + np.fft.irfft(power)[:length]


def sigmas_with_lines(folder, seed, length=1000):
    """Return the true spread of the product's weights, and the sigma that it states, over the dense fit's."""
    rows, autocorrelation = with_lines(seed, 700, length)
    times = {"rise": 4, "decay": length * [0.03, 0.08, 0.3][seed % 3]}
    best = literal_fit(shape(np.arange(length) - length / 5 - 0.5, **times), autocorrelation)[1]
    data = pulses(3000 * best, np.linspace(0, 1, 100) + length / 5, length, **times) + rows[:100]
    result = fit(folder, data, noise=rows[100:])
    weights, lags = result.output.results(0)["weights"].values(), np.arange(length)
    spread = np.sqrt(weights @ autocorrelation[np.abs(lags[:, None] - lags)] @ weights)
    return spread / best, result.summary["sigma_filtered"] / best
