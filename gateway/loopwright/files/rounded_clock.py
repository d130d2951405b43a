"""Tells a steady log whose stamps are rounded from one in which rows are missing or repeated.

A row every 1.3 s, stamped in whole seconds, skips a second about every third row. Such skips come
at an even pace, and the signals move no further across them than between any other rows.
"""

import re
from collections.abc import Iterable

import numpy as np

from loopwright.files.table import Column
from loopwright_models.arrays import Flags, Floats, Ints

# The thresholds are engineering judgements, which would rather leave a gap than close a true one.
_TICKS = (0.001, 0.01, 1 / 64, 0.1, 1.0, 60.0)  # seconds; Windows' clock ticks 64 times in one
_LEAST_SKIPS, _LEAST_SHARE = 20, 0.03
_MOST_TICKS = 3  # in a step; with more, rounding is no worse than jitter


def steady_slots(
    column: Column, times: Floats, signals: Iterable[Floats], *, is_stated: bool
) -> tuple[Ints, float] | None:
    """Each row's place on an even grid and the grid's step, if rounding explains the intervals.

    Unless the user has stated a step, skips at a strictly fixed count are taken for lost rows.
    """
    intervals = np.diff(times)
    if intervals.size < 2 * _LEAST_SKIPS:
        return None
    short, long = np.quantile(intervals, [_LEAST_SHARE, 1 - _LEAST_SHARE], method="lower")
    tick = next(
        (each for each in _TICKS if abs(long - short - each) < min(0.1 * each, 0.002)), None
    )
    if (
        tick is None
        or long > (_MOST_TICKS + 0.1) * tick
        or abs(long / tick - round(long / tick)) > 0.1
    ):
        return None
    if tick >= 1 and any(re.search(r"(?:^|:)\d+[.,]\d+Z?$", cell) for cell in column.sample):
        return None  # the clock shows fractions, so it was not rounded to seconds
    is_short, is_long = (np.abs(intervals - each) < 0.1 * tick for each in (short, long))
    usual = is_short | is_long
    rarer = min(is_short, is_long, key=np.count_nonzero)
    if usual.mean() < 0.98 or rarer.sum() < _LEAST_SKIPS or not _is_even(np.flatnonzero(rarer)):
        return None
    is_counted = round(long / tick) == 2 and np.ptp(np.diff(np.flatnonzero(rarer))) == 0
    if is_counted and not is_stated:
        return None
    if any(_moves_differ(signal, is_short, is_long) for signal in signals):
        return None
    step = float(intervals[usual].mean())
    strides = np.where(usual, 1, np.maximum(np.rint(intervals / step), 1))
    return np.append(0, np.cumsum(strides)).astype(np.int64), step


def _is_even(rows: Ints) -> bool:
    """Whether the rows come at an even pace. In one stretch, they would be a change of rate."""
    runs = np.diff(rows)
    usual = np.median(runs)
    return bool(usual > 1 and np.mean(np.abs(runs - usual) <= max(1, 0.25 * usual)) >= 0.9)


def _moves_differ(signal: Floats, is_short: Flags, is_long: Flags) -> bool:
    """Whether it moves further in the long intervals, or a row in the short ones is a repeat."""
    moves = np.nan_to_num(np.abs(np.diff(signal)))
    if np.count_nonzero(moves) < 2 * _LEAST_SKIPS:
        return False
    moves = np.minimum(moves, np.quantile(moves[moves > 0], 0.95))  # a few steps say nothing
    return bool(moves[is_long].mean() > 1.3 * moves[is_short].mean())
