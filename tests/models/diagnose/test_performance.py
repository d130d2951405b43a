"""The indices that need no model, against signals whose true values are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright_models.diagnose.performance import decay_of, extended_harris, follow_lag, idle_index


def noise(seed=0, count=40_000):
    return np.random.default_rng(seed).standard_normal(count)


def resonance(damping, period):
    pole = np.exp(2 * np.pi / period * (-damping + 1j * np.sqrt(1 - damping**2)))
    return np.poly([pole, pole.conjugate()]).real


@pytest.mark.parametrize("horizon", [1, 4, 15])
@pytest.mark.parametrize(
    "den", [[1.0], [1, -0.9], resonance(0.3, 60)], ids=["white", "lag", "swing"]
)
def test_the_harris_index_is_the_share_of_the_first_impulse_coefficients(den, horizon):
    impulse = lfilter([1], den, np.eye(1, 2000)[0]) ** 2
    found = extended_harris(np.split(lfilter([1], den, noise()), 4), horizon)
    truth = impulse[:horizon].sum() / impulse.sum()
    assert (found.overall, found.typical) == pytest.approx((truth, truth), abs=0.04)


def test_one_upset_moves_the_overall_index_but_not_the_typical_one():
    error = noise(count=4000)
    error[2000:2300] += 15 * np.exp(-np.arange(300) / 100)
    found = extended_harris([error], 5)
    assert (found.overall < 0.4, found.typical > 0.85) == (True, True)


def test_a_record_of_a_few_horizons_gives_no_index():
    assert extended_harris([noise(count=200)], 30) is None


@pytest.mark.parametrize("damping", [0.05, 0.2, 0.45])
def test_the_damping_is_that_of_the_second_order_system(damping):
    found = decay_of([lfilter([1], resonance(damping, 40), noise())])
    assert found.damping == pytest.approx(damping, rel=0.2)
    assert found.period == pytest.approx(40 / np.sqrt(1 - damping**2), rel=0.1)


def test_a_lag_does_not_swing():
    found = decay_of([lfilter([1], [1, -0.95], noise())])
    assert (found.damping, found.period) == (1, None)
    assert found.half_life == pytest.approx(np.log(0.5) / np.log(0.95), rel=0.15)


def test_the_idle_index_tells_creeping_back_from_chasing_noise():
    creep = np.tile(np.exp(-np.arange(400) / 120), 10)
    assert idle_index([(creep, 2 * creep + 0.001 * noise(count=4000))], 80) > 0.8
    assert idle_index([(-noise(), noise())], 1) == -1


@pytest.mark.parametrize("lag", [0.0, 2.5, 30.0])
@pytest.mark.parametrize("den", [resonance(0.9, 600), resonance(0.01, 150)], ids=["drift", "cycle"])
def test_the_lag_of_a_delayed_copy_is_its_delay(den, lag):
    sp, time = lfilter([1], den, noise(count=6000)), np.arange(6000)
    pv = np.interp(time - lag, time, sp) + 0.02 * sp.std() * noise(1, 6000)
    assert follow_lag([(sp, pv)]) == pytest.approx(lag, abs=0.5)


def test_a_measurement_that_ignores_its_setpoint_has_no_lag():
    assert follow_lag([(noise(0, 3000), noise(1, 3000))]) is None
