"""This module derives what outputs show of a loop's tests from its tester."""

from typing import Any

from loopwright.domain.result import SuggestedTest
from loopwright.plugin.status import SetpointTestStatus
from loopwright.report.quantities import date_of, duration
from loopwright.setpoint_test.machine import Tester
from loopwright.setpoint_test.outcomes import FINISHED
from loopwright.setpoint_test.plans import Plan, number_of

_OFF = SetpointTestStatus()


def _named(test: SuggestedTest) -> dict[str, Any]:
    return {"id": test.id, "number": number_of(test), "plan": test}


def _described(plan: Plan) -> str:
    test = plan.test
    return (
        f"{len(test.moves)} setpoint moves of up to {plan.largest:g} in {duration(test.duration)}"
    )


def status_of(tester: Tester, plant_time: float) -> SetpointTestStatus:
    """The status now. `plant_time` is the source's, in seconds since 1970."""
    record = tester.ledger.record
    if record.run:
        fields = _of_run(tester)
    elif tester.settings.allow_test:
        fields = _of_plan(tester, plant_time)
    elif not (fields := _of_advice(tester)) and record.outcome is None:
        return _OFF
    return SetpointTestStatus(outcome=record.outcome or "", outcome_reason=record.note, **fields)


def _of_run(tester: Tester) -> dict[str, Any]:
    record, run = tester.ledger.record, tester.ledger.run
    elapsed = tester.mover.elapsed if tester.mover and not run.ending else None
    # In whole percent, as each change is published.
    progress = None if elapsed is None else min(int(100 * elapsed / run.plan.duration), 100) / 100
    reason = f"Testing: move {run.moves_made} of {len(run.plan.moves)}, approved by {run.user}."
    if run.ending:
        waits = tester.restorer.obstacle and f" That waits, as {tester.restorer.obstacle}."
        reason = f"{record.note} Its offset is being taken out.{waits}"
    return _named(run.plan) | {
        "state": "restoring" if run.ending else "running",
        "reason": reason,
        "started": date_of(record.traces[-1].began) if record.traces else None,
        "elapsed": None if progress is None else progress * run.plan.duration,
        "progress": progress,
        **run.model_dump(include={"moves_made", "offset", "setpoint", "user"}),
    }


def _of_plan(tester: Tester, plant_time: float) -> dict[str, Any]:
    record, plan = tester.ledger.record, tester.plans.newest
    if plan is None:
        return {"state": "idle", "reason": record.note or "No test is suggested."}
    ended = record.traces[-1].ended if record.traces else plant_time
    resting = record.outcome in FINISHED and plant_time < ended + tester.settings.window_time
    earlier = record.note and f" Earlier: {record.note}"
    reason = f"Approving {plan.test.id} makes {_described(plan)}.{earlier}"
    obstacle = tester.obstacle(plan)
    return _named(plan.test) | {
        "state": "idle" if resting else "ready",
        "reason": record.note if resting else reason,
        "setpoint": None if tester.follows else plan.setpoint,
        "interlock": obstacle.cause if obstacle else "",
        "interlock_reason": obstacle.why if obstacle else "",
    }


def _of_advice(tester: Tester) -> dict[str, Any]:
    # Where there are gains to enter, a single move is more likely the day's work than a test.
    if (hand := tester.by_hand) and hand.moves_made > hand.plan.advised:
        test = hand.plan.test
        return _named(test) | {
            "state": "by_hand",
            "reason": f"The setpoint is being moved by hand: move {hand.moves_made} of the "
            f"{len(test.moves)} that are suggested.",
            "started": date_of(hand.started),
            "progress": min(hand.moves_made / len(test.moves), 1.0),
            "moves_made": hand.moves_made,
            "offset": hand.offset,
            "setpoint": hand.plan.setpoint,
        }
    if plan := tester.plans.newest:
        return _named(plan.test) | {
            "reason": f"Make {_described(plan)} by hand, or set allow_test to have them made.",
            "setpoint": None if tester.follows else plan.setpoint,
        }
    return {}
