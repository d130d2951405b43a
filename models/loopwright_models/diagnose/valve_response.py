"""What a loop's slow response says about its valve: none at all, or a gain that varies.

Travel and openings are in the output's unit, and lengths in samples. Thresholds are judgement,
checked by tests/benchmarks/valves.py.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.signals import block_means, runs

# No response
_BLOCKS = 40  # in a segment, which averages the noise away
_LASTING = 12  # of those blocks, and
_LONGEST_DEAD_TIME = 60  # samples, that the output must ramp for
_STEADY = 0.2  # of its quickest, which the output's pace keeps above
_OFF_SETPOINT = 4  # the error over the measurement's standard deviation
_AT_REST = 0.15  # of the error, by which the measurement may drift
_FEWEST_VALUES = 4  # of a live sensor; a dead one's last digit flickers between fewer

# The gain by opening
_SHORTEST_PLATEAU = 20
_CLEAR_STEP = 8  # standard deviations of the settled signals
_FEWEST_STEPS = 3  # two would fit any slope
_CURVED = 1.8  # the ratio of the gains: about 2, less a margin for the measurement
_CERTAIN = 4  # standard errors of the slope
_LEAST_SCATTER = 0.1  # of a step's log gain; a few steps can agree by chance


def unanswered_ramp(op: Floats, pv: Floats, sp: Floats) -> slice | None:
    """The latest ramp of the output, if the measurement rests away from its setpoint all along.

    A sound loop that chases a drifting load looks the same, but there the measurement leaves the
    setpoint when the ramp begins, and comes back when it ends.
    """
    if op.size < _LONGEST_DEAD_TIME:
        return None
    length = op.size // _BLOCKS
    moves, errors = np.diff(block_means(op, length)), block_means(sp - pv, length)[1:]
    shortest = max(_LASTING, -(-_LONGEST_DEAD_TIME // length))
    steady = _STEADY * np.quantile(np.abs(moves), 0.95)
    ramps = [run for way in (1, -1) for run in runs(way * moves > steady, 3)]
    if not ramps:
        return None
    ramp = max(ramps, key=lambda run: run.stop)
    # An output that has run into its limit goes on saying the same.
    rests = np.abs(moves[ramp.stop :]).sum() <= np.abs(moves[ramp]).mean()
    blocks = (moves.size if rests else ramp.stop) - ramp.start
    if not rests or blocks < shortest or (ramp.stop - ramp.start) * length < _LONGEST_DEAD_TIME:
        return None
    part = slice((ramp.start + 1) * length, (ramp.stop + 1) * length)
    error, seen = errors[ramp.start :], pv[part.start :]
    size = np.median(error)
    levels = block_means(pv[max(0, part.start - 3 * length) :], length)
    off = np.quantile(error * np.sign(size), 0.1) > _OFF_SETPOINT * seen.std()
    drift = max(abs(levels[-3:].mean() - levels[:3].mean()), np.ptp(levels) / 2)
    still = drift < _AT_REST * abs(size)
    return part if off and still and np.unique(seen).size >= _FEWEST_VALUES else None


@dataclass(frozen=True)
class GainByOpening:
    """The process gain, in the measurement's unit over the output's, at two openings."""

    low_opening: float
    low_gain: float
    high_opening: float
    high_gain: float


def step_gains(op: Floats, pv: Floats, moved: Floats) -> list[tuple[float, float]]:
    """The middle opening and the gain of each clear step of `moved` from one rest to another."""
    plateaus, found = runs(np.diff(moved) == 0, _SHORTEST_PLATEAU), []
    tails = [slice((part.start + 2 * part.stop) // 3, part.stop) for part in plateaus]
    for before, after in pairwise(np.array([op[tail], pv[tail]]) for tail in tails):
        steps = after.mean(1) - before.mean(1)
        unrest = np.maximum(before.std(1), after.std(1))
        if (np.abs(steps) > _CLEAR_STEP * unrest).all() and steps.all():
            found.append((float(before[0].mean() + steps[0] / 2), float(steps[1] / steps[0])))
    return found


def curved_gain(steps: list[tuple[float, float]]) -> GainByOpening | None:
    """Fits an equal-percentage curve to the steps, and reports it if it is clearly no line."""
    if len(steps) < _FEWEST_STEPS:
        return None
    openings, gains = np.array(steps).T
    if gains.min() * gains.max() <= 0 or not np.ptp(openings):
        return None
    offsets, logs = openings - openings.mean(), np.log(np.abs(gains))
    slope = offsets @ logs / (offsets @ offsets)
    fitted = logs.mean() + slope * offsets
    scatter = max(np.sqrt(np.sum((logs - fitted) ** 2) / (len(steps) - 2)), _LEAST_SCATTER)
    if np.ptp(fitted) < np.log(_CURVED) or np.linalg.norm(slope * offsets) < _CERTAIN * scatter:
        return None
    ends = np.c_[openings, np.sign(gains) * np.exp(fitted)][[openings.argmin(), openings.argmax()]]
    return GainByOpening(*ends.ravel().tolist())
