"""Reads the rows of an Excel or OpenDocument workbook, within limits on memory and time.

The library holds a sheet as one rectangle of cells, each with its own copy of its text, and aborts
the process when memory runs out. A small file can ask for gigabytes in many ways, so the library
runs in a process of its own, `workbook_process`, whose allowance grows with the file.
"""

import io
import marshal
import subprocess
import sys
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from loopwright.files import workbook_process
from loopwright.files.rows import Row
from loopwright.files.table import MAX_UNPACKED_BYTES, NoLoopError, check_size, listed
from loopwright.files.text_file import MEGABYTE, FileError, as_file_error, unreadable

_ZIP, _OLD_EXCEL = b"PK\3\4", b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _OLD_EXCEL)
# Each allowance is a base, and so much more for each byte of the unpacked file. They are
# engineering judgements, several times what a sheet that is full of data takes.
_MEMORY = (500 * MEGABYTE, 10)
_TEXT = (50 * MEGABYTE, 5)
_SECONDS = (5.0, 1 / MEGABYTE)  # of the processor, so that a busy machine refuses nothing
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
    memory, text, seconds = (base + size * more for base, more in (_MEMORY, _TEXT, _SECONDS))
    sheets: dict[str, _Sheet] = {}
    began = time.monotonic()
    # A sheet that ends the process costs only itself: the next one goes on after it.
    skipped = 0
    for _ in range(1 + _MOST_RESTARTS):
        limits = (int(memory), min(int(text), MAX_UNPACKED_BYTES), int(seconds))
        for event, name, content in _run(source, (data, wanted, skipped, *limits)):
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


def _run(
    source: str, request: tuple[bytes | str | int | None, ...]
) -> Iterator[tuple[str, str, Any]]:
    """The events that the process wrote before it ended, in whatever way."""
    with as_file_error(source, "workbook"):
        ended = subprocess.run(
            [sys.executable, "-P", workbook_process.__file__],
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
