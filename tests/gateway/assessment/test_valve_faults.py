"""Each fault of a valve is named, and what only looks like one is not."""

import math
from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.diagnose.valve import find_valve_fault, gain_by_opening
from loopwright.assessment.signals.screen import screen
from loopwright.domain.recording import Recording
from tests.benchmarks.valve_loops import Dice, Law, Process, Valve, lagged, on_change, run, wander
from tests.benchmarks.valves import valve_fault

COUNT = 2400
TIME = np.arange(COUNT)
FLOW = Process(valve_lag=1.5, lag=2.0, second_lag=0.1, delay=1.0, filter=1.0)
LEVEL = Process(valve_lag=2.0, lag=60.0, second_lag=1.0, delay=2.0, integrates=1.0)
PI, LEVEL_PI, MANUAL = Law(0.3, 0.07), Law(3.0, 0.04), Law(0.0, 0.0, manual=1.0)
SOUND = Valve(restarts=math.inf)
STICKY = SOUND._replace(band=2.0, jump=1.2, scatter=0.1)
SLACK = SOUND._replace(band=2.0)
STEPS = np.repeat([0.0, 3, 0, -3, 0, 3, 0, -3], COUNT // 8)
STAIRS = np.repeat([0.0, 10, 20, 5, -10, -20, -5, 15], COUNT // 8)


def loop(valve, process=FLOW, law=PI, *, sp=0.0, load=0.3, more=0.0, hand=0.0, position=False):
    """`load` is the size of a wandering load, to which `more` is added."""
    dice, none = Dice(1), np.zeros(COUNT)
    loads, noise = load * wander(dice, COUNT, 150) + more, 0.08 * dice.normal(COUNT)
    course = none + sp, loads, none, noise, none + hand, dice.normal(COUNT)
    op, pv, sp, stem = run(process, law, valve, *course) + 50
    measured = stem + 0.02 * dice.normal(COUNT) if position else None
    return Recording(1.0, pv, op, sp, automatic=np.full(COUNT, not law.manual), position=measured)


def logged_on_change(values, deadband):
    kept = np.flatnonzero(on_change(values, deadband))
    return values[kept[np.searchsorted(kept, TIME, "right") - 1]]


FAULTY = {
    "hunting flow": ("stiction", lambda **k: loop(STICKY, **k)),
    "irregular": ("stiction", lambda **k: loop(STICKY._replace(scatter=0.35), load=1.5, **k)),
    "level": ("stiction", lambda **k: loop(STICKY, LEVEL, LEVEL_PI, **k)),
    "follower": ("stiction", lambda **k: loop(STICKY, sp=2 * wander(Dice(2), COUNT, 200), **k)),
    "parallelogram": ("backlash", lambda **k: loop(SLACK, sp=2 * wander(Dice(2), COUNT, 80), **k)),
    "setpoint steps": ("backlash", lambda **k: loop(SLACK, sp=STEPS, load=1.0, **k)),
    "bump test": ("backlash", lambda **k: loop(SLACK, law=MANUAL, hand=STEPS, load=0.05, **k)),
    "stepper": ("coarse_actuator", lambda **k: loop(SOUND._replace(step=2.0), load=1.5, **k)),
}
INNOCENT = {
    "plain": lambda: loop(SOUND),
    "ringing": lambda: loop(SOUND, law=Law(2.2, 0.5)),
    "rolling level": lambda: loop(SOUND, LEVEL, Law(0.5, 0.03)),
    "curved": lambda: loop(SOUND._replace(curve=0.04), sp=STAIRS),
    "scheduled gains": lambda: loop(SOUND, law=PI._replace(schedule=0.3), sp=STEPS),
    "sine load": lambda: loop(SOUND, more=2 * np.sin(TIME / 12)),
    "sticking neighbour": lambda: loop(SOUND, more=lagged(loop(STICKY).pv - 50, 6), load=0.1),
    "spike": lambda: loop(SOUND, more=60.0 * (np.abs(TIME - 30) < 3)),
    "at its limit": lambda: loop(SOUND._replace(high=20.0), more=-25.0),
    "drifting load": lambda: loop(SOUND, law=Law(0.1, 0.005), more=-TIME / 80, load=0.02),
    "bump test": lambda: loop(SOUND, law=MANUAL, hand=STEPS, load=0.05),
}


@pytest.mark.parametrize("position", [False, True])
@pytest.mark.parametrize("case", FAULTY)
def test_a_fault_is_named_and_sized(case, position):
    kind, make = FAULTY[case]
    fault = valve_fault(make(position=position))
    assert (fault.kind, fault.by_position) == (kind, position)
    assert fault.travel == pytest.approx(2, rel=0.5)


@pytest.mark.parametrize("case", INNOCENT)
def test_a_sound_valve_is_not_blamed(case):
    assert valve_fault(INNOCENT[case]()) is None


def test_only_a_stem_that_goes_to_and_fro_is_hunting():
    assert valve_fault(loop(STICKY)).hunting
    assert not valve_fault(loop(SLACK, sp=STEPS, load=1.0)).hunting


@pytest.mark.parametrize("signal", ["pv", "op", "position"])
def test_logging_on_change_is_not_stiction(signal):
    sound = loop(SOUND, sp=STEPS, position=signal == "position")
    logged = replace(sound, **{signal: logged_on_change(getattr(sound, signal), 0.3)})
    assert valve_fault(logged) is None


def test_a_position_that_follows_clears_a_valve_under_a_square_load():
    square = 2 * np.sign(np.sin(TIME / 8))
    assert valve_fault(loop(SOUND, law=Law(0.02, 0.02), more=square, position=True)) is None


@pytest.mark.parametrize("gone", [slice(700, 701), slice(None)])
def test_a_position_may_have_gaps_or_be_lost(gone):
    sticky = loop(STICKY, position=True)
    sticky.position[gone] = math.nan
    fault = valve_fault(sticky)
    assert (fault.kind, fault.by_position) == ("stiction", gone.start is not None)


def test_units_and_the_direction_of_action_do_not_matter():
    sticky = loop(STICKY)
    other = replace(sticky, op=1 - sticky.op / 100, pv=1e4 * sticky.pv, sp=1e4 * sticky.sp)
    assert 100 * valve_fault(other).travel == pytest.approx(valve_fault(sticky).travel)


@pytest.mark.parametrize("signal", ["pv", "op", "sp"])
def test_missing_cells_do_not_change_the_answer(signal):
    slack = loop(SLACK, sp=STEPS, load=1.0)
    whole = valve_fault(slack)
    getattr(slack, signal)[45::90] = math.nan
    holed = valve_fault(slack)
    assert (holed.kind, holed.travel) == (whole.kind, pytest.approx(whole.travel, rel=0.02))


def test_a_cascade_is_judged_by_its_inner_measurement():
    inner = FAULTY["follower"][1]()
    outer = replace(inner, pv=lagged(inner.pv - 50, 100), sp=np.zeros(COUNT))
    assert valve_fault(replace(outer, inner_pv=inner.pv, inner_sp=inner.sp)).kind == "stiction"


def test_a_slow_oscillation_in_a_fast_log_is_found():
    sticky, fine = loop(STICKY), np.arange(0, COUNT - 1, 1 / 40)
    signals = (np.interp(fine, TIME, values) for values in (sticky.pv, sticky.op, sticky.sp))
    assert valve_fault(Recording(1 / 40, *signals)).kind == "stiction"


def seized(**more):
    valve = SOUND._replace(band=1e3, high=50.0)
    return loop(valve, law=Law(0.3, 0.01), sp=3.0 * (TIME > 500), load=0.05, **more)


@pytest.mark.parametrize("position", [False, True])
def test_a_valve_that_ignores_a_ramping_output_has_no_response(position):
    stuck = seized(position=position)
    fault = find_valve_fault(stuck, screen(stuck, None), None, search=False)
    assert (fault.kind, fault.by_position) == ("no_response", position)
    assert fault.travel == pytest.approx(50, rel=0.1)


def test_a_pump_that_is_off_is_no_fault_of_the_valve():
    stuck = seized()
    assert valve_fault(replace(stuck, pv=stuck.pv - 50)) is None


def test_a_shut_valve_that_opens_without_flow_is_on_its_seat():
    shut = Recording(1.0, np.zeros(300), np.linspace(1, 7, 300), np.full(300, 0.5))
    assert (valve_fault(shut).kind, valve_fault(shut).travel) == ("no_flow", 6)
    assert valve_fault(replace(shut, op=np.linspace(1, 100, 300))) is None


@pytest.mark.parametrize("moves", [{"sp": STAIRS}, {"hand": STAIRS, "law": MANUAL}])
def test_steps_show_the_gain_of_a_curved_valve(moves):
    curved = loop(SOUND._replace(curve=0.035), load=0.1, **moves)
    found = gain_by_opening(curved, screen(curved, None))
    expected = np.exp(0.035 * (np.array([found.low_opening, found.high_opening]) - 50))
    assert [found.low_gain, found.high_gain] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("process", "law"), [(FLOW, PI), (LEVEL, LEVEL_PI)])
def test_a_linear_valve_has_one_gain(process, law):
    linear = loop(SOUND, process, law, sp=STAIRS)
    assert gain_by_opening(linear, screen(linear, None)) is None
