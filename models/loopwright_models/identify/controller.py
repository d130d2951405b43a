"""Identification of the control law from a loop's setpoint, measurement and output.

`recover` regresses the output's moves on the terms of a PID law, to find the gains that were really
running. They act on sp - pv, and are in engineering units and seconds; lags are in samples.

`explained_output` keeps a fit of the plant from mistaking the controller for the process. A
controller that acts between the samples sees where the disturbance is heading before the record
shows it. Its output then seems to cause the next measurement, and a fit finds a process with no
delay. The cure is to fit to that part of the output which the sampled signals explain.

Reference: Forssell and Ljung (1999), Closed-loop identification revisited, Automatica 35(7), for
the bias that feedback brings, and for projecting the input to avoid it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_dilation

from loopwright_models.arrays import Flags, Floats
from loopwright_models.control.pid import Algorithm, Pid
from loopwright_models.signals import LEAK, filtered, leaky_sums

# Which laws `recover` tries. Judgement: time against the risk of missing the true one.
_FIRST_POLES = (0.1, 0.5, 0.85)  # of the derivative's filter; the others are tried if one helps
_OTHER_POLES = (0.2, 0.3, 0.4, 0.6, 0.7, 0.78, 0.9, 0.94, 0.97)
_HELPS = 0.98  # of what the law leaves unexplained without a filter
_FAR_WORSE = 100.0  # times what a clean law leaves: no filter will close that gap
_EXACT = 1e-7  # a share unexplained that ends the search
_CLEAN = 1e-4  # and one that needs no search for outliers
# Which law it accepts. Judgement: stricter figures give no gains for a coarse record, and looser
# ones give wrong gains for a controller that is not a PID. So are the tolerances in the functions.
_WORTH_A_TERM = 0.7  # a richer law must leave no more than this of what a plainer one leaves
# The same for a filter that outlasts the leaky sums, or is added to a law that leaves next to
# nothing. It would fit any drift, such as the integral of the error between samples.
_WORTH_A_DOUBTFUL_FILTER = 0.25
_NEXT_TO_NOTHING = 1e-3
_UNEXPLAINED = 0.08  # the most that a law may leave, as a share of the output's movement
_MAX_ERROR = 0.1  # the relative standard error of its main gain
_MIN_MOVES = 30
_OUTLIER = 5.0  # times what four moves in five stay within

# For `explained_output`. Judgement: removing more of the output removes more bias, but also real
# excitation.
_MOST_LAGS = 10
_SAMPLES_A_LAG = 30
_ALREADY_EXACT = 1e-6  # of the output's movement left unexplained: nothing to remove
_NOT_A_LAW = 0.6  # of the same: no controller made this output
_DELIBERATE = 4.0  # standard deviations; a larger move is somebody's doing, and stays


@dataclass(frozen=True)
class ControlRecord:
    """A segment in automatic. `free` is False where the output was at a limit."""

    sp: Floats
    pv: Floats
    op: Floats
    free: Flags


@dataclass(frozen=True)
class Recovered:
    """A controller that explains the record.

    `lag` is how many samples the recorded output trails the measurement, and `unexplained` the
    share of its movement that the law leaves.
    """

    pid: Pid
    algorithm: Algorithm
    lag: int
    unexplained: float


class _Law(NamedTuple):
    coefficients: Floats
    unexplained: float
    error: float
    lag: int
    pole: float


def _move(values: Floats) -> Floats:
    return np.diff(values, prepend=values[0])


def _without_outliers(record: ControlRecord) -> ControlRecord:
    """Leave out the few moves that no linear law explains: outliers, or a hand on the output."""
    error, moves = record.sp - record.pv, _move(record.op)
    shifted = [np.roll(_move(each), lag) for each in (error, record.sp) for lag in range(-1, 4)]
    terms, free = np.column_stack([error, *shifted]), record.free
    for _ in range(3):
        if np.count_nonzero(free) < 5 * terms.shape[1]:
            return record
        left = np.abs(moves - terms @ np.linalg.lstsq(terms[free], moves[free])[0])
        limit = _OUTLIER * np.quantile(left[record.free], 0.8) + 1e-3 * moves.std()
        free = record.free & ~binary_dilation(record.free & (left > limit), iterations=2)
    return replace(record, free=free)


class _Terms:
    """A record's moves. The controller's law holds for their leaky sums as well."""

    def __init__(self, record: ControlRecord, late: float) -> None:
        error = record.sp - record.pv
        self._free, self._op = record.free, _move(record.op)
        self._moves = np.array([_move(error), _move(record.sp)])
        self._summed = error - late * self._moves[0]

    def columns(self, lag: int, pole: float) -> Floats:
        """Summed moves of: op; the P, I and D terms; and what P and D owe to the setpoint."""
        moves, op, free = self._moves, self._op, self._free
        if lag:
            op, free = np.roll(op, -lag), np.roll(free, -lag)
        usable = free.copy()
        usable[1:] &= free[:-1]
        usable[: 3 + round(-5 / math.log(pole or 1e-9))] = usable[-1] = False
        second_differences = filtered([1 - pole, pole - 1], [1, -pole], moves)
        rows = np.array(
            [op, moves[0], self._summed, second_differences[0], moves[1], second_differences[1]]
        )
        rows[:, np.flatnonzero(~usable)] = 0.0
        return leaky_sums(rows).compress(usable, axis=1)


def _regress(columns: Floats, derivative: bool) -> tuple[Floats, float, float]:
    """Five coefficients, the share unexplained, and the relative error of the main gain."""
    used = np.array([True, True, derivative, True, derivative])
    products = columns @ columns.T
    sizes = np.sqrt(products.diagonal())
    if columns.shape[1] < _MIN_MOVES or not sizes[:3].all():
        return np.zeros(5), math.inf, math.inf
    used &= sizes[1:] > 0
    rows = np.flatnonzero(used) + 1
    products = products[rows] / (sizes[rows, None] * np.where(sizes, sizes, 1.0))
    inverse = np.linalg.pinv(products[:, rows], rcond=1e-12, hermitian=True)
    shares = inverse @ products[:, 0]
    unexplained = max(float(1 - shares @ products[:, 0]), 0.0)
    main = int(np.abs(shares[:2]).argmax())
    independent = columns.shape[1] * (1 - LEAK) / 2
    error = math.sqrt(unexplained * inverse[main, main] / independent) / (abs(shares[main]) + 1e-12)
    shares[np.abs(shares) < 1e-5] = 0.0  # rounding, not action
    coefficients = np.zeros(5)
    coefficients[used] = shares * sizes[0] / sizes[1:][used]
    # A term that works against the others is an artefact of the wrong law.
    opposed = shares[: 2 + derivative] * np.sign(shares[main]) < -0.02
    coefficients[:3] *= coefficients[:3] * shares[main] > 0
    return coefficients, math.inf if opposed.any() else unexplained, error


def recover(
    records: Sequence[ControlRecord], sample_time: float, algorithm: Algorithm, lags: Sequence[int]
) -> Recovered | None:
    """The plainest PID law that explains the output; None if none does.

    The result's algorithm is `algorithm` with the filter and setpoint weights that were seen.
    """
    found = _recover(records, sample_time, algorithm, lags)
    if found and found.unexplained < _CLEAN:
        return found
    robust = _recover([_without_outliers(each) for each in records], sample_time, algorithm, lags)
    if found and not (robust and robust.unexplained < _WORTH_A_TERM * found.unexplained):
        return found
    return robust


def _recover(
    records: Sequence[ControlRecord], sample_time: float, algorithm: Algorithm, lags: Sequence[int]
) -> Recovered | None:
    scan = min(1.0, (algorithm.scan or sample_time) / sample_time)
    best = _Law(np.zeros(5), math.inf, math.inf, 0, 0.0)
    terms = [_Terms(record, (1 - scan) / 2) for record in records]

    def attempt(lag: int, pole: float, derivative: bool = True) -> _Law:
        columns = np.hstack([each.columns(lag, pole) for each in terms])
        return _Law(*_regress(columns, derivative), lag, pole)

    def laws(lag: int) -> Iterator[_Law]:
        """Ever richer ones, while they may still win."""
        yield (plain := attempt(lag, 0.0, derivative=False))
        yield (unfiltered := attempt(lag, 0.0))
        least = min(plain.unexplained, unfiltered.unexplained)
        if best.unexplained > _CLEAN or least < _FAR_WORSE * best.unexplained:
            tried = [attempt(lag, pole) for pole in _FIRST_POLES]
            if min(each.unexplained for each in tried) <= _HELPS * least:
                tried += [attempt(lag, pole) for pole in _OTHER_POLES]
            telling, slowest = _WORTH_A_DOUBTFUL_FILTER * least, LEAK * (least > _NEXT_TO_NOTHING)
            tried = [each for each in tried if each.pole <= slowest or each.unexplained < telling]
            yield min(tried, key=lambda each: each.unexplained, default=plain)

    for law in itertools.chain.from_iterable(map(laws, lags if records else ())):
        if law.unexplained < _WORTH_A_TERM * best.unexplained:
            best = law
        if best.unexplained < _EXACT:
            break
    (kp, ki, kd, p_extra, d_extra), unexplained, error, lag, pole = best
    if unexplained > _UNEXPLAINED or error > _MAX_ERROR:
        return None
    per_scan = pole**scan
    lag_time = scan * per_scan / (1 - per_scan)
    seen = replace(
        algorithm,
        filter_time=0.0,
        filter_ratio=float(lag_time * kp / kd) if kd else 0.0,
        p_weight=_weight(p_extra, kp),
        d_weight=_weight(d_extra, kd),
    )
    if algorithm.form == "series" and kd:  # its filter acts on all three terms
        kp, kd = kp + ki * lag_time, kd + kp * lag_time
    pid = Pid(float(kp), float(ki / sample_time), float(kd * sample_time))
    return Recovered(pid, seen, lag, unexplained)


def _weight(extra: float, gain: float) -> float:
    """A setpoint weight; one near 0 or 1 is taken to be that."""
    weight = min(max(1 + extra / gain, 0.0), 1.0) if gain else 1.0
    return float(round(weight) if abs(weight - round(weight)) < 0.1 else weight)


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
    if not _ALREADY_EXACT < 1 - law @ products[:-1, -1] / products[-1, -1] < _NOT_A_LAW:
        return op
    departures = rows[-1] - (law * sizes[-1] / sizes[:-1]) @ rows[:-1]
    # Nine in ten normal values lie within 1.64 standard deviations.
    usual = np.quantile(np.abs(departures[free]), 0.9) / 1.64
    departures[np.abs(departures) > _DELIBERATE * usual] = 0.0
    return np.asarray(op - np.r_[np.zeros(lags), leaky_sums(departures)])
