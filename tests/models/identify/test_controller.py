import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright_models.control.pid import Algorithm
from loopwright_models.identify.controller import ControlRecord, recover


@pytest.mark.parametrize("form", ["standard", "series"])
def test_a_pi_law_that_scans_between_the_samples_shows_no_derivative(form):
    found = []
    for seed in range(60):
        error = lfilter([1], [1, -0.9875], np.random.default_rng(seed).normal(size=2000))
        output = 0.8 * error + 0.008 * error.cumsum()
        record = ControlRecord(np.zeros(400), -error[::5], output[::5], np.ones(400, dtype=bool))
        found.append(recover([record], 5.0, Algorithm(form), (0, 1, -1)).pid)
    assert [pid.kp for pid in found] == pytest.approx([0.8] * 60, rel=0.05)
    assert sum(pid.kd > 0.8 * 5 / 2 for pid in found) == 0
