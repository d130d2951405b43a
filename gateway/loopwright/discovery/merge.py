"""Merges a discovery into a configuration. It only adds: no line of the user's is changed."""

import os
import tempfile
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from loopwright.config.entry import Table, refuse
from loopwright.config.loop_list import Sheet, column_key, decimal_mark, read_sheet
from loopwright.config.loops import gather_loops, written_loops
from loopwright.config.schema import ConfigFile, ListSettings
from loopwright.config.templates import Templates
from loopwright.discovery.comparison import Comparison, Remark, compare, shared_loops
from loopwright.discovery.inventory import Found, Keys
from loopwright.discovery.list_text import NOTES, extended, new_list
from loopwright.discovery.listing import (
    ENCODING,
    Files,
    list_table,
    rows_and_tables,
    template_tables,
)
from loopwright.discovery.memo import Visited, memo_path, read_memo
from loopwright.discovery.naming import numbered
from loopwright.discovery.patterns import factor
from loopwright.discovery.proposal import connection_table
from loopwright.discovery.toml_text import pair
from loopwright.discovery.tour import Tour
from loopwright.discovery.visit import Connection
from loopwright.errors import InputError
from loopwright.files.text_file import read_bytes
from loopwright.files.toml_file import MAX_BYTES, read_toml
from loopwright.files.validation import validated

_PERMISSIONS = ("write_back", "allow_test")
_MARKS = {"point": ".", "comma": ","}


def _ignore(_: str) -> None:
    """Warnings about a list are left to `loopwright check`."""


class Configured:
    """A configuration as it is written, which may have no loop yet. Raises InputError."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, validated(ConfigFile, read_toml(path), path)
        self.memo = read_memo(path)
        self.tables: list[Table] = []
        if self.file.loops or self.file.loop_lists:
            written, problems = written_loops(self.file, path, _ignore)
            refuse(problems)
            self.tables = [table for _, table in written]
        if any(table.get("enabled") is not False for table in self.tables):
            gather_loops(self.file, path, _ignore)

    def connections(self) -> list[Connection]:
        """All of them, whether or not their plugins can discover."""
        return [
            Connection(
                name,
                str(table.get("plugin")),
                {key: value for key, value in table.items() if key != "plugin"},
                self.path,
            )
            for name, table in self.file.connections.items()
        ]

    def loops(self, connection: str) -> dict[str, Keys]:
        """A connection's loops by name, with their templates' keys, and not joined to slaves."""
        tables = (table for table in self.tables if table.get("connection") == connection)
        return {str(table.get("name")): dict(_dotted(table, "")) for table in tables}

    def addresses(self, connection: str) -> set[str]:
        """The tags that those read."""
        keys = (pair for loop in self.loops(connection).values() for pair in loop.items())
        return {address for key, address in keys if key.startswith("tags.")}


@dataclass(frozen=True)
class Merged:
    """What to write, and what to tell."""

    files: Files
    remarks: list[Remark]
    deleted: list[str]


def refuse_twin(configured: Configured, tour: Tour) -> None:
    """An unknown server with a known one's tags may be that one moved, or a second of its kind."""
    for other in configured.connections():
        loops = configured.loops(other.name) if other.plugin == tour.connection.plugin else {}
        if loops and (shared := shared_loops(tour, loops)):
            raise InputError(
                f"ENDPOINT: {configured.path} does not name this server, but {shared:,} of its "
                f"loops have the tags of loops on connections.{other.name}. If that has moved, "
                "correct its address there; if this is another, name it with --connection"
            )


def merge(
    configured: Configured, tour: Tour, list_file: Path | None, decimal: str | None
) -> Merged:
    """The files with the new loops in them, checked to load. Raises InputError."""
    path, name = configured.path, tour.connection.name
    before = configured.memo.connections.get(name, Visited())
    result = compare(tour, configured.loops(name), before.loops)
    new = _in_users_words(configured, tour, result)
    known = {
        key: keys for key, keys in before.templates.items() if key in configured.file.templates
    }
    templates, rows = factor(new, known, configured.file.templates)
    rows = [row | _withheld(configured, row["template"]) for row in rows]
    listed, tables = rows_and_tables(new, rows)
    lines: list[str] = []
    if new and name not in configured.file.connections:
        lines += connection_table(tour.connection, tour.wishes.sample_time)
    lines += [*template_tables(templates, name, new), *tables]
    files: Files = {}
    if listed and (found := _list_to_extend(configured, list_file)):
        files[found[0].file] = _extended(*found, listed)
    elif listed:
        list_file = list_file or _free_name(path)
        if list_file.exists():
            raise InputError(f"--list: {list_file} is no list of {path}; give another name")
        files[list_file] = new_list(listed, _MARKS[decimal or "point"]).encode(ENCODING)
        lines += list_table(list_file, path, listed, decimal)
    if lines:
        # Templates come before the rows that need them, and a new list before what names it.
        grown = {path: _appended(read_bytes(path, MAX_BYTES), lines)}
        files = grown | files if all(map(Path.exists, files)) else files | grown
    if new:
        require_loadable(files, path)
    added = {loop.name: old.noted for loop, old in zip(new, result.new, strict=True)}
    visited = Visited(
        roots=_roots(before, tour.roots),
        area_level=tour.wishes.area_level,
        sample_time=tour.wishes.sample_time,
        templates=known | {key: template.keys for key, template in templates.items()},
        loops=_with_deleted(result.memo, added),
    )
    configured.memo.connections[name] = visited
    files[memo_path(path)] = configured.memo.encoded()
    remarks = [Remark("added", loop.name, _summary(loop)) for loop in new]
    if name in configured.file.connections:
        needed = tour.findings.survey.settings.items()
        remarks += [Remark("note", f"connections.{name}", f"add {pair(*key)}") for key in needed]
    return Merged(files, remarks + result.remarks, result.deleted)


def require_loadable(files: Files, config: Path) -> None:
    """Raise InputError unless the configuration's loops would load from these files."""
    try:
        data = files[config] if config in files else read_bytes(config, MAX_BYTES)
        if len(data) > MAX_BYTES:
            raise InputError(f"{config}: too many loops; take a part of the server with --root")
        try:
            file = validated(ConfigFile, tomllib.loads(data.decode("utf-8-sig")), config)
        except ValueError as error:
            raise InputError(
                f"{config}: no table can be added ({error}); save it as UTF-8, and write "
                "connections, templates, loops and loop_lists under headers and not inline"
            ) from None
        contents = {path.resolve(): content for path, content in files.items()}
        with tempfile.TemporaryDirectory() as folder:
            lists = list(file.loop_lists)
            for place, settings in enumerate(lists):
                if (content := contents.get(settings.file.resolve())) is not None:
                    (draft := Path(folder, settings.file.name)).write_bytes(content)
                    lists[place] = settings.model_copy(update={"file": draft})
            try:
                gather_loops(file.model_copy(update={"loop_lists": lists}), config, _ignore)
            except InputError as error:
                raise InputError(str(error).replace(folder + os.sep, "")) from None
    except InputError as error:
        raise InputError(f"nothing was written, as the result would not load:\n{error}") from None


def _dotted(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, str(value) if prefix == "tags." else value


def _in_users_words(configured: Configured, tour: Tour, result: Comparison) -> list[Found]:
    """The new loops under names that are free, with slaves and areas as the user calls them."""
    taken = {str(t[key]) for t in configured.tables for key in ("name", "former_name") if key in t}
    wanted = [loop.name for loop in result.new]
    free = list(numbered([*taken, *wanted]))[len(taken) :]
    names = result.names | dict(zip(wanted, free, strict=True))
    known, areas = configured.loops(tour.connection.name), defaultdict(set)
    for loop in tour.loops:
        if name := result.names.get(loop.name):
            areas[loop.keys.get("area")].add(known[name].get("area"))
    loops = []
    for loop in result.new:
        keys = loop.keys | {"name": names[loop.name]}
        if len(called := areas[keys.get("area")]) == 1 and all(called):
            [keys["area"]] = called
        slave = names.get(keys.get("inner_loop", ""))
        if slave and "tags.inner_pv" not in known.get(slave, ()):
            keys["inner_loop"] = slave
        else:
            keys = {key: value for key, value in keys.items() if not key.startswith("inner_")}
        loops.append(replace(loop, keys=keys))
    return loops


def _withheld(configured: Configured, name: str) -> Keys:
    """A template's permission to write was given for the loops that there were."""
    tables, templates = configured.file.templates, [{"template": name}]
    while (parent := templates[-1].get("template")) in tables:
        templates.append(tables[parent])
    return {key: False for key in _PERMISSIONS if any(table.get(key) for table in templates)}


def _list_to_extend(
    configured: Configured, wanted: Path | None
) -> tuple[ListSettings, Sheet] | None:
    """The list that was asked for, or else the first in which each row names its template."""
    placeholders = Templates(configured.file.templates, configured.path).placeholders
    for settings in configured.file.loop_lists:
        if wanted is None or wanted.resolve() == settings.file.resolve():
            sheet = read_sheet(settings, placeholders, _ignore)
            if wanted or "template" in map(column_key, sheet.header):
                return settings, sheet
    return None


def _extended(settings: ListSettings, sheet: Sheet, rows: Sequence[Keys]) -> bytes:
    if NOTES not in map(column_key, settings.ignore):
        rows = [{key: value for key, value in row.items() if key != NOTES} for row in rows]
    numbers = (cell for _, row in sheet.rows for cell in row if not cell.strip("-.,0123456789"))
    usual = "," if sheet.separator == ";" else "."
    mark = _MARKS.get(settings.decimal or "") or decimal_mark(numbers) or usual
    try:
        return extended(sheet, rows, mark).encode(settings.encoding or ENCODING)
    except UnicodeError:
        raise InputError(
            f"{settings.file}: a new loop has a character that {settings.encoding} lacks; save "
            "the list as UTF-8, and remove encoding from [[loop_lists]]"
        ) from None


def _free_name(config: Path) -> Path:
    names = (config.with_name("loops.csv" if n == 1 else f"loops-{n}.csv") for n in count(1))
    return next(name for name in names if not name.exists())


def _appended(content: bytes, lines: Sequence[str]) -> bytes:
    ending = "\r\n" if b"\r\n" in content else "\n"
    return content + ending.join([""] * (not content.endswith(b"\n")) + [*lines, ""]).encode()


def _roots(before: Visited, now: Sequence[str]) -> list[str]:
    """All that have been visited. No root at all stands for the whole server."""
    return list(dict.fromkeys([*before.roots, *now])) if before.roots or not before.loops else []


def _with_deleted(noted: Mapping[str, Keys], added: Mapping[str, Keys]) -> dict[str, Keys]:
    """A deleted loop stays noted, also if a new one takes its name."""
    names = numbered([*added, *noted])
    return dict(sorted(zip(names, [*added.values(), *noted.values()], strict=True)))


def _summary(loop: Found) -> str:
    keys = loop.keys
    parts = [keys.get("area"), keys.get("description"), loop.draft.label]
    parts += [f"unsettled: {'|'.join(keys['unsettled'])}" if "unsettled" in keys else None]
    return "; ".join(filter(None, [*parts, "not enabled" * ("enabled" in keys)]))
