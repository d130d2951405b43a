"""Finds the header and the rows of data among an export's titles, units and remarks."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from loopwright.files import names, preamble
from loopwright.files.delimited import WORD
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.rows import Row, collect_columns, is_comment
from loopwright.files.table import Kind, NoLoopError, Table, kind_of

_DATA_RUN = 5  # so many like rows in succession are data; titles hold numbers too, but fewer
_VALUES = ("number", "time")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°].*|.{1,4}/.{1,3}|-+|deg ?[CF]|units?|bar|kPa|psi|volts?|ampere", re.I
)
_LONGEST_HEADER = 100_000  # characters of a line that is split again


def read_table(
    source: str, head: list[Row], rest: Iterator[Row], options: ReadOptions, note: Note
) -> Table:
    """The table, from its first rows and the rest. Raises FileError."""
    plain = [row for row in head if not is_comment(row[1])]
    start = _first_data_row([[kind_of(cell) for cell in cells[:200]] for _, cells in plain])
    if start is None:
        raise NoLoopError(
            source,
            "no rows of numbers found; export at least two, "
            "in columns separated by commas, semicolons, tabs or spaces",
        )
    while start + 1 < len(plain) and preamble.states_step(plain[start][1]):
        start += 1  # LabVIEW's `delta t` has a number above every channel
    data = plain[start:]
    above = [row for row in head if row[0] < data[0][0]]
    widths = Counter(len(cells) for _, cells in data)
    usual = widths.most_common(1)[0][0]
    filled = max(_filled_width(cells) for _, cells in data if len(cells) == usual)
    headers = _names(above, usual, filled, options) or [str(n + 1) for n in range(max(widths))]
    if len(headers) + 1 == filled and _lacks_index(headers, data):
        headers.insert(0, "")
    headers = _without_false_numbers(headers, options)
    # Some programs leave out the empty cells at the end of every row.
    ragged = sum(n for width, n in widths.items() if width != usual) > max(2, 0.1 * widths.total())
    least = 1 if ragged else min(usual, len(headers))
    columns = collect_columns(source, headers, itertools.chain(data, rest), least, note)
    return Table(columns, preamble.time_base(above), preamble.tag(above))


def _lacks_index(headers: list[str], data: list[Row]) -> bool:
    """Whether the rows' numbers stand before the time without a header, as R writes them."""
    try:
        counts, times = ([float(cells[n]) for _, cells in data[:50]] for n in (0, 1))
    except (ValueError, IndexError):
        return False
    is_counted = all(b - a == 1 for a, b in itertools.pairwise(counts))
    return is_counted and names.is_time(headers[0]) and times == sorted(set(times))


def _without_false_numbers(headers: list[str], options: ReadOptions) -> list[str]:
    """Options that give numbers all count columns, unless every one of them is a header."""
    given = {name for role, name in options.columns.items() if name.isdigit() and role != "sp"}
    if given <= set(headers) or headers == [str(n + 1) for n in range(len(headers))]:
        return headers
    return ["" if name.isdigit() else name for name in headers] if given & set(headers) else headers


def _filled_width(cells: list[str]) -> int:
    return max((n for n, cell in enumerate(cells, start=1) if cell.strip()), default=0)


def _first_data_row(kinds: list[list[Kind]]) -> int | None:
    """Where the data start, judged by the column that most surely holds times, or else numbers."""
    late = kinds[-max(2, len(kinds) // 2) :]
    counts = Counter((place, kind) for row in late for place, kind in enumerate(row))
    keys = [
        (kind == "time" and 2 * count > len(late), count, -place, kind)
        for (place, kind), count in counts.items()
        if kind in _VALUES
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
    tags = {place for (place, each), n in counts.items() if each == "text" and n == len(late)}

    def is_data(row: int) -> bool:
        texts = {place for place, each in enumerate(kinds[row]) if each == "text"}
        usual = all(counts[place, "text"] for place in texts)
        # Beside a tag, one word in place of a number is a state or a fault, such as AUTO.
        if tags and tags <= texts and len(texts - tags) == 1 and len(kinds[row]) == len(late[-1]):
            return any(counts[cell] for cell in enumerate(kinds[row]) if cell[1] in _VALUES)
        return usual and (key[row] == kind or (key[row] == "empty" and "number" in kinds[row]))

    # The lines of a legend start with a number too.
    while len(kinds[start]) < len(late[-1]) and not is_data(start) and start + 1 < len(kinds):
        start += 1
    while start and is_data(start - 1):
        start -= 1
    return start


def _names(above: list[Row], width: int, filled: int, options: ReadOptions) -> list[str]:
    """The columns' names, from a header or a legend. `filled` of the `width` columns hold data."""
    has_header = any(
        2 * len(words := _words(cells)) > filled and not all(map(_is_unit, words))
        for _, cells in above
        if not is_comment(cells)
    )
    rows = [
        (line, _split_again(cells, width, filled, at_spaces=not has_header))
        for line, cells in above
    ]
    headers = _headers(rows, width, options)
    if len(headers) == width + 1 and headers[0] in ("#", "%", "!", ";"):
        del headers[0]
    is_known = sum(bool(names.split(name)) or names.is_time(name) for name in headers) > 1
    if len(headers) >= filled and (has_header or is_known):
        return headers
    # A sentence may have as many words as there are columns, so a --pv by number overrules it.
    pv = options.columns.get("pv", "")
    is_title = len(headers) == 1 < filled or (not has_header and pv.isdigit() and pv not in headers)
    return preamble.legend(above, width, filled) or ([] if is_title else headers)


def _split_again(cells: list[str], width: int, filled: int, *, at_spaces: bool) -> list[str]:
    """A row above the data in as many cells as they have, if another separator makes it so.

    A comment that no separator splits so is no header, and has no cells.
    """
    remark = is_comment(cells)
    if not remark and (not at_spaces or _filled_width(cells) >= filled):
        return cells
    text = " ".join(" ".join(cells)[:_LONGEST_HEADER].splitlines()).strip()
    if remark:
        text = re.sub(r"(?i)^[#%/\s]+(?:(?:columns|fields)\s*:\s*)?", "", text)
    for separator in "\t;|,":
        parts = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        # A script may name more columns than it fills.
        fits = _filled_width(parts) <= width or (remark and names.key(parts[0]) in ("time", "t"))
        if len(parts) > 1 and len(parts) >= filled and fits:
            return preamble.without_numbers(parts)
    if at_spaces:
        for parts in (re.split(r"\s{2,}|\t", text), re.findall(WORD, text)):
            if len(parts) == filled == len(_words(parts)):
                return [part.strip('"') for part in parts]
    return [] if remark else cells


def _words(cells: list[str]) -> list[str]:
    """The cells that could be names. A label such as `Number of Values:` is none."""
    return [
        cell
        for cell, following in zip(cells, [*cells[1:], ""], strict=False)
        if cell.strip() and kind_of(cell) not in _VALUES
        if not (cell.endswith(":") and kind_of(following) == "number")
    ]


def _is_unit(word: str) -> bool:
    return bool(_UNIT.fullmatch(word := word[:300].strip())) or word.lower() in names.TIME_UNITS


def _headers(above: list[Row], width: int, options: ReadOptions) -> list[str]:
    rows = [[names.tidy(cell) for cell in cells] for _, cells in above]
    if not rows:
        return []
    # An empty line sets a title apart from the table.
    apart = [n for n in range(1, len(rows)) if above[n][0] > above[n - 1][0] + 1]
    block = max((n for n in apart if not all(map(_is_unit, _words(rows[n]) or [""]))), default=0)

    def header_rank(n: int) -> tuple[int, ...]:
        words = _words(rows[n])
        units = sum(map(_is_unit, words))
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
            if (unit := cell.strip("()[]").casefold()) not in names.TIME_UNITS:
                continue
            # Under another name it may be a label: H for high, or Min beside the minima.
            is_sure = (len(unit) > 1 or "s" in cell) and "number" not in map(kind_of, row[:200])
            if names.is_time(name) or (is_sure and not names.split(name)):
                headers[place] = f"{name} ({unit})".lstrip()
    return headers


def _fill_forward(earlier: str, cell: str) -> str:
    return cell or earlier
