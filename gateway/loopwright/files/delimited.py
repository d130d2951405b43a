"""Splits text into rows of cells, at the separator that its own lines show."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial

from loopwright.files import captures, labelled
from loopwright.files.rows import COMMENT, HEAD_ROWS, MARKS, Row, take_head
from loopwright.files.table import check_size, kind_of
from loopwright.files.text_file import FileError

WORD = r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]])?'
"""A cell between spaces, with its unit."""
_SEPARATORS = "\t;|,"  # a comma is last, as it may be a decimal mark
_STAMP = r"\d{1,4}[-/.]\w{1,9}[-/.]\d+ \d+:\S+(?: [AP]M)?"
_PLAIN_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
# One value with spaces in it: a number in thousands, or a date and time without marks.
_ONE_VALUE = re.compile(r"[-+]?\d{1,3}(?: \d{3})+(?:\.\d*)?|\d{8} \d{6}(?:\.\d*)?")
_LONGEST_LINE = 1_000_000  # characters: 200 for each of the most columns that a table may have
_LONGEST_HEAD = 50_000_000  # characters in the lines that are searched for the header


def read_rows(source: str, data: bytes) -> Iterator[Row]:
    """Each line's number and cells, from UTF-8. A comment is one cell."""
    check_size(source, max(data.count(b"\n"), data.count(b"\r")) - HEAD_ROWS, 1)
    stream = _lines(source, data)
    head = take_head(stream, COMMENT.match)
    if sum(map(len, head)) > _LONGEST_HEAD:
        raise FileError(source, "its lines are too long for a table; check that it is an export")
    check_size(source, 0, max((line.count(s) for line in head for s in _SEPARATORS), default=0))
    if unwrapped := captures.unwrapper(_late(_plain(head))):
        head, stream = list(map(unwrapped, head)), map(unwrapped, stream)
    if labelled.is_labelled(late := _late(_plain(head))):
        return labelled.labelled_rows(head, itertools.chain(head, stream))
    if split := captures.stamp_splitter(late, _separator):
        stream = split(itertools.chain(head, stream))
        head = take_head(stream, COMMENT.match)
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        separator, head[0] = declared[1], "\n"
    else:
        separator = _separator(_plain(head))
    lines = itertools.chain(head, stream)
    if separator in ' "\r':
        apart = any(re.search(r"(?i)\bdate\s+time\b", line) for line in head)
        return _spaced_rows(source, lines, re.compile(WORD if apart else f"{_STAMP}|{WORD}"))
    has_marks = unwrapped is not None or any(line[0] in MARKS for line in head)
    has_marks = has_marks or any(
        f"{end}{mark}".encode() in data for end in "\r\n" for mark in MARKS
    )
    return _separated_rows(source, lines, separator, has_marks=has_marks)


def _plain(lines: list[str]) -> list[str]:
    return [line for line in lines if line.strip() and not COMMENT.match(line)]


def _late(lines: list[str]) -> list[str]:
    """Some lines that are likely to be data, as the earlier may be titles."""
    return lines[len(lines) // 2 :][-40:]


def are_unsplit(head: list[Row]) -> bool:
    """Whether whole lines stand in the first cell, as after a spreadsheet of another locale."""
    if any(any(cells[1:]) for _, cells in head):
        return False
    lines = [cells[0] for _, cells in head if not COMMENT.match(cells[0])]
    separator = _separator(lines)
    return separator != " " and _has_header(lines, separator, 2)


def split_rows(source: str, rows: Iterator[Row]) -> Iterator[Row]:
    """Such rows in their cells."""
    text, previous = io.BytesIO(), 1
    for number, cells in rows:
        text.write(b"\n" * (number - previous) + "".join(cells).encode())
        previous = number
    return read_rows(source, text.getvalue())


def _lines(source: str, data: bytes) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    # Where every stretch of half the limit holds a line's end, no line needs measuring.
    half = _LONGEST_LINE // 2 - 1
    if all(
        data.find(b"\n", start, start + half) >= 0 for start in range(0, len(data) - half, half)
    ):
        return stream
    return _measured_lines(source, stream)


def _measured_lines(source: str, stream: io.TextIOWrapper) -> Iterator[str]:
    for number, line in enumerate(iter(partial(stream.readline, _LONGEST_LINE), ""), start=1):
        if len(line) == _LONGEST_LINE:
            raise FileError(
                source,
                f"line {number} has more than {_LONGEST_LINE:,} characters; "
                "export a row for each time",
            )
        yield line


def _spaced_rows(source: str, lines: Iterable[str], word: re.Pattern[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, start=1):
        text = line.strip()
        if COMMENT.match(text):
            yield number, [text]
            continue
        if text[:1].isdigit():
            text = text.partition(" # ")[0]
        cells = word.findall(text)
        check_size(source, 0, len(cells))
        yield number, [cell.strip('"') for cell in cells]


def _separated_rows(
    source: str, lines: Iterable[str], separator: str, *, has_marks: bool
) -> Iterator[Row]:
    previous = 0

    def with_comments_quoted() -> Iterator[str]:
        for before, line in enumerate(lines):
            # Within a quoted cell that wraps, a line may start with any mark.
            if line[0] in MARKS and before == previous and COMMENT.match(line):
                line = '"' + line.rstrip().replace('"', '""') + '"'
            yield line

    quoted = with_comments_quoted() if has_marks else lines
    reader = csv.reader(quoted, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            # An open quote swallows the lines after it; a header may wrap a few times.
            if (last := reader.line_num) - previous > 1 and _holds_data_rows(cells, separator):
                raise csv.Error("a quote is not closed")
            yield previous + 1, cells
            previous = last
    except csv.Error as error:
        raise FileError(source, f"line {previous + 1}: {error}; check the quotes") from None


def _holds_data_rows(cells: list[str], separator: str) -> bool:
    return any(re.search(rf"[\r\n]\d[^\r\n]*{re.escape(separator)}", cell) for cell in cells)


def _separator(lines: list[str]) -> str:
    """The first separator that most of the later lines hold."""
    late = _late(lines)
    widths = {}
    for separator in _SEPARATORS:
        counts = Counter(len(_cells(line, separator)) for line in late)
        if 2 * counts.pop(1, 0) < len(late):
            widths[separator] = counts.most_common(1)[0][0]
    if not widths:
        return " "
    first = next(iter(widths))
    if first == "\t" and all(map(_has_spaced_numbers, late)):
        return " "
    if first == ",":
        spaced = all(re.search(r"\d +[-\d]", line) and ", " not in line for line in late)
        return " " if spaced and "," not in lines[0] and _decimal_commas(late) else ","
    # A mark may be part of every row's time, as in 09:00:00;500, but then no header has it.
    wider = [each for each, width in widths.items() if each == first or width > widths[first]]
    return next((each for each in wider if _has_header(lines, each, widths[each])), first)


def _has_spaced_numbers(line: str) -> bool:
    """Whether spaces part its numbers, whatever tabs it has. In `1 234.5` they do not."""
    if not all(_PLAIN_NUMBER.fullmatch(word) for word in line.split()):
        return False
    cells = [cell.strip() for cell in line.split("\t")]
    return any(" " in cell and not _ONE_VALUE.fullmatch(cell) for cell in cells)


def _has_header(lines: list[str], separator: str, width: int) -> bool:
    return any(
        len(cells := _cells(line, separator)) >= width
        and not any(kind_of(cell) in ("number", "time") for cell in cells[:200])
        for line in lines
    )


def _decimal_commas(lines: Iterable[str]) -> bool:
    return all(word.count(",") <= 1 for line in lines for word in line.split())


def _cells(line: str, separator: str) -> list[str]:
    """Roughly, with what is quoted left out."""
    return re.sub(r'"[^"]*"', "", line).split(separator)
