"""Finds the columns that hold a table's times, or makes one from the step that its header gives."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from loopwright.files import mapping, names
from loopwright.files.grid import whole_multiple
from loopwright.files.read_options import SAMPLES, Note, ReadOptions
from loopwright.files.table import Axis, Column, Table, quoted
from loopwright_models.arrays import Floats

# TIA Portal puts the start after the unit: X(ms) [10.12.2014 20:36:13 141 UTC].
_START_IN_HEADER = re.compile(r"(.+?) ?\[([^\[\]]+ \d\d?:\d\d:\d\d)(?:[ .,](\d{3}))?([^\[\]]*)\]")
_CLOCK_PARTS = {
    "Y": ("year",),
    "M": ("month",),
    "D": ("day",),
    "h": ("hour", "hours", "hr", "hh"),
    "m": ("minute", "minutes", "min", "mm"),
    "s": ("second", "seconds", "sec", "ss"),
}
_TIMER = re.compile(
    rf"(?:t|(?i:ts|ticks?|uptime|runtime|clock|stamp))_(?:{'|'.join(names.TIME_UNITS)})"
)
_UNIT_AFTER = r" ?[a-zµμ]+$"


def find_time_columns(
    table: Table, options: ReadOptions, note: Note
) -> tuple[dict[int, Column], set[int]]:
    """The time columns by place, with date and clock joined, and all places that hold times."""
    if marked := {n: column for n, column in enumerate(table.columns) if column.axis}:
        if "time" in options.columns:
            note("--time is not used, as this kind of file says itself where its times are")
        return {n: _with_step(c, options, note) for n, c in marked.items()}, set(marked)
    columns = [_without_start(column) for column in table.columns]
    if "time" not in options.columns and (parts := _clock_parts(columns)):
        return {min(parts): _from_parts([columns[n] for n in parts])}, set(parts)
    written = [n for n, column in enumerate(columns) if column.kind == "time"]
    counted = [
        n
        for n, column in enumerate(columns)
        if column.kind == "number" and names.is_time(column.name) and _holds_times(column)
    ]
    if "time" in options.columns:
        places = _named_time(columns, options.columns["time"])
    else:
        places = [n for n in written if _has_clock(columns[n])]
        places = places or counted or written or _axes(columns) or _unix_times(columns)[:1]
        # A column that says when the export was made never moves.
        places = [n for n in places if columns[n].cells.n_unique() > 1] or places[:1]
        if len(places) > 1 and not _each_has_own_signal(places, columns, {*written, *counted}):
            places = [max(places, key=lambda n: _time_rank(columns[n]))]
    pairs = [] if places else _pairs(columns)
    if not pairs or options.sample_time or options.time_unit or not _counts(columns[pairs[0]]):
        places = places or pairs or _unnamed_time(columns, options, note)
    if not (places or options.sample_time or table.stated.step):
        # Reading it shows the user which cell is no time.
        places = [n for n, c in enumerate(columns) if c.kind == "text" and _is_called_time(c)][:1]
    found = {}
    for place in places:
        column = columns[place]
        mates = [n for n in written if _has_clock(columns[n]) != _has_clock(column)]
        if place in written and mates:
            mate = columns[min(mates, key=lambda n: abs(n - place + 0.1))]
            day, clock = (mate, column) if _has_clock(column) else (column, mate)
            if not _has_date(clock):
                column = _joined(day, clock)
        column = _with_milliseconds(column, columns[place + 1 : place + 2])
        if table.stated.start and not column.axis and _numbers(column)[:1].tolist() == [0]:
            column = replace(column, axis=Axis(table.stated.start))
        found[place] = _with_step(column, options, note, is_paired=bool(pairs) or len(places) > 1)
    if not found and table.stated.step:
        first = columns[0]
        counts = pl.int_range(len(first.cells), eager=True).cast(pl.String)
        rows = Column(first.source, "", counts, first.lines, axis=table.stated)
        found[-1] = _with_step(rows, options, note)
    return found, {*written, *counted, *places, *pairs}


def _clock_parts(columns: Sequence[Column]) -> list[int]:
    """The columns of hour, minute and second, after those of year, month and day if any."""
    places = {
        part: n
        for n, column in enumerate(columns)
        for part, keys in _CLOCK_PARTS.items()
        if names.key(column.name) in keys and column.kind == "number"
        if all(
            re.fullmatch(r"\d{1,4}" if part != "s" else r"\d\d?(\.\d+)?", c) for c in column.sample
        )
    }
    others = [column for n, column in enumerate(columns) if n not in places.values()]
    if not places.keys() >= set("hms") or any(
        c.kind == "time" or (names.is_time(c.name) and _holds_times(c)) for c in others
    ):
        return []
    return [places[part] for part in (_CLOCK_PARTS if len(places) == len(_CLOCK_PARTS) else "hms")]


def _from_parts(parts: Sequence[Column]) -> Column:
    *day, hour, minute, second = (part.cells.str.zfill(2) for part in parts)
    cells = hour + ":" + minute + ":" + second.str.replace(r"^(\d\.)", "0${1}")
    if day:
        cells = (
            day[0].str.replace(r"^(\d\d)$", "20${1}") + "-" + day[1] + "-" + day[2] + " " + cells
        )
    return replace(parts[0], name=" + ".join(part.name for part in parts), cells=cells)


def _without_start(column: Column) -> Column:
    if column.kind != "number" or not (parts := _START_IN_HEADER.fullmatch(column.name)):
        return column
    return replace(column, name=parts[1], axis=Axis(f"{parts[2]}.{parts[3] or 0}{parts[4]}"))


def _named_time(columns: Sequence[Column], wanted: str) -> list[int]:
    """The one column that --time means, or all of that name where each channel has its own."""
    headers, numbers = [c.name for c in columns], [c.number for c in columns]
    places = mapping.candidates(headers, wanted, numbers)
    if len({headers[n] for n in places}) == 1 and _each_has_own_signal(places, columns, {*places}):
        return places
    return [mapping.find(columns[0].source, headers, "time", wanted, numbers)]


def _numbers(column: Column) -> Floats:
    plain = column.cells.str.replace(_UNIT_AFTER, "").str.replace(",", ".")
    values = plain.cast(pl.Float64, strict=False).to_numpy()
    return np.asarray(values[np.abs(values) < 1e30])


def _spacing(column: Column) -> float | None:
    """The usual step of numbers that rise evenly. The shares allow for jitter and some gaps."""
    steps = np.diff(_numbers(column))
    if not steps.size or np.mean(steps > 0) < 0.95:
        return None
    usual = float(np.median(steps))
    return usual if np.mean(np.abs(steps - usual) < 0.5 * usual) >= 0.8 else None


def _counts(column: Column) -> bool:
    """Whether its numbers rise by one and have no unit, so that they may only count the rows."""
    is_small = np.abs(_numbers(column)).max(initial=0) < 1e8  # or else it is Unix time
    has_unit = names.time_unit(column.name) in names.TIME_UNITS
    has_unit = has_unit or column.cells.head(1).str.contains(_UNIT_AFTER).any()
    return bool(is_small) and not has_unit and _spacing(column) == 1


def _axes(columns: Sequence[Column]) -> list[int]:
    """Columns that rise evenly under a header that is only an axis or a unit, as `X(ms)` is."""

    def is_axis(name: str) -> bool:
        unit, key = re.search(r"[(\[](\w+)[)\]]$", name.casefold()), names.key(name)
        is_unit = len(key) > 1 and key in names.TIME_UNITS
        is_unit = is_unit or bool(_TIMER.fullmatch(name))
        return is_unit or key in ("xvalue", "xaxis") or bool(unit and unit[1] in names.TIME_UNITS)

    return [n for n, c in enumerate(columns) if is_axis(c.name) and _spacing(c)]


def _unix_times(columns: Sequence[Column]) -> list[int]:
    """Columns of seconds since 1970 under a header such as `last_updated_ts`, in any order."""
    return [
        n
        for n, column in enumerate(columns)
        if names.words(column.name)[-1:] == ["ts"] and column.kind == "number"
        if all(re.fullmatch(r"[12]\d{9}(\.\d+)?", cell) for cell in column.sample)
    ]


def _pairs(columns: Sequence[Column]) -> list[int]:
    """The first of each two columns, where a chart was saved with an X and a Y for each curve."""
    filled = [n for n, column in enumerate(columns) if column.kind != "empty"]
    twins = [
        x
        for x, y in itertools.pairwise(filled)
        if columns[x].name == columns[y].name != "" and _moves_one_way(columns[x])
    ]
    if twins:
        return twins
    xs, ys = [columns[n] for n in filled[::2]], [columns[n] for n in filled[1::2]]
    if len(xs) < 2 or len(xs) != len(ys) or not all(map(_moves_one_way, xs)):
        return []
    alike = len({x.name for x in xs}) == 1 or not any(y.name for y in ys)
    return filled[::2] if alike or all(x.cells.equals(xs[0].cells) for x in xs) else []


def _with_step(
    column: Column, options: ReadOptions, note: Note, *, is_paired: bool = False
) -> Column:
    """The column, marked with the seconds between its rows if it only counts them.

    A --sample-time that is a whole multiple of the file's own step asks for every so many rows.
    Any other can only be the step that the file lacks.
    """
    axis, given = column.axis or Axis(), options.sample_time
    step = axis.step
    if given and options.time_unit == SAMPLES:
        step = given
    elif step and given and not whole_multiple(given, step):
        note(f"the header says that rows are {step:g} s apart, but --sample-time overrules it")
        step = given
    elif step:
        remedy = f"if that is wrong, give --time-unit {SAMPLES} and the true --sample-time"
        note(f"rows are {step:g} s apart, as the header says; {remedy}")
    elif given and given != 1 and not options.time_unit and _counts(column):
        is_time = names.is_time(column.name) or column.name.isdigit()
        if is_time and not is_paired and whole_multiple(given, 1):
            note(
                f"{quoted(column.name)} is read as seconds; "
                f"if it counts samples of {given:g} s, give --time-unit {SAMPLES}"
            )
        else:
            note(f"the times only count the rows, which are taken to be {given:g} s apart")
            step = given
    return replace(column, axis=replace(axis, step=step)) if step else column


def _has_clock(column: Column) -> bool:
    # A spreadsheet's date is a time at midnight.
    return any(
        re.search(r"[1-9]\d*:|:\d?[1-9]|\d[ T_]\d\d-?\d\d-?\d\d|\d \d+\.\d\d\.", c)
        for c in column.sample
    )


def _has_date(column: Column) -> bool:
    return not all(re.match(r"\d+:|1899|\D*$", cell) for cell in column.sample)


def _time_rank(column: Column) -> tuple[bool, bool, bool]:
    words = names.words(column.name)
    return "utc" in words, column.kind == "time" and _has_date(column), words[:1] == ["time"]


def _is_called_time(column: Column) -> bool:
    return names.key(column.name) in ("time", "timestamp", "tstamp", "datetime")


def _holds_times(column: Column) -> bool:
    """Whether numbers under a header like a time's are times, which keep moving one way.

    `T` may be a temperature, and `Dead time` a setting.
    """
    if _is_called_time(column):
        return True
    if column.name.startswith("T") and names.key(column.name) in ("t", "ts"):
        return False
    return _moves_one_way(column)


def _moves_one_way(column: Column) -> bool:
    """The 95 % is an engineering judgement that allows for a few rows out of order."""
    moves = np.sign(np.diff(_numbers(column)))
    return bool(moves.any()) and abs(moves.sum()) >= 0.95 * np.abs(moves).sum()


def _each_has_own_signal(places: list[int], columns: Sequence[Column], times: set[int]) -> bool:
    """Whether each time column has values of its own to its right."""
    ends = [*places[1:], len(columns)]
    spans = [set(range(a, b)) - times for a, b in zip(places, ends, strict=True)]
    # An empty column may set the channels apart, or be a channel without values.
    filled = [[n for n in span if columns[n].kind != "empty"] for span in spans]
    return all(spans) and 1 in (len(set(map(len, spans))), len(set(map(len, filled))))


def _unnamed_time(columns: Sequence[Column], options: ReadOptions, note: Note) -> list[int]:
    """A first column without a header that rises evenly, and is no count of the rows."""
    first = next((n for n, column in enumerate(columns) if column.kind == "number"), None)
    if first is None or columns[first].name:
        return []
    steps = np.diff(_numbers(columns[first]))
    if not steps.size or not (steps > 0).all() or np.median(steps) == 1:
        return []
    if options.sample_time is not None:
        step = float(np.median(steps))
        # Whole numbers may be the index of a table from which rows were dropped.
        if step.is_integer() or not whole_multiple(options.sample_time, step):
            note(f"column {first + 1} always rises; if it is the time, add --time {first + 1}")
            return []
    note(f"column {first + 1} has no header but always rises, so it is read as the time")
    return [first]


def _joined(day: Column, clock: Column) -> Column:
    dates = day.cells.str.replace(r"[ T]0?0:00(:00(\.0+)?)?$", "")
    dates = dates.set(dates == "", None).fill_null(strategy="forward").fill_null("")
    times = clock.cells.str.replace(r"^1899-12-3[01][ T]", "")
    cells = (dates + " " + times).set(times == "", "")
    return replace(clock, name=f"{day.name} + {clock.name}", cells=cells)


def _with_milliseconds(column: Column, following: Sequence[Column]) -> Column:
    """Rockwell's logs keep the milliseconds in the next column."""
    for other in following:
        is_named = names.key(other.name) in ("millitm", "ms", "milliseconds")
        if is_named and column.kind == "time" and other.cells.str.contains(r"^[0-9]{1,3}$").all():
            whole = column.cells.str.contains(r":[0-9]{2}:[0-9]{2}$")
            exact = column.cells + "." + other.cells.str.zfill(3)
            return replace(column, cells=exact.zip_with(whole, column.cells))
    return column
