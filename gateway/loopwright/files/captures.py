"""Takes off what a terminal or a script has put around the lines that a device printed."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from loopwright.files import names
from loopwright.files.read_options import Note
from loopwright.files.rows import COMMENT
from loopwright.files.table import kind_of

CLOCK = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.,]\d{1,9})?(?:Z|[-+]\d\d:?\d\d)?"
)
# Python's way to print bytes, a list and a tuple.
_WRAPPED = re.compile(r"b'(.*?)(?:\\[rn]){0,2}'|\[([^\[\]]*)\]|\(([^()]*)\)")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_STAMPED = re.compile(rf"(?:\[({CLOCK})\]:?|({CLOCK}) ?-?>)(?: +|\t)?(.*)")
# After a mere space, only numbers that are clearly a list: 1,234.5 is none.
_STAMPED_LIST = re.compile(rf"({CLOCK})()[ \t]+((?=.*\..*\.)[-+\d.]+(?:, ?[-+\d.]+)+)")
_BLANK = " \r\n"  # a tab at either end stands for an empty cell
_NOISE_BYTES = 2000  # that a board may send at another baud rate while it starts
_MOST_NULS = 50


def without_noise(data: bytes, note: Note) -> bytes:
    """The text from its last NUL on, if a few stand at its start and plain text follows."""
    end = data.rfind(b"\0", 0, _NOISE_BYTES) + 1
    after = data[end : end + 2 * _NOISE_BYTES]
    if not end or data.count(b"\0", 0, end) > _MOST_NULS or after.count(b"\n") < 20:
        return data
    if b"\0" in after or not after[len(after) // 2 :].isascii():
        return data
    note(f"the first {end} bytes are no text, and are left out")
    return b"\n" * data.count(b"\n", 0, end) + data[end:]


def most_match(pattern: re.Pattern[str], lines: Sequence[str]) -> list[re.Match[str]]:
    """The matches of whole lines, if most lines match."""
    found = [match for line in lines if (match := pattern.fullmatch(line.strip(_BLANK)[:5000]))]
    return found if 2 * len(found) > len(lines) else []


def unwrapper(sample: Sequence[str]) -> Callable[[str], str] | None:
    """What takes the colours and brackets off a line, if the `sample` has them."""

    def unwrapped(line: str) -> str:
        line = _COLOUR.sub("", line) or "\n"
        found = _WRAPPED.fullmatch(line.strip())
        return "".join(found.groups("")).replace("\\t", "\t") + "\n" if found else line

    return unwrapped if most_match(_WRAPPED, sample) or any(map(_COLOUR.search, sample)) else None


def stamp_splitter(
    sample: Sequence[str], separator_of: Callable[[list[str]], str]
) -> Callable[[Iterable[str]], Iterator[str]] | None:
    """What makes a column of the time that a terminal has put before most of the `sample`."""
    found = most_match(_STAMPED, sample) or most_match(_STAMPED_LIST, sample)
    if not found:
        return None
    pattern, separator = found[0].re, separator_of([each[3] for each in found])

    def cells(text: str) -> list[str]:
        return text.split(separator.strip(" ") or None)

    width = sorted(len(cells(each[3])) for each in found)[len(found) // 2]

    def split(lines: Iterable[str]) -> Iterator[str]:
        in_data = False
        for line in lines:
            parts = pattern.fullmatch(text := line.strip(_BLANK))
            row = cells(text := parts[3] if parts else text)
            is_wide = len(row) >= width and not COMMENT.match(text)
            if parts and (is_wide or in_data) and "number" in map(kind_of, row[:10]):
                in_data = True
                yield f"{(parts[1] or parts[2]).replace(',', '.')}{separator}{text}\n"
            elif in_data:
                yield "\n"
            elif is_wide and (parts or len(row) == width or not names.is_time(row[0])):
                yield f"stamp{separator}{text}\n"  # the device's header lacks the terminal's column
            else:
                yield f"{text}\n"

    return split
