"""Rows of cells, as text files and workbooks yield them, and how they become columns."""

import gc
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import polars as pl

from loopwright.files.read_options import Note
from loopwright.files.table import Column, NoLoopError, check_size
from loopwright.files.text_file import FileError

Row = tuple[int, list[str]]
"""A line's number and its cells."""
_Line = TypeVar("_Line")
# Engineering judgements. Searching more rows allows longer preambles, and takes longer.
HEAD_ROWS = 400  # rows that are searched for the header
_HEAD_COMMENTS = 4000  # comments that may stand among them
_BATCH_CELLS = 20_000
MARKS = "#%/"
# Cells start with these marks too: a spreadsheet's #N/A and ####, and a PLC's address %IW112.
COMMENT = re.compile(r"(?!(?:#+|#[A-Z/0]+[!?]?|%[A-Z]+[\d.]+)[,;|\t]|#[A-Z/0]+[!?]?\s*$)(?:#|%|//)")


def is_comment(cells: list[str]) -> bool:
    """Whether the row is a comment, which stands whole in its first cell."""
    return bool(COMMENT.match(cells[0])) and not any(cells[1:])


def take_head(lines: Iterator[_Line], is_remark: Callable[[_Line], object]) -> list[_Line]:
    """The first lines, enough to hold the header and some data however long the comments are."""
    head, plain = [], 0
    for line in itertools.islice(lines, HEAD_ROWS + _HEAD_COMMENTS):
        head.append(line)
        if (plain := plain + (not is_remark(line))) == HEAD_ROWS:
            break
    return head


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
def collect_columns(
    source: str, headers: list[str], rows: Iterator[Row], least: int, note: Note
) -> list[Column]:
    """The rows of data as columns, without comments and rows of fewer than `least` cells."""
    width = len(headers)
    parts: list[list[pl.Series]] = [[] for _ in headers]
    lines, short, count = [np.empty(0, dtype=np.int64)], [], 0
    while batch := list(itertools.islice(rows, max(500, _BATCH_CELLS // width))):
        check_size(source, count := count + len(batch), width)
        batch = [row for row in batch if row[1][0][:1] not in MARKS or _is_data(row[1], width)]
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
    return [  # each column's parts are let go at once, or the table would be held twice
        Column(source, name, pl.concat(parts.pop(0), rechunk=True), numbers, number)
        for number, name in enumerate(headers, start=1)
    ]


def _is_data(cells: list[str], width: int) -> bool:
    """A spreadsheet may have split a comment into cells."""
    return not is_comment(cells if len(cells) == width else cells[:1])


def _fitted_to_width(source: str, row: Row, width: int) -> Row:
    line, cells = row
    if "".join(cells[width:]).strip():
        raise FileError(
            source,
            f"line {line} has {len(cells)} cells under {width} headers; "
            "mend or remove the line, give every column a header, and put decimal commas in quotes",
        )
    return line, cells[:width] + [""] * (width - len(cells))
