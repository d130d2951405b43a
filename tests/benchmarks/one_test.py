"""How often one approved setpoint test leads to sound advice for a mistuned physical loop.

    python -m tests.benchmarks.one_test --loops 200 --seed 1 --jobs 2

Each loop sits at one setpoint, misses its tolerance, and has at least twice the mean square error
of the best safe tuning. Its test runs within limits, and ends early once the proof is settled.
Exits with 1 if a target is missed.
"""

import argparse
import itertools
import math
import multiprocessing
import statistics
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from loopwright.config.schema import LoopSettings
from loopwright.domain.job import Bounds
from loopwright.setpoint_test.guard import Guard
from loopwright.setpoint_test.plans import Plan
from tests.benchmarks.trial_physical import FAULTY, draw_physical, physical_names
from tests.benchmarks.trials import POOR, Trial, judge_physical, know_physical_truth

SOUND_SHARE, SETTLING_TIMES = 0.9, 10
_LOOKS = 8  # assessments in the course of a test; the agent makes up to 20
_PV_ROOM, _LEVEL_ROOM = 8.0, 20.0  # percent of span either way, unless the loop strays further
# A follower never sits at one setpoint, and no test can explain a hidden feedforward.
_LEFT_OUT = (*FAULTY, "follower", "hidden-feedforward")


@dataclass
class Tested:
    """Times are seconds, and `beyond` and `could_move` percent of span."""

    trial: Trial
    ending: str = "no test"
    duration: float = 0.0
    settling_time: float = math.nan
    beyond: float = 0.0
    could_move: float = 0.0
    as_expected: bool = True
    won: float | None = None

    @property
    def sound(self):
        return self.trial.advised and not self.trial.harmful and self.won > 0


def mistuned(name):
    """The case, if it is one that a test is meant for."""
    case = draw_physical(name)
    if case.traits[2] != "no-moves" or case.tuning == "good" or case.attainable > POOR:
        return None
    usual = case.span * (0.05 if case.tag[0] == "L" else 0.01)
    tolerance = 100 * (case.settings.tolerance or usual) / case.span
    run = case.rig.run(case.controller)
    return case if case.band or np.quantile(np.abs(run.sp - run.pv), 0.9) > tolerance else None


def settling_time(case):
    """In scans: until the response to a small step stays within 5 %, under the current tuning."""
    rig, size = case.rig, 1e-3
    still, stepped = (rig.run(case.controller, np.full(rig.routine, by)) for by in (0.0, size))
    response = (stepped.pv - still.pv)[-rig.routine :] / size
    return int(np.flatnonzero(np.abs(response - 1) > 0.05)[-1]) + 1


def until(test, seconds):
    moves = tuple(move for move in test.moves if move[0] < seconds)
    return test.model_copy(update={"moves": moves, "duration": seconds})


def guarded(plan, recording, first, pv_limits):
    """When and why the agent's own guard would end the test, which begins at sample `first`."""
    step, tags = recording.sample_time, {role: role for role in ("sp", "pv", "op")}
    testing = {"setpoint_tag": "sp", "pv_limits": pv_limits}
    keys = {"sample_time": step, "tags": tags, "allow_test": True, "testing": testing}
    guard = Guard(LoopSettings(name="A", connection="c", **keys), plan, plan.setpoint, False, 0.0)
    for at in range(first, recording.pv.size):
        latest = {role: float(getattr(recording, role)[at]) for role in tags}
        offset = latest["sp"] - plan.setpoint
        if latest["sp"] != recording.sp[at - 1]:
            guard.sent(offset)
        if ending := guard.sample(latest, offset) or guard.hazard(latest, 0.0):
            return step * (at - first + 1), ending.outcome
    return plan.test.duration, "completed"


def overshoot(case, test, seconds, room):
    """How far pv passes its limit if the test aborts then; and its most travel in the delay."""
    rig, step = case.rig, case.faceplate.sample_time
    p, aborted = rig.physics, until(test, seconds)
    delay = math.ceil(3 * (p.dead_time + p.minor_lag + p.sensor_lag)) + rig.scans
    tail = seconds + step * math.ceil(2 * delay / rig.scans)
    moves = (*aborted.moves, (seconds, 0.0))
    pv = case.record(aborted.model_copy(update={"moves": moves, "duration": tail}))[0].pv
    unlimited = case.record(test)[0].pv
    travel = np.abs(unlimited[delay:] - unlimited[:-delay]).max()
    return float(np.abs(pv[-2 * delay :]).max() - room), float(travel)


def share_won(case, recommendation):
    """Of the fall in the error, or in a drum's roughness, that the best safe tuning gives."""
    rig = case.rig
    (advised,) = case.faceplate.enter(recommendation, (case.controller,))
    before, after = rig.run(case.controller), rig.run(advised)
    if case.band and not case.attainable:
        return float(after.peak <= case.band)
    cost = rig.roughness if case.band else lambda run: run.rms
    return (1 - cost(after) / cost(before)) / (1 - math.sqrt(case.attainable))


def run_test(name):
    from loopwright.assessment.pipeline import assess_loop

    if (case := mistuned(name)) is None:
        return None
    run, job = case.record()
    step, routine = job.recording.sample_time, job.recording.pv.size
    room = max(_LEVEL_ROOM if case.tag[0] == "L" else _PV_ROOM, 1.5 * run.peak)
    limits = tuple((50 + side * room) * case.span / 100 for side in (-1, 1))
    bounds = Bounds(pv=limits, ends_early=True)
    result, tested = (
        assess_loop(replace(job, bounds=bounds)).result,
        Tested(know_physical_truth(case)),
    )
    if (test := result.suggested_test) is not None:
        tested.settling_time = settling_time(case) * step / case.rig.scans
        whole = case.record(test)[1].recording
        pv, op = whole.pv[routine:], whole.op[routine:]
        plan = Plan(test, job.recording.sp[-1], {}, result.symptoms.rms_error)
        end, tested.ending = guarded(plan, whole, routine, bounds.pv)
        began = job.recording.start + routine * step
        for look in np.linspace(0, test.duration, _LOOKS + 1)[1:]:
            tested.duration = min(math.ceil(look / step) * step, end)
            run, job = case.record(until(test, tested.duration))
            result = assess_loop(replace(job, tests=((began, math.inf),))).result
            if tested.duration >= end:
                break
            if result.proof and result.proof.settled:
                tested.ending = "proven"
                break
        if tested.ending == "pv_limit":
            tested.beyond, tested.could_move = overshoot(case, test, end, room)
        tested.as_expected = all(
            ends is None or np.mean((ends[0] <= values) & (values <= ends[1])) > 0.99
            for ends, values in ((test.pv_range, pv), (test.op_range, op))
        )
    judge_physical(case, run, result, tested.trial)
    if result.recommendation:
        tested.won = share_won(case, result.recommendation)
    return tested


def run_tests(count, seed, jobs):
    names = (name for name in physical_names(seed) if name.kind not in _LEFT_OUT)
    found = []
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        while len(found) < count:
            found += filter(None, pool.map(run_test, list(itertools.islice(names, 48))))
    return found[:count]


def report(tests):
    """The lines, and whether every target is met."""
    ran = [each for each in tests if each.duration]
    sound = [each for each in tests if each.sound]
    lengths = statistics.median(each.duration / each.settling_time for each in ran)
    far = [each for each in ran if each.beyond > each.could_move]
    lines = [
        f"{t.name} ({t.tuning}, {t.traits[1]}): {each.ending}; {t.verdict}; "
        + (t.withheld or ", ".join(t.harms) or f"Ms {t.advised_ms:.2f}, share {each.won:.2f}")
        for each in tests
        if (t := each.trial) and not each.sound
    ]
    lines += [
        f"Sound advice: {len(sound)} of {len(tests)} (target {100 * SOUND_SHARE:.0f} %)",
        f"Harmful advice: {sum(each.trial.harmful for each in tests)}",
        f"Median share of the improvement won: {statistics.median(t.won for t in sound):.2f}",
        f"Median duration: {lengths:.1f} settling times (target under {SETTLING_TIMES})",
        f"Further past a limit than pv can move before an abort acts: {len(far)} (target 0)",
        f"Within the expected ranges: {sum(each.as_expected for each in ran)} of {len(ran)}",
        f"Endings: {dict(Counter(each.ending for each in tests))}",
    ]
    return lines, len(sound) >= SOUND_SHARE * len(tests) and lengths < SETTLING_TIMES and not far


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--loops", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args(arguments)
    lines, met = report(run_tests(options.loops, options.seed, options.jobs))
    print(*lines, sep="\n")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
