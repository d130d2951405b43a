"""Tells whether a log is too slow for its loop, and which rate would do.

A loop that is quicker than its log leaves an error that looks like white noise, whether it is tuned
well or badly, or an oscillation at a false period, an alias. A sound loop with a noisy sensor, or
with a slow cycle, leaves the same. They differ in the output: where the log keeps up, the
controller's law explains it from the recorded error. Times are seconds.
"""

import math
from dataclasses import dataclass

import numpy as np

from loopwright.assessment.diagnose.duty import HORIZONS, Duty
from loopwright.assessment.diagnose.measures import Measures
from loopwright.assessment.signals.current_tuning import CurrentTuning
from loopwright.assessment.signals.screen import Screened
from loopwright.domain.job import Job
from loopwright_models.arrays import Flags, Floats
from loopwright_models.diagnose.sensor import texture

# All of these are judgement.
_BLOCK = 60  # samples that are judged together, as an upset may hide the rest of a record
_MOST_BLOCKS = 60
_FEWEST_FREE = 12  # moves of the output in a block, away from its limits
_SHOWING = 0.3  # the share of the blocks that must look too slow
_WHITE = 0.4  # the error's correlation from sample to sample; it then forgets within one
# Shares of the output's moves that the law leaves unexplained: of all of them, what a filter or a
# late stamp leaves, and what they cannot; and of those beyond proportional action.
_SLIGHT, _MUCH, _MOST_OF_INTEGRAL = 0.02, 0.4, 0.6
_SWINGING, _RINGING = 0.4, 0.15  # damping ratios
_LONGEST_ALIAS = 30  # samples in a period
_OTHER_LAW = 2.0  # the factor between two integral times that are not the same
_USUAL_SCAN = 1.0  # of a flow controller
_SAMPLES_A_RESPONSE = 5  # that a log should have in the dead time, and a third as many in Ti


@dataclass(frozen=True)
class _Block:
    """How well a PI law on the recorded error explains the output's moves in one block.

    `unseen` is what it leaves of all the moves, and `unseen_integral` of those beyond proportional
    action. `integral_time` is the law's, in samples, and negative if its two actions are opposed.
    """

    white: bool
    unseen: float = 1.0
    unseen_integral: float = 1.0
    integral_time: float = math.inf


def _examined(
    error: Floats, sp: Floats, op: Floats | None, free: Flags, rounding: float
) -> _Block | None:
    about_mean = error - error.mean()
    white = bool(about_mean[1:] @ about_mean[:-1] < _WHITE * (about_mean @ about_mean))
    if op is None:
        return _Block(white)
    moves = np.diff(op)[1:-1]
    used = (free[1:] & free[:-1])[1:-1] & np.isfinite(moves)
    if used.sum() < _FEWEST_FREE or not np.ptp(moves := moves[used]):
        return None
    laws = []
    for shift in range(3):  # the output may have been recorded a sample early or late
        now, before, asked = (
            each[shift : shift + used.size][used] for each in (error[1:], error, np.diff(sp))
        )
        terms = np.column_stack([now - before, (now + before) / 2, asked, np.ones(moves.size)])
        gains = np.linalg.lstsq(terms, moves)[0]
        unseen, beyond = np.var(moves - terms @ gains), np.var(moves - gains[0] * terms[:, 0])
        unseen = max(unseen - rounding**2 / 3, 0.0)  # twice what rounding adds to a move
        shares = float(unseen / moves.var()), float(unseen / (beyond or 1.0))
        laws.append(_Block(white, *shares, float(gains[0] / (gains[1] or 1e-300))))
    return min(laws, key=lambda law: law.unseen)


def _hides_the_loop(block: _Block, tagged: float | None, *, sparse: bool) -> bool:
    """`tagged` is the integral time in samples. `sparse` is for the kind of loop."""
    if not block.white or block.unseen <= _SLIGHT:
        return False
    # Slight integral action is hard to see at any rate.
    unseen = block.unseen_integral > _MOST_OF_INTEGRAL and (sparse or block.unseen > _MUCH)
    return unseen or (tagged or abs(block.integral_time)) < 1


def _shows_an_alias(block: _Block, tagged: float | None, damping: float) -> bool:
    """An alias looks slow, but the integral action has answered something quicker."""
    if block.unseen > _SLIGHT and block.unseen_integral > _MOST_OF_INTEGRAL:
        return True
    if tagged is None or tagged > _OTHER_LAW or (block.unseen <= _SLIGHT and damping > _RINGING):
        return False
    return not 1 / _OTHER_LAW < block.integral_time / tagged < _OTHER_LAW


def _blocks(screened: Screened, sp: Floats, op: Floats | None) -> list[_Block]:
    starts = [at for p in screened.current for at in range(p.start, p.stop - _BLOCK + 1, _BLOCK)]
    parts = [slice(at, at + _BLOCK) for at in starts[:: len(starts) // _MOST_BLOCKS + 1]]
    error, free = sp - screened.pv, ~screened.saturated
    rounding = 0.0 if op is None or not parts else texture(op[np.isfinite(op)]).step
    blocks = (
        _examined(error[p], sp[p], None if op is None else op[p], free[p], rounding) for p in parts
    )
    return [block for block in blocks if block]


def _round_down(seconds: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(seconds))
    return max(each * power for each in (1, 2, 5) if each * power <= seconds * (1 + 1e-9))


def rate_needed(
    job: Job, screened: Screened, current: CurrentTuning, duty: Duty, measures: Measures
) -> float | None:
    """The sample time that would show the loop; None if this log does."""
    recording, step = job.recording, job.recording.sample_time
    horizon, scan = HORIZONS.get(duty.kind), job.settings.controller.build().scan
    if recording.sp is None or not current.between_samples or (scan or 0.0) >= step:
        return None  # the log has every scan
    op = recording.controller_output
    if step <= (horizon or 0.0) / _SAMPLES_A_RESPONSE or (op is None and step <= (horizon or step)):
        return None
    sparse = step > (horizon or HORIZONS["flow"])
    # Samples show the size of the error at any rate, but not an upset that falls between them.
    if measures.keeps(duty) and not sparse:
        return None
    scans = step / (scan or (_USUAL_SCAN if duty.kind == "flow" else step))
    damping, period = measures.decay.damping, measures.decay.period or math.inf
    may_alias = scans >= _SAMPLES_A_RESPONSE and damping < _SWINGING and period < _LONGEST_ALIAS
    tagged = current.tagged_integral_time and current.tagged_integral_time / step
    slow = [
        _hides_the_loop(block, tagged, sparse=sparse)
        or (may_alias and _shows_an_alias(block, tagged, damping))
        for block in _blocks(screened, recording.sp, op)
    ]
    # So few samples in an integral time cannot check the tags; a contradiction is the log's.
    unchecked = scans >= _SAMPLES_A_RESPONSE and (tagged or math.inf) <= _OTHER_LAW
    quick = measures.decay.half_life <= 1 or damping < _RINGING
    if not (current.in_doubt and unchecked and quick) and (not slow or np.mean(slow) < _SHOWING):
        return None
    quickest = min(step, horizon or math.inf, 3 * (current.tagged_integral_time or math.inf))
    return max(_round_down(quickest / _SAMPLES_A_RESPONSE), scan or 0.0)
