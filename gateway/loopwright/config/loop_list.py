"""Reads a loop list: a CSV file with a row for each loop, however a spreadsheet saved it.

Each column is one of a loop's keys, or fills a placeholder of its template.
"""

import csv
import io
import itertools
import math
import re
import typing
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
from pydantic import BaseModel

from loopwright.config.entry import Entry, Problem, Table, refuse
from loopwright.config.list_cells import unguarded
from loopwright.config.schema import MAX_LOOPS, ListSettings, LoopSettings
from loopwright.config.templates import OWN_TEXT, placeholders_in
from loopwright.errors import InputError
from loopwright.files.formats import as_utf8
from loopwright.files.names import tidy
from loopwright.files.read_options import Note
from loopwright.files.table import Column, NoLoopError
from loopwright.files.text_file import MEGABYTE, read_bytes
from loopwright.files.validation import alternatives, nearest
from loopwright.files.values import Numbers

Kind = Literal["text", "choice", "flag", "number", "numbers", "modes", "texts"]
_OPEN_TABLES = ("result_tags", "retuning.write_tags")
# Lists had placeholders of these names, with values of their own, before the keys existed.
_PLACEHOLDER_FIRST = ("kind", "purpose", "tolerance", "enabled", "former_name", "inner_loop")

_FLAGS = {
    **dict.fromkeys(
        ("true", "yes", "y", "on", "1", "wahr", "ja", "vrai", "oui", "verdadero"), True
    ),
    **dict.fromkeys(("false", "no", "n", "off", "0", "falsch", "nein", "faux", "non"), False),
    "falso": False,
}
_BETWEEN_ITEMS = {"numbers": r"[|;]|,\s", "modes": r"[|;,]", "texts": r"\|"}
_FAILED_FORMULA = re.compile(r"#(?:N/A|NV|[A-Z/0]{3,9}[!?])|#{3,}|Err:\d{3}")
_THOUSANDS_OR_DECIMALS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}[.,]\d{3}(?![\d.,eE])")
_DECIMAL_MARK = re.compile(r"([.,])(?:\d{1,2}|\d{4,}|\d+[eE].*)$|^\D?0?([.,])\d|\d{4}([.,])\d+$")

# Engineering judgements: ample for a list of `MAX_LOOPS`, and a bound on what a wrong file costs.
MAX_BYTES = 20 * MEGABYTE
MAX_COLUMNS = 500
_TITLE_ROWS = 50
_ENCODING_KEY = "encoding in [[loop_lists]]"
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_TEXT_FORMULA = re.compile(r'="(.*)"')  # keeps a spreadsheet from taking 007 for a number
Row = tuple[int, list[str]]

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


class Sheet(NamedTuple):
    """A list as it was saved. `rows` are those that hold anything, each as wide as the header."""

    lines: list[str]
    header_line: int
    separator: str
    header: list[str]
    rows: list[Row]


@dataclass(frozen=True)
class _ListColumn:
    """A column of a list: the key that it sets, and its non-empty cells by row number."""

    path: Path
    header: str
    key: str
    kind: Kind
    cells: dict[int, str]

    def problem(self, row: int, remedy: str) -> Problem:
        """A problem with one cell."""
        return Problem(f"{self.path}: row {row}, column {self.header!r}", remedy)

    def items(self, cell: str) -> list[str]:
        """The parts of a cell that holds a list; else the cell alone."""
        if self.kind not in _BETWEEN_ITEMS:
            return [cell]
        cell = cell if self.kind == "texts" else cell.strip("[]").replace('"', "")
        return [item.strip() for item in re.split(_BETWEEN_ITEMS[self.kind], cell) if item.strip()]


def read_loop_list(settings: ListSettings, placeholders: set[str], note: Note) -> list[Entry]:
    """An entry for each row. `placeholders` are those of the templates. Raises InputError."""
    path = settings.file
    *_, header, rows = read_sheet(settings, placeholders, lambda text: note(f"{path}: {text}"))
    if len(rows) > MAX_LOOPS:
        raise InputError(f"{path}: more than {MAX_LOOPS:,} loops; share them among several agents")
    if not rows:
        note(f"{path}: there is no loop under its header")
    ignored = set(map(column_key, settings.ignore))
    placeholders = placeholders | _placeholders_in_cells(header, rows, ignored)
    columns = _columns(path, header, rows, placeholders, ignored)
    shared = {} if settings.template is None else {"template": settings.template}
    tables: dict[int, Table] = {number: dict(shared) for number, _ in rows}
    cells = _CellReader(columns, _DECIMAL_MARKS[settings.decimal])
    for column in columns:
        *parents, last = column.key.split(".")
        for number, value in cells.values(column):
            table = tables[number]
            for parent in parents:
                table = table.setdefault(parent, {})
            table[last] = value
    refuse(cells.problems)
    headers = {column.key: column.header for column in columns}
    return [Entry(table, path, f"row {number}", headers) for number, table in tables.items()]


def column_key(header: str) -> str:
    """`Sample time (s)` is `sample_time`."""
    plain = unicodedata.normalize("NFKC", header).casefold().strip("{}")
    return re.sub(r"[\s-]+", "_", re.sub(r"\s*[(\[]s[)\]]$", "", plain))


def _placeholders_in_cells(header: list[str], rows: list[Row], ignored: set[str]) -> set[str]:
    """Braces count only in a key's cell that is filled in. In a description they are text."""
    keys = [
        key not in (*ignored, *OWN_TEXT) and _kind_of_key(key) for key in map(column_key, header)
    ]
    cells = (cell for _, row in rows for cell in itertools.compress(row, keys))
    return placeholders_in([cell for cell in cells if "{" in cell])


def read_sheet(settings: ListSettings, placeholders: Collection[str], note: Note) -> Sheet:
    """The header is the row near the top with the most keys and placeholders. Raises InputError."""
    path, encoding, known = settings.file, settings.encoding, {*_loop_keys(), *placeholders}
    try:
        data = read_bytes(path, MAX_BYTES)
        text = as_utf8(str(path), data, encoding, note, _ENCODING_KEY).decode()
    except NoLoopError:
        raise InputError(f"{path}: this is no text file; save the sheet as CSV") from None
    lines = list(io.StringIO(text, newline=""))
    # The separator is judged by the header alone: the rows may be full of node ids' semicolons.
    candidates = [
        (len({column_key(tidy(cell.strip(' "'))) for cell in cells} & known), -n, separator)
        for n, line in enumerate(lines[:_TITLE_ROWS])
        for separator in ",;\t|"
        if (cells := line.split(separator, MAX_COLUMNS))
    ]
    score, start, separator = max(candidates, key=lambda each: each[:2], default=(0, 0, ""))
    if not score:
        raise InputError(
            f"{path}: no header in the first {_TITLE_ROWS} rows; add a row that names the "
            "columns, such as: name,template,sample_time"
        )
    (_, header), *rows = _rows(path, lines[-start:], separator, first=1 - start)
    header = list(map(tidy, header))
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path}: more than {MAX_COLUMNS} columns; remove those that are not used")
    for number, cells in rows:
        for place, (name, cell) in enumerate(itertools.zip_longest(header, cells), start=1):
            if cell and not name:
                raise InputError(
                    f"{path}: row {number}, column {place}: a value under no header; name the "
                    f"column, or put quotes round a cell that holds {separator!r}"
                )
    blank = [""] * len(header)
    rows = [(n, (cells + blank)[: len(header)]) for n, cells in rows if cells != header]
    return Sheet(lines, -start, separator, header, rows)


def _rows(path: Path, lines: list[str], separator: str, first: int) -> list[Row]:
    # Strictly, or an open quote would swallow the loops that follow it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, number = [], first
    try:
        for cells in reader:
            if any(cells := [_trimmed(cell) for cell in cells]):
                rows.append((number, cells))
            number += 1
    except csv.Error:
        raise InputError(
            f"{path}: row {number}: a quote is not closed at the end of its cell; put the whole "
            'cell in quotes, and write each quote inside it as ""'
        ) from None
    return rows


def _trimmed(cell: str) -> str:
    cell = _INVISIBLE.sub("", cell).strip()
    return formula[1] if (formula := _TEXT_FORMULA.fullmatch(cell)) else cell


def _columns(
    path: Path,
    header: list[str],
    rows: list[Row],
    placeholders: Collection[str],
    ignored: Collection[str],
) -> list[_ListColumn]:
    columns: dict[str, _ListColumn] = {}
    problems = []
    for place, name in enumerate(header):
        if not name or (plain := column_key(name)) in ignored:
            continue
        cells = {number: row[place] for number, row in rows if row[place]}
        where, kind = f"{path}: column {name!r}", _kind_of_key(plain)
        if plain in _PLACEHOLDER_FIRST and plain in placeholders:
            kind = None
        found = [_ListColumn(path, name, plain, kind, cells)] if kind else []
        if plain in placeholders and plain not in OWN_TEXT:
            found.append(_ListColumn(path, name, f"vars.{plain}", "text", cells))
        if not found:
            problems.append(Problem(where, _unknown_column(plain, placeholders)))
        elif found[0].key in columns:
            problems.append(Problem(where, "an earlier column means the same; remove one"))
        columns |= {column.key: column for column in found}
    refuse(problems)
    return list(columns.values())


def _unknown_column(name: str, placeholders: Collection[str]) -> str:
    """The remedy for an unknown column. To skip it would leave a misspelt key at its default."""
    nested = (key for key in _loop_keys() if key.endswith(f".{name}"))
    match = next(nested, None) or nearest(name, [*_loop_keys(), *placeholders])
    return (
        f"is no key of a loop, and no template has such a placeholder; "
        f"{f'call it {match}' if match else 'rename it'}, or add it to ignore in [[loop_lists]]"
    )


def decimal_mark(numbers: Iterable[str]) -> str | None:
    """The decimal mark that these show beyond doubt, if they agree on one."""
    marks = {match[match.lastindex or 0] for n in numbers if (match := _DECIMAL_MARK.search(n))}
    return marks.pop() if len(marks) == 1 else None


def is_ambiguous(number: str) -> bool:
    """Whether its mark may be that of decimals or of thousands, as in 14.400."""
    return bool(_THOUSANDS_OR_DECIMALS.search(number))


class _CellReader:
    """Reads a list's cells as their keys' values, with one decimal mark for the whole list."""

    def __init__(self, columns: Sequence[_ListColumn], decimal: str | None) -> None:
        self.problems: list[Problem] = []
        self._decimal = decimal or decimal_mark(
            item
            for column in columns
            if column.kind in ("number", "numbers")
            for cell in set(column.cells.values())
            for item in column.items(cell)
        )

    def values(self, column: _ListColumn) -> Iterator[tuple[int, object]]:
        """Each row's number and value. What cannot be read goes to `problems`."""
        known: dict[str, object] = {}
        for row, cell in column.cells.items():
            try:
                if cell not in known:
                    known[cell] = self._value(column, cell)
                yield row, known[cell]
            except ValueError as error:
                self.problems.append(column.problem(row, str(error)))

    def _value(self, column: _ListColumn, cell: str) -> object:
        if _FAILED_FORMULA.fullmatch(cell):
            raise ValueError("holds a spreadsheet's error; mend the formula and save again")
        match column.kind:
            case "flag" if cell.casefold() not in _FLAGS:
                raise ValueError("must be true or false, or empty")
            case "flag":
                return _FLAGS[cell.casefold()]
            case "choice":
                return cell.casefold()
            case "number":
                return self._number(cell)
            case "numbers":
                return [self._number(item) for item in column.items(cell)]
            case "modes" | "texts":
                return column.items(cell)
        cell = unguarded(cell)
        if column.key == "description":
            return " ".join(cell.split())
        if "\n" in cell or "\r" in cell:
            raise ValueError("holds a line break; remove it, and check the quotes")
        return cell

    def _number(self, cell: str) -> float:
        if self._decimal is None and is_ambiguous(cell):
            raise ValueError(
                'its mark may be that of decimals or of thousands; set decimal = "point" or '
                '"comma" in [[loop_lists]]'
            )
        if re.fullmatch(rf"-?[0-9]{{1,15}}(?:[{self._decimal or '.'}][0-9]+)?", cell):
            return float(cell.replace(",", "."))  # nearly every cell, and far quicker
        column = Column("", "", pl.Series([cell]), np.zeros(1, dtype=np.int64))
        try:
            [number], unit = Numbers([], self._decimal, lambda _: None).with_unit(column)
        except InputError:
            number, unit = math.nan, ""
        if math.isnan(number) or unit not in ("", "s"):
            mark = {".": " with a decimal point", ",": " with a decimal comma", None: ""}
            raise ValueError(
                f"must be a plain number{mark[self._decimal]}, or empty; times are in seconds"
            )
        return float(number)


@cache
def _loop_keys() -> Mapping[str, Kind]:
    """The kind of value that each key of a loop takes, by dotted name like `controller.form`."""
    return {"template": "text", "without": "texts", **dict(_keys(LoopSettings, ""))}


def _kind_of_key(key: str) -> Kind | None:
    """None if a loop has no such key."""
    return "text" if key.rpartition(".")[0] in _OPEN_TABLES else _loop_keys().get(key)


def _keys(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, Kind]]:
    for name, field in model.model_fields.items():
        first = next(alternatives(field.annotation))
        if isinstance(first, type) and issubclass(first, BaseModel):
            yield from _keys(first, f"{prefix}{name}.")
        elif typing.get_origin(first) is not dict:
            yield prefix + name, _kind(first)


def _kind(annotation: Any) -> Kind:
    origin = typing.get_origin(annotation)
    if origin is tuple:
        items = set(alternatives(typing.get_args(annotation)[0]))
        return "numbers" if items == {float} else "texts" if items == {str} else "modes"
    if origin is Literal:
        return "choice"
    return "flag" if annotation is bool else "number" if annotation in (int, float) else "text"
