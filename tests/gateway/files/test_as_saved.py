"""Exports as other programs save them, and how a user picks their columns."""

import gzip
from datetime import timedelta

import numpy as np
import pytest

from loopwright.errors import InputError
from loopwright.files import formats, names
from tests.support.layouts import (
    COUNT,
    LAYOUTS,
    OP,
    PLAIN,
    PV,
    SP,
    START,
    STEP,
    labview,
    rows,
    twincat,
)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_recording(exports, name):
    layout = LAYOUTS[name]
    recording = exports.one(layout.content, **layout.options)
    assert [each.tolist() for each in (recording.sp, recording.pv, recording.op)] == [SP, PV, OP]
    assert recording.sample_time == STEP
    start = pytest.approx(START.timestamp(), abs=1e-3) if layout.is_dated else None
    assert recording.start == start


def test_a_start_in_the_header_is_local_unless_the_file_knows_utc(exports):
    assert exports.one(labview(), timezone="Europe/Berlin").start == START.timestamp() - 7200
    assert exports.one(twincat(), timezone="Europe/Berlin").start == START.timestamp()


@pytest.mark.parametrize(
    "text",
    [
        LAYOUTS["tia_with_start"].content.replace("2025", "0049"),
        "Start time: 01/02/2025 09:00:00\n" + PLAIN,
        "Exported: 2025-06-17 09:00:00\n" + PLAIN,
        "Start time: 2025-06-17 09:00:00\ntime,pv\n" + rows("{s},{pv}", range(5, COUNT)),
    ],
    ids=["unset clock", "day or month", "no start", "not from zero"],
)
def test_a_doubtful_start_stays_unknown(exports, text):
    assert exports.one(text).start is None


def test_each_channel_keeps_its_own_times(exports):
    lines = rows("{s},{pv},").splitlines()
    slow = [f"{2 * STEP * k},{op}" for k, op in enumerate(OP[::2])] + [","] * COUNT
    text = "PV,PV,OP,OP\n" + "".join(f"{a}{b}\n" for a, b in zip(lines, slow, strict=False))
    recording = exports.one(text)
    assert recording.op.tolist() == np.repeat(OP[::2], 2).tolist()
    assert recording.pv.tolist() == PV


def test_pairs_that_only_count_need_the_sample_time(exports):
    chart = LAYOUTS["labview_chart"]
    with pytest.raises(InputError, match="give the seconds between rows with --sample-time"):
        exports.one(chart.content, **chart.options | {"sample_time": None})
    recording = exports.one(chart.content, **chart.options | {"sample_time": 2})
    assert (recording.sample_time, recording.pv.tolist()) == (2, PV)


@pytest.mark.parametrize(
    ("header", "options", "step", "every"),
    [
        ("time", {"sample_time": 0.1}, 0.1, 1),
        ("time", {"sample_time": 2}, 2, 2),
        ("time", {"sample_time": 2, "time_unit": "samples"}, 2, 1),
        ("scan", {"sample_time": 2, "columns": {"time": "scan"}}, 2, 1),
        ("dt = 250 ms\nscan", {}, 0.25, 1),
        ("dt = 250 ms\nscan", {"sample_time": 1}, 1, 4),
        ("Sample period: 250\nscan", {"sample_time": 0.25}, 0.25, 1),
    ],
)
def test_rows_that_are_counted(exports, header, options, step, every):
    recording = exports.one(f"{header},pv\n" + rows("{k},{pv}"), **options)
    assert (recording.sample_time, recording.pv.tolist()) == (step, PV[::every])


@pytest.mark.parametrize(("header", "cell"), [("time_s", "{s} s"), ("", "{s}")])
def test_times_that_are_hard_to_find_are_not_stretched_by_a_sample_time(exports, header, cell):
    recording = exports.one(f"{header},pv\n" + rows(cell + ",{pv}"), sample_time=2 * STEP)
    assert recording.pv.tolist() == PV[::2]


def test_a_number_after_sp_is_a_constant_unless_columns_go_by_number(exports):
    text = ",time_s,pv,op\n" + rows("{k},{s},{pv},{op}")
    assert set(exports.one(text, columns={"sp": "1"}).sp) == {1}
    assert "for the column, write --sp col1" in exports.notes
    assert exports.one(text, columns={"sp": "col1"}).sp.tolist() == list(range(COUNT))
    assert exports.one(PLAIN, columns={"sp": "2", "pv": "3"}).sp.tolist() == SP
    assert "for a constant, write --sp 2.0" in exports.notes
    for constant in ("2.0", "1", "3", "9"):
        recording = exports.one(PLAIN, columns={"sp": constant, "pv": "3"})
        assert set(recording.sp) == {float(constant)}


def test_twins_are_picked_by_number(exports):
    text = "time,Shell,Shell,op\n" + rows("{s},{sp},{pv},{op}")
    with pytest.raises(InputError, match=r"all fit.*its column's number: 2, 3"):
        exports.one(text, columns={"pv": "Shell"})
    assert exports.one(text, columns={"pv": "3"}).pv.tolist() == PV
    with pytest.raises(InputError, match="column 7 is the time, or empty, or not there"):
        exports.one(text, columns={"pv": "7"})


@pytest.mark.parametrize(
    ("wanted", "places"),
    [
        ("shell", [0]),
        ("gas valve", [1]),
        ("TT10", [2]),
        ("TT1", []),
        ("mp", []),
        ("temp", [0, 3]),
    ],
)
def test_a_part_of_a_name(wanted, places):
    headers = ["rShellTemp", "Gas_Valve [%]", "rTT10a", "Temperature2"]
    assert names.matches(headers, wanted, within_words=True) == places


def test_a_legend_names_the_columns(exports):
    legend = LAYOUTS["legend"].content
    assert exports.one(legend, columns={"pv": "shell", "op": "burner"}).op.tolist() == OP


def test_cells_that_look_like_comments_are_kept(exports):
    recording = exports.one('#,"pv\n% of span",op\n1,5,6\n#N/A,7,8\n3,9,1\n', sample_time=1)
    assert recording.pv.tolist() == [5, 7, 9]
    addresses = "tag,time,value\n" + rows("%IW4,{s},{pv}\n%QW2,{s},{op}")
    assert exports.one(addresses, columns={"pv": "IW4", "op": "QW2"}).op.tolist() == OP


def test_comments_do_not_count_against_the_rows_that_are_searched(exports):
    assert exports.one("# a remark; with, marks\n" * 1000 + PLAIN).pv.tolist() == PV


def test_a_bare_input_is_not_taken_for_the_measurement(exports):
    with pytest.raises(InputError, match="holds no loop"):
        exports.one(PLAIN.replace("sp,pv,op", "Setpoint,Input,Output"))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("pi_archive", ",0,false,", ",0,true,"),
        ("pi_archive", ",0,false,", ",-254,false,"),
        ("aspen_record", "Good", "Suspect"),
        ("ignition_table", ",192,", ",600,"),
    ],
)
def test_a_historians_own_quality_flags(exports, name, good, bad):
    lines = LAYOUTS[name].content.splitlines(keepends=True)
    lines[1 + COUNT + 3] = lines[1 + COUNT + 3].replace(good, bad)
    recording = exports.one("".join(lines), **LAYOUTS[name].options)
    assert np.flatnonzero(np.isnan(recording.pv)).tolist() == [3]


@pytest.mark.parametrize("words", [("OFF", "ON"), ("False", "True"), ("closed", "1")])
def test_states_are_one_and_zero(exports, words):
    states = [k // 5 % 2 for k in range(COUNT)]
    cells = [words[state] for state in states]
    text = "time,Shell,Burner\n" + "".join(f"{k},{PV[k]},{c}\n" for k, c in enumerate(cells))
    assert exports.one(text, columns={"pv": "Shell", "op": "Burner"}).op.tolist() == states


def test_off_among_other_numbers_is_no_value(exports):
    recording = exports.one("time,pv,op\n0,1,40\n1,2,OFF\n2,3,41\n")
    np.testing.assert_array_equal(recording.op, [40, np.nan, 41])


@pytest.mark.parametrize(
    ("role", "scale", "code", "is_bad"),
    [
        *(("pv", 1, code, True) for code in (-9999, -999.25, -99.9, 9999.9, 3276.7, -32768)),
        ("pv", 100, -9999, True),
        ("op", 1, 65535, True),
        ("pv", 1, 5000, False),
        ("pv", 19.2, 999, False),
        ("op", 100, 32767, False),
    ],
)
def test_a_sentinel_has_a_known_form_and_lies_far_out(exports, role, scale, code, is_bad):
    signals = {"pv": scale * np.array(PV), "op": scale * np.array(OP)}
    signals[role][8:11] = code
    pairs = enumerate(zip(*signals.values(), strict=True))
    recording = exports.one("time,pv,op\n" + "".join(f"{k},{y},{u}\n" for k, (y, u) in pairs))
    assert np.flatnonzero(np.isnan(getattr(recording, role))).tolist() == [8, 9, 10] * is_bad
    assert ("taken to mean no value" in exports.notes) == is_bad


def test_an_integral_time_of_9999_is_no_sentinel(exports):
    text = "time,pv,integral\n0,1,20\n1,2,20\n2,3,9999\n"
    assert exports.one(text).last_gains() == {"integral": 9999}


def test_a_tags_number_is_not_taken_for_that_of_the_quality_column(exports):
    text = LAYOUTS["ignition_table"].content.replace("\n12,", "\n6,")
    text = text.replace(f"{PV[3]},NULL,NULL,192", f"{PV[3]},NULL,NULL,0")
    assert np.flatnonzero(np.isnan(exports.one(text, columns={"pv": "6"}).pv)).tolist() == [3]


def test_a_packed_file_is_named_without_its_endings_and_held_to_the_limit(exports, monkeypatch):
    exports.path = exports.path.with_name("kiln.csv.gz")
    packed = gzip.compress(PLAIN.encode())
    assert list(exports.loops(packed)) == ["kiln"]
    with pytest.raises(InputError, match="not a readable gzip file"):
        exports.loops(packed[:-20])
    monkeypatch.setattr(formats, "MAX_BYTES", len(PLAIN) - 1)
    with pytest.raises(InputError, match="MB when unpacked"):
        exports.loops(packed)


def test_a_long_table_may_start_with_states(exports):
    header, data = LAYOUTS["ignition_tall"].content.split("\n", 1)
    modes = rows("[default]TIC4/MODE,MAN,Good,{unix}", [0]) + rows(
        "[default]TIC4/MODE,AUTO,Good,{unix}", [4]
    )
    assert np.flatnonzero(~exports.one(f"{header}\n{modes}{data}").automatic).tolist() == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("keysight", "\nsecond", "\n\nsecond"),
        ("tia", "X(ms)", "X\uff08ms\uff09"),
        ("tia_with_start", "CurrentSetpoint", "CURRENTSETPOINT"),
        ("start_and_step", "50.0,49.25", "\uff15\uff10\uff0e\uff10,49.25"),
        ("labview_chart", "\n", ",remark\n"),
    ],
)
def test_a_layout_after_an_edit_by_hand(exports, name, old, new):
    recording = exports.one(LAYOUTS[name].content.replace(old, new), **LAYOUTS[name].options)
    assert (recording.sample_time, recording.sp.tolist(), recording.pv.tolist()) == (STEP, SP, PV)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: f"{t:%a %b %d} 11:00:{t:%S} CEST 2025",
        lambda t: int(t.timestamp()) + 2_082_844_800,
        lambda t: (int(t.timestamp()) + 11_644_473_600) * 10**7,
    ],
    ids=["Java", "LabVIEW", "Windows"],
)
def test_other_programs_clocks(exports, stamp):
    moments = [START + timedelta(seconds=k) for k in range(COUNT)]
    recording = exports.one("time,pv\n" + "".join(f"{stamp(t)},1\n" for t in moments))
    assert (recording.sample_time, recording.start) == (
        1,
        pytest.approx(START.timestamp(), abs=0.01),
    )
