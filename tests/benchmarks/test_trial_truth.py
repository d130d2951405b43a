"""The trials judge the product, so their truth is checked against their own simulation."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.benchmarks import trials
from tests.benchmarks.trial_cases import KINDS, draw_case
from tests.benchmarks.trial_loop import Controller, Disturbance, Plant, Process, simulate
from tests.benchmarks.trial_tunings import aggressive, least_variance

STRUCTURES = ("inverse-response", "integrating", "cascade-p", "cascade-pi", "real-controller")


def cases_of(kind, count):
    return [draw_case(name) for name in trials.first_names(count, 7, kind)]


@pytest.mark.parametrize("kind", STRUCTURES)
def test_variance_agrees_with_a_long_simulation(kind):
    for case in cases_of(kind, 3):
        pv = simulate(case.plant, case.safest_best, np.zeros(150_000), case.name.seed)["pv"]
        truth = case.plant.figures(case.safest_best).variance
        assert np.mean(pv[2000:] ** 2) == pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_the_edge_of_stability_is_where_the_simulation_diverges(kind):
    (case,) = cases_of(kind, 1)
    outer, *inner = aggressive(case.plant, case.safest_best, 100)
    for factor, stable in ((0.9, True), (1.1, False)):
        controllers = (outer.scaled(factor), *inner)
        pv = simulate(case.plant, controllers, np.zeros(20_000), 0)["pv"]
        assert case.plant.figures(controllers).stable == stable
        assert (np.abs(pv[-1000:]).max() < 100 * np.abs(pv[:1000]).max()) == stable


def test_gains_of_the_wrong_sign_are_unstable():
    (case,) = cases_of("first-order", 1)
    assert not case.plant.figures((case.safest_best[0].scaled(-0.01),)).stable


def test_a_step_follows_the_continuous_process_through_a_fractional_dead_time():
    plant = Plant((Process(2.0, (10.0, 4.0), 2.3, lead=-3.0),), (Disturbance(0.0, 1.0, False),))
    pv = simulate(plant, (Controller(1.0),), np.zeros(50), 0, manual=np.ones(50))["pv"]
    t = np.maximum(np.arange(50) - 2.3, 0)
    assert pv == pytest.approx(2 * (1 - 13 / 6 * np.exp(-t / 10) + 7 / 6 * np.exp(-t / 4)))


def test_least_variance_is_the_white_noise_where_the_controller_can_reach_it():
    plant = Plant((Process(1.0, (5.0,), 0.0),), (Disturbance(1.0, 1e-3, drifting=True),))
    assert least_variance(plant, (Controller(2.0, 0.4),)) == pytest.approx(1.0, rel=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_fixes_its_trial_and_its_tags_describe_the_true_controller(kind):
    first, again = cases_of(kind, 1) + cases_of(kind, 1)
    assert kind in first.traits
    np.testing.assert_array_equal(first.job.recording.pv, again.job.recording.pv)
    entered = first.faceplate.enter(advice_for(first, first.controllers), first.controllers)
    assert first.plant.figures(entered).ms == pytest.approx(
        first.plant.figures(first.controllers).ms
    )


def result_of(advice, test=None):
    """As much of a result as the trials read."""
    return SimpleNamespace(
        verdict="degraded",
        reason="",
        decision=SimpleNamespace(withheld=None),
        findings=(),
        attainable_index=None,
        index=None,
        index_interval=None,
        recommendation=advice,
        suggested_test=test,
    )


def advice_for(case, controllers):
    tags = case.faceplate.tags(controllers)
    return SimpleNamespace(gains=tuple(tags.values()), controller=SimpleNamespace(**tags))


def test_unsafe_advice_is_counted_and_listed():
    (case,) = cases_of("second-order", 1)
    trial = trials.know_truth(case)
    result = result_of(advice_for(case, aggressive(case.plant, case.safest_best, 4.0)))
    trials.judge(case, result, trial)
    assert trials.summarise([trial])["Ms > 2.5"] == 1
    assert f"Unsafe, Ms 4.00: `--case second-order:{case.name.seed}`" in trials.report([trial])
