"""Plans the setpoint test that should prove a loop's model.

The setpoint goes to and fro at uneven times, so that the response shows at all the frequencies
that decide a tuning. A few moves are made large enough to stand out of the noise. If the limits on
their size forbid that, there are more of them. Times are seconds, and offsets are in the
measurement's units.

Reference: Ljung, System Identification: Theory for the User, 2nd edition (1999), chapter 13.
"""

import hashlib
import itertools
import math
from dataclasses import replace

import numpy as np

from loopwright.assessment.diagnose.diagnosis import Diagnosis
from loopwright.assessment.diagnose.duty import HORIZONS
from loopwright.assessment.diagnose.measures import Measures
from loopwright.assessment.model.study import Study
from loopwright.assessment.signals.current_tuning import CurrentTuning
from loopwright.assessment.signals.screen import Screened
from loopwright.domain.job import Job
from loopwright.domain.result import Interval, SuggestedTest
from loopwright.domain.settings import Kind

Moves = tuple[tuple[float, float], ...]

# All of these are judgement.
_CLEAR = 25.0  # the response to all moves over the noise, which gives the gain to about a tenth
_FEWEST_MOVES, _FEWEST_RINGING_MOVES, _MOST_MOVES = 12, 48, 240
_SPARE = 3  # times the moves and the time that should do, where those not needed are not made
_FEWEST_SAMPLES = 200  # of the log
_SHORTEST_HOLD, _LONGEST_HOLD = 0.5, 4.0  # in dead times
_MEAN_HOLD = (_LONGEST_HOLD - _SHORTEST_HOLD) / math.log(_LONGEST_HOLD / _SHORTEST_HOLD)
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread the holds evenly, and never repeat
# The response within a dead time, over the move: of a very slack loop, and of a tuned one.
_SLACK, _TUNED = 0.04, 0.5
_LARGEST, _LARGEST_LEVEL = 0.05, 0.1  # of the span; an operator would allow no more
_LEAST_ERRORS, _MOST_ERRORS = 1.0, 8.0  # a move, in root mean square errors
_RINGING_SWING = 2.0  # times its first kick, to which the output of a ringing loop may build up
_OVERSHOOT, _INTEGRAL_KICKS = 1.3, 3.0  # the same for any other loop, and of integral action
_OF_PV_ROOM = 0.4  # up to a limit on the measurement; the rest is for overshoot and disturbances
_USUAL, _MORE_TO_COME = (0.001, 0.999), 1.3  # quantiles of the past, and what a test may add
_DAY = 86_400.0
_LONGEST: dict[Kind, float] = {"flow": 1800.0, "pressure": 3600.0, "analysis": _DAY}
_SHIFT = 6 * 3600.0  # a test of any other loop should end within the shift in which it began
_PACES = 8  # dead times in an integral time, or in a slow swing
_IN_INTEGRAL_TIME, _QUICKEST = 4.0, 20.0  # dead times in a usual one, and in that of the kind
_UNUSUAL = 4.0  # times the longest dead time of its kind
_FEWEST_PACES, _MOST_PACES = 20, 100  # in a test


def _down(value: float) -> float:
    """To two significant digits, the second 0 or 5, so that a plan stays as the data move on."""
    unit = 10.0 ** math.floor(math.log10(value)) / 2
    return float(f"{math.floor(value / unit + 1e-9) * unit:.2g}")


def _own_pace(diagnosis: Diagnosis, measures: Measures, gain: float | None) -> float:
    """The time for which a move must be held, by the loop's tuning and by how it swings."""
    if diagnosis.duty.purpose == "surge":  # slow by design, but it answers a move at once
        return 0.0
    paces = [
        0.0 if diagnosis.rate_needed else (diagnosis.symptoms.oscillation_period or 0.0) / _PACES
    ]
    if math.isfinite(integral_time := measures.integral_time or math.inf):
        paces.append(integral_time / _PACES)
    if gain is not None and math.isfinite(reset_time := measures.reset_time or math.inf):
        paces.append((_SLACK - gain) * reset_time)  # until integral action has moved the valve
    return max(paces)


def _timing(
    job: Job, diagnosis: Diagnosis, own_pace: float, study: Study | None
) -> tuple[float, float]:
    """A guess at the dead time, as no model can be trusted yet, and the longest test."""
    kind, step = diagnosis.duty.kind, diagnosis.rate_needed or job.recording.sample_time
    usual, longest = HORIZONS.get(kind, 0.0), _LONGEST.get(kind, _SHIFT)
    guess = usual or own_pace
    fitted = study.half_period if study and study.determined else None
    if usual and (integral_time := diagnosis.measures and diagnosis.measures.integral_time):
        # A kind's dead time is at the long end, and the other two may be far too short.
        guess = min(usual, max(integral_time / _IN_INTEGRAL_TIME, fitted or 0.0, usual / _QUICKEST))
    if study and fitted and (study.proven or not usual):
        guess = fitted
    elif diagnosis.ringing_period and not diagnosis.rate_needed:
        guess = min(usual or guess, diagnosis.ringing_period / 3)
    if own_pace > max(_UNUSUAL * usual, longest / _FEWEST_PACES):  # far slower than its kind
        half_life = diagnosis.measures.decay.half_life * step if diagnosis.measures else 0.0
        guess = max(own_pace, half_life / 2)
        longest = _MOST_PACES * guess
    guess = _down(max(guess, 2 * step))
    if math.isfinite(job.bounds.seconds):
        return guess, job.bounds.seconds
    if job.bounds.ends_early:
        longest = max(longest, min(_SPARE * longest, _DAY))
    return guess, max(longest, _FEWEST_PACES * guess * (not usual))


def _output_limits(job: Job) -> Interval:
    cascade = job.recording.inner_pv is not None
    at_valve = job.settings.inner_controller if cascade else job.settings.controller
    return at_valve.output_limits or (-math.inf, math.inf)


def _room(job: Job, screened: Screened, current: CurrentTuning) -> float:
    """The largest offset whose kick leaves the output clear of its limits."""
    if screened.chain is None or current.controllers is None:
        return math.inf
    op = float(np.median(screened.chain[0, screened.current[-1]][-200:]))
    room = min(min(op - low, high - op) for low, high in (_output_limits(job), job.bounds.op))
    kick = math.prod(abs(pid.kp) for pid in current.controllers)
    return max(room, 0.0) / (2 * kick) if kick else math.inf


def _expected(
    job: Job, screened: Screened, current: CurrentTuning, moves: Moves, swing: float
) -> tuple[Interval, Interval | None]:
    """The ranges of measurement and output: what they cover anyway, and what the moves add."""
    used = np.concatenate([np.arange(part.start, part.stop) for part in screened.current])
    sp, (times, offsets) = np.asarray(job.recording.sp), np.transpose(moves)
    errors, reach = (screened.pv - sp)[used], swing * np.array([offsets.min(), offsets.max()])
    low, high = sp[used[-1]] + _MORE_TO_COME * np.nanquantile(errors, _USUAL) + reach
    if screened.chain is None or current.controllers is None:
        return (float(low), float(high)), None
    # As if the measurement did not answer, until the integral action has doubled a kick or so.
    outer, *inner = current.controllers
    kick = abs(outer.kp) + min(
        abs(outer.ki) * np.diff(times).max(), _INTEGRAL_KICKS * abs(outer.kp)
    )
    kick += current.algorithms[0].d_weight * abs(outer.kd) / job.recording.sample_time
    kick *= math.prod(abs(pid.kp) for pid in inner) * swing * np.ptp(offsets)
    least, most = np.nanquantile(screened.chain[0, used], _USUAL)
    kick += (_MORE_TO_COME - 1) * (most - least) / 2
    least, most = np.clip([least - kick, most + kick], *_output_limits(job))
    return (float(low), float(high)), (float(least), float(most))


def _largest(job: Job, diagnosis: Diagnosis, measures: Measures, setpoint: float) -> float:
    settings, level = job.settings, diagnosis.duty.kind == "level"
    largest = max(_LARGEST * abs(setpoint), 2 * measures.rms)
    if span := settings.controller.pv_span:
        largest = (_LARGEST_LEVEL if level else _LARGEST) * span
    if job.bounds.ends_early:  # a loop that strays so far anyway hardly follows a smaller move
        largest = float(np.clip(measures.rms, largest, 2 * largest))
    if math.isfinite(job.bounds.offset):  # an engineer's limit may be wider than the usual one
        largest = job.bounds.offset
    return min(largest, settings.tolerance or math.inf, _MOST_ERRORS * measures.rms)


def _offsets(job: Job, setpoint: float, size: float) -> tuple[float, float]:
    """Up and down, within the setpoint's range, and with room for an error within the pv's."""
    (low, high), (least, most) = job.settings.sp_limits or (-math.inf, math.inf), job.bounds.pv
    up = min(size, high - setpoint, (most - setpoint) * _OF_PV_ROOM)
    down = min(size, setpoint - low, (setpoint - least) * _OF_PV_ROOM)
    return _down(up) if up > 0 else 0.0, -_down(down) if down > 0 else 0.0


def _times(dead_time: float, count: float, longest: float) -> list[float]:
    """Of the moves, and last of the end."""
    shares = np.arange(count) * _GOLDEN % 1
    holds = dead_time * _LONGEST_HOLD * (_SHORTEST_HOLD / _LONGEST_HOLD) ** shares
    tick, tail = 1.0 if dead_time >= 4 else _down(dead_time / 4), _LONGEST_HOLD * dead_time
    times = np.cumsum([0, *np.round(holds / tick)]) * tick
    times = times[: max(3, int(np.searchsorted(times, longest - tail, "right")))]
    return list(np.append(times, times[-1] + tail).round(9).tolist())


def plan_test(
    job: Job, screened: Screened, current: CurrentTuning, diagnosis: Diagnosis, study: Study | None
) -> SuggestedTest | None:
    """None where the setpoint or the valve has no room, or the time allowed is too short."""
    measures, sp, spans = diagnosis.measures, job.recording.sp, job.settings.controller
    if measures is None or sp is None or not screened.current:
        return None
    setpoint, rings = float(sp[screened.current[-1]][-1]), bool(diagnosis.ringing_period)
    if diagnosis.rate_needed and current.source != "tags":  # so slow a log hides integral action
        measures = replace(measures, integral_time=None, reset_time=None)
        diagnosis = replace(diagnosis, measures=measures)
    gain = None  # in percent of span, with which most processes have a gain near 1
    if current.controllers and spans.pv_span and spans.op_span:
        gain = abs(current.controllers[0].kp) * spans.pv_span / spans.op_span
    dead_time, longest = _timing(job, diagnosis, _own_pace(diagnosis, measures, gain), study)
    response = _TUNED * dead_time / (measures.reset_time or math.inf)
    if rings:
        response = _TUNED
    noise = measures.rms * math.sqrt(measures.harris.overall if measures.harris else 1.0)
    if dead_time > _UNUSUAL * measures.horizon:
        noise = measures.rms
    needed = _CLEAR * noise / min(max(response, _SLACK), _TUNED)  # as a single move
    size = max(needed / (2 * math.sqrt(_FEWEST_MOVES)), _LEAST_ERRORS * measures.rms)
    room = _room(job, screened, current) / (_RINGING_SWING if rings else 1.0)
    up, down = _offsets(
        job, setpoint, min(size, _largest(job, diagnosis, measures, setpoint), room)
    )
    if up == down:
        return None
    step = diagnosis.rate_needed or job.recording.sample_time
    count = max(
        _down((needed / (up - down)) ** 2),
        _FEWEST_RINGING_MOVES if rings else _FEWEST_MOVES,
        _FEWEST_SAMPLES * step / (_MEAN_HOLD * dead_time),
    )
    count = min(count, _MOST_MOVES) * (_SPARE if job.bounds.ends_early else 1)
    *starts, last, end = _times(dead_time, count, longest)
    if end > job.bounds.seconds:
        return None
    moves = (*zip(starts, itertools.cycle((up, down)), strict=False), (last, 0.0))
    name = hashlib.sha256(repr((job.name, moves)).encode(errors="replace")).hexdigest()
    pv, op = _expected(job, screened, current, moves, _RINGING_SWING if rings else _OVERSHOOT)
    return SuggestedTest(id=f"t{name[:9]}", duration=end, moves=moves, pv_range=pv, op_range=op)
