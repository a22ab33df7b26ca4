"""Quicker ways to draw give the same pictures."""

import io
import re

import numpy as np
import pytest
from PIL import Image

from chainrun.core import run
from chainrun.plugins.report import layout
from chainrun.plugins.report.canvas import picture


def plain(figure):
    first, second = figure.subplots(1, 2, sharey=True)
    first.semilogx([1, 3000], [-2, 5])
    first.set(xlabel="x", ylabel="y")
    second.plot([5, 0], [1, 2])
    second.invert_xaxis()


def with_a_factor(figure):
    figure.subplots().plot([1e9, 1e9 + 1], [1e-12, 3e-12])


def with_one_red_label(figure):
    (axes := figure.subplots()).bar(["a", "b"], [1, 2])
    axes.get_xticklabels()[1].set_color("red")


@pytest.mark.parametrize("draw", [plain, with_a_factor, with_one_red_label])
def test_one_tick_draws_what_matplotlibs_many_do(draw, monkeypatch):
    quick = picture(draw)
    monkeypatch.setattr(layout, "draw_quickly", lambda axis: None)
    one, other = (np.array(Image.open(io.BytesIO(png)).convert("RGB"), int) for png in (quick, picture(draw)))
    assert np.count_nonzero(np.abs(one - other) > 40) < 30


def test_workers_draw_the_same_report(short_runs, tmp_path):
    pages = [
        run(
            "chains/cuore_lowthr.yaml", settings=short_runs, output=tmp_path / f"{jobs}.root", jobs=jobs
        ).report
        for jobs in (1, 2)
    ]
    alone, shared = (re.findall("<img [^>]*>", page.read_text()) for page in pages)
    assert len(alone) >= 6
    assert alone == shared
