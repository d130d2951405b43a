"""Tells a log that has a row only when a value changes from one that is compressed or has gaps.

Between the rows of the first the value stood still. A historian that compresses draws straight
lines between its rows, and in a gap nothing is known.
"""

from collections.abc import Sequence

import numpy as np

from loopwright_models.arrays import Flags, Floats

# The thresholds are engineering judgements. They would rather interpolate a log that was held than
# hold one that was not, as made-up steps look like a sticking valve.
_LEAST_ROWS = 50
_LEAST_SKIPPED = 0.1  # share of the intervals that are longer than the shortest
_LEAST_REPEATS = 0.08  # share of the rows that would repeat the last, were every scan logged
_SHORT_SILENCE, _LONG_SILENCE = 20, 200  # times the 90th percentile of the intervals


def is_logged_on_change(times: Floats, signal: Floats, others: Sequence[Floats]) -> bool:
    """Whether rows that would repeat the last are missing. `others` share the signal's rows.

    A signal that often moves by its smallest step must about as often not move at all.
    """
    intervals = np.diff(times)
    if times.size < _LEAST_ROWS or not (intervals > 0).any():
        return False
    skipped = intervals > 1.5 * np.quantile(intervals[intervals > 0], 0.1)
    moves = np.diff(signal)
    if skipped.mean() < _LEAST_SKIPPED or min(np.mean(moves > 0), np.mean(moves < 0)) < 0.1:
        return False
    expected, repeats = 1.0, np.ones(moves.size, dtype=bool)
    for each in (signal, *others):
        steps = _in_smallest_steps(each)
        repeats &= steps < 0.5
        expected *= max(np.mean(steps < 0.5), np.mean((steps >= 0.5) & (steps < 1.9)) / 2)
    # On a straight line, a longer interval makes a larger move.
    sizes = np.nan_to_num(np.abs(moves))
    grows = np.median(sizes[intervals >= np.quantile(intervals, 0.9)]) > 1.5 * np.median(sizes)
    return bool(expected >= _LEAST_REPEATS and repeats.mean() < 0.2 * expected and not grows)


def _in_smallest_steps(signal: Floats) -> Floats:
    """The size of each move, in units of the signal's resolution or dead band."""
    sizes = np.nan_to_num(np.abs(np.diff(signal)))
    return sizes / np.quantile(sizes[sizes > 0], 0.05, method="lower") if sizes.any() else sizes


def scan_time(intervals: Floats) -> float | None:
    """How often the logger looks, if the short intervals are whole multiples of the shortest."""
    shortest = np.quantile(intervals, 0.05, method="lower")
    scan = float(np.median(intervals[(intervals > 0.5 * shortest) & (intervals < 1.5 * shortest)]))
    scans = intervals[intervals < 8 * scan] / scan
    is_whole = np.abs(scans - np.maximum(np.rint(scans), 1)) < 0.2
    return scan if is_whole.mean() >= 0.8 else None


def outages(intervals: Floats, signal: Floats) -> Flags:
    """The silences that are too long to be a value at rest. One that ends in a leap is suspect."""
    usual = np.quantile(intervals, 0.9, method="lower")
    leaps = _in_smallest_steps(signal) > 2.5
    return np.asarray(intervals > usual * np.where(leaps, _SHORT_SILENCE, _LONG_SILENCE))
