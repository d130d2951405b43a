"""Finds a table's time columns, and joins a date to its clock."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from loopwright.files import mapping, names
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import Column


def find_time_columns(
    columns: Sequence[Column], options: ReadOptions, note: Note
) -> tuple[dict[int, Column], set[int]]:
    """The time columns by place, with date and clock joined, and all places that hold times."""
    written = [n for n, column in enumerate(columns) if column.kind == "time"]
    counted = [
        n
        for n, column in enumerate(columns)
        if column.kind == "number" and names.is_time(column.name) and _counts_time(column)
    ]
    if "time" in options.columns:
        headers = [column.name for column in columns]
        places = [mapping.find(columns[0].source, headers, "time", options.columns["time"])]
    else:
        places = [n for n in written if _has_clock(columns[n])]
        places = places or counted or written or _unnamed_time(columns, options, note)
        # A column that says when the export was made never moves.
        places = [n for n in places if columns[n].cells.n_unique() > 1] or places[:1]
        if len(places) > 1 and not _one_a_signal(places, columns, {*written, *counted}):
            places = [max(places, key=lambda n: _merit(columns[n]))]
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


def _merit(column: Column) -> tuple[bool, bool, bool]:
    words = names.words(column.name)
    return "utc" in words, column.kind == "time" and _has_date(column), words[:1] == ["time"]


def _counts_time(column: Column) -> bool:
    """`T` may be a temperature and `Dead time` a setting; a time keeps moving one way."""
    if names.key(column.name) in ("time", "timestamp", "datetime"):
        return True
    values = column.cells.str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()
    moves = np.sign(np.diff(values.to_numpy()))
    if column.name.startswith("T") and names.key(column.name) in ("t", "ts"):
        return False
    return bool(moves.any()) and abs(moves.sum()) >= 0.95 * np.abs(moves).sum()


def _one_a_signal(places: list[int], columns: Sequence[Column], times: set[int]) -> bool:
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
