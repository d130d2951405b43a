"""Which of several signals drives which: by prediction, and by one being a copy of another.

Reference: Yuan and Qin (2014), Root cause diagnosis of plant-wide oscillations using Granger
causality, Journal of Process Control 24(2).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopwright_models.arrays import Floats

_RIDGE = 1e-7  # of a signal's variance, so that copies and constants can be solved for
_SAMPLES_A_TERM = 4  # Judgement: with fewer, a fit predicts its own noise
# Of a setpoint's variance. Judgement: what rounding and a sample's shift leave unexplained.
_COPY = 0.98
_FEWEST_MOVES = 10  # Judgement: two signals with fewer may agree by chance


def granger(signals: Floats, order: int) -> Floats:
    """`[i, j]` is how much the past of row i adds to that of row j in predicting row j.

    That is the log of the ratio of the variances left, less what chance would win.
    """
    count, size = signals.shape
    gained = np.zeros((count, count))
    if not (order := min(order, size // (2 * _SAMPLES_A_TERM + 1))):
        return gained
    centred = signals - signals.mean(axis=1, keepdims=True)
    scaled = centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300)
    lagged = sliding_window_view(scaled, size - order, axis=1).reshape(count * (order + 1), -1)
    gram = lagged @ lagged.T / (size - order) + _RIDGE * np.eye(len(lagged))

    def left(target: int, *known: int) -> float:
        rows = [row * (order + 1) + lag for row in known for lag in range(order)]
        spare = size - order - len(rows)
        rows.append(target * (order + 1) + order)
        return float(np.log(np.linalg.cholesky(gram[np.ix_(rows, rows)])[-1, -1] ** 2 / spare))

    for effect in range(count):
        alone = left(effect, effect)
        for cause in set(range(count)) - {effect}:
            gained[cause, effect] = max(0.0, alone - left(effect, effect, cause))
    return gained


def follows(setpoint: Floats, output: Floats) -> bool:
    """Whether a setpoint is a scaled copy of an output, as a slave's is of its master's.

    Both are on one time grid, and either may be a sample late or have gaps.
    """
    for late, early in (
        (setpoint, output),
        (setpoint[1:], output[:-1]),
        (setpoint[:-1], output[1:]),
    ):
        known = np.isfinite(late + early)
        pair = np.array([late[known], early[known]])
        moving = known.any() and np.count_nonzero(np.diff(pair), axis=1).min() >= _FEWEST_MOVES
        # Two drifts are alike in their values, but not in their moves.
        if moving and np.corrcoef(pair)[0, 1] ** 2 > _COPY:
            moves = np.diff(pair)
            if abs(moves[0] @ moves[1]) > np.linalg.norm(moves, axis=1).prod() / 2:
                return True
    return False
