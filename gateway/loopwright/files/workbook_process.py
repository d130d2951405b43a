"""The process in which `workbook` has a workbook unpacked. It imports nothing of Loopwright's.

It reads one request from stdin and writes events to stdout, both with `marshal`.
"""

import io
import itertools
import marshal
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta

_LONGEST_CELL = 300  # characters; no name or number has more
_BATCH_CELLS = 20_000
_Event = tuple[str, str, object]


def _limit(memory: int, seconds: int) -> None:
    if sys.platform != "win32":
        import resource

        for kind, limit in (
            (resource.RLIMIT_CORE, 0),
            (resource.RLIMIT_AS, memory),
            (resource.RLIMIT_CPU, seconds),
        ):
            with suppress(ValueError, OSError):  # the user's own limit is lower already
                resource.setrlimit(kind, (limit, limit))


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)[:_LONGEST_CELL]


def _events(data: bytes, wanted: str | None, skipped: int) -> Iterator[_Event]:
    """A Rust panic is no Exception, hence the wide catches. Lack of memory ends the process."""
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


def main() -> None:
    """Answer the request, and stop short at any of its limits."""
    data, wanted, skipped, memory, text, seconds = marshal.loads(sys.stdin.buffer.read())
    _limit(memory, seconds)
    for event in _events(data, wanted, skipped):
        written = marshal.dumps(event)  # type: ignore[arg-type]
        if (text := text - len(written)) < 0:
            return
        sys.stdout.buffer.write(written)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
