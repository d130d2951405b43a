"""The process in which `binary` has a file unpacked. It imports nothing of Loopwright's.

It reads one request from stdin and writes events to stdout, both with `marshal`. A Rust panic is
no Exception, hence the wide catches. Lack of memory or time ends the process without a word.
"""

import io
import itertools
import marshal
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Any

_LONGEST_CELL = 300  # characters; no name or number has more
_BATCH_CELLS = 20_000
# What each cell of a Parquet file adds to the allowance; several times what it takes.
_CELL_BYTES, _CELL_SECONDS = 100, 2e-6
# A library that runs out of memory may wait for ever instead of failing, and so use no processor.
_PATIENCE = 6  # times the processor's allowance, on the clock
_Event = tuple[str, str, Any]


def _limit(memory: float, seconds: float) -> None:
    if sys.platform != "win32":
        import resource

        signal.alarm(int(_PATIENCE * seconds))
        for kind, limit in (
            (resource.RLIMIT_CORE, 0),
            (resource.RLIMIT_DATA, memory),
            (resource.RLIMIT_CPU, seconds),
        ):
            hard = resource.getrlimit(kind)[1]  # the user's own limit
            soft = int(limit) if hard == resource.RLIM_INFINITY else min(int(limit), hard)
            with suppress(ValueError, OSError):
                resource.setrlimit(kind, (soft, hard))


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)[:_LONGEST_CELL]


def _workbook(
    data: bytes, memory: float, seconds: float, wanted: str | None, skipped: int
) -> Iterator[_Event]:
    _limit(memory, seconds)
    try:
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except BaseException as error:
        yield "unreadable", "", str(error)
        return
    names = list(dict.fromkeys(book.sheet_names))
    if wanted is not None:
        chosen = [name for name in names if name.casefold() == wanted.casefold()]
        chosen = chosen or [name for n, name in enumerate(names, start=1) if str(n) == wanted]
        if not chosen:
            yield "absent", "", names
            return
        names = chosen
    yield "sheets", "", names
    for name in names[skipped:]:
        try:
            sheet = book.get_sheet_by_name(name)
            yield "size", name, (sheet.height, sheet.width)
            rows = (
                (number, [_cell_text(cell) for cell in row])
                for number, row in enumerate(sheet.iter_rows() if sheet.height else (), start=1)
                if row.count("") < len(row)
            )
            while batch := list(itertools.islice(rows, 1 + _BATCH_CELLS // (1 + sheet.width))):
                yield "rows", name, marshal.dumps(batch)
            del sheet, rows
        except (MemoryError, GeneratorExit):
            raise
        except BaseException as error:
            yield "done", name, str(error)
        else:
            yield "done", name, None


def _parquet(
    data: bytes, memory: float, seconds: float, most_cells: int, most_text: int
) -> Iterator[_Event]:
    """Each column as text, in Arrow's format."""
    os.environ["POLARS_MAX_THREADS"] = "1"  # each thread's memory would count against the limit
    import polars as pl

    _limit(memory, seconds)
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        height, width = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
        yield "size", "", (height, width)
        if (cells := height * width) > most_cells:
            return
        _limit(memory + cells * _CELL_BYTES, seconds + cells * _CELL_SECONDS)
        for number, series in enumerate(scan.collect(), start=1):
            name = series.name
            if series.dtype.is_nested() or series.dtype == pl.Binary:
                continue
            if series.dtype == pl.Duration:
                name, series = f"{name} (s)", series.dt.total_microseconds() / 1e6
            elif series.dtype == pl.Time:
                series = series.dt.to_string("%H:%M:%S%.f")
            texts = series.cast(pl.String).fill_null("")
            lengths = texts.str.len_bytes().clip(0, _LONGEST_CELL).cast(pl.Int64)
            if (most_text := most_text - int(lengths.sum())) < 0:
                return
            texts = texts.str.head(_LONGEST_CELL).str.strip_chars()
            saved = texts.to_frame("cells").write_ipc(None, compression="lz4")
            yield "column", name, (number, saved.getvalue())
    except (MemoryError, GeneratorExit):
        raise
    except BaseException as error:
        yield "unreadable", "", str(error)
    else:
        yield "done", "", None


def main() -> None:
    """Answer the request, and stop short at any of its limits."""
    os.environ["RUST_BACKTRACE"] = "0"  # to print one takes memory, and nobody reads it
    is_parquet, text, *arguments = marshal.loads(sys.stdin.buffer.read())
    for event in _parquet(*arguments) if is_parquet else _workbook(*arguments):
        written = marshal.dumps(event)
        if (text := text - len(written)) < 0:
            return
        sys.stdout.buffer.write(written)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
