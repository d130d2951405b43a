"""Models and gains from the tests that engineers really make."""

import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright.domain.recording import Recording
from tests.benchmarks.trial_loop import Disturbance, Plant, Process
from tests.gateway.assessment.loops import advised, assess, kinds

DRIFT = (Disturbance(0.01, 1.0, drifting=True),)


def respond(op, gain, lags, delay, noise=0.0, *, integrating=False):
    """From rest at the first output, a sample a step."""
    pv = np.r_[np.zeros(delay + 1), op - op[0]][: op.size]
    for lag in lags:
        pv = lfilter([-np.expm1(-1 / lag)], [1, -np.exp(-1 / lag)], pv)
    pv = gain * (pv.cumsum() if integrating else pv)
    return 40 + pv + noise * np.random.default_rng(3).standard_normal(op.size)


def check(result, gain, lags, delay, within=0.1):
    """The model is near the truth, and the gains are safe on it."""
    assert result.model.gain == pytest.approx(gain, rel=within)
    total = result.model.time_constant + result.model.dead_time
    assert total == pytest.approx(sum(lags) + delay, rel=1.5 * within)
    assert Plant((Process(gain, lags, delay),), DRIFT).figures(advised(result)).ms < 2.2


def switched(levels, hold, count):
    return np.repeat(np.random.default_rng(1).choice(levels, count // hold), hold).astype(float)


TIME = np.arange(1200)
INPUTS = {
    "pseudo-random": switched([45, 55], 6, 1200),
    "random": 50 + 8 * np.random.default_rng(2).standard_normal(1200),
    "sines": 50 + sum(4 * np.sin(2 * np.pi * TIME / period) for period in (17, 41, 97, 233)),
    "one step": 30.0 + 20 * (TIME >= 200),
}


@pytest.mark.parametrize("name", INPUTS)
def test_an_open_loop_test_proves_a_model_and_gets_safe_gains(name):
    op = INPUTS[name]
    result = assess(Recording(1.0, respond(op, 0.7, (12.0,), 3, noise=0.03), op))
    check(result, 0.7, (12.0,), 3)
    assert result.proof.source in ("output", "switching")
    assert not result.recommendation.controller.derivative
    assert "either way" not in result.reason


def test_one_sine_gives_no_unsafe_gains_and_says_why_if_it_gives_none():
    op = 50 + 10 * np.sin(2 * np.pi * TIME / 60)
    result = assess(Recording(1.0, respond(op, 0.7, (12.0,), 3, noise=0.03), op))
    assert result.model.gain == pytest.approx(0.7, rel=0.15)
    if result.recommendation:
        check(result, 0.7, (12.0,), 3, within=0.15)
    else:
        assert result.decision.why_withheld() in result.reason


@pytest.mark.parametrize("digits", [2, 12])
def test_a_clean_step_with_a_long_dead_time_and_reverse_action(digits):
    op = 20.0 + 10 * (np.arange(4000) >= 100)
    pv = respond(op, -1.7, (500.0, 220.0), 700).round(digits)
    check(assess(Recording(1.0, pv, op)), -1.7, (500.0, 220.0), 700)


def test_a_staircase_with_a_dead_zone_and_a_stop_is_modelled_from_its_stairs():
    op = np.repeat([0.0, 20, 30, 40, 50, 60, 70, 80, 0], 80)
    pv = respond(np.maximum(op - 10, 0), 1.1, (8.0,), 2, noise=0.1) - 40
    pv[640:] = pv[639] * np.exp(-np.arange(80) / 25)
    check(assess(Recording(1.0, pv, op)), 1.1, (8.0,), 2)


def test_a_relay_test_gives_a_model_and_does_not_blame_the_valve():
    op, pv, first, second = np.full(2000, 40.0), np.full(2000, 60.0), 0.0, 0.0
    noise = 0.005 * np.random.default_rng(1).standard_normal(2000)
    for now in range(30, 1999):
        op[now] = 100 if pv[now] < 59.8 else 0 if pv[now] > 60.2 or now == 30 else op[now - 1]
        first += (1.5 * (op[now - 5] - 40) - first) / 400
        second += (first - second) / 10
        pv[now + 1] = 60 + second + noise[now]
    result = assess(Recording(1.0, pv[:-1], op[:-1], np.full(1999, 60.0)))
    assert (result.proof.source, "stiction" in kinds(result)) == ("switching", False)
    assert result.model.slope == pytest.approx(1.5 / 400, rel=0.15)
    assert Plant((Process(1.5, (400.0, 10.0), 5),), DRIFT).figures(advised(result)).ms < 2.2


def test_a_switched_heater_is_modelled_from_its_duty():
    duty = np.repeat([3, 6, 4, 8], 700)
    op = 100.0 * (np.arange(duty.size) % 10 < duty)
    pv = respond(np.r_[30.0, op], 0.6, (150.0, 25.0), 2, noise=0.02)[1:]
    check(assess(Recording(1.0, pv.round(1), op)), 0.6, (150.0, 25.0), 2, within=0.15)


def test_an_interpolated_log_gives_a_model_and_is_still_called_compressed():
    op = 30.0 + 20 * (np.arange(1500) >= 400)
    pv, knots = respond(op, 0.5, (130.0,), 40, noise=0.1), np.arange(0, 1500, 25)
    result = assess(Recording(1.0, np.interp(np.arange(1500), knots, pv[knots]), op))
    check(result, 0.5, (130.0,), 40, within=0.15)
    assert ("compressed" in kinds(result), result.index) == (True, None)


def test_short_dropouts_cost_no_model():
    op = switched([40, 55], 50, 2400)
    pv = respond(op, 1.3, (20.0,), 4, noise=0.1)
    lost = np.arange(op.size) % 30 >= 26
    result = assess(Recording(1.0, np.where(lost, np.nan, pv), np.where(lost, np.nan, op)))
    check(result, 1.3, (20.0,), 4)


def test_an_integrator_behind_lags_has_an_interval_that_holds_its_slope():
    op = np.repeat([0.0, 50, 50, 80, 30, 0, 0, 40, 0, 0, 0, 0, 0, 0], 100)
    pv = respond(op, 2e-3, (300.0, 30.0), 0, noise=0.02, integrating=True)
    low, high = assess(Recording(1.0, pv, op)).model.slope_interval
    assert low < 2e-3 < high < 2 * low


def test_an_unstable_process_gets_no_model_and_no_gains():
    sp, noise = switched([48, 52], 60, 3000), np.random.default_rng(1).standard_normal(3000)
    pv, op, state, reset = np.full(3000, sp[0]), np.full(3000, 50.0), 0.0, 0.0
    for now in range(2, 2999):
        reset += (sp[now] - pv[now]) / 30
        op[now] = 50 + 2.5 * (sp[now] - pv[now] + reset)
        state = 1.08 * state + 0.08 * (op[now - 1] - 50)
        pv[now + 1] = sp[0] + state + 0.02 * noise[now]
    result = assess(Recording(1.0, pv[:-1], op[:-1], sp[:-1]))
    assert (result.model, result.recommendation) == (None, None)
    assert result.decision.withheld == "no_model_fits"
    assert "no model fits" in result.reason


def test_a_record_in_which_the_output_stands_still_says_why_it_has_no_gains():
    pv = 40 + np.random.default_rng(1).standard_normal(500)
    result = assess(Recording(1.0, pv, np.full(500, 30.0)))
    assert result.decision.withheld == "no_data"
    assert result.decision.why_withheld() in result.reason
