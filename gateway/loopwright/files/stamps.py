"""A time column as seconds, whether it holds dates or numbers."""

import re
from dataclasses import dataclass

import numpy as np

from loopwright.files import daylight, names
from loopwright.files.dates import DAY, read_dates
from loopwright.files.numbers import Numbers
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import Column, quoted
from loopwright_models.arrays import Floats

_EPOCH_FROM = 1e8  # 1973 as a date, three years as a duration
_EXCEL_1970 = 25569
_EXCEL_DAYS = (30_000, 70_000)
_LAST_YEAR = 7e9
_USE_ISO = "write times as 2025-03-01T14:30:00Z, or as seconds"


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's time in seconds, NaN where it has none, and whether they count from 1970."""

    column: Column
    times: Floats
    is_dated: bool


def read_clock(column: Column, numbers: Numbers, options: ReadOptions, note: Note) -> Clock:
    """The column's times. A few rows without one, such as a footer, are left out."""
    offsets = np.full(len(column.cells), np.nan)
    compact = all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d{5}", c) for c in column.sample)
    if column.kind == "number" and not compact:
        times, is_dated, is_local = _from_numbers(column, numbers, options, note)
    else:
        times, offsets, is_dated = read_dates(column, options, note)
        is_local = is_dated = is_dated and bool((times > _EPOCH_FROM).any())
    times = np.where(np.abs(times) < (_LAST_YEAR if is_dated else 1e12), times, np.nan)
    known = np.isfinite(times)
    unread = np.flatnonzero(~known & (column.cells != "").to_numpy())
    if known.sum() < 2 or unread.size > max(8, 0.02 * known.size) or unread.size > known.sum():
        row = int(unread[0]) if unread.size else None
        raise column.error(f"not a time; name the right column with --time, or {_USE_ISO}", row)
    if unread.size:
        note(
            f"{unread.size} lines have no time and are left out, first line "
            f"{column.lines[unread[0]]}: {quoted(column.cells[int(unread[0])])}"
        )
    zoned = known & np.isfinite(offsets)
    local = known & ~zoned
    times[zoned] -= offsets[zoned]
    if is_local and local.any():
        if options.timezone:
            times[local] = daylight.to_utc(times[local], options.timezone)
        elif zoned.any():
            raise column.error(
                "other times have an offset from UTC; give this one's zone with --timezone",
                int(local.argmax()),
            )
        else:
            times[local] = daylight.undo_clock_change(times[local], note)
    return Clock(column, times, is_dated)


def _from_numbers(
    column: Column, numbers: Numbers, options: ReadOptions, note: Note
) -> tuple[Floats, bool, bool]:
    """Seconds, whether they count from 1970, and whether they are a local clock's."""
    values, written = numbers.with_unit(column)
    known = np.unique(values[np.isfinite(values)])
    if known.size < 2:
        return values, False, False
    typical, step = float(np.median(known)), float(np.median(np.diff(known)))
    stated = options.time_unit or written.casefold() or _header_unit(column)
    if stated and stated not in names.TIME_UNITS:
        raise column.error("the unit is not known; give --time-unit ms, s, min, h or d")
    unit = names.TIME_UNITS.get(stated)
    # WinCC writes a spreadsheet's day number a million times over.
    days = values / 1e6 if 3e10 < typical < 7e10 else values
    if days is not values or (_EXCEL_DAYS[0] < known[0] < _EXCEL_DAYS[1] and unit in (None, DAY)):
        is_round = abs(1000 * step - round(1000 * step)) < 1e-4
        if days is not values or unit or (step < 0.05 and not is_round):
            note("times are read as a spreadsheet's day numbers; --time-unit changes that")
            return np.round((days - _EXCEL_1970) * DAY, 3), True, True
    for scale in (unit,) if options.time_unit and unit else (1.0, 1e-3, 1e-6, 1e-9):
        fits = _EPOCH_FROM * (1 if scale == 1 else 10) <= typical * scale < 40 * _EPOCH_FROM
        if fits and (scale != 1 or unit in (None, 1.0)):
            return values * scale, True, False
    if unit is None and abs(typical) >= 40 * _EPOCH_FROM:
        raise column.error("neither elapsed seconds nor a time since 1970; give --time-unit")
    if unit is None and names.key(column.name) != "time":
        note("the time has no unit and is read as seconds; --time-unit changes that")
    return values * (unit or 1.0), False, False


def _header_unit(column: Column) -> str:
    words = re.findall(r"[^\W\d_]+", column.name.casefold()) or [""]
    last = words[-1] if words[-1] in names.TIME_UNITS else (names.words(column.name) or [""])[-1]
    if last in names.TIME_UNITS:
        return last
    unknown = column.name.endswith((")", "]")) and last not in ("utc", "unix", "epoch", "local")
    return last if unknown else ""
