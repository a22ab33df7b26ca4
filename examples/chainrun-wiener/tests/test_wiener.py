import numpy as np
import pytest

from chainrun.core.testing import check_processor
from chainrun.plugins import AveragePulser, MatchedFilter, NoiseAverager

WienerFilter = pytest.importorskip(
    "chainrun_wiener", reason="pip install examples/chainrun-wiener"
).WienerFilter

TIMES = np.arange(256)
SIGNAL = np.fft.rfft(np.exp(-TIMES / 20) - np.exp(-TIMES / 3)) / len(TIMES)
FREQUENCIES = np.fft.rfftfreq(len(TIMES))
NOISE = 1 + 1 / (FREQUENCIES + 0.01)


def test_it_keeps_the_contract():
    check_processor(WienerFilter(), before=[AveragePulser(), NoiseAverager()])


def test_for_tiny_pulses_it_is_the_matched_filter():
    wiener, matched = (
        f.transfer(SIGNAL, NOISE, FREQUENCIES) for f in (WienerFilter(snr=1e-4), MatchedFilter())
    )
    np.testing.assert_allclose(wiener / wiener[1], matched / matched[1], rtol=1e-6)


def test_for_huge_pulses_it_undoes_the_pulse_shape():
    np.testing.assert_allclose(
        WienerFilter(snr=1e9).transfer(SIGNAL, NOISE, FREQUENCIES) * SIGNAL, 1, atol=1e-6
    )
