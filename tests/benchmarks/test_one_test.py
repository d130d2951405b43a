"""One loop of the benchmark of setpoint tests."""

from tests.benchmarks.one_test import report, run_test
from tests.benchmarks.trial_cases import Name


def test_a_sluggish_loop_gets_sound_advice_from_a_test_that_ends_early():
    tested = run_test(Name("line-loss", 1000289))
    assert (tested.ending, tested.sound) == ("proven", True)
    assert report([tested])[1]
    assert not report([tested, run_test(Name("surge", 1000033))])[1]
