import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from chainrun.core import InputError
from support.formats import assert_read_or_cleanly_refused, open_input, records_of, samples_of, segments_of

VALUES = [1.5, -2.25, 3.0, 0.125] * 5


def table(header, row, decimal="."):
    rows = (row.format(t=n / 1000, n=n, v=v).replace(".", decimal) for n, v in enumerate(VALUES))
    return header + "\n".join(rows) + "\n"


def opened(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "trace.csv").write_bytes(text.encode(encoding))
    return open_input(tmp_path / "trace.csv", **options)


@pytest.mark.parametrize(
    ("text", "needs_rate"),
    [
        (table("", "{v}"), True),
        (table("", "{t} {v}"), True),
        (table("adc\n", "{v}", ","), True),
        (table(",adc\n", "{n},{v}"), True),
        (table("Model,MSO54\nRecord Length,20\n\nTIME,CH1\n", "{t:e},{v}"), True),
        (table("X,CH1,Start,Increment,\nSequence,Volt,-3e-3,1e-3\n", "{n},{v},"), True),
        (table("", ",,,{t},{v},").replace(",,,", "Record Length,20,,", 1), True),
        (table("x-axis,1\nsecond,Volt\n", "{t:+E},{v:+E}"), False),
        (table("Time;Channel A\n(ms);(mV)\n\n", "{n};{v}", ","), False),
        (table("# scope 3\n# t[s]  v\n", "  {t:.4f}   {v}"), False),
        (table('"Time (s)","U (µV)"\n', '"{t}","{v}"', ","), False),
        (table("time_ms\tadc\tnote\n", "{n}\t{v}\tfine") + "\t\t\n\n", False),
        (table("Time (s) U (V)\n", "{t} {v}", ","), False),
    ],
)
def test_tables_as_instruments_and_spreadsheets_save_them(tmp_path, text, needs_rate):
    source = opened(tmp_path, text, sample_rate=1000 if needs_rate else None)
    assert list(source.channels) in ([0], [1])
    (info,) = source.channels.values()
    assert info.rate_hz == 1000
    assert source.read(info.number, 0, 20).tolist() == VALUES


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_encodings_and_line_ends(tmp_path, monkeypatch, encoding, line_end):
    monkeypatch.setattr("chainrun.io.text.table.PAGE_CHARACTERS", 31)
    source = opened(tmp_path, table("t (µs),adc\n", "{n},{v}").replace("\n", line_end), encoding)
    assert source.channels[0].rate_hz == 1e6
    assert samples_of(source, 0).tolist() == VALUES


def test_a_jump_in_time_is_a_gap_and_an_empty_cell_is_nan(tmp_path):
    source = opened(tmp_path, "t (s),CH1,CH4\n0,1,5\n1,2,\n2,3,7\n7,4,8\n8,5,9\n")
    assert segments_of(source, 1) == [[0, 3], [7, 9]]
    np.testing.assert_array_equal(samples_of(source, 4), [5, np.nan, 7, 8, 9])


def test_rounded_times_give_the_true_rate(tmp_path):
    text = "t (s),adc\n" + "".join(f"{n * 4.8e-6:.6f},{n % 7}\n" for n in range(5000))
    source = opened(tmp_path, text)
    assert source.channels[0].rate_hz == 1 / 4.8e-6
    assert segments_of(source, 0) == [[0, 5000]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\nx3\n4\n", "line 3: 'x3' is not a number"),
        ("1x\n2\n3\n4\n", "line 1: '1x' is not a number"),
        ("a,b\nabout 1,2.5\n3,4.5\n2,1.5\n", "line 2: 'about 1'"),
        ("adc\n1\n#DIV/0!\n3\n4\n", "line 3"),
        ("a,b\n1.0,2\n3.0\n5.0,6\n7.0,8\n", "line 3: it has 1 cells"),
        ("a,b\n1.0,2\n3.0,4,4\n5.0,6\n7.0,8\n", "line 3: it has 3 cells"),
        ("1,5\n2,5\n", "two columns, or one"),
        ("a;b\n1.234;5\n987;6\n", "1.234 or 1234"),
        ("t (s),v\n0,1\n1,1\n1,1\n2,1\n3,1\n", "does not rise evenly at row 3"),
        ("time,v\n0,1\n0.3,1\n0.6,1\n", "does not fit `sample_rate`"),
        ("channel,v\n1,0.5\n2,0.5\n", "a column of its own"),
        ("1," * 100_000, "Samples go down a column"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_wrong_or_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"trace\.csv.*{message}"):
        opened(tmp_path, text, sample_rate=1)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert opened(tmp_path, "1,5\n2,5\n", sample_rate=1, decimal="comma").read(0, 0, 2).tolist() == [1.5, 2.5]
    assert opened(tmp_path, "1,5\n2,6\n", sample_rate=1, delimiter="comma").read(1, 0, 2).tolist() == [5, 6]
    assert opened(tmp_path, "2\nsignal\n7\n8\n", sample_rate=1, header_lines=2).read(0, 0, 2).tolist() == [
        7,
        8,
    ]


def test_an_early_row_settles_the_decimal_sign(tmp_path):
    text = "Zeit;Spannung\n" + "".join(f"{n / 125:.3f};{n % 7}\n" for n in range(1000))
    assert segments_of(opened(tmp_path, text, sample_rate=125), 0) == [[0, 1000]]


RECORDS = np.random.default_rng(7).integers(100, 200, (12, 20)).tolist()


@pytest.mark.parametrize("header", ["Time (ms),U\n", ""])
def test_a_time_column_that_restarts_parts_records(tmp_path, header):
    rows = (
        f"{n - 5.5 + index / 100},{value}\n"
        for index, record in enumerate(RECORDS)
        for n, value in enumerate(record)
    )
    assert records_of(opened(tmp_path, header + "".join(rows), sample_rate=1000), 0) == RECORDS


def test_one_wrong_time_is_no_restart(tmp_path):
    with pytest.raises(InputError, match="both restarts and jumps"):
        opened(tmp_path, "t (s),U\n" + "".join(f"{n * (n != 20)},1\n" for n in range(40)))


def rows(header="", lead="", sign=","):
    lines = (lead.format(n=n, ch=n % 2) + sign.join(map(str, each)) for n, each in enumerate(RECORDS))
    return header + "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows(), {"records": True}),
        (rows("Run 5\n\n", sign=" "), {"records": True}),
        (rows("," + ",".join(map(str, range(20))) + "\n", "{n},"), {"records": True}),
        (rows("event," + ",".join(f"s{n}" for n in range(20)) + "\n", "{n},"), {"records": True}),
        (rows("event\twaveform\n", "{n}\t", "\t"), {}),
        (rows("", "{n},ok,"), {"samples_from": 3}),
    ],
    ids=range(6),
)
def test_a_record_in_each_row(tmp_path, monkeypatch, text, options):
    monkeypatch.setattr("chainrun.io.text.rows.PAGE_CHARACTERS", 200)
    source = opened(tmp_path, text, sample_rate=1, **options)
    assert records_of(source, 0) == RECORDS
    assert records_of(opened(tmp_path, text, sample_rate=1, **source.found_options), 0) == RECORDS


COMPASS = rows(
    "BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS;PROBE_CODE;SAMPLES\n",
    "1;{ch};{n}000000;9;8;0x4000;1;",
    ";",
)


def test_the_csv_of_compass(tmp_path):
    source = opened(tmp_path, COMPASS, sample_rate="500 MHz")
    assert (records_of(source, 1000), records_of(source, 1001)) == (RECORDS[::2], RECORDS[1::2])
    assert segments_of(source, 1001)[:2] == [[500, 520], [1500, 1520]]
    assert "may be cut" in opened(tmp_path, COMPASS[:-20], sample_rate="500 MHz").warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (rows("", "{n},"), {"records": True}, "column 1 rises.*`samples_from`"),
        (rows().replace(",", ",x", 1), {"records": True}, "line 1: 'x1.*not a number"),
        (rows(",".join(map(str, range(20))) + "\n"), {"records": True}, "Set `header_lines`"),
        (rows("event,data\n", "7,"), {"records": True}, "set `samples_from`"),
        (("1,5," * 40 + "\n") * 200, {}, "80 columns.*`records: true`"),
    ],
    ids=range(5),
)
def test_rows_that_are_wrong_or_ambiguous_are_refused(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, text, sample_rate=1, **options)


@settings(max_examples=150)
@given(st.integers(0, 250), st.integers(0, 8), st.text(',;.\t\n"e-#x019', max_size=5))
def test_damaged_rows_are_read_or_cleanly_refused(tmp_path_factory, place, removed, junk):
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    path.write_text(COMPASS[:place] + junk + COMPASS[place + removed :])
    assert_read_or_cleanly_refused(path, sample_rate=1e9)


@settings(max_examples=400)
@given(st.integers(0, 200), st.integers(0, 8), st.text(',;.\t\n\r"e-#% \0µx019', max_size=5))
def test_a_damaged_table_is_read_or_cleanly_refused(tmp_path_factory, place, removed, junk):
    text = table("Time (s),adc\n", "{t},{v}")
    try:
        source = opened(tmp_path_factory.getbasetemp(), text[:place] + junk + text[place + removed :])
    except InputError as error:
        message, cause = str(error), error.__cause__
    else:
        # The damage touches at most three rows.
        (info,) = source.channels.values()
        assert len(samples_of(source, info.number)) >= len(VALUES) - 3
        assert info.rate_hz == pytest.approx(1000, rel=0.1)
        return
    assert "trace.csv" in message
    assert cause is None, "the parser met something that it did not foresee"
