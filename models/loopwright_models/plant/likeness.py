"""The first-order-plus-dead-time process that a transfer function most resembles."""

import math
from dataclasses import dataclass

from loopwright_models.plant.transfer import (
    Polynomial,
    TransferFunction,
    pole_sizes,
    split_integrators,
)

_SLOWEST = 1 - 1e-15


@dataclass(frozen=True)
class Likeness:
    """Times are in the unit of the sample time given. An integrator's lag and gain are infinite.

    `slope` is gain / time_constant, which an integrator has too.
    """

    gain: float
    time_constant: float
    dead_time: float
    slope: float


def _centroid(polynomial: Polynomial) -> float:
    return sum(power * each for power, each in enumerate(polynomial)) / sum(polynomial)


def likeness(process: TransferFunction, sample_time: float = 1.0) -> Likeness:
    """Keep the gain and the mean delay; the second lag goes half to the lag (Skogestad's rule).

    Exact for a sampled first-order process.
    """
    den, integrators = split_integrators(process.den)
    num = process.num
    gain = sum(num) / sum(den)
    poles = [min(pole, _SLOWEST) for pole in pole_sizes(den) if pole > 1e-6]
    lags = [math.inf] * integrators + [-1 / math.log(pole) for pole in poles] + [0.0, 0.0]
    centroid = _centroid(num)
    mean_delay = process.delay + centroid - _centroid(den)
    if integrators:
        dead_time = max(0.0, mean_delay - 1 - lags[1] / 2)
        return Likeness(gain * math.inf, math.inf, dead_time * sample_time, gain / sample_time)
    residence = max(0.0, mean_delay - 0.5)  # the hold adds half a sample
    lag = min(lags[0] + lags[1] / 2, max(residence - (process.delay - 1), 0.0))
    dead_time = max(0.0, residence - lag)
    if len(den) == 2 and den[1] < 0 and len(num) <= 2 and 0 <= centroid < 1:
        lag = lags[0]
        first_share = (1 + den[1]) * (1 - centroid)  # of the final value, at the first sample
        dead_time = max(0.0, process.delay + lag * math.log1p(-first_share))
    slope = gain / (lag * sample_time) if lag else gain * math.inf
    return Likeness(gain, lag * sample_time, round(dead_time, 9) * sample_time, slope)
