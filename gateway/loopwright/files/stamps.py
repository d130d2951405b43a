"""Reads a column of time stamps as seconds, whether it holds dates, clock times or numbers.

Local times are corrected for daylight saving, so that no hour repeats.
"""

import re
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from loopwright.files import names
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import Column, quoted
from loopwright.files.values import Numbers
from loopwright_models.arrays import Flags, Floats

_EXCEL_1970 = 25569  # a spreadsheet's day number of 1970-01-01
# What a bare number stands for is told by its size. The ranges are engineering judgements: they
# hold every date that a plant's log is likely to have, and few likely durations.
_EPOCH_FROM = 1e8  # seconds: 1973 as a date, three years as a duration
_EXCEL_DAYS = (30_000, 70_000)  # 1982 to 2091
_LATEST_TIME = 7e9  # seconds since 1970: the year 2191
# Other clocks: the range of their numbers, their tick, and the seconds from their zero to 1970.
_EPOCHS = (
    ("LabVIEW's seconds since 1904", (3.2e9, 4.7e9), 1.0, 2_082_844_800),
    ("Windows' ticks since 1601", (1.25e17, 1.42e17), 1e-7, 11_644_473_600),
)
_USE_ISO = "write times as 2025-03-01T14:30:00Z, or as seconds"

_DAY = 86400.0
_BLOCK = 100_000  # stamps parsed at once
_STAMP = (
    r"^(?:(?P<date>[^:]*?)[\sT_,-]+)?(?P<h>[0-9]+):(?P<m>[0-9]{1,2})(?::(?P<s>[0-9]{1,2}))?"
    r"(?:[.,:](?P<part>[0-9]+))?\s*(?P<half>[AaPp]\.? ?[Mm]\.?)?\s*(?P<rest>.*)$"
)
_ZONE_BEFORE_YEAR = r"^(.+) ([0-9]+:[0-9:.]+ (?:[A-Z]{3,4}|GMT[-+][0-9:]+)) ([0-9]{4})$"
_RESPELLINGS = (
    (r"^([0-9]{4})([0-9]{2})([0-9]{2})[T _]?([0-9]{2})([0-9]{2})([0-9]{2})", "$1-$2-$3 $4:$5:$6"),
    (r"([ T_])([0-9]{1,2})[.-]([0-9]{2})[.-]([0-9]{2})\b", "${1}${2}:${3}:${4}"),
    (r"^([^:]+)$", "$1 0:00:00"),  # spreadsheets leave midnight out
)
_MONTHS = (
    *("jan ene gen", "feb fév", "mar mär mrz mrt", "apr avr abr", "may mai mei mag"),
    *("jun juin giu", "jul juil lug", "aug aoû ago", "sep set", "oct okt ott out", "nov"),
    "dec dez déc dic",
)
# Only abbreviations with one meaning; the others need --timezone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
_OFFSET = re.compile(r"(?i)(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?(?: ?[(\[]?[a-z/_ ]+[)\]]?)?")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

_HOUR = 3600.0
_QUARTER = 900.0  # every zone changes on a quarter of an hour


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
        times, offsets, is_dated = _read_dates(column, options, note)
        is_local = is_dated = is_dated and bool((times > _EPOCH_FROM).any())
    times = np.where(np.abs(times) < (_LATEST_TIME if is_dated else 1e12), times, np.nan)
    known = np.isfinite(times)
    unread = np.flatnonzero(~known & (column.cells != "").to_numpy())
    # An engineering judgement: a footer has a few such lines, and the wrong column has many.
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
            times[local] = _to_utc(times[local], options.timezone)
        elif zoned.any():
            raise column.error(
                "other times have an offset from UTC; give this one's zone with --timezone",
                int(local.argmax()),
            )
        else:
            times[local] = _undo_clock_change(times[local], note)
    is_elapsed = not is_dated and np.nanmax(np.abs(times)) < _EPOCH_FROM
    if is_elapsed and (start := _start(column, options, note)) is not None:
        return Clock(column, start + times, True)
    return Clock(column, times, is_dated)


def _from_numbers(
    column: Column, numbers: Numbers, options: ReadOptions, note: Note
) -> tuple[Floats, bool, bool]:
    """Seconds, whether they count from 1970, and whether they are a local clock's."""
    values, written = numbers.with_unit(column)
    values = _past_overflow(values, note)
    if column.axis and column.axis.step:
        return values * column.axis.step, False, False
    known = np.unique(values[np.isfinite(values)])
    if known.size < 2:
        return values, False, False
    typical, step = float(np.median(known)), float(np.median(np.diff(known)))
    stated = options.time_unit or written.casefold() or names.time_unit(column.name)
    if stated and stated not in names.TIME_UNITS:
        raise column.error("the unit is not known; give --time-unit, such as ms or s")
    unit = names.TIME_UNITS.get(stated)
    # WinCC writes a spreadsheet's day number a million times over.
    days = values / 1e6 if 3e10 < typical < 7e10 else values
    if days is not values or (_EXCEL_DAYS[0] < known[0] < _EXCEL_DAYS[1] and unit in (None, _DAY)):
        is_round = abs(1000 * step - round(1000 * step)) < 1e-4
        if days is not values or unit or (step < 0.05 and not is_round):
            note("times are read as a spreadsheet's day numbers; --time-unit changes that")
            return np.round((days - _EXCEL_1970) * _DAY, 3), True, True
    for what, (low, high), tick, before_1970 in _EPOCHS:
        if low < typical < high and not options.time_unit and (tick != 1 or unit in (None, 1)):
            note(f"times are read as {what}; --time-unit changes that")
            return values * tick - before_1970, True, False
    for scale in (unit,) if options.time_unit and unit else (1.0, 1e-3, 1e-6, 1e-9):
        fits = _EPOCH_FROM * (1 if scale == 1 else 10) <= typical * scale < 40 * _EPOCH_FROM
        if fits and (scale != 1 or unit in (None, 1.0)):
            return values * scale, True, False
    if unit is None and abs(typical) >= 40 * _EPOCH_FROM:
        raise column.error("neither elapsed seconds nor a time since 1970; give --time-unit")
    if unit is None and names.key(column.name) != "time":
        note("the time has no unit and is read as seconds; --time-unit changes that")
    return values * (unit or 1.0), False, False


def _past_overflow(counts: Floats, note: Note) -> Floats:
    """A timer's counts, made to run on where it overflows its 16 or 32 bits."""
    rows = np.flatnonzero(np.isfinite(counts))
    steps = np.diff(counts[rows])
    if not (steps < -(2**15)).any() or np.mean(steps > 0) < 0.9:
        return counts
    usual = np.median(steps)
    for period in (2**16, 2**32):
        overflows = (steps + period > 0) & (steps + period < 3 * usual) & (steps < -period / 2)
        if overflows.any() and np.ptp(counts[rows]) < period:
            note(f"the timer starts again after {period:,} counts, and is read as running on")
            counts = counts.copy()
            counts[rows[1:]] += period * np.cumsum(overflows)
            break
    return counts


def _start(column: Column, options: ReadOptions, note: Note) -> float | None:
    """The time since 1970 at which the column's elapsed time is zero, if the file gives it."""
    if not (column.axis and column.axis.start):
        return None
    stamp = replace(column, cells=pl.Series([column.axis.start]))
    times, offsets, is_dated = _read_dates(stamp, options, note)
    if not (is_dated and _EPOCH_FROM < times[0] < _LATEST_TIME):
        return None
    if np.isfinite(offsets[0]):
        return float(times[0] - offsets[0])
    return float((_to_utc(times, options.timezone) if options.timezone else times)[0])


def _read_dates(column: Column, options: ReadOptions, note: Note) -> tuple[Floats, Floats, bool]:
    """Seconds on the clock, the offsets from UTC, and whether the date is known. NaN for none."""
    # In a long file every tag repeats the stamp. Blocks bound the memory that the parts take.
    runs = column.cells.rle_id().cast(pl.Int64).to_numpy()
    stamps = column.cells.filter(np.diff(runs, prepend=-1) > 0)
    blocks = [_parse_stamps(stamps.slice(start, _BLOCK)) for start in range(0, len(stamps), _BLOCK)]
    parts = pl.concat(blocks)
    clock, offsets = (parts[key].to_numpy()[runs] for key in ("clock", "offset"))
    dates = parts["date"].gather(runs)
    if (dates == "").sum() > len(dates) / 2 and np.isfinite(clock[(dates == "").to_numpy()]).any():
        clock[(dates != "").to_numpy()] = np.nan
        if not parts["has_seconds"].any():
            if parts["has_fraction"].any() or options.time_unit == "s":
                return _unwrapped(clock // 60 + clock % 60, 3600), offsets, False
            note("times are read as hours:minutes; for minutes:seconds give --time-unit s")
        return _unwrapped(clock, _DAY), offsets, False
    clock[clock >= _DAY + 3600] = np.nan
    days, is_dated = _days(column, dates, clock, options.day_first, note)
    return _DAY * days + clock, offsets, is_dated


def _parse_stamps(cells: pl.Series) -> pl.DataFrame:
    if not cells.str.contains(":", literal=True).all():
        for pattern, replacement in _RESPELLINGS:
            cells = cells.zip_with(cells.str.contains(":"), cells.str.replace(pattern, replacement))
    if cells.str.contains(";", literal=True).any():  # Studio 5000's whole milliseconds
        cells = cells.str.replace(r";([0-9]+)$", ";00${1}").str.replace(r";0*([0-9]{3})$", ".${1}")
    # Java puts the zone between the clock and the year.
    if cells.str.contains(r" [0-9]{4}$").any():
        cells = cells.str.replace(_ZONE_BEFORE_YEAR, "${1} ${3} ${2}")
    parts = cells.str.extract_groups(_STAMP).struct.unnest()
    hour, minute, second = (parts[key].cast(pl.Float64).to_numpy() for key in "hms")
    fraction = ("0." + parts["part"].fill_null("0")).cast(pl.Float64).to_numpy()
    half = parts["half"].str.head(1).str.to_lowercase().fill_null("")
    hour = np.where((half == "").to_numpy(), hour, hour % 12 + 12 * (half == "p").to_numpy())
    clock = 3600 * hour + 60 * minute + np.nan_to_num(second) + fraction
    clock[(minute > 59) | (second > 60)] = np.nan

    rest = parts["rest"].fill_null("")
    zones = {text: _utc_offset(text) for text in rest.unique()}
    offsets = _looked_up(rest, zones)
    # What follows the clock and is no zone is the date, or its year.
    trailing = rest.set(pl.Series(np.isfinite(offsets)), "")
    dates = (parts["date"].fill_null("") + " " + trailing).str.strip_chars()
    return pl.DataFrame(
        {
            "date": dates,
            "clock": clock,
            "offset": offsets,
            "has_seconds": np.isfinite(second),
            "has_fraction": parts["part"].is_not_null(),
        }
    )


def _unwrapped(clock: Floats, period: float) -> Floats:
    """Times without a date, made to run on where the clock starts again, as at midnight."""
    known = np.isfinite(clock)
    if known.any() and clock[known].max() <= period:
        clock[known] = np.unwrap(clock[known], period=period)
    return clock


def _looked_up(cells: pl.Series, values: dict[str, float]) -> Floats:
    return cells.replace_strict(values, return_dtype=pl.Float64).to_numpy()


def _utc_offset(text: str) -> float:
    if match := _OFFSET.fullmatch(text):
        return int(match[1] + "1") * (3600.0 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600.0 * _ZONES.get(text.casefold().strip("()"), np.nan)


def _days(
    column: Column, dates: pl.Series, clock: Floats, day_first: bool | None, note: Note
) -> tuple[Floats, bool]:
    """Days since 1970, in the order of day and month that the dates themselves show."""
    texts = dates.unique(maintain_order=True).to_list()
    if len(texts) > 20_000:
        raise column.error("these are not a loop's times; name the right column with --time")
    orders = list(_ORDERS)
    if day_first is not None:
        orders = ["day first" if day_first else "month first"]
    elif any(re.match(r"\d\d?\.\d\d?\.", text) for text in texts):
        orders = ["day first"]  # nobody writes the month first with points
    readings = {
        order: _looked_up(dates, {text: _day(text, _ORDERS[order]) for text in texts})
        for order in orders
    }
    most = max(np.isfinite(days).sum() for days in readings.values())
    readings = {name: days for name, days in readings.items() if np.isfinite(days).sum() == most}
    first = next(iter(readings.values()))
    if all(np.array_equal(days, first, equal_nan=True) for days in readings.values()):
        return first, True
    row = int(np.isfinite(first).argmax())
    if np.nanmin(first) == np.nanmax(first):
        note(f"the date {quoted(dates[row])} is left unknown; give --day-first or --month-first")
        return first, False
    # In the right order the times run on through midnight; in the others they leap by a month or
    # a year. Half a day and 20 days lie well between the two cases.
    leaps = {
        name: np.nanmax(np.diff(np.unique(_DAY * days + clock)), initial=0.0)
        for name, days in readings.items()
    }
    best, runner_up = sorted(leaps, key=leaps.__getitem__)[:2]
    if leaps[best] < _DAY / 2 and leaps[runner_up] > 20 * _DAY:
        note(f"dates are read {best}, as only then does each day follow the last")
        return readings[best], True
    raise column.error(
        "the order of day and month is not clear; give --day-first or --month-first", row
    )


def _day(text: str, order: tuple[int, int, int]) -> float:
    if elapsed := re.fullmatch(r"(\d{1,4}) ?(?:days?|d)", text):
        return float(elapsed[1])
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    numbers = re.findall(r"[0-9]+", text[:60])
    months = [
        str(number)
        for word in re.findall(r"[^\W\d_]{3,}", text.casefold())
        for number, starts in enumerate(_MONTHS, start=1)
        if word.startswith(tuple(starts.split()))
    ]
    if len(numbers) == 2 and months:
        numbers.insert(1, months[-1])
        order = (2, 1, 0)
    if len(numbers) != 3:
        return np.nan
    year, month, day = (numbers[n] for n in ((0, 1, 2) if len(numbers[0]) == 4 else order))
    century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
    try:
        return float((date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days)
    except (ValueError, OverflowError):
        return np.nan


def _to_utc(times: Floats, zone: str) -> Floats:
    """Clock times in a zone, in the file's order, as seconds since 1970."""
    quarters, places = np.unique(times // _QUARTER, return_inverse=True)
    info = ZoneInfo(zone)
    clocks = [_as_datetime(quarter * _QUARTER).replace(tzinfo=info) for quarter in quarters]
    before, after = (
        np.array(
            [(c.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for c in clocks]
        )
        for fold in (0, 1)
    )
    again = _after_clock_went_back(times, (before > after)[places])
    return np.asarray(times - np.where(again, after[places], before[places]))


def _undo_clock_change(times: Floats, note: Note) -> Floats:
    """Where no zone is given, undo the end of daylight saving.

    It shows as an hour that comes twice, on a weekend night in spring or autumn.
    """
    ordered = times if _ascends(times) else times[::-1]
    steps = np.diff(ordered)
    jumps = np.flatnonzero((steps < -0.75 * _HOUR) & (steps >= -_HOUR))
    if np.ptp(times) <= _HOUR:
        return times  # a short file that starts again for its next tag
    mended = times
    for start in np.unique(ordered[jumps + 1] // _HOUR * _HOUR):
        moment = _as_datetime(start)
        in_season = moment.month in (3, 4, 9, 10, 11) and moment.weekday() >= 5
        if in_season and moment.hour in (23, 0, 1, 2, 3):
            again = _after_clock_went_back(times, (times >= start) & (times < start + _HOUR))
            mended = mended + _HOUR * (again | (times >= start + _HOUR))
            note(
                f"the hour from {moment:%Y-%m-%d %H:%M} comes twice and is read as the end of "
                "daylight saving; --timezone gives true UTC times"
            )
    return mended


def _after_clock_went_back(times: Floats, repeated: Flags) -> Flags:
    """In each run of rows within the repeated hour, those after the clock went back."""
    if not _ascends(times) and _ascends(times[::-1]):
        return _after_clock_went_back(times[::-1], repeated[::-1])[::-1]
    back = np.append(False, (np.diff(times) < 0) & repeated[:-1]) & repeated
    count = np.cumsum(back)
    return np.asarray(repeated & (count > np.maximum.accumulate(np.where(repeated, 0, count))))


def _ascends(times: Floats) -> bool:
    return bool(np.sign(np.diff(times)).sum() >= 0)


def _as_datetime(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=float(seconds))
