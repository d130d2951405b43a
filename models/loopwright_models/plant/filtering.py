"""A recursive filter. SciPy has one, but importing it takes over half a second and 40 MB."""

import numpy as np
from numpy.typing import ArrayLike

from loopwright_models.arrays import Floats
from loopwright_models.compiled import entry

LEAK = 0.9


@entry
def _filter(num: Floats, den: Floats, signals: Floats, out: Floats) -> None:
    for k in range(signals.shape[0]):
        last, first, before = 0.0, den[1], 0.0
        if num.size <= 2 and den.size == 2:  # most are this short, and go three times as fast
            now, then = num[0], num[1] if num.size == 2 else 0.0
            for time in range(signals.shape[1]):
                out[k, time] = last = now * signals[k, time] + then * before - first * last
                before = signals[k, time]
            continue
        for time in range(signals.shape[1]):
            value = 0.0
            for power in range(min(num.size, time + 1)):
                value += num[power] * signals[k, np.uint64(time - power)]
            for power in range(2, min(den.size, time + 1)):
                value -= den[power] * out[k, np.uint64(time - power)]
            out[k, time] = last = value - first * last


def filtered(num: ArrayLike, den: ArrayLike, signals: ArrayLike) -> Floats:
    """The response of num / den from rest, along the last axis. `den` starts with 1."""
    given, below = np.require(signals, float, ["C", "W"]), np.array(den, dtype=float)
    out, below = np.empty_like(given), below if below.size > 1 else np.append(below, 0.0)
    if given.size:
        rows = (-1, given.shape[-1])
        _filter(np.array(num, dtype=float), below, given.reshape(rows), out.reshape(rows))
    return out


def leaky_sums(signals: ArrayLike) -> Floats:
    """Sums over the last ten samples or so. Noise and rounding swamp single moves, not these."""
    return filtered([1.0], [1.0, -LEAK], signals)
