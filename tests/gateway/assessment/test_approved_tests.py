"""What the assessment plans for a test that the agent runs, and what it makes of one."""

import math
from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Bounds, Job
from tests.benchmarks import physical
from tests.benchmarks.trial_physical import offsets_of
from tests.gateway.assessment.loops import kinds
from tests.gateway.assessment.plants import log
from tests.gateway.assessment.test_proof import ROUTINE, SLOW


def assess(recording, **more):
    return assess_loop(Job(SLOW.tag, recording, SLOW.settings(), **more)).result


def plan(**bounds):
    routine = physical.part(log(SLOW, samples=4000), 0, ROUTINE)
    return assess(routine, bounds=Bounds(**bounds)).suggested_test


def run(loop, test, first=0):
    def with_test(course):
        start = ROUTINE * loop.log_step
        course.sp[start:] += offsets_of(test, course.sp.size - start, 1)

    stop = ROUTINE + round(test.duration / loop.log_step)
    return physical.part(log(loop, with_test, samples=4000), first, stop)


@pytest.fixture(scope="module")
def test():
    return plan()


def test_a_plan_keeps_to_the_configured_bounds(test):
    offsets = [offset for _, offset in plan(offset=0.8, pv=(49, 90)).moves]
    assert (min(offsets), max(offsets)) == (pytest.approx(-0.4, abs=0.051), 0.8)
    assert plan(seconds=test.duration / 3).duration <= test.duration / 3
    assert plan(seconds=30) is None
    assert plan(op=(99, 100)) is None


def test_the_loop_stays_within_the_expected_ranges(test):
    recording = run(SLOW, test, ROUTINE)
    for (low, high), values in ((test.pv_range, recording.pv), (test.op_range, recording.op)):
        assert low < values.min() < values.max() < high
        assert high - low < 4 * np.ptp(values)


def test_a_sound_valve_is_cleared_and_the_proof_is_settled(test):
    result = assess(run(SLOW, test))
    assert result.symptoms.dead_band[0] == 0 < result.symptoms.dead_band[1] < 1.5
    assert result.proof.settled
    assert result.recommendation
    assert "plant_changed" not in kinds(result)
    assert result.model.gain_interval[0] < SLOW.gain < result.model.gain_interval[1]


def test_a_valve_with_slack_gets_no_gains(test):
    result = assess(run(replace(SLOW, kc=3 * SLOW.kc, band=3.0), test))
    assert result.decision.withheld == "faulty_valve"


def test_the_moves_of_a_test_do_not_count_as_error(test):
    first = ROUTINE - 300
    whole = replace(run(SLOW, test, first), start=0.0)
    during = assess(whole, tests=((300 * SLOW.log_step, math.inf),))
    before = assess(physical.part(whole, 0, 300))
    assert during.purpose == "regulate"
    assert during.symptoms.rms_error == pytest.approx(before.symptoms.rms_error, rel=0.01)
