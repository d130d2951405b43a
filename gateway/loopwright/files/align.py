"""Brings a loop's signals, which may each have their own time stamps, onto one time grid.

A signal that was logged on change is held or interpolated in between. A gap in the logging stays
a gap.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loopwright.files.grid import (
    GAP,
    MAX_SAMPLES,
    Grid,
    check_step,
    in_order,
    local_rates,
    thinned,
    timed_grid,
)
from loopwright.files.on_change import is_logged_on_change, outages, scan_time
from loopwright.files.read_options import Note
from loopwright.files.table import Column
from loopwright_models.arrays import Flags, Floats

MEASURED = ("pv", "inner_pv")
# The thresholds in this module are engineering judgements. They trade filling in samples that were
# never measured against leaving gaps in a log that is merely irregular.
_ON_CHANGE_SHARE = 0.3  # with this share of empty cells, a column was logged on change
_GAP_FACTOR = 5  # an interval this many times the 90th percentile is a gap in the logging
_SILENT_SAMPLES = 20  # as for a live loop


@dataclass(frozen=True, eq=False)
class Trace:
    """A signal row by row. A cell may be `written` and still hold no value, as `Bad` does."""

    clock: Column
    times: Floats
    values: Floats
    written: Flags


@dataclass(frozen=True)
class Aligned:
    """Signals by role, `step` seconds apart from `start`."""

    signals: dict[str, Floats]
    step: float
    start: float
    times: Floats | None = None
    """When each sample was logged; NaN in a gap. None for a file without times."""
    grid: Grid | None = None
    """The row of each sample, where the signals share their rows."""


@dataclass(frozen=True, eq=False)
class _Points:
    """The times at which one signal was logged, in order, and its values."""

    times: Floats
    values: Floats
    on_change: bool = False
    """The logger wrote a value only when it changed, so that each holds until the next."""

    @cached_property
    def intervals(self) -> Floats:
        return np.diff(self.times)

    @cached_property
    def rates(self) -> Floats:
        return local_rates(self.intervals)

    @cached_property
    def is_periodic(self) -> bool:
        """Whether it was logged periodically: nine in ten intervals are near the local rate."""
        if self.times.size < 3 or self.on_change:
            return False
        return bool(np.mean(np.abs(self.intervals / self.rates - 1) < 0.5) >= 0.9)

    @property
    def step(self) -> float:
        scan = scan_time(self.intervals) if self.on_change else None
        return scan or float(np.median(self.intervals))


def align(traces: Mapping[str, Trace], sample_time: float | None, note: Note) -> Aligned:
    """The signals on one grid, with NaN in gaps."""
    pv = traces["pv"]
    if all(_fills_rows(trace, pv) for trace in traces.values()):
        values = [trace.values for trace in traces.values()]
        order = in_order(pv.clock, pv.times, values, note)
        others = [trace.values[order] for trace in traces.values() if trace is not pv]
        if is_logged_on_change(pv.times[order], pv.values[order], others):
            held = {role: replace(_points(t, note), on_change=True) for role, t in traces.items()}
            return _resample_each(pv.clock, held, sample_time, note)
        grid = timed_grid(pv.clock, pv.times, order, values, sample_time)
        uneven = grid.resampled and order.size > 50 and not _points(pv, note).is_periodic
        if not uneven:
            grid = _at_sample_time(pv.clock, grid, pv.values, sample_time, note)
            signals = {role: _on_grid(trace.values, grid) for role, trace in traces.items()}
            return Aligned(signals, grid.step, grid.start, _on_grid(pv.times, grid), grid)
    points = {role: _points(trace, note) for role, trace in traces.items()}
    for role, each in points.items():
        if is_logged_on_change(each.times, each.values, []):
            points[role] = replace(each, on_change=True)
    return _resample_each(pv.clock, points, sample_time, note)


def align_beside(aligned: Aligned, pv: Trace, trace: Trace, *, is_state: bool) -> Floats:
    """A further signal on the grid of the others, which it has no say in. Raises FileError."""
    if aligned.grid is not None and _fills_rows(trace, pv):
        return _on_grid(trace.values, aligned.grid)
    assert aligned.times is not None
    points, step = _points(trace, lambda _: None), aligned.step
    if not points.times.size:
        return np.full(aligned.times.size, np.nan)
    if not is_state and _is_paced(points, step):
        values = _nearest(points, aligned.times, step, hold=False)
        if points.step > 1.5 * step:  # held, a slower log would look like a sticking valve
            return np.where(_is_near(points, aligned.times, step), values, np.nan)
        return values
    values = _held(points, aligned.times + 0.1 * step)
    # After its last value, nothing shows that a signal is still logged.
    silent = aligned.times > points.times[-1] + _SILENT_SAMPLES * step
    return values if is_state else np.where(silent, np.nan, values)


def _fills_rows(trace: Trace, pv: Trace) -> bool:
    return np.array_equal(trace.times, pv.times, equal_nan=True) and bool(
        trace.written[np.isfinite(pv.times)].mean() > 1 - _ON_CHANGE_SHARE
    )


def _is_paced(points: _Points, pv_step: float) -> bool:
    # A setpoint that is stepped at regular times looks periodic too, but has few, distant points.
    return points.is_periodic and points.times.size >= 20 and points.step < 20 * pv_step


def _on_grid(values: Floats, grid: Grid) -> Floats:
    return np.where(grid.rows == GAP, np.nan, values[grid.rows])


def _at_sample_time(
    clock: Column, own: Grid, pv: Floats, sample_time: float | None, note: Note
) -> Grid:
    """The log's `own` grid at the sample time that was asked for, with notes on both."""
    grid = thinned(clock, own, _on_grid(pv, own), sample_time)
    if own.too_slow:
        note(
            f"the rate changes: rows are taken every {own.step:g} s, and {own.too_slow} that are "
            "further apart are left out; --sample-time picks another rate"
        )
    elif own.resampled:
        note(f"the rate changes, so rows are taken every {own.step:g} s")
    if own.spread:
        note(f"rows share their time stamps, and are taken to be {own.step:g} s apart")
    if own.rounded:
        note(
            f"the time stamps are rounded, and rows are taken to be {own.step:g} s apart; "
            "if rows are missing instead, give the true --sample-time"
        )
    if grid is not own:
        note(f"rows are {own.step:g} s apart, and one in {round(grid.step / own.step)} is taken")
    if missing := int((grid.rows == GAP).sum()):
        note(f"{missing} of {grid.rows.size} samples fall in gaps and are left out")
    return grid


def _points(trace: Trace, note: Note) -> _Points:
    times = np.where(trace.written, trace.times, np.nan)
    order = in_order(trace.clock, times, [trace.values], note)
    last = np.diff(times[order], append=np.inf) > 0
    if ((np.diff(trace.values[order]) != 0) & ~last[:-1]).sum() > max(2, 0.1 * order.size):
        raise trace.clock.error("many values of one tag share a time; export finer time stamps")
    return _Points(times[order[last]], trace.values[order[last]])


def _resample_each(
    clock: Column, points: Mapping[str, _Points], sample_time: float | None, note: Note
) -> Aligned:
    pv = points["pv"]
    if pv.times.size < 2:
        raise clock.error("the measurement has fewer than two times; export a longer period")
    periodic = {
        role
        for role, each in points.items()
        if (each.is_periodic if each is pv else _is_paced(each, pv.step))
    }
    if "pv" in periodic:
        paced = [points[role] for role in ("op", "inner_pv") if role in periodic]
        base = max((p for p in paced if p.step > 1.5 * pv.step), key=lambda p: p.step, default=pv)
        grid = timed_grid(clock, base.times, np.arange(base.times.size), [], sample_time)
        if base is not pv:
            note(f"the signals have different rates, and are taken every {grid.step:g} s")
        grid = _at_sample_time(clock, grid, base.values, sample_time, note)
        targets, step, start = _on_grid(base.times, grid), grid.step, grid.start
    else:
        step, start = sample_time or float(f"{pv.step:.2g}"), float(pv.times[0])
        targets = _even_times(clock, points, step, note)
    signals = {}
    for role, each in points.items():
        if not each.times.size:
            signals[role] = np.full(targets.size, np.nan)
        elif role in periodic:
            signals[role] = _nearest(each, targets, step, hold=role not in MEASURED)
        elif role in MEASURED and each.on_change:
            signals[role] = _held(each, targets + 0.1 * step)
            note(f"{role} is recorded when it changes, and is held in between")
        elif role in MEASURED:
            signals[role] = _interpolated(each, targets)
            note(f"{role} is recorded at uneven times, and is interpolated every {step:g} s")
        else:
            signals[role] = _held(each, targets + 0.1 * step)
            note(f"{role} is recorded only now and then, and is held in between")
    return Aligned(signals, step, start, targets)


def _even_times(clock: Column, points: Mapping[str, _Points], step: float, note: Note) -> Floats:
    """Times over the measurement's span, NaN in the gaps of its logging."""
    pv = points["pv"]
    check_step(clock, step)
    if (count := (pv.times[-1] - pv.times[0]) / step) > MAX_SAMPLES:
        raise clock.error(
            f"the times span more than {MAX_SAMPLES:,} samples of {step:g} s; "
            "look for a wrong date, or give a longer --sample-time"
        )
    targets = pv.times[0] + step * np.arange(int(count + 1e-6) + 1)
    in_gap = _in_gap(pv, targets)
    if in_gap.any():
        note(f"{in_gap.sum()} of {targets.size} samples fall in gaps and are left out")
    return np.where(in_gap, np.nan, targets)


def _last_point_before(points: _Points, targets: Floats) -> np.ndarray:
    return np.searchsorted(points.times, targets, side="right") - 1


def _in_gap(points: _Points, targets: Floats) -> Flags:
    if points.on_change:
        is_gap = outages(points.intervals, points.values)
    else:
        is_gap = points.intervals > _GAP_FACTOR * np.quantile(points.intervals, 0.9, method="lower")
    rows = np.clip(_last_point_before(points, targets), 0, points.intervals.size - 1)
    inside = (targets > points.times[rows]) & (targets < points.times[rows + 1])
    return np.asarray(inside & is_gap[rows])


def _held(points: _Points, targets: Floats) -> Floats:
    rows = _last_point_before(points, targets)
    return np.where((rows >= 0) & np.isfinite(targets), points.values[rows], np.nan)


def _is_near(points: _Points, targets: Floats, step: float) -> Flags:
    rows = _last_point_before(points, targets + step / 2)
    return np.asarray(np.abs(points.times[rows] - targets) <= step / 2)


def _interpolated(points: _Points, targets: Floats) -> Floats:
    values = np.interp(targets, points.times, points.values, left=np.nan, right=np.nan)
    if points.times.size < 2:
        return np.full(targets.size, np.nan)
    return np.where(_in_gap(points, targets), np.nan, values)


def _nearest(points: _Points, targets: Floats, step: float, *, hold: bool) -> Floats:
    """A periodically logged signal at the target times; NaN where its next value is overdue."""
    rows = np.searchsorted(points.times[:-1] + points.intervals / 2, targets)
    rates = np.append(points.rates, points.rates[-1])
    if hold and points.step > 1.5 * step:
        rows = np.maximum(_last_point_before(points, targets + 0.1 * step), 0)
        age = targets + 0.1 * step - points.times[rows]
        fresh = (age >= 0) & (age <= 1.5 * rates[rows])
    else:
        fresh = np.abs(points.times[rows] - targets) <= 0.6 * rates[rows]
    return np.where(fresh, points.values[rows], np.nan)
