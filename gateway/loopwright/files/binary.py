"""Reads workbooks and Parquet files, within limits on memory and time.

A small or damaged file can make their libraries ask for gigabytes in many ways, and they abort the
process when memory runs out. A sheet, for one, is held as a full rectangle of cells, each with its
own copy of its text. So they run in a process of their own, `unpacker`, whose allowance grows with
the file.
"""

import io
import marshal
import math
import subprocess
import sys
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from loopwright.files import unpacker
from loopwright.files.names import tidy
from loopwright.files.rows import Row
from loopwright.files.table import (
    MAX_CELLS,
    MAX_UNPACKED_BYTES,
    Column,
    NoLoopError,
    Table,
    check_size,
    listed,
)
from loopwright.files.text_file import MEGABYTE, FileError, as_file_error, unreadable

_ZIP, _OLD_EXCEL = b"PK\3\4", b"\xd0\xcf\x11\xe0"
WORKBOOK_SIGNATURES = (_ZIP, _OLD_EXCEL)
# Each allowance is a base, and so much more for each byte of the unpacked file. They are
# engineering judgements, several times what a sheet that is full of data takes.
_MEMORY = (500 * MEGABYTE, 10)
_TEXT = (50 * MEGABYTE, 5)
_SECONDS = (5.0, 1 / MEGABYTE)  # of the processor, so that a busy machine refuses nothing
_MOST_SHRINKAGE = 15  # a workbook that unpacks to more than so many times its size earns no more
# The same for each byte of a Parquet file, which can hold any number of like cells in a few bytes.
_PARQUET_CELLS = (5_000_000, 20)
_PARQUET_TEXT = (200 * MEGABYTE, 100)
_MOST_RESTARTS = 3
_REMEDY = (
    "delete stray cells far from the data (Ctrl+End finds them) and columns of long texts, "
    "or save the sheet as CSV"
)
_TOO_LARGE = f"it takes far more memory or time than a workbook of its size should; {_REMEDY}"


@dataclass
class _Sheet:
    size: tuple[int, int] = (0, 0)
    batches: list[bytes] = field(default_factory=list)
    is_done: bool = False
    failure: str | None = None


def read_sheets(source: str, data: bytes, wanted: str | None) -> dict[str, Iterator[Row]]:
    """The rows of each sheet, or of the one `wanted`. A sheet's rows may raise FileError."""
    size = _unpacked_size(source, data) if data.startswith(_ZIP) else len(data)
    size = min(size, _MOST_SHRINKAGE * len(data))
    memory, text, seconds = (base + size * more for base, more in (_MEMORY, _TEXT, _SECONDS))
    sheets: dict[str, _Sheet] = {}
    began = time.monotonic()
    # A sheet that ends the process costs only itself: the next one goes on after it.
    skipped = 0
    for _ in range(1 + _MOST_RESTARTS):
        request = (False, min(text, MAX_UNPACKED_BYTES), data, memory, seconds, wanted, skipped)
        for event, name, content in _run(source, "workbook", request):
            if event == "unreadable":
                raise unreadable(source, "workbook", content)
            if event == "absent":
                raise FileError(source, f"--sheet: there is no such sheet among {listed(content)}")
            if event == "sheets":
                sheets = sheets or {each: _Sheet() for each in content}
            elif event == "size":
                sheets[name].size = content
            elif event == "rows":
                sheets[name].batches.append(content)
                text -= len(content)
            else:
                sheets[name].is_done, sheets[name].failure = True, content
        left = [n for n, sheet in enumerate(sheets.values()) if n >= skipped and not sheet.is_done]
        if len(left) < 2 or time.monotonic() - began > seconds / 2:
            break
        skipped = left[1]
    if not sheets:
        raise FileError(source, _TOO_LARGE)
    return {name: _rows(source, sheet) for name, sheet in sheets.items()}


def _unpacked_size(source: str, data: bytes) -> int:
    with as_file_error(source, "workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(m.filename.startswith("xl/") or m.filename == "content.xml" for m in members):
        raise NoLoopError(source, "an archive that is no workbook; unpack it first")
    if (size := sum(member.file_size for member in members)) > MAX_UNPACKED_BYTES:
        raise FileError(
            source,
            f"more than {MAX_UNPACKED_BYTES // MEGABYTE} MB when unpacked; "
            "export a shorter period, or as CSV",
        )
    return size


def read_parquet(source: str, data: bytes) -> Table:
    """The file's columns, without the nested ones. Raises FileError."""
    memory, seconds, most_cells, text = (
        base + len(data) * more for base, more in (_MEMORY, _SECONDS, _PARQUET_CELLS, _PARQUET_TEXT)
    )
    request = (True, math.inf, data, memory, seconds, min(most_cells, MAX_CELLS), text)
    columns = []
    for event, name, content in _run(source, "Parquet file", request):
        if event == "unreadable":
            raise unreadable(source, "Parquet file", content)
        if event == "size":
            check_size(source, *content)
            if content[0] < 2:
                raise NoLoopError(source, "fewer than two rows of data; export a longer period")
            lines = np.arange(1, content[0] + 1)
        elif event == "column":
            number, cells = content[0], pl.read_ipc(content[1]).to_series()
            if len(cells) != lines.size:
                raise unreadable(source, "Parquet file", "it has not the rows that it claims")
            columns.append(Column(source, tidy(name), cells, lines, number))
        elif columns:
            return Table(columns)
        else:
            raise NoLoopError(source, "all its columns are nested; save plain ones")
    raise FileError(
        source,
        "it takes far more memory or time than a Parquet file of its size should, and may be "
        "damaged; save it again without constant columns and long texts, or as CSV",
    )


def _run(
    source: str, what: str, request: tuple[bytes | str | float | None, ...]
) -> Iterator[tuple[str, str, Any]]:
    """The events that the process wrote before it ended, in whatever way."""
    with as_file_error(source, what):
        ended = subprocess.run(
            [sys.executable, "-P", unpacker.__file__],
            input=marshal.dumps(request),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            check=False,
        )
    events = io.BytesIO(ended.stdout)
    with suppress(EOFError):
        while True:
            yield marshal.load(events)


def _rows(source: str, sheet: _Sheet) -> Iterator[Row]:
    check_size(source, *sheet.size)
    if not sheet.is_done:
        raise FileError(source, _TOO_LARGE)
    if sheet.failure is not None:
        cause = sheet.failure.partition("\n")[0][:100]
        raise FileError(source, f"not a readable sheet ({cause}); {_REMEDY}")
    while sheet.batches:
        yield from marshal.loads(sheet.batches.pop(0))
