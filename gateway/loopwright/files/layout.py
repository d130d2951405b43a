"""Finds the signals in a table, each with its time column and its quality columns.

A wide table has a column for each tag. A long table has a row for each tag and time.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from loopwright.files import mapping, names
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import MAX_COLUMNS, Column, Table, listed
from loopwright.files.text_file import FileError
from loopwright.files.time_columns import find_time_columns
from loopwright_models.arrays import Ints

_TAG_WORDS = "tag tagname tagpath varname variable variablename name signal signalname point "
_TAG_WORDS += "pointname item itemid nodeid loop loopname controller channel sensor metric"
_TAGS = frozenset(_TAG_WORDS.split())
# These head a column of tags only beside one column of values.
_PATHS = frozenset({"path", "datasource", "entityid"})
_PARAMETERS = frozenset({"parameter", "param", "attribute", "field", "property"})
# Ignition's database has a column for each type of value, and may know a tag by its number alone.
_TYPED_VALUES = ("floatvalue", "intvalue", "stringvalue")
_TAG_NUMBER = "tagid"
_VALUE_WORDS = "value val varvalue tagvalue wert valeur valor reading iptrendvalue"
_VALUES = frozenset([*_VALUE_WORDS.split(), *_TYPED_VALUES])


@dataclass(frozen=True, eq=False)
class Signal:
    """A tag's columns of values, times and quality. In a long table, `rows` are the tag's own."""

    name: str
    values: Column
    time: Column | None
    qualities: tuple[Column, ...] = ()
    rows: Ints | None = None

    @property
    def number(self) -> int:
        """The number of its column, or 0 if it shares that with other tags."""
        return self.values.number if self.rows is None else 0


def find_signals(table: Table, options: ReadOptions, note: Note) -> list[Signal]:
    """Every signal of the table."""
    columns = table.columns
    times, timed = find_time_columns(table, options, note)
    headers, numbers = [c.name for c in columns], [c.number for c in columns]
    is_constant = mapping.constant_setpoint(headers, options.columns, numbers) is not None
    picked = {
        role: places[0]
        for role, name in options.columns.items()
        if role != "time" and not (role == "sp" and is_constant)
        if len(places := mapping.candidates(headers, name, numbers)) == 1
    }
    wanted = set(picked.values())
    rest = {
        n: c for n, c in enumerate(columns) if n not in times and (n not in timed or n in wanted)
    }
    flags = {n: c for n, c in rest.items() if names.is_quality(c.name)}
    qualities = {n: c for n, c in flags.items() if n not in wanted}
    rest = {n: c for n, c in rest.items() if n not in qualities}
    # A trace's channels may differ in length, and are never the parts of a long table.
    if not any(column.axis for column in columns):
        others = _with_one_value(list(rest.values()))
        if (tags := _tags(others, [columns[n] for n in wanted], options)) is not None:
            # Here --pv and its like name tags, and only these two name columns.
            used = (picked.get("tag"), picked.get("value"))
            own = tuple(c for n, c in flags.items() if n not in used)
            return _long_signals(tags, others, times, own, options)
    return [
        Signal(
            _name(column, columns[place - 1] if place - 1 in timed else None),
            column,
            times.get(max((n for n in times if n < place), default=min(times, default=0))),
            _qualities_of(place, column, qualities),
        )
        for place, column in rest.items()
        if column.name or column.kind == "number" or column.holds_states or place in wanted
    ]


def _name(column: Column, time_before: Column | None) -> str:
    """A tag may stand once above its two columns, with nothing above the values."""
    above = time_before.name if time_before and not names.is_time(time_before.name) else ""
    return column.name or above or f"column {column.number}"


def _with_one_value(columns: list[Column]) -> list[Column]:
    typed = [c for key in _TYPED_VALUES for c in columns if names.key(c.name) == key]
    if not typed:
        return columns
    cells = typed[0].cells
    for other in typed[1:]:
        cells = other.cells.zip_with(cells.str.contains(r"(?i)^(?:|null|none|\\N)$"), cells)
    return [replace(typed[0], cells=cells), *(c for c in columns if c not in typed)]


def _qualities_of(place: int, column: Column, qualities: dict[int, Column]) -> tuple[Column, ...]:
    meaning = names.split(column.name) or names.further(column.name)
    own = {names.key(column.name), names.key(column.name).removesuffix("value")}
    own |= {names.key(meaning.tag)} if meaning else set()
    subjects = {n: names.quality_subject(each.name) for n, each in qualities.items()}
    # A lone `Quality` is the whole row's, even beside a `Status`; else each follows its signal.
    bare = [n for n, subject in subjects.items() if not subject or subject.isdigit()]
    kinds = {names.key(qualities[n].name).rstrip("0123456789") for n in bare}
    is_shared = bool(bare) and len(kinds) == len(bare) == 1 + bare[-1] - bare[0]
    return tuple(
        qualities[n]
        for n, subject in subjects.items()
        if (is_shared or n == place + 1 if n in bare else subject in own)
    )


def _tags(columns: list[Column], wanted: list[Column], options: ReadOptions) -> pl.Series | None:
    """Each row's tag, if the table is long."""
    if not columns:
        return None
    if "tag" in options.columns:
        return _named(columns, "tag", options).cells
    texts = [c for c in columns if c.kind == "text"]
    parts = [c for c in texts if names.key(c.name) in _TAGS][:1]
    parts += [c for c in texts if names.key(c.name) in _PARAMETERS][:1]
    has_roles = any(names.split(c.name) for c in columns if c.kind == "number")
    has_value = "value" in options.columns or any(names.key(c.name) in _VALUES for c in columns)
    if not parts and not has_roles and (has_value or sum(c.kind == "number" for c in columns) == 1):
        free = [c for c in texts if not (names.split(c.name) or c.holds_states or c in wanted)]
        paths = [c for c in free if names.key(c.name) in _PATHS]
        numbered = [c for c in columns if names.key(c.name) == _TAG_NUMBER]
        parts = (paths or numbered or [c for c in free if c.cells.n_unique() > 1])[:1]
    if not parts or (has_roles and not has_value and parts[0].cells.n_unique() == 1):
        return None
    return parts[0].cells if len(parts) == 1 else parts[0].cells + "." + parts[1].cells


def _named(columns: list[Column], role: str, options: ReadOptions) -> Column:
    headers, numbers = [c.name for c in columns], [c.number for c in columns]
    return columns[mapping.find(columns[0].source, headers, role, options.columns[role], numbers)]


def _long_signals(
    tags: pl.Series,
    columns: list[Column],
    times: dict[int, Column],
    qualities: tuple[Column, ...],
    options: ReadOptions,
) -> list[Signal]:
    source = columns[0].source
    if tags.n_unique() > MAX_COLUMNS:
        raise FileError(source, f"more than {MAX_COLUMNS:,} tags; export fewer")
    values = [column for column in columns if names.key(column.name) in _VALUES]
    stacked = not values and any(names.split(c.name) for c in columns if c.kind == "number")
    if "value" in options.columns:
        values, stacked = [_named(columns, "value", options)], False
    elif stacked:  # a row for each loop and time, with a column for each signal
        values = [c for c in columns if names.split(c.name) or names.further(c.name)]
    else:
        numbers = [c for c in columns if c.kind == "number" and not c.cells.equals(tags)]
        values = values or numbers or [c for c in columns if names.key(c.name) == "state"]
        if len(values) != 1:
            raise FileError(
                source,
                f"each row names a tag, but its value could be in any of "
                f"{listed(c.name for c in values or columns)}; pick one with --value-column",
            )
    frame = pl.DataFrame({"tag": tags}).with_row_index().filter(pl.col("tag") != "")
    groups = frame.group_by("tag", maintain_order=True).agg("index")
    time = next(iter(times.values()), None)
    return [
        Signal(names.tidy(f"{tag}.{c.name}" if stacked else tag), c, time, qualities, rows)
        for tag, places in zip(groups["tag"], groups["index"], strict=True)
        for rows in [places.to_numpy().astype(np.int64)]
        for c in values
    ]
