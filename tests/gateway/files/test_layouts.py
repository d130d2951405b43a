import io
import random
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from loopwright.errors import InputError
from loopwright.files import formats, names

EXPORTS = Path(__file__).parents[4] / "shared" / "data" / "exports"
TIMES = [datetime(2025, 3, 14, 12) + timedelta(seconds=10 * n) for n in range(12)]
PV = [20.5 + n for n in range(12)]
WIDE = "Time,SP,PV,OP\n" + "".join(f"{t},30,{v},40\n" for t, v in zip(TIMES, PV, strict=True))
LONG = "Tag,Time,Value,Quality\n" + "".join(
    f"{tag}.{role},{t},{v},{0 if t == TIMES[3] else 192}\n"
    for tag in ("FIC1", "TIC2")
    for role in ("PV", "OP")
    for t, v in zip(TIMES, PV, strict=True)
)


def workbook(apart=False):
    saved = io.BytesIO()
    with xlsxwriter.Workbook(saved, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        book.add_worksheet("About").write(0, 0, "Trend of the dryer")
        sheet = book.add_worksheet("Data")
        sheet.write(1, 1, "Dryer")
        sheet.write_row(3, 1, ["Date"] * apart + ["Time", "PV", "OP"])
        for row, (t, v) in enumerate(zip(TIMES, PV, strict=True), start=4):
            sheet.write_row(row, 1, [*([t.date(), t.time()] if apart else [t]), v, 40])
    return saved.getvalue()


def parquet():
    saved = io.BytesIO()
    frame = pl.DataFrame({"stamp": TIMES, "PV": PV, "OP": [40] * 12})
    frame.with_columns(pl.col("stamp").dt.replace_time_zone("UTC")).write_parquet(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        WIDE.replace(",", "|"),
        WIDE.replace(",", "   "),
        WIDE.replace(",", " ").replace(".", ","),
        "sep=;\n" + WIDE.replace(",", ";"),
        WIDE.replace(",", "\t").encode("utf-16-le"),
        ("Температура сушилки\n" + WIDE).encode("cp1251"),
        WIDE.replace("Time,", "Date,Time,").replace(" ", ","),
        WIDE.replace("Time,SP,PV,OP", "Time,TIC1.SV,TIC1.PV,TIC1.MV\n,Dryer set,Dryer temp,Steam"),
        WIDE.replace(",40", ",40 %"),
        pytest.param(workbook(), id="xlsx"),
        pytest.param(workbook(apart=True), id="xlsx, date and time apart"),
        pytest.param(parquet(), id="parquet"),
    ],
    ids=lambda content: ascii(content[:24]),
)
def test_formats(exports, content):
    recording = exports.one(content)
    assert (recording.sample_time, recording.start) == (10, 1741953600)
    assert (recording.pv.tolist(), set(recording.op)) == (PV, {40})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("FIC-400/PID1/PV.CV GPM", ("FIC-400/PID1", "pv")),
        ("FIC-400/PID1/OUT.CV %", ("FIC-400/PID1", "op")),
        ("FIC-400/PID1/MODE.ACTUAL", ("FIC-400/PID1", "mode")),
        ("Tank.CV", ("Tank", "op")),
        ("TIC101SP", ("TIC101", "sp")),
        ("Dryer Set Point (°C)", ("Dryer", "sp")),
        ("LIC7.PV ValueY", ("LIC7", "pv")),
        ("PV_2", ("2", "pv")),
        ("FIC1.PV.Quality", None),
        ("FIC1.PV_HI", None),
        ("Loop", None),
        ("Probe mV", None),
    ],
)
def test_names(name, expected):
    meaning = names.split(name)
    assert (meaning and meaning[:2]) == expected


@pytest.mark.parametrize(
    "text",
    [
        "time,A.PV,A.OP,B.PV,B.OP,C.PV\n0,1,2,3,4,9\n1,1,2,3,4,9\n",
        ",A,,B,\ntime,PV,OP,PV,OP\n0,1,2,3,4\n1,1,2,3,4\n",
        "time,loop,pv,op\n0,A,1,2\n0,B,3,4\n1,A,1,2\n1,B,3,4\n",
        "time,tag,parameter,value\n"
        + "".join(f"{t},A,PV,1\n{t},A,OP,2\n{t},B,PV,3\n{t},B,OP,4\n" for t in (0, 1)),
    ],
)
def test_several_loops_are_named_by_tag(exports, text):
    loops = exports.loops(text)
    found = {name: (loop.recording.pv[0], loop.recording.op[0]) for name, loop in loops.items()}
    assert found == {"A": (1, 2), "B": (3, 4)}
    assert list(exports.loops(text, loops=("b",))) == ["B"]


def test_a_sensor_borrows_no_other_loops_signals(exports):
    text = "time,Level.SP,Level.PV,Level.OP,Temp,T_out\n0,1,2,3,4,5\n1,1,2,3,4,5\n"
    recording = exports.one(text, columns={"pv": "Temp"})
    assert (recording.pv[0], recording.sp, recording.op) == (4, None, None)


def test_one_unreadable_loop_leaves_the_others(exports):
    loops = exports.loops("time,A.PV,A.OP,B.PV,B.OP\n0,Bad,2,3,4\n1,I/O Timeout,2,3,4\n")
    assert "holds no values" in loops["A"].error.problem
    assert loops["B"].recording.pv.tolist() == [3, 3]


def test_quality_columns(exports):
    assert np.flatnonzero(np.isnan(exports.loops(LONG)["TIC2"].recording.pv)).tolist() == [3]
    text = "time,PV,Status,OP,Status\n0,1,Good,2,Good\n1,1,Bad,2,Good\n2,1,Good,2,Uncertain\n"
    recording = exports.one(text)
    np.testing.assert_array_equal([recording.pv, recording.op], [[1, np.nan, 1], [2, 2, np.nan]])


@pytest.mark.parametrize("wide", [False, True])
def test_what_is_written_on_change_is_held_but_not_through_a_gap(exports, wide):
    events = [(t, "PV", t + 1) for t in (*range(50), *range(80, 100))]
    events += [(0, "SP", 5), (20, "SP", 6), (0, "OP", 1), (3, "OP", 2), (41, "OP", 3)]
    text = "time,tag,value\n" + "".join(f"{t},{tag},{v}\n" for t, tag, v in sorted(events))
    if wide:
        frame = pl.read_csv(text.encode()).pivot("tag", index="time", values="value")
        text = frame.write_csv()
    recording = exports.one(text)
    np.testing.assert_array_equal(recording.sp, [5] * 20 + [6] * 30 + [np.nan] * 30 + [6] * 20)
    assert recording.op[[2, 3, 40, 41, 99]].tolist() == [1, 2, 2, 3, 3]


def test_a_compressed_measurement_is_interpolated_but_not_through_a_gap(exports):
    times = np.cumsum(np.random.default_rng(0).choice([1, 2, 2, 5, 9], 200))
    times[100:] += 500
    text = "time,tag,value\n" + "".join(f"{t},PV,{t}\n" for t in times) + f"{times[0]},OP,4\n"
    recording = exports.one(text)
    grid = times[0] + recording.sample_time * np.arange(recording.pv.size)
    expected = np.where((grid > times[99]) & (grid < times[100]), np.nan, grid)
    np.testing.assert_allclose(recording.pv, expected)
    assert "interpolated" in exports.notes


def test_a_time_column_for_each_tag(exports):
    rows = [f"{t};{v};{t + timedelta(seconds=0.2)};{-v}\n" for t, v in zip(TIMES, PV, strict=True)]
    recording = exports.one("L.PV Time;L.PV ValueY;L.OP Time;L.OP ValueY\n" + "".join(rows))
    assert recording.pv.tolist() == (-recording.op).tolist() == PV


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234.5", "999.5"], {}, [1234.5, 999.5]),
        (["1.234,5", "999,5"], {}, [1234.5, 999.5]),
        (["1 234,5", "\u22122,5"], {}, [1234.5, -2.5]),
        (["1.234", "2.5"], {}, [1.234, 2.5]),
        (["1,234", "999"], {"decimal": "."}, [1234, 999]),
        (["1.234", "999"], {"decimal": ","}, [1234, 999]),
        (["\uff11.5", "(2.5)"], {}, [1.5, -2.5]),
    ],
)
def test_numbers(exports, cells, options, expected):
    assert exports.one(f"time;pv\n0;{cells[0]}\n1;{cells[1]}\n", **options).pv.tolist() == expected


def test_drop_outs_are_bad_but_a_true_zero_is_kept(exports):
    wave = np.sin(np.arange(200) / 9)
    for pv, bad in (
        (np.maximum(wave, 0), []),
        (np.where(np.arange(200) % 90 == 50, 0, 12 + wave), [50, 140]),
    ):
        text = "time,pv\n" + "".join(f"{t},{v}\n" for t, v in enumerate(pv))
        assert np.flatnonzero(np.isnan(exports.one(text).pv)).tolist() == bad
    assert "drops to exactly 0 in 2 samples" in exports.notes


def test_limits_are_checked_before_reading(exports, monkeypatch):
    saved = io.BytesIO()
    with xlsxwriter.Workbook(saved) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "pv")
        sheet.write(1_000_000, 4000, 1)
    with pytest.raises(InputError, match="delete stray cells"):
        exports.loops(saved.getvalue())
    monkeypatch.setattr(formats, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        exports.loops(WIDE)


def mutate(data, dice):
    pieces = [
        *(bytes([b]) for b in b',;\t"\n\r .:-/+e09\0\xff'),
        b"Bad",
        b"1e308",
        b"9" * 25,
        b"PV",
    ]
    for _ in range(dice.choice([1, 1, 2, 5, 20])):
        at, length = dice.randrange(len(data) + 1), dice.choice([0, 1, 1, 3, 30])
        other = dice.randrange(len(data) + 1)
        data = (
            data[:at] + dice.choice([*pieces, b"", data[other : other + 40]]) + data[at + length :]
        )
    return data


@pytest.mark.filterwarnings("error")
def test_a_damaged_file_is_read_or_refused(exports):
    dice = random.Random(0)
    seeds = [WIDE.encode(), LONG.encode(), b"t;pv;mode\n0;1,5;AUTO\n1;2,5;MAN\n2;3;AUTO\n"]
    seeds = [*seeds * 12, workbook(), workbook(), parquet()]
    outcomes = set()
    for _ in range(150):
        try:
            loops = exports.loops(mutate(dice.choice(seeds), dice))
        except InputError as error:
            outcomes.add(str(error).startswith(str(exports.path)) and "refused")
        else:
            outcomes |= {"read" if loop.recording else "refused" for loop in loops.values()}
    assert outcomes == {"read", "refused"}


@pytest.mark.skipif(not EXPORTS.is_dir(), reason="the shared recordings are absent")
@pytest.mark.parametrize(
    ("name", "columns", "loops", "step", "samples"),
    [
        ("chill_tank_long_format.xlsx", {"pv": "Temp_Lower", "op": "LOWER_OUTPUT"}, 1, 30, 2853),
        ("deltav_manual.csv", {}, 4, 1, 1355),
        ("week_newest_first.csv", {"pv": "FT_211", "op": "FV_211"}, 1, 60, 10080),
        ("wincc_long_format.csv", {"pv": "TempT22"}, 1, 300, 64),
        ("dspace_saturated.csv", {"pv": "Height_T1", "op": "PumpLeft"}, 1, 0.1, 5296),
        ("../stiction/2111FIC40102B_0825_0010.txt", {}, 1, 10, 751),
    ],
)
def test_real_exports(exports, name, columns, loops, step, samples):
    exports.path = EXPORTS / name
    recordings = [loop.recording for loop in exports.loops(columns=columns).values()]
    assert [(r.sample_time, r.samples_read) for r in recordings] == [(step, samples)] * loops


def test_a_workbook_without_a_loop_names_each_sheet_that_is_not_empty(exports):
    saved = io.BytesIO()
    with xlsxwriter.Workbook(saved) as book:
        book.add_worksheet("Blank")
        book.add_worksheet("About").write(0, 0, "Trend of the dryer")
        sheet = book.add_worksheet("Remarks")
        for row, cells in enumerate([["it is empty", "level"], [1, 2], [3, 4]]):
            sheet.write_row(row, 0, cells)
    with pytest.raises(InputError) as caught:
        exports.loops(saved.getvalue())
    about, remarks = str(caught.value).splitlines()
    assert about.startswith(f"{exports.path}: sheet 'About': no rows of numbers")
    assert remarks.startswith(f"{exports.path}: sheet 'Remarks': it holds no loop")
