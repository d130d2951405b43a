"""Opens an export as tables, whether it is a workbook, a Parquet file or delimited text.

The format is told by the first bytes, not by the file's name. For text, the encoding is worked
out too. Any of them may be packed with gzip.
"""

import codecs
import gzip
import io
import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from loopwright.files import binary, captures, delimited, header, traces
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.rows import Row, is_comment, take_head
from loopwright.files.table import (
    MAX_BYTES,
    EmptyError,
    NoLoopError,
    Table,
    check_size,
)
from loopwright.files.text_file import (
    MEGABYTE,
    FileError,
    as_file_error,
    marked_encoding,
    read_bytes,
)

Reader = Callable[[Note], Table]
_GZIP = b"\x1f\x8b"
_OTHER_PACKING = re.compile(rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a")
# What gzip may unpack to: a base, and so much for each byte. Logs shrink to a tenth or so.
_UNPACKED = (15 * MEGABYTE, 40)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5"]
_NO_TEXT = "this is not a plain text file; export CSV, xlsx or Parquet"


def stem(path: Path) -> str:
    """The file's name without its ending, of which a packed file has two."""
    return Path(path.stem).stem if path.suffix.casefold() == ".gz" else path.stem


def open_tables(path: Path, options: ReadOptions) -> dict[str, Reader]:
    """A reader for each sheet by name. Text and Parquet are one sheet without a name."""
    source, data = str(path), read_bytes(path, MAX_BYTES)
    if data.startswith(_GZIP):
        data = _unpacked(source, data)
    if _OTHER_PACKING.match(data):
        raise NoLoopError(source, "it is packed in another way than with gzip; unpack it first")
    if data.startswith(binary.WORKBOOK_SIGNATURES):
        sheets = binary.read_sheets(source, data, options.sheet)
        return {name: partial(_table, source, rows, options) for name, rows in sheets.items()}
    if data.startswith(b"PAR1") and b"\0" in data:
        return {"": lambda _: binary.read_parquet(source, data)}

    def text(note: Note) -> Table:
        plain = captures.without_noise(data, note)
        rows = delimited.read_rows(source, as_utf8(source, plain, options.encoding, note))
        return _table(source, rows, options, note)

    return {"": text}


def _unpacked(source: str, data: bytes) -> bytes:
    most = min(MAX_BYTES, _UNPACKED[0] + _UNPACKED[1] * len(data))
    with as_file_error(source, "gzip file"), gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
        data = packed.read(most + 1)
    if len(data) > MAX_BYTES:
        raise FileError(
            source, f"more than {MAX_BYTES // MEGABYTE} MB when unpacked; export a shorter period"
        )
    if len(data) > most:
        raise FileError(
            source, "it unpacks to far more than a log of its size should; unpack it first"
        )
    return data


def _table(source: str, rows: Iterator[Row], options: ReadOptions, note: Note) -> Table:
    head, rest = _head(source, rows)
    if delimited.are_unsplit(head):
        head, rest = _head(source, delimited.split_rows(source, itertools.chain(head, rest)))
    read = traces.reader_for(head) or header.read_table
    return read(source, head, rest, options, note)


def _head(source: str, rows: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    """The first rows that are not empty, and the rest of them."""
    filled = (row for row in rows if "".join(row[1]).strip())
    head = take_head(filled, lambda row: is_comment(row[1]))
    if not head:
        raise EmptyError(source, "it is empty; export the data again")
    check_size(source, 0, max(len(cells) for _, cells in head))
    return head, filled


def as_utf8(
    source: str, data: bytes, encoding: str | None, note: Note, setting: str = "--encoding"
) -> bytes:
    """The text, from the encoding that is given, marked or else guessed. Raises FileError.

    `setting` is where the user can give the encoding, for the messages.
    """
    encoding = encoding or marked_encoding(data) or _unmarked_encoding(source, data, note, setting)
    try:
        if encoding != "utf-8" or not data.isascii():  # the usual case needs no copies
            data = data.decode(encoding).encode()
        data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    except (UnicodeError, LookupError):
        raise FileError(
            source, f"it is not text in {encoding}; give the right {setting}, such as cp1252"
        ) from None
    if b"\0" in data:
        raise NoLoopError(source, _NO_TEXT)
    return data


def _unmarked_encoding(source: str, data: bytes, note: Note, setting: str) -> str:
    start = data[:2000]
    # In UTF-16, every other byte of ASCII text is 0. The shares allow for some other characters.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in start.rstrip(b"\0"):
        raise NoLoopError(source, _NO_TEXT)
    try:
        codecs.decode(data, "utf-8")
    except UnicodeDecodeError as error:
        sample = data[max(0, error.start - 2000) : error.start + 20_000].rpartition(b"\n")[0]
    else:
        return "utf-8"
    guess = None
    # Western text has accents one or two at a time, which is too little for a detector.
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        foreign = b"\n".join(line for line in sample.splitlines() if not line.isascii())
        guess = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    encoding = guess.encoding if guess else "cp1252"
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        encoding = "latin-1"  # numbers and dates read the same in every code page
    note(f"the text is not UTF-8 and is read as {encoding}; if names look wrong, give {setting}")
    return encoding
