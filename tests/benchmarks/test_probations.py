"""Two loops of the probation benchmark."""

from loopwright.retune.offers import make_offer
from tests.benchmarks.probations import UPSETS, WINDOW, Retune, endings


def test_upsets_do_not_fail_a_good_retune_but_a_wrong_model_does():
    outcomes = {upset: outcome for upset, (outcome, _, _) in endings(1).items()}
    assert outcomes == dict.fromkeys(UPSETS, "kept") | {"wrong model": "failed"}


def test_a_probation_waits_for_a_transient_that_outlasts_it():
    slow = Retune(1106, length=300)
    slow.assess()
    slow.run(WINDOW)  # with no step left in the window, any transient dwarfs the earlier error
    offer = make_offer(slow.loop, *slow.assess(), 0.0)
    outcome, why, served = slow.probation(offer, "step before", 20)
    assert outcome == "kept", why
    assert served > 450
