"""A test's bias in the recorded setpoint."""

import math

import numpy as np
import pytest

from loopwright.sampling.offsets import Bias
from loopwright.sampling.past import Past
from loopwright.sampling.resample import resample
from loopwright.sampling.tag_log import Series
from loopwright.sampling.window import Snapshot

SAMPLES = 400
STAMPS, ARRIVALS = 1e6 + np.arange(SAMPLES), 2e9 + np.arange(SAMPLES) / 100
AT = np.arange(100, 340, 20)
OFFSETS = np.append(np.resize([2.0, -2.0], len(AT) - 1), 0.0)
TRUE = np.append(0.0, OFFSETS)[np.searchsorted(AT, np.arange(SAMPLES), side="right")]


def recorded(sp, in_setpoint, stamps=STAMPS[AT], offsets=OFFSETS, first=0, pasts=()):
    series = {
        role: Series(STAMPS[first:], ARRIVALS[first:], values[first:])
        for role, values in {"pv": np.sin(STAMPS), "sp": sp}.items()
    }
    bias = Bias(Series(stamps, ARRIVALS[AT], offsets), in_setpoint)
    return resample(Snapshot(series, 1.0, SAMPLES, 30, True, math.inf, pasts, (bias,))).sp


@pytest.mark.parametrize("stamps", [STAMPS[AT], ARRIVALS[AT], AT * np.nan])
def test_it_is_added_at_the_right_samples_whichever_clock_stamped_it(stamps):
    np.testing.assert_array_equal(recorded(np.full(SAMPLES, 50.0), False, stamps), 50 + TRUE)


def test_where_it_is_not_known_neither_is_the_setpoint():
    offsets = np.where(AT == 200, np.nan, OFFSETS)
    unknown = np.isnan(recorded(np.full(SAMPLES, 50.0), False, offsets=offsets))
    assert list(np.flatnonzero(unknown)) == list(range(200, 220))


def test_it_is_added_to_samples_from_history_too():
    sp = np.full(SAMPLES, 50.0)
    columns = {"pv": np.sin(STAMPS[:250]), "sp": sp[:250]}
    past = Past.of(ARRIVALS[250], STAMPS[:250] - STAMPS[250], 1.0, columns)
    np.testing.assert_array_equal(recorded(sp, False, first=250, pasts=(past,)), 50 + TRUE)


@pytest.mark.parametrize("included", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_the_data_tell_whether_a_slaves_setpoint_includes_it(included, seed):
    master = 50 + np.cumsum(np.random.default_rng(seed).normal(0, 0.5, SAMPLES))
    np.testing.assert_allclose(recorded(master + TRUE * included, None), master + TRUE)


def test_a_master_too_noisy_to_tell_leaves_the_setpoint_unknown():
    master = np.random.default_rng(0).normal(50, 10, SAMPLES)
    np.testing.assert_array_equal(np.isnan(recorded(master, None)), TRUE != 0)
