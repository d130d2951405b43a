"""Each guard by its code: facts that trip it, and nearby facts that do not."""

from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.decision import Decision
from loopwright.domain.guards import GUARDS, RETIRED, Facts, first_guard
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from tests.support.recordings import SINGLE, simulate

CASES = {
    "saturated": ({"saturated_share": 0.6}, {"saturated_share": 0.4}),
    "tags_disagree": ({"tags_disagree": True}, {"tags_disagree": False}),
    "frozen": ({"frozen": True}, {"frozen": False}),
    "unexplained_output": ({"unexplained": True}, {"unexplained": False}),
    "unexcited": ({"unproven": "unexcited"}, {"unproven": None}),
    "weak_response": ({"unproven": "weak_response"}, {"unproven": None}),
    "no_model_fits": ({"unproven": "no_model_fits"}, {"unproven": None}),
    "untested_valve": ({"valve_untested": True}, {"valve_untested": False}),
    "doubtful_valve": ({"valve_in_doubt": True}, {"valve_in_doubt": False}),
    "unseen_ringing": ({"current_ms": 11.0}, {"rings": True}),
    "fails_replay": ({"replayed": 1.2}, {"replayed": 1.05}),
    "missed_failure": ({"misses_a_failure": True}, {"misses_a_failure": False}),
    "tuning_unknown": ({"tuning_unknown": True, "variance": 1, "promised": 0.8}, {"promised": 0.6}),
}


@pytest.mark.parametrize("code", GUARDS)
def test_a_guard_trips_on_its_facts_alone_and_can_be_switched_off(code):
    trips, passes = CASES[code]
    assert first_guard(Facts(**trips)) == code
    assert first_guard(Facts(**trips), off={code}) is None
    assert first_guard(Facts(**trips | passes)) is None


@pytest.mark.parametrize("code", RETIRED)
def test_a_stored_result_that_names_a_retired_guard_still_says_why(code):
    decision = Decision(verdict="degraded", basis="no_model", withheld=code)
    assert decision.reason().endswith(f"no gains are recommended, as {RETIRED[code]}.")


def test_an_assessment_names_its_guard_and_advises_without_it():
    rows = simulate(SINGLE, 3000)
    signals = {role: np.array([row[role] for row in rows]) for role in ("sp", "pv", "op")}
    wrong = {f"k{n}": np.full(3000, 3 * gain) for n, gain in enumerate(SINGLE.gains, start=1)}
    job = Job("A", Recording(SINGLE.model.sample_time, gains=wrong, **signals))
    guarded = assess_loop(job).result
    assert (guarded.decision.withheld, guarded.recommendation) == ("tags_disagree", None)
    assert guarded.reason.endswith(f"as {GUARDS['tags_disagree'].why}.")
    unguarded = assess_loop(replace(job, guards_off=frozenset({"tags_disagree"}))).result
    assert unguarded.recommendation
    assert unguarded.decision.withheld is None
