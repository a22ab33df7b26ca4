import numpy as np
import pytest

from chainrun.core import ChainrunError
from chainrun.plugins.lines.known_lines import lines_named
from chainrun.plugins.lines.line_fit import FWHM_IN_SIGMAS, find_line, fit_line
from support.event_lists import line_on_background, run_on, warnings_of, written


def fitted(tmp_path, energies, channels=0, more=None, **options):
    path = written(tmp_path / "list.csv", amplitude=energies, channel=channels + 0 * energies)
    given = {"path": str(path), "reader": "event_table", "adc_per_kev": 1}
    done = run_on(given, {"LineFitter": options}, **more or {})
    return done["line_fits"], warnings_of(done), done


def test_the_errors_of_centre_and_width_are_right():
    random, pulls = np.random.default_rng(0), []
    for counts in np.geomspace(50, 5000, 200).astype(int):
        energies = line_on_background(random, counts)
        fit = fit_line(energies, *find_line(energies, 100))
        pulls.append(
            [(fit.centre - 100) / fit.centre_error, (fit.fwhm - FWHM_IN_SIGMAS / 2) / fit.fwhm_error]
        )
    assert np.std(pulls, axis=0) == pytest.approx([1, 1], abs=0.15)
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.3


def test_a_natural_shape_and_a_tail_leave_the_detectors_own_width(tmp_path):
    random, count = np.random.default_rng(1), 30_000
    centres, widths, areas = np.array(lines_named(["Mn Ka"])[0].shape).T
    part = random.choice(len(areas), count, p=areas / areas.sum())
    energies = (
        centres[part] + widths[part] / 2 * random.standard_cauchy(count) + random.normal(0, 0.001, count)
    )
    energies -= (random.random(count) < 0.2) * random.exponential(0.004, count)
    rows, said, _ = fitted(tmp_path, energies, lines="mn kalpha", tail=True)
    assert rows.fwhm_kev[0] == pytest.approx(0.002355, abs=3 * rows.fwhm_error_kev[0])
    assert rows.centre_kev[0] == pytest.approx(5.8988, abs=1e-4)
    assert rows.tail_fraction[0] == pytest.approx(0.2, abs=0.04)
    assert rows.counts[0] == pytest.approx(count, rel=0.02)
    assert said == []
    assert "LineFitter.tail" in fitted(tmp_path, energies, lines="Mn Ka")[1][0]


def test_a_shape_of_the_users_own_is_taken_out(tmp_path):
    random = np.random.default_rng(2)
    energies = 10 + 0.01 * random.standard_cauchy(8000) + random.normal(0, 0.01, 8000)
    rows, said, _ = fitted(tmp_path, energies, lines=[10], shapes={"10 keV": [["10 keV", "20 eV", 1]]})
    assert (rows.fwhm_kev[0], said) == (pytest.approx(0.02355, rel=0.1), [])


def test_named_lines_have_their_energies():
    # From the X-ray Data Booklet, which is not the source of either table.
    lines = lines_named(["Cu Ka", "Fe-55", "O Ka"])
    assert [line.kev for line in lines] == pytest.approx([0.5249, 5.89875, 6.49045, 8.04778], abs=3e-4)


@pytest.mark.parametrize("apart", [1.4, 2.5])
def test_a_double_line_is_warned_of(apart, tmp_path):
    random = np.random.default_rng(3)
    energies = random.normal(100 + apart * (random.random(6000) < 0.4), 0.5)
    rows, said, _ = fitted(tmp_path, energies, lines=[100])
    assert "is double" in said[0]
    assert rows.is_double[0]


def test_channels_are_added_and_drawn_and_a_missing_line_is_named(tmp_path):
    random, channels = np.random.default_rng(4), np.arange(9000) % 3
    energies = np.where(
        np.arange(9000) < 6000, random.normal(50 + 0.05 * channels, 0.1), random.uniform(20, 90, 9000)
    )
    rows, said, done = fitted(tmp_path, energies, channels, {"output": tmp_path / "out.root"}, lines=[50, 70])
    total = rows[rows.channel == -1]
    assert total.counts.tolist() == pytest.approx([6000, 0], abs=40)
    assert total.centre_kev[0] == pytest.approx(50.05, abs=0.005)
    assert total.fwhm_kev[0] == pytest.approx(2.355 * np.sqrt(0.1**2 + 0.05**2 * 2 / 3), rel=0.03)
    assert np.isnan(total.fwhm_kev[1])
    assert len(said) == 3 == sum("no clear line at 70 keV" in text for text in said)
    assert done.report.read_text().count("Fits of the lines") >= 4
    assert "could not be drawn" not in done.report.read_text()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"lines": ["Fe-56"]}, "Did you mean 'Fe-55'"),
        ({"lines": ["Xx Ka"]}, "no line 'Xx Ka'"),
        ({"lines": [5], "shapes": {6: [[6, 0.1, 1]]}}, "not one of `lines`"),
        ({"lines": [5], "shapes": {5: [[5000, 2, 1]]}}, "A bare number is in keV"),
        ({"lines": [5]}, "its events have no energies"),
    ],
)
def test_mistakes_are_named(options, problem, tmp_path):
    path = written(tmp_path / "list.csv", amplitude=np.arange(9.5), baseline=np.zeros(10))
    with pytest.raises(ChainrunError, match=problem):
        run_on(path, {"LineFitter": options})
