"""Writes a loop list as CSV for a spreadsheet, or adds rows to one as it was saved."""

import csv
import io
from collections.abc import Iterable, Sequence

from loopwright.config.list_cells import guarded
from loopwright.config.loop_list import Sheet, column_key, is_ambiguous
from loopwright.discovery.inventory import Keys
from loopwright.discovery.patterns import PLACEHOLDER
from loopwright.files.names import tidy

NOTES = "notes"
# Every list has these, as an engineer may want to fill them in. Others follow as they are needed.
_COLUMNS = (
    *("name", "area", "description", "kind", "pv_unit", "op_unit", "controller.pv_span"),
    *("controller.op_span", "sample_time", "window", "inner_loop", "inner_scale", "unsettled"),
    *(NOTES, "enabled", "former_name", "template"),
)
_LONGEST_NOTES = 4000  # characters; a spreadsheet's cell holds 32,767


def fits_a_row(row: Keys) -> bool:
    """Whether its addresses would survive in cells, which are one line long and trimmed."""
    texts = (value for key, value in row.items() if isinstance(value, str) and key != NOTES)
    return all(text.isprintable() and text == text.strip() for text in texts)


def new_list(rows: Sequence[Keys], mark: str) -> str:
    """With decimal commas, it has semicolons between its cells, as such spreadsheets expect."""
    header = [*_COLUMNS, *_further_columns(rows, _COLUMNS)]
    lines = [header, *([cell(row.get(key), mark) for key in header] for row in rows)]
    return _csv(lines, ";" if mark == "," else ",", "\r\n")


def extended(sheet: Sheet, rows: Sequence[Keys], mark: str) -> str:
    """The list with these rows at its end. Of its own lines, only the header may grow."""
    lines, header = list(sheet.lines), [column_key(tidy(name)) for name in sheet.header]
    heading = lines[sheet.header_line].rstrip("\r\n")
    ending = lines[sheet.header_line][len(heading) :] or "\r\n"
    further = _further_columns(rows, [*header, NOTES])
    lines[sheet.header_line] = sheet.separator.join([heading, *further]) + ending
    lines[-1] += ending * (not lines[-1].endswith(("\r", "\n")))
    cells = ([cell(row.get(key), mark) for key in (*header, *further)] for row in rows)
    return "".join(lines) + _csv(cells, sheet.separator, ending)


def cell(value: object, mark: str) -> str:
    """A value as the list's reader takes it, and as no spreadsheet would compute with it."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        number = repr(value).removesuffix(".0").replace(".", mark)
        return number + "0" * is_ambiguous(number)
    if isinstance(value, list):
        items = "|".join(cell(item, mark) for item in value)
        return f"[{items}]" if items.startswith("-") else items
    text = "".join(c if c.isprintable() else " " for c in str(value or "")[:_LONGEST_NOTES])
    return guarded(text.strip())


def _further_columns(rows: Sequence[Keys], present: Sequence[str]) -> list[str]:
    keys = dict.fromkeys(key for row in rows for key in row if key not in present)
    return sorted(keys, key=lambda key: (key != PLACEHOLDER, key.partition(".")[0]))


def _csv(lines: Iterable[Sequence[str]], separator: str, ending: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows(lines)
    return text.getvalue()
