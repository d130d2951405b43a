"""A few loops of the probation benchmark."""

import pytest

from loopwright.retune.offers import make_offer
from tests.benchmarks.frozen import RETUNES
from tests.benchmarks.probations import HARMFUL, HARMLESS, WINDOW, Retune, endings


def test_upsets_do_not_fail_a_good_retune_but_a_wrong_model_does():
    ends = endings(RETUNES["a cascade under every upset"])
    outcomes = {upset: outcome for upset, (outcome, _, _) in ends.items()}
    assert outcomes == dict.fromkeys(HARMLESS, "kept") | dict.fromkeys(HARMFUL, "failed")


@pytest.mark.parametrize(
    "case", ["a barely unstable inner loop", "another barely unstable inner loop"]
)
def test_a_cascade_whose_inner_loop_is_barely_unstable_does_not_pass(case):
    [(outcome, why, _)] = endings(RETUNES[case], ["barely unstable"]).values()
    assert outcome == "failed", why


@pytest.mark.parametrize("gains", [None, {"k4": 3.08456, "k5": -2.984, "k6": -0.2984}])
def test_a_probation_waits_to_see_whether_an_oscillation_grows(gains):
    name = RETUNES["an oscillation that grows slowly"]
    [(outcome, why, _)] = endings(name, ["barely unstable outside"], gains=gains).values()
    assert outcome == "failed", why


def test_a_few_periods_of_noise_in_the_inner_loop_are_no_oscillation():
    assert endings(RETUNES["noise that looks periodic"], ["none"])["none"][0] == "kept"


def test_the_quick_check_needs_no_setpoint_and_no_assessment():
    name = RETUNES["a single loop for the quick check"]
    ends = endings(name, ["step during", "barely unstable"], blind=True)
    assert [outcome for outcome, _, _ in ends.values()] == ["kept", "failed"]


def test_a_probation_waits_for_a_transient_that_outlasts_it():
    slow = Retune(RETUNES["a long transient"], length=300)
    slow.assess()
    slow.run(WINDOW)  # with no step left in the window, any transient dwarfs the earlier error
    offer = make_offer(slow.loop, *slow.assess(), 0.0)
    outcome, why, served = slow.probation(offer, "step before", 20)
    assert outcome == "kept", why
    assert served > 450
