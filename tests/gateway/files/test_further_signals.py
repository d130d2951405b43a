import numpy as np
import pytest
from numpy.testing import assert_array_equal

from loopwright.errors import InputError

ROWS = 60
PV = 50 + np.sin(np.arange(ROWS)).round(3)
OP = 40 + np.cos(np.arange(ROWS)).round(3)
RUNNING = (np.arange(ROWS) < 20) | (np.arange(ROWS) >= 40)
LOOP = {"pv": PV, "op": OP}


def table(columns):
    rows = zip(range(ROWS), *columns.values(), strict=True)
    return "\n".join(";".join(map(str, row)) for row in [["time", *columns], *rows])


def tagged(tag, columns):
    return {f"{tag}.{name}": values for name, values in columns.items()}


@pytest.mark.parametrize(
    "states",
    [(1, 0), (-1, 0), ("1,0", "0,0"), (True, False), ("ON", "OFF"), ("Running", "Not running")],
)
def test_running_is_read_in_its_usual_spellings(exports, states):
    recording = exports.one(table(LOOP | {"Pump running": np.where(RUNNING, *states)}))
    assert_array_equal(recording.running, RUNNING)


def test_position_and_feedforward_are_found_by_name_or_by_option(exports):
    by_name = exports.one(table(LOOP | {"Valve position (%)": OP - 1, "FeedForward %": OP / 4}))
    content = table(LOOP | {"ZT7": OP - 1, "CV": OP / 4, "Status": RUNNING})
    options = {"position": "ZT7", "feedforward": "CV", "running": "Status"}
    by_option = exports.one(content, columns=options)
    for recording in (by_name, by_option):
        assert_array_equal(recording.position, OP - 1)
        assert_array_equal(recording.feedforward, OP / 4)
        assert_array_equal(recording.op, OP)
    assert_array_equal(by_option.running, RUNNING)


def test_an_empty_state_is_held_and_a_bad_one_counts_as_running(exports):
    cells = [""] * ROWS
    cells[10], cells[20], cells[30], cells[40] = "OFF", "Bad", "OFF", "purging"
    recording = exports.one(table(LOOP | {"running": cells}))
    assert np.flatnonzero(~recording.running).tolist() == [*range(10, 20), *range(30, 40)]
    assert "'purging', which counts as running" in exports.notes


@pytest.mark.parametrize("missing", [slice(5, 8), slice(30, None), slice(1, None, 2)])
def test_a_missing_position_is_nan_and_costs_nothing_else(exports, missing):
    cells, expected = OP.astype(object), OP.copy()
    cells[missing], expected[missing] = "", np.nan
    recording = exports.one(table(LOOP | {"position": cells}))
    assert_array_equal(recording.position, expected)
    assert_array_equal(recording.pv, PV)
    assert recording.sample_time == 1


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        ({"position": ["Bad"] * ROWS}, "position is left out"),
        ({"position": ["1.2.3"] * ROWS}, "position is left out"),
        ({"position": 100 * np.arange(ROWS)}, "name it with --position"),
        ({"position": OP, "valve position": OP}, "pick one with --position"),
        ({"run": np.arange(ROWS) // 30, "FF": OP, "pos": OP, "Running hours": OP}, ""),
        ({"P7 running": RUNNING, "Position error": OP}, ""),
    ],
)
def test_a_doubtful_column_is_left_out(exports, columns, note):
    recording = exports.one(table(LOOP | columns))
    assert (recording.running, recording.position, recording.feedforward) == (None, None, None)
    assert_array_equal(recording.pv, PV)
    assert note in exports.notes


@pytest.mark.parametrize(
    ("headers", "options"),
    [
        (("position", "op"), {"pv": "position"}),
        (("pv", "Valve position"), {"op": "valve position"}),
        (("Position PV", "Position OP"), {}),
        (("PV position", "OP position"), {}),
    ],
)
def test_a_position_that_serves_as_pv_or_op_is_only_that(exports, headers, options):
    recording = exports.one(table(dict(zip(headers, (PV, OP), strict=True))), columns=options)
    assert_array_equal([recording.pv, recording.op], [PV, OP])
    assert recording.position is None


def test_each_loop_takes_its_own_signals_and_all_share_a_plain_running(exports):
    first = tagged("FIC101", LOOP | {"POS": OP - 1, "FF": OP / 4, "RUN": ~RUNNING})
    content = table(first | tagged("LIC102", LOOP) | {"running": RUNNING, "position": OP})
    flow, level = (loop.recording for loop in exports.loops(content).values())
    assert_array_equal([flow.position, flow.feedforward], [OP - 1, OP / 4])
    assert_array_equal([flow.running, level.running], [~RUNNING, RUNNING])
    assert level.position is None
    assert exports.one(columns={"pv": "LIC102.pv"}).position is None
    with pytest.raises(InputError, match="which of them --position is for"):
        exports.loops(columns={"position": "position"})


def test_a_long_file_holds_a_state_from_before_the_first_sample(exports):
    rows = ["0,TIC1.Running,STOPPED", "29.5,TIC1.Running,RUNNING"]
    for name, values in tagged("TIC1", LOOP | {"Position": OP - 1}).items():
        rows += [f"{10 + n},{name},{value}" for n, value in enumerate(values)]
    recording = exports.one("\n".join(["time,tag,value", *rows]))
    assert_array_equal(recording.running, np.arange(ROWS) >= 20)
    assert_array_equal(recording.position, OP - 1)


def test_a_stacked_file_has_them_for_each_loop(exports):
    rows = [f"{n},{tag},{PV[n]},{OP[n]},{RUNNING[n]}" for tag in "AB" for n in range(ROWS)]
    loops = exports.loops("\n".join(["time,loop,pv,op,running", *rows]))
    assert_array_equal([loop.recording.running for loop in loops.values()], [RUNNING] * 2)


def test_zero_in_a_stop_is_no_drop_out(exports):
    recording = exports.one(table({"pv": PV * RUNNING, "op": OP, "running": RUNNING}))
    assert_array_equal(recording.pv, PV * RUNNING)
