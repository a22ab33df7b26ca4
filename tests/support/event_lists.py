"""Simulated lists of events with known energies, and chains that run on them."""

import numpy as np

from chainrun.core import run

IRON = {5.899: 0.88, 6.490: 0.12}
NOISE_KEV = 0.002


def energies_of(lines, count, random):
    fractions = np.array(list(lines.values()), float)
    return random.choice(list(lines), count, p=fractions / fractions.sum())


def written(path, **columns):
    np.savetxt(
        path, np.column_stack(list(columns.values())), "%.10g", ",", header=",".join(columns), comments=""
    )
    return path


def run_on(path, *steps, **options):
    chain = {"inputs": {"data": path if isinstance(path, dict) else str(path)}, "processors": list(steps)}
    return run(chain, **{"output": False} | options)


def warnings_of(done):
    return [said.text for channel in done.channels for said in channel.messages if said.is_warning]


def wandering_iron(seed, count=6000, noise_kev=NOISE_KEV):
    """Return the true energies and columns of Fe-55, whose gain wanders by 0.4% and whose offset jumps."""
    random = np.random.default_rng(seed)
    times, kev = np.sort(random.uniform(0, 3600, count)), energies_of(IRON, count, random)
    wander = sum(np.sin(times / period + random.uniform(0, 7)) for period in (70, 190, 500))
    warmth = 20 * np.sin(times / 300 + random.uniform(0, 7))
    gains = 1000 * (1 + 0.004 * wander / wander.std()) * (1 - 5e-5 * warmth)
    baselines = random.normal(warmth, 0.3) + 4096 * (times > random.uniform(600, 3000))
    return kev, {"time_s": times, "baseline": baselines, "amplitude": gains * random.normal(kev, noise_kev)}


def line_on_background(random, counts, kev=100.0, sigma=0.5):
    """Return the energies of a Gaussian line on a flat background of a random level."""
    background = random.uniform(0.8 * kev, 1.2 * kev, int(counts * random.choice([0, 0.5, 4])))
    return np.sort(np.append(random.normal(kev, sigma, counts), background))
