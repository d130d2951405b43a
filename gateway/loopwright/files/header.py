"""Finds the header and the rows of data among an export's titles, units and remarks."""

import gc
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import polars as pl

from loopwright.files import names
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import Column, EmptyError, Kind, NoLoopError, check_size, kind_of
from loopwright.files.text_file import FileError

Row = tuple[int, list[str]]
# Engineering judgements. Searching more rows allows longer preambles, and takes longer.
HEAD_ROWS = 400  # rows that are searched for the header
_DATA_RUN = 5  # so many like rows in succession are data; titles hold numbers too, but fewer
_BATCH_CELLS = 20_000
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%°].*|.{1,4}/.{1,3}|-|deg ?[CF]|units?|bar|kPa|psi", re.I)


def read_rows(source: str, rows: Iterator[Row], options: ReadOptions, note: Note) -> list[Column]:
    """The table's columns, from its rows with their line numbers. Raises FileError."""
    filled = (row for row in rows if "".join(row[1]).strip())
    head = list(itertools.islice(filled, HEAD_ROWS))
    check_size(source, 0, max((len(cells) for _, cells in head), default=0))
    if not head:
        raise EmptyError(source, "it is empty; export the data again")
    start = _first_data_row([[kind_of(cell) for cell in cells[:200]] for _, cells in head])
    if start is None:
        raise NoLoopError(
            source,
            "no rows of numbers found; export at least two, "
            "in columns separated by commas, semicolons, tabs or spaces",
        )
    widths = Counter(len(cells) for _, cells in head[start:])
    usual = widths.most_common(1)[0][0]
    headers = _headers(head[:start], usual, options) or [str(n + 1) for n in range(max(widths))]
    # Some programs leave out the empty cells at the end of every row.
    ragged = sum(n for width, n in widths.items() if width != usual) > max(2, 0.1 * widths.total())
    least = 1 if ragged else min(usual, len(headers))
    return _read_columns(source, headers, itertools.chain(head[start:], filled), least, note)


def _first_data_row(kinds: list[list[Kind]]) -> int | None:
    """Where the data start, judged by the column that most surely holds times, or else numbers."""
    late = kinds[-max(2, len(kinds) // 2) :]
    counts = Counter((place, kind) for row in late for place, kind in enumerate(row))
    keys = [
        (kind == "time" and 2 * count > len(late), count, -place, kind)
        for (place, kind), count in counts.items()
        if kind in ("time", "number")
    ]
    if not keys:
        return None
    *_, minus_place, kind = max(keys)
    key = [row[-minus_place] if -minus_place < len(row) else "empty" for row in kinds]
    start = next(
        n
        for run in range(_DATA_RUN, 0, -1)
        for n in range(len(key))
        if key[n : n + run] == [kind] * run
    )

    def is_data(row: int) -> bool:
        texts = {place for place, each in enumerate(kinds[row]) if each == "text"}
        usual = all(counts[place, "text"] for place in texts)
        return usual and (key[row] == kind or (key[row] == "empty" and "number" in kinds[row]))

    while start and is_data(start - 1):
        start -= 1
    return start


def _headers(above: list[Row], width: int, options: ReadOptions) -> list[str]:
    rows = [[names.tidy(cell) for cell in cells] for _, cells in above]
    if not rows:
        return []
    # An empty line sets a title apart from the table.
    block = max((n for n in range(1, len(rows)) if above[n][0] > above[n - 1][0] + 1), default=0)

    def header_rank(n: int) -> tuple[int, ...]:
        words = [cell for cell in rows[n] if cell and kind_of(cell) not in ("number", "time")]
        units = sum(bool(_UNIT.fullmatch(w) or w in names.TIME_UNITS) for w in words)
        return (
            2 * len(words) > width or (len(rows[n]) >= width and bool(words) and n >= block),
            sum(bool(names.matches(words, name)) for name in options.columns.values()),
            sum(names.split(word) is not None for word in words),
            n >= block and units < len(words),
            len(set(words)) - units,
            any(map(names.is_time, words)),
            n,
        )

    best = max(range(len(rows)), key=header_rank)
    headers = rows[best]
    signals = [name for name in headers if names.split(name)]
    if best and len(set(signals)) < len(signals):
        # The tag stands once above its SP, PV and OP.
        upper: list[str] = rows[best - 1] + [""] * len(headers)
        tags = list(itertools.accumulate(upper, _fill_forward))
        signals += [name for name in headers if (each := names.further(name)) and not each.tag]
        headers = [
            f"{tag}.{name}" if tag and name in signals else name or tag
            for tag, name in zip(tags, headers, strict=False)
        ]
    for row in rows[best + 1 :]:
        for place, (name, cell) in enumerate(zip(headers, row, strict=False)):
            if (unit := cell.strip("()[]").casefold()) in names.TIME_UNITS and names.is_time(name):
                headers[place] = f"{name} ({unit})"
    return headers


def _fill_forward(earlier: str, cell: str) -> str:
    return cell or earlier


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would search millions of short-lived rows in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def _read_columns(
    source: str, headers: list[str], rows: Iterator[Row], least: int, note: Note
) -> list[Column]:
    width = len(headers)
    parts: list[list[pl.Series]] = [[] for _ in headers]
    lines, short, count = [], [], 0
    while batch := list(itertools.islice(rows, max(500, _BATCH_CELLS // width))):
        check_size(source, count := count + len(batch), width)
        short += [line for line, cells in batch if len(cells) < least]
        batch = [
            row if len(row[1]) == width else _fitted_to_width(source, row, width)
            for row in batch
            if len(row[1]) >= least
        ]
        lines.append(np.array([line for line, _ in batch], dtype=np.int64))
        for part, cells in zip(parts, zip(*(c for _, c in batch), strict=True), strict=False):
            part.append(pl.Series(cells, dtype=pl.String).str.strip_chars())
    if short:
        note(f"{len(short)} lines have too few cells and are left out, first line {short[0]}")
    numbers = np.concatenate(lines)
    if numbers.size < 2:
        raise NoLoopError(source, "fewer than two rows of data; export a longer period")
    return [
        Column(source, name, pl.concat(part, rechunk=True), numbers)
        for name, part in zip(headers, parts, strict=True)
    ]


def _fitted_to_width(source: str, row: Row, width: int) -> Row:
    line, cells = row
    if "".join(cells[width:]).strip():
        raise FileError(
            source,
            f"line {line} has {len(cells)} cells under {width} headers; "
            "mend or remove the line, and put decimal commas in quotes",
        )
    return line, cells[:width] + [""] * (width - len(cells))
