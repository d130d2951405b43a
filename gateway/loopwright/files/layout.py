"""Finds the signals in a table, each with its time column and its quality columns.

A wide table has a column for each tag. A long table has a row for each tag and time.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from loopwright.files import mapping, names
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import MAX_COLUMNS, Column, listed
from loopwright.files.text_file import FileError
from loopwright_models.arrays import Ints

_TAG_WORDS = "tag tagname tagpath varname variable variablename name signal signalname point "
_TAG_WORDS += "pointname item itemid nodeid loop loopname controller channel sensor metric"
_TAGS = frozenset(_TAG_WORDS.split())
_PARAMETERS = frozenset({"parameter", "param", "attribute", "field", "property"})
_VALUES = frozenset(
    ["value", "val", "varvalue", "tagvalue", "wert", "valeur", "valor", "reading", "floatvalue"]
)


@dataclass(frozen=True, eq=False)
class Signal:
    """A tag's columns of values, times and quality. In a long table, `rows` are the tag's own."""

    name: str
    values: Column
    time: Column | None
    qualities: tuple[Column, ...] = ()
    rows: Ints | None = None


def find_signals(columns: Sequence[Column], options: ReadOptions, note: Note) -> list[Signal]:
    """Every signal of the table."""
    times, timed = _find_time_columns(columns, options, note)
    named = [name for role, name in options.columns.items() if role != "time"]
    wanted = {
        n for name in named for n in _if_single(names.matches([c.name for c in columns], name))
    }
    rest = {
        n: c for n, c in enumerate(columns) if n not in times and (n not in timed or n in wanted)
    }
    qualities = {n: c for n, c in rest.items() if names.is_quality(c.name) and n not in wanted}
    rest = {n: c for n, c in rest.items() if n not in qualities}
    tags = _tags(list(rest.values()), options)
    if tags is not None:
        return _long_signals(tags, list(rest.values()), times, tuple(qualities.values()), options)
    return [
        Signal(
            column.name or str(place + 1),
            column,
            times.get(max((n for n in times if n < place), default=min(times, default=0))),
            _qualities_of(place, column, qualities),
        )
        for place, column in rest.items()
        if column.name or column.kind == "number"
    ]


def _if_single(places: list[int]) -> list[int]:
    return places if len(places) == 1 else []


def _qualities_of(place: int, column: Column, qualities: dict[int, Column]) -> tuple[Column, ...]:
    meaning = names.split(column.name) or names.further(column.name)
    own = {names.key(column.name), names.key(column.name).removesuffix("value")}
    own |= {names.key(meaning.tag)} if meaning else set()
    subjects = {n: names.quality_subject(each.name) for n, each in qualities.items()}
    # A lone `Quality` is the whole row's; of several, each follows its signal.
    bare = [n for n, subject in subjects.items() if not subject or subject.isdigit()]
    return tuple(
        qualities[n]
        for n, subject in subjects.items()
        if (len(bare) == 1 or n == place + 1 if n in bare else subject in own)
    )


def _tags(columns: list[Column], options: ReadOptions) -> pl.Series | None:
    """Each row's tag, if the table is long."""
    if not columns:
        return None
    if "tag" in options.columns:
        return _named(columns, "tag", options).cells
    texts = [c for c in columns if c.kind == "text"]
    parts = [c for c in texts if names.key(c.name) in _TAGS][:1]
    parts += [c for c in texts if names.key(c.name) in _PARAMETERS][:1]
    has_roles = any(names.split(c.name) for c in columns if c.kind == "number")
    has_value = "value" in options.columns or any(names.key(c.name) in _VALUES for c in columns)
    if not parts and not has_roles and (has_value or sum(c.kind == "number" for c in columns) == 1):
        parts = [c for c in texts if not names.split(c.name) and c.cells.n_unique() > 1][:1]
    if not parts or (has_roles and not has_value and parts[0].cells.n_unique() == 1):
        return None
    return parts[0].cells if len(parts) == 1 else parts[0].cells + "." + parts[1].cells


def _named(columns: list[Column], role: str, options: ReadOptions) -> Column:
    headers = [column.name for column in columns]
    return columns[mapping.find(columns[0].source, headers, role, options.columns[role])]


def _long_signals(
    tags: pl.Series,
    columns: list[Column],
    times: dict[int, Column],
    qualities: tuple[Column, ...],
    options: ReadOptions,
) -> list[Signal]:
    source = columns[0].source
    if tags.n_unique() > MAX_COLUMNS:
        raise FileError(source, f"more than {MAX_COLUMNS:,} tags; export fewer")
    values = [column for column in columns if names.key(column.name) in _VALUES]
    stacked = not values and any(names.split(c.name) for c in columns if c.kind == "number")
    if "value" in options.columns:
        values, stacked = [_named(columns, "value", options)], False
    elif stacked:  # a row for each loop and time, with a column for each signal
        values = [c for c in columns if names.split(c.name) or names.further(c.name)]
    else:
        values = values or [column for column in columns if column.kind == "number"]
        if len(values) != 1:
            raise FileError(
                source,
                f"each row names a tag, but its value could be in any of "
                f"{listed(c.name for c in values or columns)}; pick one with --value-column",
            )
    frame = pl.DataFrame({"tag": tags}).with_row_index().filter(pl.col("tag") != "")
    groups = frame.group_by("tag", maintain_order=True).agg("index")
    time = next(iter(times.values()), None)
    return [
        Signal(names.tidy(f"{tag}.{c.name}" if stacked else tag), c, time, qualities, rows)
        for tag, places in zip(groups["tag"], groups["index"], strict=True)
        for rows in [places.to_numpy().astype(np.int64)]
        for c in values
    ]


def _find_time_columns(
    columns: Sequence[Column], options: ReadOptions, note: Note
) -> tuple[dict[int, Column], set[int]]:
    """The time columns by place, with date and clock joined, and all places that hold times."""
    written = [n for n, column in enumerate(columns) if column.kind == "time"]
    counted = [
        n
        for n, column in enumerate(columns)
        if column.kind == "number" and names.is_time(column.name) and _holds_times(column)
    ]
    if "time" in options.columns:
        headers = [column.name for column in columns]
        places = [mapping.find(columns[0].source, headers, "time", options.columns["time"])]
    else:
        places = [n for n in written if _has_clock(columns[n])]
        places = places or counted or written or _unnamed_time(columns, options, note)
        # A column that says when the export was made never moves.
        places = [n for n in places if columns[n].cells.n_unique() > 1] or places[:1]
        if len(places) > 1 and not _each_has_own_signal(places, columns, {*written, *counted}):
            places = [max(places, key=lambda n: _time_rank(columns[n]))]
    found = {}
    for place in places:
        column = columns[place]
        mates = [n for n in written if _has_clock(columns[n]) != _has_clock(column)]
        if place in written and mates:
            mate = columns[min(mates, key=lambda n: abs(n - place + 0.1))]
            day, clock = (mate, column) if _has_clock(column) else (column, mate)
            if not _has_date(clock):
                column = _joined(day, clock)
        found[place] = _with_milliseconds(column, columns[place + 1 : place + 2])
    return found, {*written, *counted, *places}


def _has_clock(column: Column) -> bool:
    # A spreadsheet's date is a time at midnight.
    return any(
        re.search(r"[1-9]\d*:|:\d?[1-9]|\d[ T_]\d{6}|\d \d+\.\d\d\.", c) for c in column.sample
    )


def _has_date(column: Column) -> bool:
    return not all(re.match(r"\d+:|1899|\D*$", cell) for cell in column.sample)


def _time_rank(column: Column) -> tuple[bool, bool, bool]:
    words = names.words(column.name)
    return "utc" in words, column.kind == "time" and _has_date(column), words[:1] == ["time"]


def _holds_times(column: Column) -> bool:
    """Whether numbers under a header like a time's are times, which keep moving one way.

    `T` may be a temperature, and `Dead time` a setting. The 95 % is an engineering judgement that
    allows for a few rows out of order.
    """
    if names.key(column.name) in ("time", "timestamp", "datetime"):
        return True
    values = column.cells.str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()
    moves = np.sign(np.diff(values.to_numpy()))
    if column.name.startswith("T") and names.key(column.name) in ("t", "ts"):
        return False
    return bool(moves.any()) and abs(moves.sum()) >= 0.95 * np.abs(moves).sum()


def _each_has_own_signal(places: list[int], columns: Sequence[Column], times: set[int]) -> bool:
    """Whether each time column has values of its own to its right."""
    ends = [*places[1:], len(columns)]
    spans = [set(range(a, b)) - times for a, b in zip(places, ends, strict=True)]
    return all(any(columns[n].kind != "time" for n in span) for span in spans) and (
        len({len(span) for span in spans}) == 1
    )


def _unnamed_time(columns: Sequence[Column], options: ReadOptions, note: Note) -> list[int]:
    """A first column without a header that rises evenly, and is no count of the rows."""
    first = next((n for n, column in enumerate(columns) if column.kind == "number"), None)
    if first is None or columns[first].name or options.sample_time is not None:
        return []
    steps = np.diff(columns[first].cells.cast(pl.Float64, strict=False).drop_nulls().to_numpy())
    if not steps.size or not (steps > 0).all() or np.median(steps) == 1:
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
