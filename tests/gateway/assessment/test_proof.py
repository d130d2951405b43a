"""Gains come only from a model that moves from outside have proven, and hold over the range."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from loopwright.report.basis import plan_rows, proof_rows
from tests.benchmarks import physical
from tests.benchmarks.trial_physical import offsets_of
from tests.benchmarks.trials import Name, run_trial
from tests.gateway.assessment.loops import PLANT, SLUGGISH, assess, kinds, record, with_tags
from tests.gateway.assessment.plants import DRUM, FLOW, HEATER, judge, log

SLOW = replace(HEATER, kc=HEATER.kc / 6, ti=HEATER.ti * 3)
ROUTINE = 2000  # samples


def routine(loop, change=None, **settings):
    return judge(loop, physical.part(log(loop, change, samples=4000), 0, ROUTINE), **settings)


def after_its_test(loop, change=None, **settings):
    """The result once the suggested test has been run."""
    test, start = routine(loop, change, **settings).suggested_test, ROUTINE * loop.log_step

    def with_test(course):
        if change:
            change(course)
        course.sp[start:] += offsets_of(test, course.sp.size - start, 1)

    stop = ROUTINE + round(test.duration / loop.log_step)
    return judge(loop, physical.part(log(loop, with_test, samples=4000), 0, stop), **settings)


def retuned(loop, result):
    own = result.recommendation.controller
    return replace(loop, kc=own.proportional, ti=own.integral)


def error_of(loop, change=None):
    recording = log(loop, change)
    return float(np.sqrt(np.mean((recording.sp - recording.pv) ** 2)))


def ms_of(loop, opening, rate=1.0):
    """On the true plant."""
    s = 1j * np.geomspace(1e-5, 1, 2000)
    gain = loop.gain * loop.curve ** ((opening - 50) / 100)
    lags = (1 + loop.lag * s) * (1 + loop.minor_lag * s) * (1 + 2 * s)
    process = gain * np.exp(-(loop.dead_time / rate + 1.5) * s) / lags
    return float(np.abs(1 / (1 + process * loop.kc * (1 + 1 / (loop.ti * s)))).max())


def test_a_sluggish_loop_under_smooth_loads_gets_a_test_and_then_gains_that_help():
    before, after = routine(SLOW), after_its_test(SLOW)
    assert (before.recommendation, before.proof) == (None, None)
    assert (before.verdict != "good", before.decision.withheld) == (True, "unexcited")
    assert "aggressive" not in kinds(before)
    assert error_of(retuned(SLOW, after)) < 1.2 * error_of(HEATER) < 0.5 * error_of(SLOW)
    assert after.suggested_test is None
    proof, began = after.proof, 1.7e9 + ROUTINE * SLOW.log_step
    assert (proof.source, proof.moves) == ("setpoint", len(before.suggested_test.moves))
    assert proof.first_move == datetime.fromtimestamp(began, UTC)
    low, high = after.recommendation.output_range
    assert low <= proof.output_range[0] <= proof.output_range[1] <= high
    assert proof_rows(after)[0][1].startswith("Setpoint moves")


def test_a_trim_that_is_lost_among_the_loads_proves_nothing():
    def trim(course):
        course.sp[20_000:] += 0.05

    assert routine(SLOW, trim).decision.withheld == "weak_response"


def less_throughput(course):
    course.rate[:] = np.interp(np.arange(course.sp.size), [15_000, 20_000], [1.2, 0.7])


def test_gains_from_a_test_at_the_flat_end_of_a_valve_are_safe_at_its_steep_end():
    loop = replace(SLOW, curve=40, load=1.5)
    result = after_its_test(loop, less_throughput)
    low, high = result.recommendation.output_range
    assert (low < 40, high > 55) == (True, True)
    assert max(ms_of(retuned(loop, result), *end) for end in ((low, 0.7), (high, 1.2))) < 2.4
    assert f"from {low:.0f} to {high:.0f}" in result.recommendation.reason


def test_steps_at_two_rates_give_the_gain_by_opening_and_gains_for_both():
    def change(course):
        less_throughput(course)
        course.sp += 3 * (np.arange(course.sp.size) // 1500 % 2)

    loop = replace(HEATER, curve=40, load=0.5, kc=HEATER.kc / 3)
    result = judge(loop, log(loop, change, samples=1800), tolerance=0.05)
    assert "nonlinear" in kinds(result)
    rows = result.model.by_opening
    truth = 40 ** ((rows[-1].opening - rows[0].opening) / 100)
    assert rows[-1].relative_gain / rows[0].relative_gain == pytest.approx(truth, rel=0.3)
    assert max(ms_of(retuned(loop, result), *end) for end in ((32, 0.7), (60, 1.2))) < 2.4


@pytest.mark.parametrize(
    "kind", ["split-range", "ph", "throughput", "line-loss", "feedforward", "follower"]
)
def test_a_physical_loop_gets_advice_that_does_no_harm(kind):
    trials = (run_trial(Name(kind, seed)) for seed in range(12))
    advised = next(trial for trial in trials if trial.advised)
    assert not advised.harms


def with_feedforward(recorded):
    """The output holds a term that meets a load of the same size."""
    plain = record(step=30)
    added = 0.5 * physical.drift(np.random.default_rng(4), plain.pv.size, 20)
    return replace(plain, op=plain.op + added, feedforward=added if recorded else None)


def test_a_recorded_feedforward_is_taken_out_of_the_output():
    result = assess(with_feedforward(recorded=True))
    assert result.model.slope == pytest.approx(2 / 15, rel=0.2)
    assert result.recommendation


@pytest.mark.parametrize("tags", [{}, {"proportional": 0.12, "integral": 0.008}])
def test_an_output_that_no_pid_law_explains_is_named_and_gets_no_gains(tags):
    result = assess(with_tags(with_feedforward(recorded=False), **tags))
    assert ("unexplained_output" in kinds(result), result.recommendation) == (True, None)
    assert (result.decision.withheld, result.suggested_test) == ("unexplained_output", None)


def test_a_pi_controller_gets_derivative_action_only_with_a_filter_and_at_a_fair_travel():
    plant = replace(
        PLANT, processes=(replace(PLANT.processes[0], lags=(20.0, 12.0), dead_time=1.0),)
    )
    recording = record(plant, SLUGGISH, step=30)
    plain = assess(recording).recommendation
    rich = assess(recording, controller={"filter_ratio": 0.2}).recommendation
    assert (plain.controller.derivative, rich.controller.derivative > 0) == (0, True)
    assert "with a filter of" in rich.reason
    assert rich.variance < 0.8 * plain.variance
    assert rich.valve_travel < 4.5 * plain.valve_travel


def test_the_sentence_and_the_table_give_one_figure():
    result = assess(record(step=20))
    saved = 1 - result.recommendation.variance / result.present.variance
    assert f"lower the variance by about {100 * saved:.0f} %" in result.recommendation.reason


def test_a_regulator_is_tuned_for_loads_and_a_follower_for_its_setpoint():
    recording = log(SLOW, lambda c: np.add(c.sp, 5 * (np.arange(c.sp.size) // 900 % 2), out=c.sp))
    loads, tracking = (
        judge(SLOW, recording, purpose=purpose).recommendation for purpose in ("regulate", "follow")
    )
    assert (loads.load_iae < tracking.load_iae, tracking.iae < loads.iae) == (True, True)


def test_a_drum_that_is_held_too_tightly_gets_gains_that_use_its_band():
    tight = replace(DRUM, kc=8, ti=500)
    result = after_its_test(tight, tolerance=20)
    before, after = log(tight), log(retuned(tight, result))
    assert np.diff(after.op).std() < 0.25 * np.diff(before.op).std()
    assert 5 < np.abs(after.pv - 50).max() < 20


def offsets(result):
    return [offset for _, offset in result.suggested_test.moves]


def test_a_suggested_test_keeps_to_the_tolerance_the_setpoints_range_and_its_shift():
    plain, narrow = routine(SLOW), routine(SLOW, tolerance=0.5)
    times = [time for time, _ in plain.suggested_test.moves]
    assert (times[0], offsets(plain)[-1], times == sorted(set(times))) == (0, 0, True)
    assert times[-1] < plain.suggested_test.duration <= 6 * physical.HOUR
    assert max(map(abs, offsets(plain))) == plain.suggested_step <= 5
    assert narrow.suggested_step <= 0.5
    assert "in turn" in plan_rows(plain)[0][1]
    capped = routine(SLOW, sp_limits=(0, 50))
    assert (max(offsets(capped)), min(offsets(capped)) < 0) == (0, True)


def test_a_suggested_test_leaves_the_valve_room():
    def nearly_open(course):
        course.load -= 47

    loop = replace(SLOW, load=0.3, kc=HEATER.kc / 2)
    result = judge(loop, physical.part(log(loop, nearly_open), 1000, 3000), purpose="tight")
    assert 2 * result.suggested_step * loop.kc < 3.5


@pytest.mark.parametrize(
    "loop", [FLOW, replace(FLOW, band=3.0, slip=3.0, load=0.5)], ids=["good", "sticking"]
)
def test_no_test_is_suggested_where_none_would_help(loop):
    result = judge(loop)
    assert (result.suggested_test, result.suggested_step) == (None, None)


@pytest.mark.parametrize(
    ("name", "withheld"),
    [
        (Name("moving-setpoint", 13000897), "unseen_ringing"),
        (Name("hidden-feedforward", 13000150), "does_its_job"),
    ],
)
def test_a_model_that_is_at_odds_with_the_loops_ringing_gives_no_gains(name, withheld):
    assert run_trial(name).withheld == withheld


def test_a_drums_gains_hold_its_band_even_if_it_is_smaller_than_it_seems():
    trial = run_trial(Name("surge", 13000105))
    assert (trial.advised, trial.harms) == (True, ())
