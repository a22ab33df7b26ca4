"""What happens in a bolometer, and when. Events are drawn an epoch at a time, in seconds and keV."""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache

import numpy as np

from chainrun.core import Array, Table
from chainrun.plugins.simulator.bolometer import Bolometer, bolometer
from chainrun.plugins.simulator.response import pulse_weights, spike_weights, vibration_weights
from chainrun.plugins.simulator.settings import Draw, Settings

# Few enough events to draw at once, and few enough epochs to join.
EPOCH_S = 3600.0

# The Q-value of the decay, and then the gamma rays of K-40 and Tl-208.
PO_210_KEV = 5407.5
K_40_KEV = 1460.8
TL_208_KEV = 2614.5
# Energy in keV, and gamma rays per 100 decays of the chain.
TH_232_LINES = {238.6: 43.6, 338.3: 11.3, 510.8: 8.1, 583.2: 30.5, 727.3: 6.7, 794.9: 4.3, 860.6: 4.5}
TH_232_LINES |= {911.2: 25.8, 964.8: 5.0, 969.0: 15.8, 1588.2: 3.2, TL_208_KEV: 35.8}
# By energy in keV: the low lines of tellurium, at rates that show in a day.
LOW_LINES_HZ = {30.0: 0.6e-3, 88.0: 1.0e-3}
# From well under the optimum trigger's threshold to well over the standard trigger's.
SCAN_KEV = np.array([0.6, 1, 1.4, 1.8, 2.5, 3.5, 5, 7, 9, 11, 15, 20, 30, 40, 50, 70, 100])
# Clear of every line of the source.
REFERENCE_KEV = 3000.0
REFERENCE_EVERY = 10
"""In a tower, one in this many of the pulser's slots is the reference pulse."""
LIGHT_DELAY_S = -0.02
"""Between the middles of the rises. The light detector is the quicker one."""

# An alpha gives this share of a gamma ray's light.
_ALPHA_LIGHT = 0.2
# For each photon that is collected. The light of 2615 keV then scatters by 4%.
_PHOTON_KEV = 4.0
# Alphas that lose energy on their way in, and particles that hit one sensor alone.
_SURFACE_ALPHA_HZ, _SENSOR_HIT_HZ, _SENSOR_HIT_COUNTS = 2e-3, 1e-3, (100, 20_000)
_ELECTRON_KEV = 511.0
# The rates below are chosen so that a day shows each kind of event.
_CONTINUUM_HZ = 1.0e-3
_K_40_HZ = 0.3e-3
_K_40_SHARE_OF_SOURCE = 0.05
_MUON_HZ = 0.03e-3
_COINCIDENT_HZ = 3e-3
# The shape changes by a few percent at 5 MeV, and stops changing for muons.
_RISE_STRETCH_PER_KEV, _DECAY_STRETCH_PER_KEV, _STRETCH_ENDS_KEV = -8e-6, 5e-6, 15e3


class Kind(IntEnum):
    PARTICLE = 0
    HEATER = 1
    SPIKE = 2
    VIBRATION = 3
    SENSOR_HIT = 4


def epoch_events(settings: Settings, channel: int, epoch: int) -> Table:
    """One epoch's events in time order. `height_kev` and `weights` say how the bolometer answers them."""
    events = Table.concat(_processes(settings, channel, epoch)).sorted_by("time_s")
    return events.with_columns(time_s=events["time_s"] + dict(settings.delays_s).get(channel, 0))


def _processes(settings: Settings, channel: int, epoch: int) -> Iterator[Table]:
    detector, crystal = bolometer(settings, channel), settings.crystal(channel)
    photons = settings.random(Draw.PHOTONS, channel, epoch) if settings.sees_light(channel) else None

    def pulses(
        random: np.random.Generator, rows: Table, kind: Kind = Kind.PARTICLE, light: float = 1
    ) -> Table:
        rows = _thermal(random, rows, kind, detector, settings.shape_spread)
        return _as_light(photons, rows, light * settings.light_yield) if photons else rows

    random = settings.random(Draw.POLONIUM, crystal, epoch)
    po_rate_hz = (
        bolometer(settings, crystal).po_rate_hz if settings.po_rate_hz is None else settings.po_rate_hz
    )
    times_s = _times(random, epoch, po_rate_hz)
    yield pulses(random, _singles(times_s, np.full(len(times_s), PO_210_KEV)), light=_ALPHA_LIGHT)

    random = settings.random(Draw.SOURCE, crystal, epoch)
    times_s = _times(random, epoch, settings.source_rate_hz)
    yield pulses(random, _singles(times_s, _source_energies(random, len(times_s))))

    random = settings.random(Draw.CONTINUUM, crystal, epoch)
    times_s = _times(random, epoch, settings.continuum_rate_hz)
    yield pulses(random, _singles(times_s, _continuum_energies(random, settings, len(times_s))))

    if settings.scatter_rate_hz:
        random = settings.random(Draw.SCATTERED_HITS, channel, epoch)
        for first in (channel, (channel - 2) % settings.bolometers + 1):
            yield pulses(random, _scattered_hits(random, settings, first, epoch))

    if not photons:
        yield pulses(settings.random(Draw.HEATER, crystal, epoch), _heater(settings, epoch), Kind.HEATER)

    if settings.run != "noise":
        random = settings.random(Draw.BACKGROUND, crystal, epoch)
        yield pulses(random, _background(random, epoch))
        if settings.tower and settings.bolometers > 1:
            hits = _coincidences(settings, epoch)
            random = settings.random(Draw.COINCIDENCES, channel, epoch)
            yield pulses(random, hits.where(hits["channel"] == channel).without("channel"))
        if settings.has_modules:
            random = settings.random(Draw.ALPHAS, crystal, epoch)
            times_s = _times(random, epoch, _SURFACE_ALPHA_HZ)
            yield pulses(
                random, _singles(times_s, random.uniform(500, PO_210_KEV, len(times_s))), light=_ALPHA_LIGHT
            )
            random = settings.random(Draw.SENSOR_HITS, channel, epoch)
            times_s = _times(random, epoch, _SENSOR_HIT_HZ)
            heights = _log_uniform(random, *_SENSOR_HIT_COUNTS, len(times_s)) / detector.adc_per_kev
            yield _thermal(random, _singles(times_s, heights), Kind.SENSOR_HIT, detector, 0)

    random = settings.random(Draw.SPIKES, channel, epoch)
    times_s = _times(random, epoch, settings.spike_rate_hz)
    rows = _singles(times_s, _log_uniform(random, 10, 400, len(times_s)))
    yield _shaped(rows, Kind.SPIKE, rows["energy_kev"], spike_weights(len(rows)))

    random = settings.random(Draw.VIBRATIONS, channel, epoch)
    times_s = _times(random, epoch, settings.vibration_rate_hz)
    rows = _singles(times_s, _log_uniform(random, 4, 80, len(times_s)))
    weights = vibration_weights(random.uniform(0.3, 1, (len(rows), 2)), random.uniform(0.5, 3, len(rows)))
    yield _shaped(rows, Kind.VIBRATION, rows["energy_kev"], weights)


def _times(random: np.random.Generator, epoch: int, rate_hz: float) -> Array:
    return (epoch + random.random(random.poisson(rate_hz * EPOCH_S))) * EPOCH_S


def _log_uniform(random: np.random.Generator, low: float, high: float, count: int) -> Array:
    return np.exp(random.uniform(np.log(low), np.log(high), count))


def _singles(times_s: Array, energies_kev: Array) -> Table:
    count = len(times_s)
    return Table(
        time_s=times_s,
        energy_kev=energies_kev,
        multiplicity=np.ones(count, np.int32),
        group=np.full(count, -1, np.int64),
    )


def _shaped(rows: Table, kind: Kind, heights_kev: Array, weights: Array) -> Table:
    kinds, places = np.full(len(rows), kind, np.int32), np.full(len(rows), np.nan)
    return rows.with_columns(kind=kinds, place=places, height_kev=heights_kev, weights=weights)


def _thermal(
    random: np.random.Generator, rows: Table, kind: Kind, detector: Bolometer, spread: float
) -> Table:
    energies = rows["energy_kev"]
    rise_luck, decay_luck, height_luck = random.standard_normal((3, len(rows)))
    warm = _STRETCH_ENDS_KEV * np.tanh(energies / _STRETCH_ENDS_KEV)
    weights = pulse_weights(
        detector,
        _RISE_STRETCH_PER_KEV * warm + spread * rise_luck,
        _DECAY_STRETCH_PER_KEV * warm + spread * decay_luck,
    )
    heights = energies * (1 - detector.compression_per_kev * energies)
    if kind is not Kind.PARTICLE:
        return _shaped(rows, kind, heights, weights)
    heights += detector.width_at_1_mev_kev * np.sqrt(energies / 1000) * height_luck
    return _shaped(rows, kind, heights, weights).with_columns(place=random.uniform(-1, 1, len(rows)))


def _as_light(random: np.random.Generator, rows: Table, share: float) -> Table:
    """The light detector's pulses for these events in the crystal."""
    mean = share * rows["energy_kev"]
    heights = _PHOTON_KEV * random.poisson(mean / _PHOTON_KEV)
    return rows.with_columns(time_s=rows["time_s"] + LIGHT_DELAY_S, height_kev=heights)


def _deposits(random: np.random.Generator, gammas_kev: Array) -> Array:
    """What gamma rays leave in a 5 cm crystal: everything, or the recoil of one Compton electron."""
    absorbed = random.random(len(gammas_kev)) < 0.25 + 0.6 * np.exp(-gammas_kev / 600)
    scattered = gammas_kev / (1 + gammas_kev / _ELECTRON_KEV * random.uniform(0, 2, len(gammas_kev)))
    return np.where(absorbed, gammas_kev, gammas_kev - scattered)


def _source_energies(random: np.random.Generator, count: int) -> Array:
    lines, shares = np.array(list(TH_232_LINES.items())).T
    # The cryostat's shields stop more of the soft lines.
    shares = shares * np.exp(-300 / lines)
    gammas = random.choice(lines, count, p=shares / shares.sum())
    return _deposits(random, np.where(random.random(count) < _K_40_SHARE_OF_SOURCE, K_40_KEV, gammas))


def _continuum_energies(random: np.random.Generator, settings: Settings, count: int) -> Array:
    if settings.continuum_slope_kev is None:
        return random.uniform(0, settings.continuum_end_kev, count)
    # An exponential that is wrapped round is the same exponential, cut off.
    return random.exponential(settings.continuum_slope_kev, count) % settings.continuum_end_kev


def _scattered_hits(random: np.random.Generator, settings: Settings, first: int, epoch: int) -> Table:
    """Return one crystal's hits from the particles that hit both `first` and the next channel."""
    times_s = _times(settings.random(Draw.SCATTERS, first, epoch), epoch, settings.scatter_rate_hz / 2)
    return _singles(times_s, _continuum_energies(random, settings, len(times_s))).with_columns(
        multiplicity=np.full(len(times_s), 2, np.int32),
        # The highest part keeps these numbers apart from those of a tower's gamma rays.
        group=(first << 40) + (epoch << 20) + np.arange(len(times_s)),
    )


def _background(random: np.random.Generator, epoch: int) -> Table:
    def counted(rate_hz: float) -> int:
        return int(random.poisson(rate_hz * EPOCH_S))

    energies = np.concatenate(
        [
            *(np.full(counted(rate_hz), line_kev) for line_kev, rate_hz in LOW_LINES_HZ.items()),
            _log_uniform(random, 1, 2000, counted(_CONTINUUM_HZ)),
            _deposits(random, np.full(counted(_K_40_HZ), K_40_KEV)),
            random.uniform(12e3, 40e3, counted(_MUON_HZ)),
        ]
    )
    return _singles((epoch + random.random(len(energies))) * EPOCH_S, energies)


def _heater(settings: Settings, epoch: int) -> Table:
    """One pulser fires all heaters at once, near the middle of each slot."""
    rate_hz = settings.heater_rate_hz
    slots = np.arange(round(epoch * EPOCH_S * rate_hz), round((epoch + 1) * EPOCH_S * rate_hz))
    jitter = settings.random(Draw.HEATER, 0, epoch).uniform(-0.1, 0.1, len(slots))
    is_reference = settings.tower & (slots % REFERENCE_EVERY == REFERENCE_EVERY // 2)
    energies = np.where(is_reference, REFERENCE_KEV, SCAN_KEV[slots % len(SCAN_KEV)])
    # A slot that straddles two epochs must not fire outside the one that draws it.
    times_s = np.clip((slots + 0.5 + jitter) / rate_hz, epoch * EPOCH_S, (epoch + 1) * EPOCH_S)
    scanning = settings.run in ("heater_scan", "noise")
    return _singles(times_s, energies).where(is_reference | scanning)


@lru_cache(maxsize=32)
def _coincidences(settings: Settings, epoch: int) -> Table:
    """Gamma rays of 2615 keV that share their energy between two to four neighbouring crystals."""
    random = settings.random(Draw.COINCIDENCES, 0, epoch)
    most = min(4, settings.bolometers)
    times_s = _times(random, epoch, _COINCIDENT_HZ * settings.bolometers / (1 + most / 2))
    multiplicities = random.integers(2, most + 1, len(times_s), dtype=np.int32)
    event, hit = np.nonzero(np.arange(most) < multiplicities[:, None])
    shares = random.uniform(0.1, 1, len(event))
    first_channels = random.integers(settings.bolometers, size=len(times_s))
    return Table(
        time_s=times_s[event],
        energy_kev=TL_208_KEV * shares / np.bincount(event, shares)[event],
        multiplicity=multiplicities[event],
        group=(epoch << 20) + event,
        channel=1 + (first_channels[event] + hit) % settings.bolometers,
    )
