"""One loop of the alarm benchmark."""

from tests.benchmarks.alarm_rates import cases, doubled, well_tuned


def test_a_well_tuned_loop_is_quiet_and_alarms_when_its_variance_doubles():
    [case] = cases(1)
    assert well_tuned(case, 0, days=3).keys() <= {"good", "unknown"}
    assert 0 < doubled(case, 0)[2] <= 2
