"""The likelihood fit of one line: its natural shape, a Gaussian and a low tail, on a sloping background."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from chainrun.core import Array, Result
from chainrun.plugins.dsp.spectral_peaks import peak_windows
from chainrun.plugins.lines.known_lines import Lorentzians

FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
POOR_FIT = 1e-4
"""A fit with a lower p-value is poor. About one in ten thousand right ones is."""

# The fitted range reaches this many sigmas past the line, which leaves enough background to measure.
_RANGE_SIGMAS = 6.0
_BINS_A_SIGMA, _MOST_BINS = 3, 600
# Twice the log likelihood ratio that another peak must gain, which is 5 sigma at one given place.
_SECOND_PEAK = 25.0
_MOST_NEIGHBOURS = 2
# Half widths of the windows in which a line is sought, as fractions of its energy: up to 23%.
_HALF_WIDTHS = 2e-5 * 1.5 ** np.arange(24)
# A line is sought within this fraction of its energy.
_FURTHEST = 0.03
# Bins are merged for the test of the fit until each expects this many counts.
_FEWEST_EXPECTED = 8.0


@dataclass(frozen=True)
class LineFit(Result):
    """One fitted line, in the units of the values. `fwhm` is that of the Gaussian alone."""

    centre: float = math.nan
    centre_error: float = math.nan
    fwhm: float = math.nan
    fwhm_error: float = math.nan
    counts: float = 0.0
    counts_error: float = math.nan
    tail_fraction: float = 0.0
    p_value: float = math.nan
    deviance: float = math.inf
    """Twice the log of the likelihood ratio against a model that fits every bin."""
    neighbours: tuple[tuple[float, float], ...] = ()
    """The centre and the counts of each other peak that was fitted with it."""
    blend: float = 0.0
    """The distance between two peaks that would fit much better than this one, but are not resolved."""
    ignores_shape: bool = False
    """Whether the natural shape was left out, because a bare Gaussian fits much better."""
    edges: Array = field(default_factory=lambda: np.empty(0))
    observed: Array = field(default_factory=lambda: np.empty(0))
    expected: Array = field(default_factory=lambda: np.empty(0))

    @property
    def is_found(self) -> bool:
        return math.isfinite(self.centre)


def find_line(ordered: Array, kev: float) -> tuple[float, float] | None:
    """Return a rough centre and sigma of the peak at this energy, or else of the nearest one close to it."""
    near = ordered[slice(*np.searchsorted(ordered, [kev / 10, kev * 4]))]
    centres, widths, scores = peak_windows(np.log(near), 0.0, _HALF_WIDTHS)
    if not (is_near := np.abs(centres - kev) < _FURTHEST * kev + widths).any():
        return None
    centres, widths, scores = centres[is_near], widths[is_near], scores[is_near]
    # A wide window owes its counts to the narrow ones inside it, so only the narrowest show where peaks are.
    found = list[tuple[float, float]]()
    for centre, width in zip(
        *(each[np.lexsort([-scores, widths])] for each in (centres, widths)), strict=True
    ):
        if all(abs(centre - other) > width + reach for other, reach in found):
            found.append((centre, width))
    centre, width = min(found, key=lambda peak: abs(peak[0] - kev))
    # The narrowest window of a strong line is much narrower than the line. The clearest one is about 1.5
    # sigma.
    is_own = (np.abs(centres - centre) < widths / 2 + width) & (widths < 8 * width)
    best = np.flatnonzero(is_own)[np.argmax(scores[is_own] / widths[is_own] ** 0.25)]
    return float(centres[best]), float(widths[best] / 1.5)


def fit_line(
    ordered: Array, centre: float, sigma: float, shape: Lorentzians = (), tail: bool = False
) -> LineFit:
    """Fit the line near `centre` by the Poisson likelihood of narrow bins.

    Parameters
    ----------
    ordered : array
        The sorted energies or amplitudes of all events.
    centre, sigma : float
        First guesses. The fitted range follows the fit.
    shape : tuple, optional
        The offset from the centre, the FWHM and the area of each Lorentzian, in the units of `ordered`.
    tail : bool, optional
        Whether a fraction of the events lies in an exponential tail below the line.
    """
    for _ in range(8):
        window = _Window(ordered, centre, sigma, shape, tail)
        fit = window.fit([centre], sigma)
        if not fit.is_found:
            return fit
        moved, ratio = abs(fit.centre - centre) / sigma, fit.fwhm / FWHM_IN_SIGMAS / sigma
        centre, sigma = fit.centre, sigma * ratio
        if moved < 1 and 0.75 < ratio < 1.3:
            break
    if shape and fit.p_value < POOR_FIT:
        plain = _Window(ordered, window.centre, window.sigma, shape, tail, bare=True).fit([centre], sigma)
        if plain.deviance < fit.deviance - 4 * _SECOND_PEAK:
            return replace(fit_line(ordered, centre, sigma, (), tail), ignores_shape=True)
    return window.with_neighbours(fit, centre)


class _Window:
    """The histogram round a line, and its model. Parameters are in units of the first guess of sigma."""

    def __init__(
        self, ordered: Array, centre: float, sigma: float, shape: Lorentzians, tail: bool, bare: bool = False
    ) -> None:
        self.centre, self.sigma, self.tail = centre, sigma, tail
        offsets, widths, areas = np.array(shape or [(0.0, 0.0, 1.0)]).T / np.array([[sigma], [sigma], [1]])
        low = (offsets - 2 * widths).min() - _RANGE_SIGMAS * (1 + tail)
        high = (offsets + 2 * widths).max() + _RANGE_SIGMAS
        bins = min(math.ceil((high - low) * _BINS_A_SIGMA), _MOST_BINS)
        self.edges, self.step = np.linspace(low, high, bins + 1, retstep=True)
        self.observed = np.diff(np.searchsorted(ordered, centre + sigma * self.edges)).astype(float)
        # The model is a product of Fourier transforms, on a grid long enough that its tails do not wrap
        # round.
        self.length = 2 ** math.ceil(math.log2(bins * (8 if shape or tail else 2)))
        self.k = k = 2 * np.pi * np.fft.rfftfreq(self.length, self.step)
        natural = np.exp(-k[:, None] * (widths / 2 + 1j * offsets)) @ areas / areas.sum()
        self.transform = np.sinc(k * self.step / 2 / np.pi) * np.exp(1j * k * (low + self.step / 2))
        self.transform *= 1 if bare else natural
        self.ramp = (np.arange(bins) + 0.5) / bins

    def expected(self, values: Array) -> Array:
        """Return the counts for sigma, the background's ends, the tail, and each peak's centre and counts."""
        sigma, left, right, fraction, decay = values[:5]
        response = np.exp(-0.5 * (sigma * self.k) ** 2) * (
            1 - fraction + fraction / (1 - 1j * decay * self.k)
        )
        peaks = np.exp(-1j * self.k[:, None] * values[5::2]) @ values[6::2]
        line = np.fft.irfft(self.transform * response * peaks, self.length)[: len(self.ramp)]
        return np.asarray(np.maximum(line, 0) + left + (right - left) * self.ramp + 1e-9)

    def fit(self, centres: list[float], sigma: float) -> LineFit:
        """Fit peaks of one width from these first guesses. The result describes the first."""
        from iminuit import Minuit
        from iminuit.cost import poisson_chi2

        if (total := self.observed.sum()) < 3:
            return LineFit()
        ends = [max(float(np.quantile(half, 0.25)), 0.05) for half in np.array_split(self.observed, 2)]
        counts = max(total - np.mean(ends) * len(self.ramp), total / 10) / len(centres)
        start = [sigma / self.sigma, *ends, 0.1 * self.tail, 2.0]
        start += [each for centre in centres for each in ((centre - self.centre) / self.sigma, counts)]
        minuit = Minuit(lambda values: poisson_chi2(self.observed, self.expected(values)), np.array(start))
        minuit.limits = [(0.3, 4), (0, None), (0, None), (0, 0.95), (0.3, 10)] + [
            (self.edges[0], self.edges[-1]),
            (0, None),
        ] * len(centres)
        minuit.errors = [0.05, *(0.3 * np.sqrt(ends)), 0.05, 0.5] + [0.1, math.sqrt(counts)] * len(centres)
        minuit.fixed[3:5], minuit.strategy = not self.tail, 0
        values = np.array(minuit.migrad().values)
        expected, errors = self.expected(values), self._errors(values)
        if not values[6] > 2 * errors[6]:
            return LineFit()
        width = FWHM_IN_SIGMAS * self.sigma
        return LineFit(
            *(
                self.centre + self.sigma * values[5],
                self.sigma * errors[5],
                width * values[0],
                width * errors[0],
            ),
            *(
                values[6],
                errors[6],
                values[3],
                _p_value(self.observed, expected, minuit.nfit),
                minuit.fval or 0.0,
            ),
            neighbours=tuple(zip(self.centre + self.sigma * values[7::2], values[8::2], strict=True)),
            edges=self.centre + self.sigma * self.edges,
            observed=self.observed,
            expected=expected,
        )

    def _errors(self, values: Array) -> Array:
        """Return errors from the Fisher information, which unlike Hesse's also hold with no background."""
        steps, expected = 1e-4 * np.eye(len(values)), self.expected(values)
        slopes = np.array([(self.expected(values + step) - expected) / 1e-4 for step in steps])
        slopes[3:5] *= self.tail
        # A background that was fitted as zero is known only to about one count in the whole range.
        information = (slopes / (expected + 1 / len(expected))) @ slopes.T
        information[[3, 4], [3, 4]] += [1.0, 0.01]  # The tail is at least known to lie within its limits.
        sizes = np.sqrt(np.diag(information)) + 1e-30
        return np.asarray(
            np.sqrt(np.diag(np.linalg.inv(information / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes)))))
            / sizes
        )

    def with_neighbours(self, fit: LineFit, wanted: float) -> LineFit:
        """Add peaks for as long as each is significant and resolved. Keep the one that is the line."""
        from scipy.ndimage import uniform_filter1d

        middles = (fit.edges[1:] + fit.edges[:-1]) / 2
        while len(fit.neighbours) < _MOST_NEIGHBOURS and fit.p_value < 0.02:
            sigma, peaks = fit.fwhm / FWHM_IN_SIGMAS, [fit.centre, *(centre for centre, _ in fit.neighbours)]
            excess = uniform_filter1d(
                (fit.observed - fit.expected) / np.sqrt(fit.expected + 1), _BINS_A_SIGMA
            )
            tried = [
                self.fit([*peaks, middles[excess.argmax()]], sigma),
                self.fit([peaks[0] - 0.7 * sigma, *peaks[1:], peaks[0] + 0.7 * sigma], 0.7 * sigma),
            ]
            if (more := min(tried, key=lambda each: each.deviance)).deviance > fit.deviance - _SECOND_PEAK:
                break
            found = [(more.centre, more.counts), *more.neighbours]
            found.sort(key=lambda peak: -peak[1] * math.exp(-0.5 * ((peak[0] - wanted) / fit.fwhm) ** 2))
            if (apart := min(abs(centre - found[0][0]) for centre, _ in found[1:])) < more.fwhm:
                return replace(fit, blend=apart)
            if not (more := self.fit([centre for centre, _ in found], more.fwhm / FWHM_IN_SIGMAS)).is_found:
                break
            fit = more
        return fit


def _p_value(observed: Array, expected: Array, parameters: int) -> float:
    """Return the p-value of Pearson's chi-square, over bins that are merged to expect enough counts."""
    from scipy.special import chdtrc

    firsts, held = [0], 0.0
    for index, counts in enumerate(expected[:-1].tolist(), 1):
        if (held := held + counts) >= _FEWEST_EXPECTED:
            firsts, held = [*firsts, index], 0.0
    firsts = firsts[: max(len(firsts) - 1, 1)]
    seen, due = np.add.reduceat(observed, firsts), np.add.reduceat(expected, firsts)
    # The background's parameters cost no degree of freedom where it has no bins of its own.
    return float(chdtrc(max(len(firsts) - parameters + 2, 1), np.sum((seen - due) ** 2 / due)))
