"""A known table, written as loggers and spreadsheets write it, is read back."""

from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtmeg import InputError, open_recording
from rtmeg.formats.text_reader import open_text
from tests.support.running import write

COUNT, RATE = 80, 50
FIELDS = np.random.default_rng(3).uniform(-3000, 3000, (COUNT, 2)).round(3)
# The year ends within the log.
MOMENTS = [datetime(2024, 12, 31, 23, 59, 59) + timedelta(seconds=n / RATE) for n in range(COUNT)]
TIMES = {
    ("Elapsed Time", "sec"): lambda n: f"{n / RATE:.4f}",
    ("t", "MS"): lambda n: str(20 * n),
    ("TIME", "µs"): lambda n: str(20_000 * n),
    ("time", "min"): lambda n: f"{n / RATE / 60:.10f}",
    ("time_ms", ""): lambda n: str(7 + 20 * n),
    ("millis", ""): lambda n: str(20 * n),
    ("Timestamp", ""): lambda n: str(1_700_000_000_000 + 20 * n),
    ("unix_time", ""): lambda n: str(1_700_000_000 * 10**9 + 20_000_000 * n),
    ("Time", ""): lambda n: f"{MOMENTS[n]:%H:%M:%S.%f}",
    ("Zeit", ""): lambda n: f"{MOMENTS[n]:%M:%S.%f}"[:-4],
    ("timestamp", "UTC"): lambda n: f"{MOMENTS[n]:%Y-%m-%dT%H:%M:%S.%f}+01:00",
    ("DateTime", ""): lambda n: f"{MOMENTS[n]:%Y-%m-%d %H:%M:%S.%f}",
    ("Date/Time", ""): lambda n: f"{MOMENTS[n]:%d.%m.%Y %H:%M:%S,%f}",
    ("Local time", ""): lambda n: f"{MOMENTS[n]:%m/%d/%y %I:%M:%S.%f %p}",
    ("Uhrzeit", ""): lambda n: f"{MOMENTS[n]:%H%M%S.%f}",
    ("time", "UTC"): lambda n: f"{MOMENTS[n]:%Y%m%dT%H%M%S.%f}Z",
    ("time_stamp", ""): lambda n: f"{MOMENTS[n]:%Y-%m-%d_%H-%M-%S.%f}",
    ("time", ""): lambda n: str(638_775_935_970_000_000 + 200_000 * n),
    ("time_ms_rel", ""): lambda n: str(20 * n),
}
PREAMBLES = (
    [],
    [["Prüfstand Süd"], ["Date", "2024-12-31"], ["Time", "23:59:59"], []],
    [[f"# gain {n}; offset 0, locked"] for n in range(400)],
    [[f"Sensor {n}: 21 °C"] for n in range(300)],
)


@st.composite
def spelled_logs(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    delimiter, decimal = pick(",", ";", "\t", " ", ", "), pick(".", ",")
    grouping = pick("", "", "'", "\xa0", "," if decimal == "." else ".")
    (title, unit), stamp = pick(*TIMES.items())
    form = pick(",.3f", ",.3f", ".6e") if not grouping else ",.4f"
    marks = str.maketrans({",": grouping, ".": decimal})
    columns = [
        (title, unit, [stamp(n) for n in range(COUNT)]),
        ("Süd", "µT", [format(value, form).translate(marks) for value in FIELDS[:, 0]]),
        ("B2", "pT", [format(value, form).translate(marks) for value in FIELDS[:, 1]]),
    ]
    columns.insert(pick(0, 2), columns.pop(0))
    if extra := pick("", "Comment", "state"):
        columns.insert(pick(1, 3), (extra, "", ["locked"] * COUNT))
    if style := pick("", "{} ({})", "{} [{}]"):
        header = [[style.format(name, unit) if unit else name for name, unit, _ in columns]]
    else:
        header = [[name for name, _, _ in columns], [unit for _, unit, _ in columns]]
    body = list(zip(*(cells for _, _, cells in columns), strict=True))
    top, split = [*pick(*PREAMBLES), *header], pick(10, 60)
    rows = [*top, *body[:split], *pick([], header, top), *body[split:], *pick([], [["End of log"]])]
    always, end = pick(False, True), pick("\n", "\r\n", "\r")

    def quoted(cell):
        needed = delimiter[0] in cell.replace("\xa0", " ") or (delimiter == " " and not cell)
        return f'"{cell}"' if (always or needed) and not cell.startswith("#") else cell

    text = end.join(delimiter.join(map(quoted, row)) for row in rows) + pick(end, "", 2 * end)
    return text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))


@settings(max_examples=100)
@given(content=spelled_logs())
def test_a_log_in_any_ordinary_spelling_is_read_back(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "spelled.csv"
    path.write_bytes(content)
    recording = open_recording(path)
    assert (recording.array.names, recording.array.sfreq) == (("Süd", "B2"), RATE)
    assert (recording.n_samples, recording.gaps) == (COUNT, ())
    np.testing.assert_allclose(recording.read(0, COUNT).T, FIELDS * [1e-6, 1e-12], rtol=1e-9)


@settings(max_examples=30)
@given(content=spelled_logs(), place=st.floats(0, 1), junk=st.binary(max_size=4))
def test_a_damaged_log_reads_or_gets_a_plain_error(tmp_path_factory, content, place, junk):
    path, at = tmp_path_factory.getbasetemp() / "damaged.csv", int(place * len(content))
    path.write_bytes(content[:at] + junk + content[at + 3 :])
    with suppress(InputError):
        recording = open_text(path, None)
        assert recording.read(0, 2).shape == (len(recording.array), 2)


def log(tmp_path, header, row, count=COUNT, unit=None):
    text = "".join(f"{line}\n" for line in (header, *map(row, range(count))))
    return open_recording(write(tmp_path / "log.csv", text), unit)


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4e}", "{:.0f}"])
def test_a_last_line_cut_anywhere_never_gives_a_wrong_value(tmp_path, form):
    text = "time,a,b\n" + "\n".join(
        f"{n / 10},{n},{form.format(-2481.539 - n)}" for n in range(COUNT)
    )
    whole = open_recording(write(tmp_path / "log.csv", text))
    assert whole.n_samples == COUNT
    assert not any("cut" in note for note in whole.array.notes)
    for kept in range(text.rindex("\n") + 2, len(text)):
        cut = open_recording(write(tmp_path / "log.csv", text[:kept]))
        assert cut.n_samples == COUNT - 1
        assert any("cut short" in note for note in cut.array.notes)


def test_an_empty_last_cell_is_a_missing_value(tmp_path):
    found = log(tmp_path, "time,a,b", lambda n: f"{n / 10},1,{'' if n in (0, 7, 79) else 2}")
    assert np.flatnonzero(np.isnan(found.read(0, COUNT)[1])).tolist() == [0, 7, 79]


def test_the_configs_unit_is_only_for_columns_that_state_none(tmp_path):
    titles = "T (°C),time,B1,LJ [Y],B (left),Coil [mA],coil_mA,Temperature,F (mG),B2/nT"
    found = log(tmp_path, titles, lambda n: f"1,{n / 10}" + ",1" * 8, unit="pT")
    np.testing.assert_allclose(found.read(0, 1)[:, 0], [1, *[1e-12] * 3, 1, 1, 1, 1e-7, 1e-9])
    assert found.array.named(found.array.of_kind("mag")) == ["B1", "LJ [Y]", "B (left)", "F", "B2"]


def test_columns_of_events_become_markers_and_triggers(tmp_path):
    words, codes = {250: "open", 251: "open", 280: "closed"}, {260: 3}
    found = log(
        tmp_path,
        "time,B (pT),marker,event code",
        lambda n: f"{n / 10},1,{words.get(n, '')},{codes.get(n, '')}",
        300,
    )
    assert [event[:3] for event in found.events] == [
        (250, "marker", "open"),
        (280, "marker", "closed"),
    ]
    assert found.array.kinds == ("mag", "stim")
    assert found.read(259, 262)[1].tolist() == [0, 3, 0]


def test_a_column_of_dates_joins_the_time_of_day(tmp_path):
    found = log(
        tmp_path, "Date,Time,B (pT)", lambda n: f"2025-03-{14 + n // 40},10:00:{n % 40:02d},1"
    )
    assert (found.array.names, found.gaps) == (("B",), ((40, 86_400),))


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("time,a,b", lambda n: "time,b,a" if n == 9 else f"{n},1,2", "Line 11 .* other columns"),
        ("time,a\ns,pT", lambda n: "s,nT" if n == 9 else f"{n},1", "Line 12 .* or units"),
        ("time,a", lambda n: f'{n / 10},"1,506"', "thousands"),
        ("time,a", lambda n: f"{n / 10},1,506.2", "thousands"),
        ("time;a", lambda n: f"{n};{950 + n:,}".replace(",", "."), "Line 52 .* thousands"),
        ("time,a", lambda n: ",1" if n == 9 else f"{n},1", "Line 11 .* no time"),
        ("time,a (pT)", lambda n: f"{n},OVER", 'Line 2 .* "OVER"'),
        ("time (ticks),a", lambda n: f"{n},1", "ticks"),
        ("time,a", lambda n: f"{45730 + n / 86400},1", "spreadsheet's date"),
        ("time,a", lambda n: f"01/0{2 + n // 40 * 2}/2025 10:00:{n % 40:02d},1", "day from month"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, header, row, message):
    with pytest.raises(InputError, match=message):
        log(tmp_path, header, row)


def test_what_was_assumed_is_noted_and_a_plain_log_has_no_note(tmp_path):
    assert not log(tmp_path, "time,a (pT)", lambda n: f"{n / 10},1").array.notes
    assert "as seconds" in log(tmp_path, "time,a (pT)", lambda n: f"{10 * n},1").array.notes[0]


def test_a_quoted_comment_may_run_over_lines_and_a_stray_quote_swallows_no_sample(tmp_path):
    said = {5: '"moved,\n2 cm"', 20: '"oops', 24: '"again'}
    found = log(tmp_path, "time,a (pT),comment", lambda n: f"{n / 10},{n},{said.get(n, '')}")
    np.testing.assert_allclose(found.read(0, COUNT)[0], 1e-12 * np.arange(COUNT))


@pytest.mark.parametrize("units", [",,mA", "seconds,,degC", "[s],,[%]"])
def test_a_row_of_units_may_hold_only_other_units(tmp_path, units):
    found = log(tmp_path, f"time,B,aux\n{units}", lambda n: f"{n / 10},1,2", unit="pT")
    assert (found.array.names, found.array.kinds) == (("B", "aux"), ("mag", "misc"))


def test_elapsed_time_is_preferred_to_the_clock_and_remarks_on_time_are_no_header(tmp_path):
    def row(n):
        return "# time synced, in pT\n" * (n == 9) + f"14:00:0{n // 50},{n / 50},1"

    found = log(tmp_path, "Settling time,5\n1,locked\ntimestamp,elapsed (s),B (pT)", row)
    assert (found.array.names, found.array.sfreq, found.n_samples) == (("B",), 50, COUNT)


def test_the_unit_is_not_that_of_a_column_named_as_a_trigger(tmp_path):
    rows = "".join(f"{n / 100},{n},{5 * (n > 9)}\n" for n in range(20))
    (tmp_path / "log.csv").write_text("time,B1,line\n" + rows)
    recording = open_recording(tmp_path / "log.csv", "pT", ["li*"])
    assert recording.array.kinds == ("mag", "stim")
    np.testing.assert_allclose(recording.read(19, 20)[:, 0], [19e-12, 5])


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S.%f %Y",
        "[%H:%M:%S:%f]",
        "%d.%m.%Y %H.%M.%S.%f",
        "%Y-%m-%d %H:%M:%S.%f CET",
    ],
)
def test_stamps_as_programs_print_them(tmp_path, form):
    rows = "".join(f"{moment:{form}},1.5\n" for moment in MOMENTS)
    recording = open_recording(write(tmp_path / "log.dat", f"time,B (pT)\n{rows}"))
    assert (recording.array.sfreq, recording.n_samples) == (RATE, COUNT)


@pytest.mark.parametrize(
    "header",
    [
        "time,B1nT,cell temp",
        "time,B1 [nT] X,Laser current",
        "time,b1_nt,seq",
        "s,nT,°C\ntime,B1,B2",
        "time,B1,B2\nUnits:,nT,mA",
        "time,B1,B2\n,left,cell\ns,nT,K",
    ],
)
def test_the_configs_unit_yields_to_whatever_the_header_says(tmp_path, header):
    rows = "".join(f"{n / RATE},2,30\n" for n in range(COUNT))
    recording = open_recording(write(tmp_path / "log.csv", f"{header}\n{rows}"), "pT")
    assert recording.array.kinds == ("mag", "misc")
    np.testing.assert_array_equal(recording.read(0, 1)[:, 0], [2e-9, 30])
