"""Sorts rows that share a time column, and lays them on an evenly spaced time grid.

Rows stay whole, gaps stay open, and no value is made up. Times that make no sense are refused.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopwright.files.read_options import Note
from loopwright.files.rounded_clock import steady_slots
from loopwright.files.table import Column
from loopwright_models.arrays import Floats, Ints

MAX_SAMPLES = 7_000_000  # as many as a table may have rows
GAP = -1
# The thresholds in this module are engineering judgements. Looser ones keep more rows of a log
# with jittery stamps; tighter ones notice a change of rate, which would distort time constants.
_LOCAL_INTERVALS = 9  # intervals whose median is the local rate
_BLOCK = 50  # intervals whose mean shows a small change of rate through the jitter
_RATE_TOLERANCE = 0.05  # of the step, for that mean
_MOST_REPEATS = 0.1  # share of rows that may repeat a time before the stamps count as too coarse
# A faster rate is taken, and the slower rows are left out, if that gives so many times the samples.
_FASTER_GAIN = 3
_LEAST_ROWS = 100  # at that faster rate; an assessment needs as many
_NEAR_MULTIPLE = 0.1  # a logger that waits a fixed time between rows runs up to so much slower
_SAMPLE_TIMES = (1e-6, 1e7)  # seconds; outside these, the unit must be wrong


@dataclass(frozen=True)
class Grid:
    """The row, or GAP, at each of the times `start`, `start + step`, and so on."""

    rows: Ints
    step: float
    start: float
    resampled: bool = False
    spread: bool = False
    """Rows that share a coarse stamp were spread evenly."""
    rounded: bool = False
    """The stamps are uneven only for being rounded."""
    too_slow: int = 0
    """The number of rows that were left out for being logged at a slower rate."""


def _lay_on_grid(times: Floats, sample_time: float | None) -> Grid:
    """The grid for times that ascend, and do not all repeat. ValueError if it is too long."""
    if _fits(times) and (grid := _row_for_row(times, _typical(times))):
        return grid
    if sample_time and (grid := _with_lost_rows(times, sample_time)):
        return grid
    kept = _fast_enough(times, sample_time)
    times, left_out = times[kept], times.size - kept.size
    if not _fits(times):
        raise ValueError(
            f"the times span more than {MAX_SAMPLES:,} samples of {_typical(times):.6g} s; "
            "look for a wrong date, or export a shorter period"
        )
    grid = (_row_for_row(times, _typical(times)) if left_out else None) or _resample(times)
    rows = np.where(grid.rows == GAP, GAP, kept[grid.rows])
    return replace(grid, rows=rows, resampled=True, too_slow=left_out)


def _with_lost_rows(times: Floats, step: float) -> Grid | None:
    """The grid at a given step, of a log that loses rows too often to show that step itself."""
    steps = np.diff(times) / step
    strides = np.rint(steps)
    if steps.size < _LEAST_ROWS or strides.min() < 1 or strides.sum() >= MAX_SAMPLES:
        return None
    if np.abs(steps - strides).max() > 0.2:
        return None
    is_single = strides == 1
    if is_single.mean() < 0.3 or np.mean(is_single[1:] != is_single[:-1]) < 0.2:
        return None  # long stretches at another step are a change of rate
    rows = np.full(int(strides.sum()) + 1, GAP)
    rows[np.append(0, np.cumsum(strides)).astype(np.int64)] = np.arange(times.size)
    return Grid(rows, step, float(times[0]))


def _typical(times: Floats) -> float:
    intervals = np.diff(times)
    return float(np.quantile(intervals[intervals > 0], 0.5, method="lower"))


def _fits(times: Floats) -> bool:
    return bool(times[-1] - times[0] <= MAX_SAMPLES * _typical(times))


def _fast_enough(times: Floats, sample_time: float | None) -> Ints:
    """The rows to keep of a log whose rate changes.

    A slow rate covers the whole log, but may leave few samples of its fast part. So the slowest
    rate is taken that gives a fair share of the samples that any would.
    """
    rows = np.flatnonzero(np.diff(times, append=np.inf) > 0)
    intervals = np.diff(times[rows])
    rates = local_rates(intervals)
    lasting = np.minimum(rates, intervals)
    slow, rate = _slow_rate(intervals, rates), sample_time
    if rate is None:
        faster = np.quantile(rates, [0.25, 0.5, 0.75, 0.9], method="lower")
        choices = [slow, *faster[faster < slow].tolist()]
        samples = {each: lasting[rates <= 1.3 * each].sum() / each for each in choices}
        rate = max(r for r in choices if _FASTER_GAIN * samples[r] >= max(samples.values()))
    served = rates <= 1.3 * rate
    if slow <= 1.3 * rate or served.sum() < _LEAST_ROWS:
        return np.arange(times.size)
    return np.asarray(rows[np.append(served, False) | np.append(False, served)])


def _slow_rate(intervals: Floats, rates: Floats) -> float:
    """The rate at which, or faster than which, four fifths of the time were logged."""
    return float(
        np.quantile(rates, 0.8, weights=np.minimum(rates, intervals), method="inverted_cdf")
    )


def _row_for_row(times: Floats, typical: float) -> Grid | None:
    """Rows one for one, with gaps left open; None if the rate is not steady."""
    intervals = np.diff(times)
    ordinary = np.abs(intervals / typical - 1) < 0.5
    if np.abs(intervals / typical - 1).max() < 0.4:
        slots = np.arange(times.size)
    else:
        forward = intervals[intervals > 0]
        rates = local_rates(forward)
        odd = np.abs(rates / typical - 1) > 0.3
        if max(odd.mean(), np.average(odd, weights=np.minimum(rates, forward))) > 0.05:
            return None
        slots = _follow_clock(times, float(intervals[ordinary].mean()))
    strides = np.diff(slots)
    near = strides <= 3
    if not strides[near].any():
        return None
    step = float(intervals[near].sum() / strides[near].sum())
    drift = (intervals / step - strides)[near]
    blocks = drift[: drift.size // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    if np.abs(blocks.mean(axis=1)).max(initial=0.0) > _RATE_TOLERANCE:
        return None
    slots = _separate_repeats(slots)
    rows = np.full(slots[-1] - slots[0] + 1, GAP)
    np.maximum.at(rows, slots - slots[0], np.arange(times.size))  # of repeats, the last one holds
    return Grid(rows, _rounded_step(step), float(times[0] + slots[0] * step))


def _follow_clock(times: Floats, step: float) -> Ints:
    """Each row's place on the grid, by a filtered clock so that a late stamp opens no gap."""
    slots, clock = [0], float(times[0])
    for time in times[1:].tolist():
        stride = max(0, round((time - clock) / step))
        clock += stride * step
        clock += (time - clock) * (0.2 if stride <= 3 else 1.0)
        slots.append(slots[-1] + stride)
    return np.array(slots)


def _separate_repeats(slots: Ints) -> Ints:
    """Of two rows in one slot, moves one to a free slot beside it.

    Loggers write the state before a step and the step itself under one stamp.
    """
    slots = slots.copy()
    for row in np.flatnonzero(np.diff(slots) == 0):
        if row == 0 or slots[row] - slots[row - 1] > 1:
            slots[row] -= 1
        elif row + 2 < slots.size and slots[row + 2] - slots[row + 1] > 1:
            slots[row + 1] += 1
    return slots


def _resample(times: Floats) -> Grid:
    """The nearest rows at the slowest sustained rate, so that nothing is interpolated."""
    kept = np.flatnonzero(np.diff(times, append=np.inf) > 0)
    times = times[kept]
    intervals = np.diff(times)
    slow = _slow_rate(intervals, local_rates(intervals))
    at_slow_rate = np.flatnonzero(np.abs(intervals / slow - 1) < 0.1)
    step = _rounded_step(float(intervals[at_slow_rate].mean()) if at_slow_rate.size else slow)
    anchor = times[at_slow_rate[at_slow_rate.size // 2]] if at_slow_rate.size else times[0]
    start = float(anchor - step * np.floor((anchor - times[0]) / step + 1e-6))
    grid = start + step * np.arange(min(int((times[-1] - start) / step + 1e-6) + 1, MAX_SAMPLES))
    middles = times[:-1] + intervals / 2
    nearest = np.searchsorted(middles, grid)
    rows = np.where(np.abs(times[nearest] - grid) <= 0.6 * step, kept[nearest], GAP)
    rows[1:][rows[1:] == rows[:-1]] = GAP  # a row midway between two times serves only one
    holes = np.rint((middles[intervals > 1.75 * step] - start) / step).astype(int)
    rows[np.clip(holes, 0, rows.size - 1)] = GAP
    return Grid(rows, step, start, resampled=True)


def local_rates(intervals: Floats) -> Floats:
    """The usual interval around each interval."""
    padded = np.pad(intervals, _LOCAL_INTERVALS // 2, mode="reflect")
    return np.asarray(np.median(sliding_window_view(padded, _LOCAL_INTERVALS), axis=1))


def _rounded_step(step: float) -> float:
    """The round number within 0.1 % of `step`, if there is one."""
    for candidate in (float(f"{step:.2g}"), float(round(step))):
        if abs(candidate - step) <= 1e-3 * step:
            return candidate
    return float(f"{step:.6g}")


def in_order(column: Column, times: Floats, signals: list[Floats], note: Note) -> Ints:
    """The rows that have a time, oldest first."""
    order = np.flatnonzero(np.isfinite(times))
    if np.sign(np.diff(times[order])).sum() < 0:
        order = order[::-1]
    back = order[1:][np.diff(times[order]) < 0]
    order = order[np.argsort(times[order], kind="stable")]
    clashes = np.flatnonzero(_changed(order, signals) & (np.diff(times[order]) == 0))
    if back.size and clashes.size > min(10, 0.01 * order.size):
        raise column.error(
            "out of order, among times that come twice; export each run to its own file or, "
            "if the clocks were put back, give --timezone",
            int(back[0]),
        )
    if back.size:
        note(f"rows are out of order, first in line {column.lines[back[0]]}, and are sorted")
    if clashes.size >= 10:
        first, last = times[order[clashes[[0, -1]]]]
        inside = (times[order] >= first) & (times[order] <= last)
        if 2700 <= last - first < 3600 and 3 * clashes.size > inside.sum() < 0.8 * order.size:
            note("an hour's times all come twice, as at the end of daylight saving; it is left out")
            return np.asarray(order[~inside])
    return order


def _changed(order: Ints, signals: list[Floats]) -> np.ndarray:
    changed = np.zeros(max(0, order.size - 1), dtype=bool)
    for signal in signals:
        changed |= np.diff(np.nan_to_num(signal[order], nan=math.pi)) != 0
    return changed


def timed_grid(
    column: Column, times: Floats, order: Ints, signals: list[Floats], sample_time: float | None
) -> Grid:
    """The grid of the rows in `order`."""
    intervals, changed = np.diff(times[order]), _changed(order, signals)
    clashes = int((changed & (intervals == 0)).sum())
    if grid := _steady_grid(column, times, order, signals, sample_time):
        return grid
    if not intervals.any() or clashes > max(1, _MOST_REPEATS * intervals.size):
        return _coarse_grid(column, times[order], order, sample_time)
    order = order[np.append(True, changed | (intervals > 0))]
    try:
        grid = _lay_on_grid(times[order], sample_time)
    except ValueError as error:
        raise column.error(str(error)) from None
    check_step(column, grid.step)
    return replace(grid, rows=np.where(grid.rows == GAP, GAP, order[grid.rows]))


def _steady_grid(
    column: Column, times: Floats, order: Ints, signals: list[Floats], sample_time: float | None
) -> Grid | None:
    """The grid of a steady log with rounded stamps, unless `sample_time` says otherwise."""
    ordered = (signal[order] for signal in signals)
    steady = steady_slots(column, times[order], ordered, is_stated=sample_time is not None)
    if steady is None or steady[0][-1] >= MAX_SAMPLES:
        return None
    slots, step = steady
    if sample_time is not None and not whole_multiple(sample_time, step):
        return None
    counts = np.unique(times[order], return_counts=True)[1]
    if counts[1] > 1 and np.ptp(counts[1:-1]) == 0:
        return None  # equally many rows under every stamp give the step exactly
    rows = np.full(slots[-1] + 1, GAP)
    rows[slots] = order
    return Grid(rows, _rounded_step(step), float(times[order[0]]), rounded=True)


def whole_multiple(sample_time: float, step: float) -> int:
    """How many steps make the sample time, to within 1 %; 0 if no whole number does."""
    count = round(sample_time / step)
    return count if count and abs(sample_time / (count * step) - 1) <= 0.01 else 0


def thinned(column: Column, grid: Grid, pv: Floats, sample_time: float | None) -> Grid:
    """Every so many samples, as `sample_time` asks. `pv` is the measurement on the grid."""
    every = 1 if sample_time is None else whole_multiple(sample_time, grid.step)
    steps = (sample_time or 0) / grid.step
    if not every and steps > 1.5 and abs(steps / round(steps) - 1) <= _NEAR_MULTIPLE:
        every = round(steps)
    if not every:
        raise column.error(
            f"rows are {grid.step:g} s apart, but --sample-time says {sample_time:g}; give a whole "
            f"multiple such as {math.ceil(steps) * grid.step:g}, leave the option out, "
            "or give the column's unit with --time-unit"
        )
    if every == 1:
        return grid
    if 2 * every > grid.rows.size:
        raise column.error("--sample-time leaves fewer than two samples; give a shorter one")
    first = _freshest(pv, every)
    step, start = _rounded_step(every * grid.step), grid.start + first * grid.step
    return replace(grid, rows=grid.rows[first::every], step=step, start=start)


def _freshest(pv: Floats, every: int) -> int:
    """The first of the samples that were measured, if those between are held or interpolated."""
    moves = np.nan_to_num(np.diff(pv, prepend=pv[0]))
    if np.mean(moves == 0) < 0.4:  # a straight line bends where it was measured
        moves = np.diff(moves, append=moves[-1])
    news = np.bincount(np.arange(pv.size) % every, np.abs(moves))
    return int(news.argmax()) if news.max() > 1.5 * news.mean() else 0


def check_step(column: Column, step: float) -> None:
    """Refuse a step that no loop has."""
    if not _SAMPLE_TIMES[0] <= step <= _SAMPLE_TIMES[1]:
        raise column.error(f"rows are {step:g} s apart, as in no loop; check --time-unit")


def _coarse_grid(column: Column, times: Floats, order: Ints, sample_time: float | None) -> Grid:
    """The grid for stamps that have lost their last digits, as when a spreadsheet drops seconds."""
    stamps, counts = np.unique(times, return_counts=True)
    ticks = np.diff(stamps)
    if sample_time is None and counts.size > 4 and np.ptp(counts[1:-1]) == 0 and counts[1] > 1:
        # The same number of rows under every stamp shows the step.
        sample_time = float(f"{ticks.min() / counts[1]:.6g}")
    if sample_time is not None and ticks.size:
        lead = times - sample_time * np.arange(times.size)
        # A terminal stamps rows as they arrive, which may be in bursts.
        if np.ptp(lead) <= np.quantile(ticks, 0.9, method="lower") * 1.001:
            return Grid(order, sample_time, float(lead.max()), spread=True)
    raise column.error(
        "many rows share a time; export one row a sample with finer time stamps or, "
        "if no row is missing, give the true step with --sample-time"
    )
