"""Compares a valve's measured position with the output that it is sent.

A sound valve's position is the output, lagged, perhaps curved by a cam, and in any unit. What such
a model leaves over is tried against each candidate valve of `stiction`. Thresholds are judgement,
checked by tests/benchmarks/valves.py.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.diagnose.stiction import JUMP, candidates, stem_positions
from loopwright_models.signals import filtered

_POLES = (0.5, 0.8, 0.95)  # lags of about 1, 4 and 20 samples
_DELAYS = 3  # samples
_EXPLAINED = 0.3  # of what a sound valve leaves over, which a faulty one must remove
_CHANCE = 15  # over the number of samples: what the best of many candidates removes for nothing
_CARRIED = 0.6  # of the position's gain, which must come through the faulty stem
_SIMPLER = 0.03  # by which backlash may fit worse than stiction, and still be preferred
_EXACT = 0.85  # of the same, which shows the kind of fault too
# Of the position's standard deviation, left over by a sound model
_CLOSE, _ASTRAY, _UNRELATED = 0.05, 0.15, 0.95
_SMOOTH = 0.6  # the correlation from sample to sample of what is left over, which noise lacks


@dataclass(frozen=True)
class Tracking:
    """`valve` is the faulty candidate that explains the position, if any does.

    A position `follows` if a sound valve explains it, `strays` if none does, and fits `exactly` if
    `valve` leaves little over. A very noisy one, or that of another valve, is `unclear`.
    """

    valve: Floats | None
    state: Literal["follows", "strays", "exactly", "unclear"]


def _lag(signals: Floats, pole: float) -> Floats:
    start = signals[..., :1]
    return np.asarray(start + filtered([1 - pole], [1.0, -pole], signals - start))


def tracking(op: Floats, position: Floats) -> Tracking:
    """For an unbroken segment in which both signals move."""
    size = op.std()
    op, position = (op - op.mean()) / size, (position - position.mean()) / position.std()
    delayed = [np.r_[np.full(n, op[0]), op[: op.size - n]] for n in range(_DELAYS + 1)]
    sound = np.array([*delayed, *(_lag(op, pole) for pole in _POLES), op**2, op**3, op**0])
    directions, values, _ = np.linalg.svd(sound.T, full_matrices=False)
    basis = directions[:, values > 1e-8 * values[0]]
    left = position - basis @ (position @ basis)
    smooth = left[1:] @ left[:-1] > _SMOOTH * (left @ left)
    if left.std() < _CLOSE and not smooth:
        return Tracking(None, "follows")
    valves = candidates(op)
    stems, best, most = stem_positions(op, valves), None, _EXPLAINED + _CHANCE / op.size
    for pole in (0.0, *_POLES[:2]):
        lagged = _lag(stems, pole) if pole else stems
        own = np.einsum("vt,vt->v", lagged, lagged) - ((lagged @ basis) ** 2).sum(1)
        weights = lagged @ left / (own + 1e-9 * op.size)
        shares = weights**2 * own / (left @ left + 1e-9 * op.size)
        gains = lagged @ position / (lagged.var(axis=1) * op.size + 1e-9)
        shares -= _SIMPLER * (valves[:, JUMP] > 0)
        shares[weights * gains <= _CARRIED * gains**2] = 0
        if shares.max() > most:
            best, most = valves[shares.argmax()] * (size, size, 1), shares.max()
    if best is not None:
        return Tracking(best, "exactly" if most > _EXACT else "strays")
    if _ASTRAY < left.std() < _UNRELATED and smooth:
        return Tracking(None, "strays")
    return Tracking(None, "follows" if left.std() < _CLOSE else "unclear")
