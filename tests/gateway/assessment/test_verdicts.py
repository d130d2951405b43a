from dataclasses import replace

import numpy as np
import pytest

from tests.benchmarks.trial_loop import Controller
from tests.benchmarks.trial_tunings import least_variance
from tests.gateway.assessment.loops import (
    CASCADE,
    PLANT,
    SLUGGISH,
    TUNED,
    advised,
    assess,
    kinds,
    record,
    with_tags,
)


@pytest.fixture(scope="module")
def sluggish():
    return assess(record())


def test_a_sluggish_loop_is_degraded_and_its_interval_holds_the_true_index(sluggish):
    truth = least_variance(PLANT, TUNED) / PLANT.figures(SLUGGISH).variance
    assert sluggish.verdict == "degraded"
    assert sluggish.index_interval[0] <= truth <= sluggish.index_interval[1]
    assert sluggish.index == pytest.approx(sluggish.mov / sluggish.variance)
    assert sluggish.harris_index <= sluggish.index <= sluggish.attainable_index


def test_the_recommendation_is_safe_and_better_on_the_true_plant(sluggish):
    after = PLANT.figures(advised(sluggish))
    assert after.ms < 2.1
    assert after.variance < 0.3 * PLANT.figures(SLUGGISH).variance


def test_present_gains_are_recovered_without_tags(sluggish):
    assert sluggish.gains_source == "recovered"
    assert sluggish.gains == pytest.approx((0.128, -0.12, 0), abs=1e-4)


def test_a_well_tuned_loop_is_left_alone():
    result = assess(record(controllers=TUNED))
    assert (result.verdict, result.recommendation) == ("good", None)
    assert result.variance == pytest.approx(PLANT.figures(TUNED).variance, rel=0.2)
    assert result.model.gain / result.model.time_constant == pytest.approx(2 / 15, rel=0.1)


def test_without_excitation_it_asks_for_a_step_and_still_gives_the_variance():
    recording = record(count=600, step=0)
    result = assess(recording)
    assert result.recommendation is None
    assert "low_excitation" in kinds(result)
    assert f"{result.suggested_step:g}" in result.reason
    assert result.variance == pytest.approx(np.mean((recording.sp - recording.pv) ** 2), rel=0.1)


@pytest.mark.parametrize(("pv_unit", "op_unit"), [(1e-4, 1.0), (1e4, 1e-4)])
def test_a_change_of_units_changes_no_index(sluggish, pv_unit, op_unit):
    plain = record()
    scaled = replace(plain, sp=plain.sp * pv_unit, pv=plain.pv * pv_unit, op=plain.op * op_unit)
    result = assess(scaled)
    assert result.index == pytest.approx(sluggish.index, rel=1e-3)
    # Rounding can change a random draw of the model, and with it the median of the draws.
    noise = 0.05 * np.ptp(sluggish.attainable_interval)
    assert result.attainable_index == pytest.approx(sluggish.attainable_index, abs=noise)
    assert result.attainable_interval == pytest.approx(sluggish.attainable_interval, abs=noise)
    assert result.variance == pytest.approx(sluggish.variance * pv_unit**2, rel=1e-3)


@pytest.mark.parametrize("inner_ki", [0.0, -0.08])
def test_a_sluggish_cascade_is_tuned_in_its_own_structure(inner_ki):
    current = (Controller(0.25, 0.01), Controller(-0.3, inner_ki))
    result = assess(record(CASCADE, current, step=30))
    after = CASCADE.figures(advised(result))
    assert result.verdict == "degraded"
    assert len(result.recommendation.gains) == 3 + bool(inner_ki)
    assert after.ms < 2.1
    assert after.variance < 0.5 * CASCADE.figures(current).variance


def test_a_cascade_shows_the_correlation_of_its_disturbances():
    current = (Controller(1.5, 0.06), Controller(-0.3))
    result = assess(record(replace(CASCADE, correlation=0.7), current))
    assert result.model.correlation == pytest.approx(0.7, abs=0.1)


def test_pi_only_and_the_weight_are_honoured():
    recording = record()
    tracking, regulating = (
        assess(recording, tuning={"weight": weight, "derivative": False}).recommendation
        for weight in (0, 1)
    )
    assert tracking.gains[2] == regulating.gains[2] == 0
    assert tracking.iae < regulating.iae
    assert tracking.variance > regulating.variance


def test_tags_in_the_wrong_unit_withhold_the_advice():
    in_minutes = with_tags(record(), proportional=0.12, integral=0.25)
    wrong = assess(in_minutes, controller={"form": "standard"})
    right = assess(in_minutes, controller={"form": "standard", "integral_unit": "minutes"})
    assert ("gain_mismatch" in kinds(wrong), wrong.recommendation) == (True, None)
    assert ("gain_mismatch" in kinds(right), right.gains_source) == (False, "tags")
    assert right.recommendation.controller.units[1] == "min"


def test_only_the_latest_gains_are_judged():
    before, after = record(), record(controllers=TUNED, seed=2)
    joined = {
        role: np.r_[getattr(before, role), getattr(after, role)] for role in ("sp", "pv", "op")
    }
    tags = {"k1": (0.128, 2.77), "k2": (-0.12, -4.15), "k3": (0, 1.5)}
    gains = {role: np.repeat(pair, before.pv.size) for role, pair in tags.items()}
    result = assess(replace(before, **joined, gains=gains))
    assert (result.verdict, "gains_changed" in kinds(result)) == ("good", True)


def test_a_sustained_oscillation_is_degraded():
    recording = record(controllers=TUNED, step=0)
    oscillation = 0.5 * np.sin(np.arange(recording.pv.size) * 2 * np.pi / 40)
    result = assess(replace(recording, pv=recording.pv + oscillation))
    assert (result.verdict, "oscillation" in kinds(result)) == ("degraded", True)
    assert "40 s" in result.reason
