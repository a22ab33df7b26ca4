import numpy as np
import pytest
from hypothesis import given, strategies as st

from chainrun.core import ChainrunError, Stream, Table
from chainrun.plugins.report.canvas import styled_figure
from chainrun.plugins.report.hooks import chainrun_draw
from chainrun.plugins.report.traces import draw_traces, envelope

START = 2**33
PRODUCTS = {
    "stream": Stream(START, np.array([900, 900, 500, 700, 900], np.uint16)),
    "filtered": Stream(START, np.array([0, 100, 400, 100, 0.0])),
    "events": Table(sample=[START + 2, START + 99], amplitude=[400.0, 1.0]),
    "vetoes": Table(start=[START + 3], stop=[START + 50]),
}


@given(st.integers(2, 50_000), st.floats(0, 1))
def test_decimation_keeps_a_lone_spike_in_its_place_beside_nan(length, where):
    samples, spike = np.zeros(length), round(where * (length - 1))
    samples[spike], samples[spike - 1] = 7, np.nan
    positions, values = envelope(Stream(START, samples), columns=100)
    assert len(values) <= 200
    assert np.nanmax(values) == 7
    assert abs(positions[np.nanargmax(values)] - START - spike) <= length / 100


def test_traces_marks_and_bands_line_up():
    with styled_figure() as figure:
        axes = figure.subplots()
        draw_traces(axes, 10.0, **PRODUCTS, origin=START, polarity=-1)
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert lines["raw"][:, 1].tolist() == [0, 0, 400, 200, 0]
    assert lines["raw"][2].tolist() == lines["filtered"][2].tolist() == [0.2, 400]
    assert lines["trigger"].tolist() == [[0.2, 400]]
    assert axes.collections[0].get_paths()[0].get_extents().intervalx.tolist() == [0.3, 0.5]


@pytest.mark.parametrize(
    ("names", "suffix", "magic"),
    [(PRODUCTS, ".png", b"\x89PNG"), (["stream", "events"], ".PDF", b"%PDF"), (["vetoes"], ".svg", b"<?xml")],
)
def test_any_products_draw_in_any_format_under_any_title(names, suffix, magic):
    products = {name: PRODUCTS[name] for name in names}
    assert chainrun_draw("$\\nonsense{$ \udcff 日本", 10.0, products, suffix).startswith(magic)


def test_an_unknown_format_is_refused_by_name():
    with pytest.raises(ChainrunError, match=r"'\.root'.*\.png"):
        chainrun_draw("title", 10.0, PRODUCTS, ".root")
