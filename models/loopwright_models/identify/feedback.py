"""Keeps a fit from mistaking the controller for the process.

A controller that acts between the samples sees where the disturbance is heading before the record
shows it. Its output then seems to cause the next measurement, and a fit finds a process with no
delay. The cure is to fit to that part of the output which the sampled signals explain.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopwright_models.arrays import Floats
from loopwright_models.plant.filtering import leaky_sums

_MOST_LAGS = 10
_SAMPLES_A_LAG = 30
_EXACT = 1e-6
_NOT_A_LAW = 0.6  # of the output's movement left unexplained
_DELIBERATE = 4.0  # standard deviations; a larger move is somebody's doing, and stays


def explained_output(op: Floats, pv: Floats, sp: Floats) -> Floats:
    """`op` without its quick departures from any linear law on `pv` and `sp`.

    `sp` is NaN where the controller was not free to act.
    """
    lags = min(_MOST_LAGS, int(np.isfinite(sp).sum()) // _SAMPLES_A_LAG)
    if lags < 2:
        return op
    size = op.size - lags
    windows = [sliding_window_view(np.diff(signal), size) for signal in (pv, sp)]
    rows = np.vstack([*windows, (sp - pv)[lags:], np.ones(size), np.diff(op)[lags - 1 :]])
    free = np.isfinite(rows.sum(axis=0))
    if np.count_nonzero(rows[-1, free]) < 5 * (len(rows) - 1):
        return op
    rows[:, np.flatnonzero(~free)] = 0.0
    summed = leaky_sums(rows)  # slow departures from the law are real inputs, and stay
    sizes = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows), 1e-300))
    products = summed @ summed.T / np.outer(sizes, sizes)
    law = np.linalg.pinv(products[:-1, :-1], rcond=1e-12, hermitian=True) @ products[:-1, -1]
    if not _EXACT < 1 - law @ products[:-1, -1] / products[-1, -1] < _NOT_A_LAW:
        return op
    departures = rows[-1] - (law * sizes[-1] / sizes[:-1]) @ rows[:-1]
    usual = np.quantile(np.abs(departures[free]), 0.9) / 1.64
    departures[np.abs(departures) > _DELIBERATE * usual] = 0.0
    return np.asarray(op - np.r_[np.zeros(lags), leaky_sums(departures)])
