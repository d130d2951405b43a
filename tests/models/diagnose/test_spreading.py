"""Phasors, coherence and causality, against signals whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright_models.diagnose.causality import follows, granger
from loopwright_models.diagnose.phasor import Trace, coherence, onset, phasor, response, swell

TIMES = np.arange(2000.0)


def ringing(seed, period=20):
    den = [1, -2 * 0.98 * np.cos(2 * np.pi / period), 0.98**2]
    return lfilter([1], den, np.random.default_rng(seed).standard_normal(TIMES.size))


def wave(values, period=20, start=0.0, step=1.0):
    return phasor(Trace(start, step, values), period)


def test_a_phasor_has_the_size_and_the_angle_of_a_tone():
    early, late = wave(3 * np.cos(TIMES / 3), 19), wave(1.5 * np.cos(TIMES / 3 - 1), 19)
    assert early.power == pytest.approx(4.5, rel=0.03)
    assert response(early, late) == pytest.approx(0.5 * np.exp(-1j), abs=0.01)
    assert swell(early) < 0.02


def test_ringing_swells_as_rayleigh_has_it():
    found = np.mean([swell(wave(ringing(seed))) for seed in range(10)])
    assert found == pytest.approx(np.sqrt(4 / np.pi - 1), abs=0.04)


def test_a_lagged_copy_is_coherent_on_another_grid_and_not_at_another_time():
    values = ringing(0)
    passed = lfilter([0, 0, 0, 0, 1], [1, -0.8], values)
    assert coherence(wave(values), wave(passed[500::2], 21, 500.0, 2.0)).share > 0.9
    assert coherence(wave(values), wave(passed, start=700.0)).share < 0.2
    assert coherence(wave(values), wave(passed, start=5000.0)).share == 0


def test_unrelated_ringing_is_coherent_about_as_often_as_its_chance_says():
    waves = [wave(ringing(seed)[:600]) for seed in range(40)]
    chances = np.array([coherence(a, b).chance for at, a in enumerate(waves) for b in waves[:at]])
    assert 0.001 < np.mean(chances < 0.01) < 0.04


@pytest.mark.parametrize("began", [400, 1100])
def test_the_onset_is_found_within_a_period(began):
    noise = np.random.default_rng(0).normal(0, 0.2, TIMES.size)
    tone = np.sin(2 * np.pi * TIMES / 20)
    assert onset(wave(noise + tone * (began < TIMES))) == pytest.approx(began, abs=20)
    assert onset(wave(noise + tone)) is None


def test_granger_gives_the_known_gain_one_way_and_none_the_other():
    cause, noise = np.random.default_rng(0).standard_normal((2, 20_000))
    effect = lfilter([0, 2], [1], cause) + noise
    gained = granger(np.array([cause, effect, np.ones(cause.size)]), 4)
    assert gained == pytest.approx(np.array([[0, np.log(5), 0], [0] * 3, [0] * 3]), abs=0.03)


def test_a_setpoint_follows_the_output_that_it_copies_and_no_other():
    rng = np.random.default_rng(0)
    output = np.cumsum(rng.standard_normal(500))
    assert follows(np.r_[np.nan, (7 - 3 * output[:-1]).round(1)], output)
    ramp = np.arange(500.0)
    assert not follows(ramp * 9 + output * 9, ramp + rng.normal(0, 9, 500))
    assert not follows(np.zeros(500), output)
