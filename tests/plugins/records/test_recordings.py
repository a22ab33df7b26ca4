"""`records.yaml` on recordings, and on a measured pulse and noise spectrum."""

import numpy as np
import pytest

from chainrun.core import InputError
from support.formats import open_input, samples_of
from support.records import fit, literal_fit


@pytest.mark.filterwarnings("ignore:.*Where blocks repeat")
@pytest.mark.parametrize(
    ("pulses", "noise", "count", "sigma"),
    [
        ("20240405_run0001_chan1.ljh", "20240405_run0000_chan1.ljh", 279, 5.94),
        ("regress_chan1.ljh", "regress_noise_chan1.ljh", 300, 12.4),
    ],
)
def test_tes_records(test_data, pulses, noise, count, sigma, tmp_path):
    pulses, noise = test_data / "tes" / pulses, test_data / "tes" / noise
    result = fit(tmp_path, pulses, noise=noise)
    assert result.events["record"].tolist() == list(range(count))
    assert result.summary["sigma_filtered"] == pytest.approx(sigma, rel=0.05)
    assert 0 < result.events["pile_up"].sum() < 0.08 * count
    # Photons know nothing of the clock, whatever their energy does to the shape.
    assert np.diff(np.sort(result.events["arrival"] % 1)).max() < 0.05

    quiet = fit(tmp_path, noise, calibration=pulses, settings={"RecordFitter.variations": False})
    assert quiet.events["empty"].all()
    assert quiet.events["amplitude"].std() == pytest.approx(quiet.summary["sigma_filtered"], rel=0.1)
    channel = int(quiet.summary["channel"])
    template = quiet.output.results(channel)["average_pulse"].values()
    samples = samples_of(open_input(noise), channel).astype(float)
    samples -= samples.mean()
    weights, _ = literal_fit(template, np.fft.irfft(np.abs(np.fft.rfft(samples, 2 * len(samples))) ** 2))
    literal = quiet.summary["polarity"] * samples.reshape(-1, len(template)) @ weights
    assert np.std(quiet.events["amplitude"] - literal) < 0.25 * sigma
    assert quiet.events["amplitude"].std() == pytest.approx(literal.std(), rel=0.03)


def test_a_magnetic_calorimeters_pulses_outlast_their_records(test_data, tmp_path):
    pulse, psd = (
        np.load(test_data / f"mmc/{n}.npy") for n in ("template_K_alpha_tight", "noise_psd_from_MMC")
    )
    pulse = pulse - pulse[:3900].mean()
    white = np.fft.rfft(np.random.default_rng(3).normal(size=2**21))
    power = np.interp(np.fft.rfftfreq(2**21), np.fft.rfftfreq(len(pulse)), psd) * 3906250 / 2
    noise = np.fft.irfft(white * np.sqrt(power)).reshape(-1, len(pulse)).astype("f4")
    result = fit(tmp_path, noise[:20] + 2000 * pulse / pulse.max(), noise=noise[20:])
    np.testing.assert_allclose(result.events["amplitude"], np.full(20, 2000), atol=4)
    assert result.events["amplitude"].std() == pytest.approx(result.summary["sigma_filtered"], rel=0.4)
    assert not result.events["pile_up"].any()


def test_germanium_amplitudes_follow_the_owners(test_data, tmp_path):
    h5py = pytest.importorskip("h5py")
    raw, dsp = (next(test_data.glob(f"lh5/l200-*{tier}.lh5")) for tier in ("raw", "dsp"))
    options = {
        "dataset": "ch1084803/raw/waveform/values",
        "axes": ["record", "sample"],
        "sample_rate": 62.5e6,
    }
    events = fit(tmp_path, {"path": raw, "reader": "hdf5", **options}).events
    with h5py.File(dsp) as owners:
        ratios = events["amplitude"] / owners["ch1084803/dsp/trapEmax"][:]
    # Record 3 has no pulse at its trigger, and a large one at its very start.
    assert events["pile_up"][3]
    np.testing.assert_allclose(np.delete(ratios, 3), 1, atol=0.05)
    np.testing.assert_allclose(ratios[~events["pile_up"]], np.median(ratios), rtol=0.02)


def test_recorded_germanium_keeps_its_lines_and_flags_its_second_pulses(test_data, tmp_path):
    given = {"path": test_data / "germanium/th228.npy", "records": True, "sample_rate": 62.5e6}
    events = fit(tmp_path, given).events
    _, trapezoid, is_marked = np.loadtxt(
        test_data / "germanium/th228_trapezoid.csv", delimiter=",", skiprows=1
    ).T
    is_kept = ~events["pile_up"]
    energies = events["amplitude"] * np.median((trapezoid / events["amplitude"])[trapezoid > 500])
    assert events["pile_up"].mean() <= 0.08
    assert events["pile_up"][is_marked == 1].sum() >= 17
    assert (
        np.sum(is_kept & ~events["saturated"] & ~events["empty"] & (np.abs(energies - trapezoid) > 5)) <= 10
    )
    for line in (238.6, 583.2, 2614.5):
        assert is_kept[np.abs(trapezoid - line) < 4].mean() > 0.95
    assert 2.355 * energies[is_kept & ~events["saturated"] & (np.abs(trapezoid - 2614.5) < 6)].std() < 3.7


def test_phonon_records_that_no_trigger_has_placed_are_refused(test_data, tmp_path):
    with pytest.raises(InputError, match="lie anywhere in their records"):
        fit(tmp_path, np.load(test_data / "phonon/r76.npy")[:, 1])
