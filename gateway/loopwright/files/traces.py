"""Reads the traces of CODESYS, TwinCAT, LabVIEW and Tektronix, which are no plain tables.

Each reader marks the time columns, so that a channel takes the nearest one before it.
"""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from loopwright.files import names
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.rows import Row, collect_columns
from loopwright.files.table import Axis, Column, NoLoopError, Table, check_size, kind_of
from loopwright.files.text_file import FileError
from loopwright_models.arrays import Floats, Ints

TableReader = Callable[[str, list[Row], Iterator[Row], ReadOptions, Note], Table]
_VARIABLE = re.compile(r"\d{1,4}\.variable")
_CODESYS_UNITS = {16: "ms", 32: "us"}  # bits of the key `Flags`
_TWINCAT_START = "starttime of export"
_DATA = re.compile(r"\s*(?:$|[-+.,]?\d)")


def reader_for(head: list[Row]) -> TableReader | None:
    """The reader for a file that starts with these rows, if it is a known trace."""
    keys = {_key(cells) for _, cells in head}
    if any(map(_VARIABLE.fullmatch, keys)):
        return _codesys
    if _tektronix_channels(head[0][1]):
        return _tektronix
    if "name" in keys and keys & {_TWINCAT_START, "sampletime[ms]"}:
        return _twincat
    return _labview if {"***end_of_header***", "x_value"} <= keys else None


def _key(cells: list[str]) -> str:
    return " ".join(cells[0].lower().split())


def _value(cells: list[str], place: int = 1) -> str:
    return cells[place].strip() if place < len(cells) else ""


def _codesys(
    source: str, head: list[Row], rest: Iterator[Row], options: ReadOptions, note: Note
) -> Table:
    """Keys and values, with a block of lines `; time; value` after each variable's keys."""
    flags = next((_value(cells) for _, cells in head if _key(cells) == "flags"), "")
    bits = int(flags) & sum(_CODESYS_UNITS) if re.fullmatch(r"[0-9]{1,10}", flags) else 0
    if bits not in _CODESYS_UNITS and not options.time_unit:
        note(
            "the trace does not say whether it counts ms or us, and is read in ms; see --time-unit"
        )
    starts: list[int] = []
    variables: list[str] = []

    def samples() -> Iterator[Row]:
        for line, cells in itertools.chain(head, rest):
            if not _key(cells):
                yield line, cells[1:3]
            elif _VARIABLE.fullmatch(_key(cells)):
                starts.append(line)
                variables.append(names.tidy(_value(cells)))
                check_size(source, 0, len(variables))

    headers = [f"time ({_CODESYS_UNITS.get(bits, 'ms')})", ""]
    time, values = collect_columns(source, headers, samples(), 2, note)
    edges = [*np.searchsorted(time.lines, starts), time.lines.size]
    columns = []
    for number, name in enumerate(variables, start=1):
        if (rows := np.arange(edges[number - 1], edges[number])).size:
            columns.append(replace(time.take(rows), number=0, axis=Axis()))
            columns.append(replace(values.take(rows), name=name, number=number))
    return Table(columns)


def _twincat(
    source: str, head: list[Row], rest: Iterator[Row], options: ReadOptions, note: Note
) -> Table:
    """A row for each property of the channels. Its key stands above each column of times, in ms."""
    line, cells = [row for row in head if _key(row[1]) == "name"][-1]
    labels = [names.tidy(cell) for cell in cells]
    headers = ["time (ms)" if label.lower() == "name" else label for label in labels]
    rows = (row for row in itertools.chain(head, rest) if row[0] > line and _DATA.match(row[1][0]))
    ticks = next((_value(cells) for _, cells in head if _key(cells) == _TWINCAT_START), "")
    start = ""
    if re.fullmatch(r"1[0-9]{17}", ticks):  # a FILETIME, which counts 100 ns from 1601 in UTC
        start = f"{datetime(1601, 1, 1) + timedelta(microseconds=int(ticks) // 10)}Z"
    columns = collect_columns(source, headers, rows, 1, note)
    return Table(
        [
            replace(column, axis=Axis(start)) if label.lower() == "name" else column
            for label, column in zip(labels, columns, strict=True)
        ]
    )


def _tektronix_channels(cells: list[str]) -> list[int]:
    """The places at which the channels' blocks start, if this is such a file's first row."""
    return [
        place
        for place, cell in enumerate(cells)
        if cell.strip().lower() == "record length"
        if all(kind_of(_value(cells, place + n)) == "number" for n in (3, 4))
    ]


def _tektronix(
    source: str, head: list[Row], rest: Iterator[Row], options: ReadOptions, note: Note
) -> Table:
    """Each channel has three columns of settings beside its first times and values."""
    places = _tektronix_channels(head[0][1])
    width = places[-1] + 5
    rows = ((line, cells[:width]) for line, cells in itertools.chain(head, rest))
    table = collect_columns(source, [""] * width, rows, 5, note)
    columns = []
    for place in places:
        stated = (_value(cells, place + 1) for _, cells in head if _value(cells, place) == "Source")
        columns.append(replace(table[place + 3], name="time (s)", axis=Axis()))
        columns.append(replace(table[place + 4], name=names.tidy(next(stated, ""))))
    return Table(columns)


@dataclass
class _Segments:
    """The headers of a LabVIEW file, which may come again before each packet of samples."""

    lines: list[int] = field(default_factory=list)
    values: dict[str, list[list[str]]] = field(
        default_factory=lambda: {key: [] for key in ("date", "time", "x0", "delta_x")}
    )

    def samples(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows of data. The headers between them are kept."""
        latest: dict[str, list[str]] = {}
        is_special = in_data = False
        for line, cells in rows:
            key = _key(cells)
            if key in ("***start_special***", "***end_special***"):
                is_special = "start" in key
            elif is_special:
                continue
            elif key == "x_value":
                in_data = True
                self.lines.append(line)
                for name, values in self.values.items():
                    values.append(latest.get(name, []))
            elif key in self.values:
                latest[key] = cells
            elif in_data and _DATA.match(key):
                yield line, cells

    def texts(self, key: str, place: int) -> pl.Series:
        """A key's value in each segment, for the channel in this column."""
        cells = [_value(row, place) for row in self.values[key]]
        return pl.Series(cells, dtype=pl.String).str.replace(",", ".")


def _labview(
    source: str, head: list[Row], rest: Iterator[Row], options: ReadOptions, note: Note
) -> Table:
    """Times stand before each channel or before the first, or else the header gives their step."""
    dimension = next((_value(cells) for _, cells in head if _key(cells) == "x_dimension"), "")
    if dimension.lower() not in ("", "time"):
        raise NoLoopError(source, "its X values are not times; save the signals against time")
    headers = next([names.tidy(c) for c in cells] for _, cells in head if _key(cells) == "x_value")
    segments = _Segments()
    table = collect_columns(source, headers, segments.samples(itertools.chain(head, rest)), 1, note)
    check_size(source, len(segments.lines), 10 * len(headers))
    # Each row's segment, without those that have no rows.
    used, firsts, segment = np.unique(
        np.searchsorted(segments.lines, table[0].lines) - 1, return_index=True, return_inverse=True
    )
    columns = []
    for place, column in enumerate(table):
        if column.name.lower() == "x_value":
            written, x = place, _numbers(column.cells.str.replace(",", "."))
        elif column.name.lower() != "comment" and column.kind != "empty":
            stated = {key: segments.texts(key, place).gather(used) for key in segments.values}
            steps = _numbers(stated["delta_x"])
            # A shared X column is true only of the channels at the rate of the first.
            pace = _numbers(segments.texts("delta_x", written + 1).gather(used))
            counted = np.isnan(x).all() or (steps[0] > 0 and pace[0] > 0 and steps[0] != pace[0])
            times = x
            if counted:
                if not 1e-12 < steps[0] < 1e12:
                    raise FileError(
                        source, "it has no X values and no Delta_X; save it with either"
                    )
                count = np.arange(segment.size) - firsts[segment]
                times = np.nan_to_num(_numbers(stated["x0"]))[segment] + count * steps[segment]
            stamps = stated["date"] + " " + stated["time"]
            times = _continued(times, firsts, stamps, steps[0])
            cells = pl.Series(times / steps[0] if counted else times).fill_nan(None)
            axis = Axis(stamps[0], float(steps[0]) if counted else None)
            name = "Delta_X" if counted else "X_Value (s)"
            time = cells.round(9).cast(pl.String).fill_null("")
            columns += [Column(source, name, time, column.lines, written + 1, axis), column]
    return Table(columns)


def _numbers(cells: pl.Series) -> Floats:
    values = cells.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.abs(values) < 1e12, values, np.nan)


def _continued(times: Floats, firsts: Ints, stamps: pl.Series, step: float) -> Floats:
    """Where each segment counts from zero again, its own stamp places it, or else its order."""
    if not (np.diff(times[firsts]) <= 0).any():
        return times
    moments = stamps.str.replace(r"(\.\d{6})\d+", "$1").str.to_datetime(
        "%Y/%m/%d %H:%M:%S%.f", strict=False, time_unit="us"
    )
    offsets = (moments.cast(pl.Int64) / 1e6).to_numpy()
    sizes = np.diff(firsts, append=times.size)
    offsets = offsets - offsets[0] if (np.diff(offsets) > 0).all() else firsts * step
    return np.asarray(times + np.repeat(offsets, sizes))
