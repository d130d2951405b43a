"""Tells whether a log is too slow for its loop, and which rate would do.

A loop that is quicker than its log leaves an error that looks like white noise, whether it is tuned
well or badly. So does a sound loop with a noisy sensor. The two differ in the output: where the log
keeps up, the controller's law explains it from the recorded error. Times are seconds.
"""

import math
from dataclasses import dataclass

import numpy as np

from loopwright.assessment.diagnose.duty import HORIZONS, Duty
from loopwright.assessment.diagnose.measures import Measures
from loopwright.assessment.signals.current_tuning import CurrentTuning
from loopwright.assessment.signals.screen import Screened
from loopwright.domain.job import Job
from loopwright_models.arrays import Floats
from loopwright_models.diagnose.sensor import texture

# All of these are judgement.
_BLOCK = 60  # samples that are judged together, as an oscillation may hide the rest of a record
_MOST_BLOCKS = 60
_SHOWING = 0.3  # the share of the blocks that must look too slow
_WHITE = 0.4  # the error's correlation from sample to sample; it then forgets within one
_ALIASED_PERIOD = 30  # samples; an alias is seldom slower
_SWINGING = 0.4  # a damping ratio
_OTHER_LAW = 2.0  # times the integral time of the tags
_USUAL_SCAN = 1.0  # seconds, of a flow controller
_UNSEEN = 0.6  # of the output's moves beyond its proportional action
_MUCH = 0.4  # of all its moves
_SLIGHT = 0.02  # of all its moves; a filter or a late stamp leaves so much unexplained
_SAMPLES_A_RESPONSE = 5  # that a log should have in the dead time, and a third as many in Ti


@dataclass(frozen=True)
class _Block:
    """How well a PI law on the recorded error explains the output's moves in one block.

    `unseen` is what it leaves of all the moves, and `unseen_integral` of those beyond proportional
    action. `integral_time` is the law's, in samples.
    """

    correlation: float
    unseen: float = 1.0
    unseen_integral: float = 1.0
    integral_time: float = math.inf


def _examined(error: Floats, sp: Floats, op: Floats | None, rounding: float) -> _Block:
    about_mean = error - error.mean()
    correlation = float(about_mean[1:] @ about_mean[:-1] / (about_mean @ about_mean or 1.0))
    if op is None:
        return _Block(correlation)
    moves = np.diff(op)[1:-1]
    if not (np.isfinite(moves).all() and np.ptp(moves)):
        return _Block(correlation, 0.0, 0.0)
    laws = []
    for shift in range(3):  # the output may have been recorded a sample early or late
        now, before = (error[at : at + moves.size] for at in (shift + 1, shift))
        asked = np.diff(sp)[shift : shift + moves.size]
        terms = np.column_stack([now - before, (now + before) / 2, asked, np.ones(moves.size)])
        gains = np.linalg.lstsq(terms, moves)[0]
        unseen, beyond = np.var(moves - terms @ gains), np.var(moves - gains[0] * terms[:, 0])
        unseen = max(unseen - rounding**2 / 3, 0.0)  # twice what rounding adds to a move
        shares = float(unseen / moves.var()), float(unseen / (beyond or 1.0))
        laws.append(_Block(correlation, *shares, abs(gains[0] / (gains[1] or 1e-300))))
    return min(laws, key=lambda law: law.unseen)


def _is_slow(block: _Block, integral_time: float | None, *, may_alias: bool, sparse: bool) -> bool:
    """`integral_time` is in samples, from the gain tags. `sparse` is for the kind of loop."""
    if block.unseen <= _SLIGHT:
        return False
    unseen = block.unseen_integral > _UNSEEN
    if block.correlation < _WHITE:
        # Slight integral action is hard to see at any rate.
        plainly = unseen and (sparse or block.unseen > _MUCH)
        return plainly or (integral_time or block.integral_time) < 1
    # An alias looks slow, but the integral action has answered something else.
    contradicted = integral_time is not None and block.integral_time > _OTHER_LAW * integral_time
    return may_alias and (unseen or contradicted)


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
    op = recording.own_output if recording.inner_pv is None else recording.inner_sp
    if step <= (horizon or 0.0) / _SAMPLES_A_RESPONSE or (op is None and step <= (horizon or step)):
        return None
    sparse = step > (horizon or HORIZONS["flow"])
    # Samples show the size of the error at any rate, but not an upset that falls between them.
    if measures.keeps(duty) and not sparse:
        return None
    integral_time = measures.integral_time if current.source == "tags" else None
    scans = step / scan if scan else step / _USUAL_SCAN if duty.kind == "flow" else 1.0
    may_alias = scans >= _SAMPLES_A_RESPONSE and measures.decay.damping < _SWINGING
    may_alias &= (measures.decay.period or math.inf) < _ALIASED_PERIOD
    rounding = 0.0 if op is None else texture(op[np.isfinite(op)]).step
    error, sp = recording.sp - screened.pv, recording.sp
    starts = [
        at for part in screened.current for at in range(part.start, part.stop - _BLOCK + 1, _BLOCK)
    ]
    blocks = [slice(at, at + _BLOCK) for at in starts[:: len(starts) // _MOST_BLOCKS + 1]]
    examined = [
        _examined(error[b], sp[b], None if op is None else op[b], rounding)
        for b in blocks
        if not screened.saturated[b].any()
    ]
    slow = [
        _is_slow(each, integral_time and integral_time / step, may_alias=may_alias, sparse=sparse)
        for each in examined
    ]
    if not current.aliased and (not slow or np.mean(slow) < _SHOWING):
        return None
    wanted = [step / _SAMPLES_A_RESPONSE, (horizon or math.inf) / _SAMPLES_A_RESPONSE]
    wanted.append((integral_time or math.inf) * 3 / _SAMPLES_A_RESPONSE)
    return max(_round_down(min(wanted)), scan or 0.0)
