"""Time out of service, in manual or with a dead sensor is left out, and said."""

from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.triage import fault_of, main_finding
from loopwright.domain.writing import Writing
from loopwright.files.export import read_loops
from loopwright.files.read_options import ReadOptions
from loopwright.report.ranking import worst_first
from tests.benchmarks import physical
from tests.benchmarks.physical import PARKED, STOPPED
from tests.gateway.assessment.loops import TUNED, assess, kinds, record, with_tags
from tests.gateway.assessment.plants import FLOW, HEATER, judge, log


def stopped(loop, *spells, state=STOPPED, samples=3000):
    """`spells` are shares of the record."""

    def change(course):
        for first, last in spells:
            course.state[int(first * course.sp.size) : int(last * course.sp.size)] = state

    return log(loop, change, samples=samples)


@pytest.mark.parametrize("loop", [FLOW, HEATER], ids=["flow", "heater"])
@pytest.mark.parametrize("state", [STOPPED, PARKED], ids=["wound up", "parked"])
def test_a_shutdown_is_no_fault_and_ranks_last(loop, state):
    idle, sound = judge(loop, stopped(loop, (0, 1), state=state)), judge(FLOW, log(FLOW))
    assert (idle.verdict, idle.decision.obstacle) == ("unknown", "out_of_service")
    assert (kinds(idle), idle.suggested_step, fault_of(idle)) == ({"out_of_service"}, None, None)
    assert worst_first([idle, sound])[-1] is idle


@pytest.mark.parametrize("loop", [FLOW, HEATER], ids=["flow", "heater"])
def test_a_stop_and_the_start_after_it_are_left_out(loop):
    whole, broken = judge(loop, log(loop)), judge(loop, stopped(loop, (0.4, 0.7)))
    assert (broken.verdict, kinds(broken) - {"nonlinear"}) == ("good", {"out_of_service"})
    assert 0.3 <= broken.symptoms.out_of_service_share < 0.4
    assert broken.symptoms.rms_error == pytest.approx(whole.symptoms.rms_error, rel=0.3)
    assert (broken.decision.now, main_finding(broken)) == (None, "")


def test_night_stops_are_no_oscillation_and_the_present_one_leads_the_reason():
    nights = [(start, start + 0.125) for start in (0.125, 0.375, 0.625, 0.875)]
    result = judge(FLOW, stopped(FLOW, *nights, state=PARKED))
    assert (result.verdict, result.decision.now) == ("good", "out_of_service")
    assert "oscillation" not in kinds(result)
    assert result.reason.startswith("The process is out of service now; before that, the error")


def test_no_gains_are_offered_for_writing_while_the_process_is_stopped():
    recording = with_tags(record(step=20), k1=0.128, k2=-0.12, k3=0.0)
    recording = replace(recording, running=np.arange(2500) < 2400)
    writing = Writing(recording.last_gains(), max_step=2.0)
    live = assess_loop(Job("A", recording, writing=writing)).result
    assert (live.recommendation, live.decision.withheld) == (None, "stopped")
    assert assess(recording).recommendation is not None


def test_the_running_tag_is_believed_where_the_signals_show_nothing():
    recording = log(FLOW)
    running = np.arange(recording.pv.size) < 2000
    recording.pv[~running] += 4 * np.sin(np.arange(1000) / 9)
    assert judge(FLOW, recording).verdict == "degraded"
    result = judge(FLOW, replace(recording, running=running))
    assert (result.verdict, result.decision.now) == ("good", "out_of_service")


def test_an_undersized_valve_is_not_a_shutdown():
    def overload(course):
        course.load -= 65

    result = judge(FLOW, log(FLOW, overload))
    assert (fault_of(result).code, "out_of_service" in kinds(result)) == ("saturation", False)


def test_a_motor_that_rests_at_zero_is_assessed_on_its_run():
    rng, sp = np.random.default_rng(1), np.repeat([0.0, 300, 420, 0], [500, 300, 300, 500])
    pv, op, speed, reset = np.zeros(sp.size), np.zeros(sp.size), 0.0, 0.0
    for now, asked in enumerate(sp):
        pv[now] = speed + rng.normal(0, 0.5) * (speed > 5)
        reset = (reset + 0.015 * (asked - pv[now])) * (asked > 0)
        op[now] = (reset + 0.1 * (asked - pv[now])) * (asked > 0)
        speed += (6 * op[now] - speed) / 8
    result = assess(Recording(0.1, pv.round(1), op, sp))
    assert kinds(result) == {"out_of_service"}
    assert result.model.gain == pytest.approx(6, rel=0.1)


def test_the_coast_after_an_open_loop_staircase_is_not_fitted():
    op, pv = np.repeat([0.0, 20, 30, 40, 50, 60, 0], [70] * 6 + [150]), np.zeros(570)
    for now in range(2, op.size):
        lag = 9 if op[now - 2] else 45
        pv[now] = pv[now - 1] + (0.8 * op[now - 2] - pv[now - 1]) * -np.expm1(-1 / lag)
    result = assess(Recording(1.0, pv + np.random.default_rng(1).normal(0, 0.05, 570), op))
    assert "out_of_service" in kinds(result)
    assert result.model.time_constant == pytest.approx(9, rel=0.15)


def test_a_step_test_far_below_a_forgotten_setpoint_is_no_stop():
    op = np.repeat([0.0, 40], [100, 500])
    pv = 20 + 0.8 * np.convolve(op, np.exp(-np.arange(600) / 60) / 60)[:600]
    pv += np.random.default_rng(1).normal(0, 0.05, 600)
    result = assess(Recording(1.0, pv, op, np.full(600, 200.0)))
    assert (kinds(result), result.model.gain) == ({"manual"}, pytest.approx(0.8, rel=0.05))


def test_a_warm_up_at_full_power_is_kept_for_the_model():
    rng, pv, op, reset = np.random.default_rng(1), np.full(1500, 20.0), np.zeros(1500), 0.0
    for now in range(1499):
        op[now] = np.clip(reset + 3 * (100 - pv[now]), 0, 100)
        reset += (op[now] - reset) / 150
        pv[now + 1] = pv[now] + (20 + 1.5 * op[now - 8] - pv[now]) / 200 + rng.normal(0, 0.01)
    result = assess(Recording(1.0, pv[:-1], op[:-1], np.full(1499, 100.0)))
    assert "out_of_service" not in kinds(result)
    assert result.model.gain == pytest.approx(1.5, rel=0.15)


def test_a_noisy_meter_does_not_hide_a_shutdown():
    pv, op = (
        np.random.default_rng(1).normal(0, 0.8, 900),
        np.minimum(70 + 4 * np.arange(900.0), 100),
    )
    assert assess(Recording(1.0, pv, op, np.full(900, 50.0))).decision.obstacle == "out_of_service"


@pytest.mark.parametrize("measured", [False, True], ids=["no position", "position"])
def test_a_valve_that_has_seized_is_not_good_by_the_time_before(measured):
    def seize(course):
        course.faults["band"] = (4000, 300.0)
        course.load[4000:] -= 12

    recording = log(FLOW, seize)
    position = recording.op[np.minimum(np.arange(3000), 1999)] if measured else None
    result = judge(FLOW, replace(recording, position=position))
    assert fault_of(result).code == ("no_response" if measured else "saturation")
    assert (result.verdict != "good", result.suggested_step, result.recommendation) == (
        True,
        None,
        None,
    )


def test_a_temperature_that_drops_to_zero_at_once_has_a_failed_transmitter():
    recording = log(HEATER)
    recording.pv[2500:], recording.op[2500:] = 0.0, 100.0
    assert judge(HEATER, recording).decision.finding == "frozen"


@pytest.mark.parametrize("first", [0, 2000])
def test_a_noisy_zero_under_a_setpoint_of_zero_is_a_rest(first):
    recording, noise = log(FLOW), np.random.default_rng(1).normal(0, 0.15, 3000 - first)
    recording.sp[first:], recording.pv[first:], recording.op[first:] = (
        0,
        noise,
        np.maximum(-noise, 0),
    )
    result = judge(FLOW, recording)
    assert kinds(result) == {"out_of_service"}
    assert result.reason.startswith("The process is out of service")


def test_moves_by_hand_without_a_mode_tag_are_left_out():
    whole = record(controllers=TUNED, step=0)
    op, pv = whole.op.copy(), whole.pv.copy()
    op[2300:] = op[2299] + np.repeat([-4, -10, -6], [60, 80, 60])
    pv[2300:] += np.convolve(op[2300:] - op[2299], 2 / 15 * np.exp(-np.arange(200) / 15))[:200]
    result, before = (
        assess(replace(whole, op=op, pv=pv)),
        assess(physical.part(replace(whole, start=0), 0, 2300)),
    )
    assert (result.decision.now, result.symptoms.manual_share) == (
        "manual",
        pytest.approx(0.08, abs=0.002),
    )
    assert result.variance == pytest.approx(before.variance, rel=0.02)


def test_a_gap_controller_that_rests_inside_its_gap_is_not_in_manual():
    rng = np.random.default_rng(2)
    load = 2 * physical.drift(rng, 4000, 400)
    pv, op = np.zeros(4000), np.zeros(4000)
    for now in range(1, 4000):
        pv[now] = 0.8 * pv[now - 1] + 0.2 * (op[now - 1] + load[now]) + rng.normal(0, 0.01)
        op[now] = op[now - 1] - 0.05 * pv[now] * (abs(pv[now]) > 0.4)
    assert assess(Recording(1.0, pv + 50, op + 50, np.full(4000, 50.0))).symptoms.manual_share == 0


@pytest.mark.parametrize(("share", "error"), [(0.4, 0.2), (1.0, 0.2), (0.4, 0.0)])
def test_a_dead_sensor_whose_last_digit_flickers_leads_the_reason(share, error):
    recording = log(FLOW, samples=1500)
    dead = np.arange(1500) >= 1500 * (1 - share)
    recording.pv[dead] = 50 - error + 0.001 * np.random.default_rng(1).integers(-1, 2, dead.sum())
    recording.op[dead] = recording.op[dead][0] + 0.05 * error * np.arange(dead.sum())
    result = judge(FLOW, recording)
    assert (result.verdict, result.decision.finding) == ("unknown", "frozen")
    assert (result.suggested_step, result.recommendation) == (None, None)
    assert result.reason.startswith("The measurement does not move")


@pytest.mark.parametrize("sp", [None, np.full(800, 50.0)], ids=["no setpoint", "setpoint"])
def test_an_open_loop_record_gives_a_model_and_gains_but_no_verdict(sp):
    rng = np.random.default_rng(3)
    op, pv = rng.uniform(30, 70, 800), np.full(800, 50.0)
    for now in range(2, 800):
        pv[now] = pv[now - 1] + 0.2 * (25 + 0.5 * op[now - 2] - pv[now - 1])
    result = assess(Recording(1.0, pv + rng.normal(0, 0.05, 800), op, sp))
    assert (result.verdict, result.gains, "manual" in kinds(result)) == ("unknown", None, True)
    assert result.model.gain == pytest.approx(0.5, rel=0.05)
    assert result.recommendation.gains[0] > 0


def test_two_campaigns_a_day_apart_get_a_note_on_the_gap():
    run, gap = record(controllers=TUNED), np.full(86_400, np.nan)
    signals = {
        r: np.r_[getattr(run, r)[:1250], gap, getattr(run, r)[1250:]] for r in ("sp", "pv", "op")
    }
    result = assess(replace(run, **signals))
    assert (result.verdict, kinds(result), result.symptoms.bad_data_share) == ("good", {"gap"}, 0)


@pytest.mark.parametrize("role", ["sp", "pv", "op"])
def test_one_missing_cell_changes_neither_verdict_nor_figures(role):
    loop = replace(HEATER, kc=HEATER.kc / 8, ti=HEATER.ti * 4)
    recording = log(loop, samples=800)
    whole = judge(loop, recording)
    getattr(recording, role)[400] = np.nan
    holed = judge(loop, recording)
    assert (holed.verdict, kinds(holed)) == (whole.verdict, kinds(whole))
    assert holed.performance == pytest.approx(whole.performance, rel=0.02)


def test_a_flow_that_a_file_shows_at_exactly_zero_is_stopped_and_not_missing(tmp_path):
    loop = replace(FLOW, log_step=10)
    recording = stopped(loop, (0.4, 0.6), samples=1000)
    pv = np.where(recording.pv < 45, 0.0, recording.pv)
    table = np.column_stack([10 * np.arange(1000), recording.sp, pv, recording.op])
    np.savetxt(
        path := tmp_path / "FIC-1.csv", table, "%g", ",", header="time,sp,pv,op", comments=""
    )
    (read,) = read_loops(path, ReadOptions(), loop.settings(), print)
    assert kinds(assess_loop(Job("FIC-1", read.recording, loop.settings())).result) == {
        "out_of_service"
    }
