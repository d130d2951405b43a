"""The control error that disturbances cause, whose mean square is the variance in every index.

The error is sp - pv in the measurement's units. Left out of it are the response to setpoint moves,
spells with the output at a limit, and any transient at the start of a segment. A segment starts
with one after a spell in manual, and when a retune or a gap in the data meets a setpoint move.
Lengths are in samples of the recording unless they are said to be the model's.

Reference: Box, Jenkins and Reinsel, Time Series Analysis, 4th edition (2008), chapter 2, for the
sampling error of an estimate from correlated samples.
"""

import math
from dataclasses import dataclass

import numpy as np

from loopwright.assessment.signals.screen import SHORTEST_SEGMENT, Screened
from loopwright.domain.decision import FEWEST_JUDGED
from loopwright_models.arrays import Flags, Floats
from loopwright_models.design.closed_loop import ClosedLoop
from loopwright_models.diagnose.oscillation import independent_samples
from loopwright_models.signals import block_means, runs, usual_size

# The transient at a segment's start. Judgement: one that is left in inflates the variance, and a
# disturbance that is cut out flatters the loop. Normal noise passes 4 sigma once in 16,000 samples.
_TRANSIENT = 5.0  # standard deviations that show a transient
_STILL_OUT = 4.0  # standard deviations that show it has not ended
_OPENING_SAMPLES, _OPENING_PART = 5, 20  # it must show in 5 samples, or a twentieth of the segment
_TAIL = 10  # samples that are cut beyond twice its visible length
_DIED_AWAY = 0.01  # of the peak of the load response
_CALM = 10, 50  # the model's samples; limits on the calm spell that ends a transient
_LONGEST_TRANSIENT = 1000  # the model's samples

# Limits and setpoint moves. Judgement: a cleaner error against fewer samples of it.
_HELD_AT_LIMIT = 10  # samples; a mere touch of a limit is part of how the loop is tuned
_USUAL_RECOVERY = 100  # samples, where no model says better
_LEAST_RECOVERY = 1 / 8  # of a recovery, left out after even the shortest spell at a limit
_AFTER_MOVE = 3  # without a model, the first third of a spell is taken for the response
_RESTLESS_SETPOINT = 0.5  # share of the samples at which it moves
_MORE_THAN_CHANCE = 0.6  # of the sum of squares; four regressors remove less from noise
_NOTABLE_MOVE, _LARGE_MOVE = 2, 10  # the error that a setpoint move causes, in usual sizes
_BLAMED_ON_MOVE = 3  # recoveries after a notable move, in which it explains saturation
_CALM_PART = 3  # the samples away from large moves serve alone if they are a third of all


def longest_transient(loop: ClosedLoop) -> int:
    """How long a transient can last, in the model's samples; 0 if the loop keeps an offset.

    Judged by a load, since a controller can hide the process's slow modes from the setpoint.
    """
    response = np.abs(loop.load_response(np.ones(_LONGEST_TRANSIENT)))
    length = int(np.flatnonzero(response >= _DIED_AWAY * response.max())[-1]) + 1
    return length if length < response.size else 0


@dataclass(frozen=True)
class Settling:
    """Finds where the transient at the start of a segment ends.

    `size` is the standard deviation of the error at rest, or 0 if that is not known. A transient
    lasts `longest` samples at most, and `factor` samples make one of the model's.
    """

    size: float
    longest: int
    factor: int

    def end(self, error: Floats) -> int:
        """How many samples of `error` are a transient. It may be all of them."""
        return max(_by_its_own_end(error), self._by_the_size_at_rest(error))

    def _by_the_size_at_rest(self, error: Floats) -> int:
        calm = np.clip(self.longest / 4, *np.multiply(_CALM, self.factor))
        far = np.flatnonzero(np.abs(error) > _STILL_OUT * self.size)
        # What follows a calm spell is a disturbance.
        far = far[np.cumsum(np.diff(far, prepend=0) > calm) == 0]
        if not (self.size and far.size):
            return 0
        last = int(far[-1])
        crossed = last + int(np.argmax(np.append(error[last:] * error[last] <= 0, True)))
        return min(max(_with_tail(last), crossed), self.longest)


def _by_its_own_end(error: Floats) -> int:
    """The transient's length, with the segment's own second half as the loop at rest."""
    size = float(np.sqrt(np.mean(error[error.size // 2 :] ** 2)))
    if (
        np.abs(error[: max(_OPENING_SAMPLES, error.size // _OPENING_PART)]).max()
        <= _TRANSIENT * size
    ):
        return 0
    last = int(np.flatnonzero(np.abs(error[: error.size // 2]) > _STILL_OUT * size)[-1])
    return min(_with_tail(last), 2 * error.size // 3)


def _with_tail(last: int) -> int:
    """A transient goes on beneath the noise after the `last` sample at which it stands out."""
    return 2 * last + _TAIL


@dataclass(frozen=True)
class ControlError:
    """Segments of error at the recording's rate."""

    segments: list[Floats]

    @property
    def samples(self) -> int:
        """How many there are."""
        return sum(each.size for each in self.segments)

    @property
    def variance(self) -> float:
        """The mean square, so an offset counts."""
        return float(sum(each @ each for each in self.segments) / self.samples)

    @property
    def relative_error(self) -> float:
        """The standard error of `variance`, as a share of it."""
        return math.sqrt(2 / independent_samples(self.segments))

    def too_fast(self, factor: int) -> float:
        """The variance that averaging over `factor` samples hides, and no controller can touch."""
        blocks = [
            each[: each.size // factor * factor].reshape(-1, factor) for each in self.segments
        ]
        spreads = np.concatenate([block.var(axis=1) for block in blocks])
        return float(spreads.mean()) if spreads.size else 0.0


def _limited(saturated: Flags, shortest: int, recovery: float) -> Flags:
    """Where the output was at a limit for a while, and the time to come back from that."""
    limited = np.zeros_like(saturated)
    for run in runs(saturated, shortest):
        after = min(recovery, 2 * (run.stop - run.start) + recovery * _LEAST_RECOVERY)
        limited[run.start : run.stop + round(after)] = True
    return limited


def _without_model(
    sp: Floats, screened: Screened, segment: slice, recovery: float, settling: Settling
) -> list[Floats]:
    """The spells at a constant setpoint, each without its beginning."""
    error, spells = (sp - screened.pv)[segment], []
    moved = np.diff(sp[segment], prepend=sp[segment.start]) != 0
    limited = _limited(screened.saturated[segment], _HELD_AT_LIMIT, recovery)
    for spell in runs(~moved & ~limited, SHORTEST_SEGMENT):
        part = error[spell]
        after_move = part.size // _AFTER_MOVE if spell.start and moved[spell.start - 1] else 0
        spells.append(part[max(settling.end(part), after_move) :])
    return spells


def _expected_error(loop: ClosedLoop, sp: Floats, factor: int) -> Floats:
    """The error that the setpoint's moves alone would cause."""
    moves = sp - sp[0]
    padded = np.pad(moves, (0, -moves.size % factor), mode="edge")
    response = loop.setpoint_response(block_means(padded, factor))
    centres = factor * np.arange(response.size) + (factor - 1) / 2
    return np.asarray(moves - np.interp(np.arange(moves.size), centres, response))


def _left_over(loop: ClosedLoop, sp: Floats, error: Floats, factor: int) -> Floats:
    """Regress out of `error` what is due to a setpoint that never rests.

    That is the response to moves before the record, and the model's faults in size and timing.
    """
    start = _expected_error(loop, np.r_[0.0, np.ones(sp.size)], factor)[1:]
    expected = _expected_error(loop, sp, factor)
    terms = np.column_stack([start, np.gradient(start), expected, np.gradient(expected)])
    return np.asarray(error - terms @ np.linalg.lstsq(terms, error)[0])


def _spread_after(flags: Flags, length: int) -> Flags:
    counts, length = np.cumsum(flags, dtype=float), min(length, flags.size)
    return np.asarray(counts > np.concatenate([np.zeros(length), counts])[: flags.size])


def _settling(
    sp: Floats, screened: Screened, parts: list[slice], loop: ClosedLoop | None, factor: int
) -> Settling:
    """The size at rest comes from the model, or else from all the time in automatic."""
    error = sp - screened.pv
    longest = factor * longest_transient(loop) if loop else _USUAL_RECOVERY
    if loop and parts and 0 < (variance := loop.variance) < math.inf:
        fast = ControlError([error[part] for part in parts]).too_fast(factor)
        return Settling(math.sqrt(variance + fast), longest, factor)
    return Settling(usual_size(error[screened.automatic & np.isfinite(error)]), longest, factor)


def control_error(
    sp: Floats, screened: Screened, parts: list[slice], loop: ClosedLoop | None, factor: int = 1
) -> ControlError | None:
    """The error over `parts`; None if too little of it is left.

    With a `loop` at `factor` times the sample time, its response to the setpoint is subtracted.
    Where that response is large, a small fault in the model would pass for a disturbance, so such
    samples are used only if there are few others.
    """
    settling = _settling(sp, screened, parts, loop, factor)
    recovery = round(factor * loop.response_time()) if loop else _USUAL_RECOVERY
    if loop is None or not any(np.ptp(sp[part]) for part in parts):
        segments = [
            e for part in parts for e in _without_model(sp, screened, part, recovery, settling)
        ]
        return _if_enough(segments)
    expected = [_expected_error(loop, sp[part], factor) for part in parts]
    errors = [(sp - screened.pv)[part] - e for part, e in zip(parts, expected, strict=True)]
    for at, part in enumerate(parts):
        if np.mean(np.diff(sp[part]) != 0) > _RESTLESS_SETPOINT:
            tidied = _left_over(loop, sp[part], errors[at], factor)
            if tidied @ tidied < _MORE_THAN_CHANCE * (errors[at] @ errors[at]):
                errors[at] = tidied
    size = usual_size(np.concatenate(errors))
    strict, lenient = [], []
    for part, moves, error in zip(parts, expected, errors, strict=True):
        saturated = screened.saturated[part]
        driven_there = saturated & _spread_after(
            np.abs(moves) > _NOTABLE_MOVE * size, _BLAMED_ON_MOVE * recovery
        )
        usable = ~_limited(driven_there, 1, recovery) & ~_limited(
            saturated, _HELD_AT_LIMIT, recovery
        )
        usable[: settling.end(error)] = False
        calm = usable & ~_spread_after(np.abs(moves) > _LARGE_MOVE * size, recovery)
        lenient += [error[run] for run in runs(usable, SHORTEST_SEGMENT)]
        strict += [error[run] for run in runs(calm, SHORTEST_SEGMENT)]
    if _CALM_PART * sum(map(len, strict)) >= sum(map(len, errors)):
        return _if_enough(strict) or _if_enough(lenient)
    return _if_enough(lenient)


def _if_enough(segments: list[Floats]) -> ControlError | None:
    error = ControlError([each for each in segments if each.size])
    return error if error.samples >= FEWEST_JUDGED else None
