"""Writes discovered loops as a short configuration, which holds templates, and a loop list."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from loopwright.config.loop_list import decimal_mark, is_ambiguous
from loopwright.discovery.inventory import Found, Keys
from loopwright.discovery.list_text import NOTES, fits_a_row, new_list
from loopwright.discovery.memo import Memo, Visited, memo_path
from loopwright.discovery.patterns import PLACEHOLDER, Template, factor, make_of
from loopwright.discovery.proposal import connection_table, leftovers
from loopwright.discovery.toml_text import comment, pair, spelt, wrapped
from loopwright.discovery.tour import Tour

Files = dict[Path, bytes]
"""What is to be written, in this order."""

_PREFACE = """\
Drafted by `loopwright discover`. The loops are in the list that is named below. Review its \
columns unsettled and notes and the lines marked SETTLE here, then run `loopwright check` on this \
file. Nothing here writes to the plant. `loopwright discover --merge` adds later loops and keeps \
your edits."""
_LEFTOVERS = 20
_MODES_SHOWN = 8
ENCODING = "utf-8-sig"  # without the mark, Excel takes it for the system's code page


def short_configuration(
    tour: Tour, config: Path, list_file: Path, state_dir: str, decimal: str | None
) -> Files:
    """The list, the configuration, and the memo for a later merge."""
    templates, rows = factor(tour.loops, {}, ())
    listed, tables = rows_and_tables(tour.loops, rows)
    lines = [*wrapped(_PREFACE), pair("version", 1), pair("state_dir", state_dir)]
    lines += ["", "[console]", pair("port", 8080)]
    lines += connection_table(tour.connection, tour.wishes.sample_time)
    lines += list_table(list_file, config, listed, decimal)
    lines += template_tables(templates, tour.connection.name, tour.loops)
    lines += [*tables, *leftovers(tour.findings, _LEFTOVERS), ""]
    visited = Visited(
        roots=list(tour.roots),
        area_level=tour.wishes.area_level,
        sample_time=tour.wishes.sample_time,
        templates={name: template.keys for name, template in templates.items()},
        loops={loop.name: loop.noted for loop in tour.loops},
    )
    return {
        list_file: new_list(listed, "," if decimal == "comma" else ".").encode(ENCODING),
        config: "\n".join(lines).encode(),
        memo_path(config): Memo(connections={tour.connection.name: visited}).encoded(),
    }


def rows_and_tables(loops: Sequence[Found], rows: Sequence[Keys]) -> tuple[list[Keys], list[str]]:
    """The rows with their notes, and `[[loops]]` tables for the few that no row can hold."""
    listed, lines = [], []
    for loop, row in zip(loops, rows, strict=True):
        if fits_a_row(row):
            listed.append(row | {NOTES: " / ".join(loop.notes)})
            continue
        lines += ["", *(comment(f"SETTLE: {note}") for note in loop.notes), "[[loops]]"]
        lines += [pair(f"vars.{k}" if k == PLACEHOLDER else k, value) for k, value in row.items()]
    return listed, lines


def list_table(file: Path, config: Path, rows: Sequence[Keys], decimal: str | None) -> list[str]:
    """The lines that name a new list in a configuration."""
    try:
        name = Path(os.path.relpath(file, config.parent)).as_posix()
    except ValueError:  # on another drive
        name = str(file.absolute())
    lines = ["", "[[loop_lists]]", pair("file", name), pair("ignore", [NOTES])]
    # Left open where it can be, so that any spreadsheet may save the list.
    numbers = [repr(v).removesuffix(".0") for r in rows for v in r.values() if type(v) is float]
    if decimal is None and any(map(is_ambiguous, numbers)) and not decimal_mark(numbers):
        decimal = "point"
    return lines + [pair("decimal", decimal)] * bool(decimal)


def template_tables(
    templates: Mapping[str, Template], connection: str, loops: Sequence[Found]
) -> Iterator[str]:
    """The lines of the templates. One with a parent has only what differs."""
    for name, template in templates.items():
        yield from ("", f"[templates.{name}]  # {', as a '.join(template.make)}")
        keys = template.keys
        if template.parent is None:
            users = (x for x in loops if make_of(x) == template.make)
            yield from wrapped(template.settle and f"SETTLE: {template.settle}")
            yield from _mode_codes(users)
            yield pair("connection", connection)
        else:
            inherited = templates[template.parent].keys
            yield pair("template", template.parent)
            if without := [key for key in inherited if key not in keys]:
                yield pair("without", without)
            keys = {key: value for key, value in keys.items() if inherited.get(key) != value}
        yield from (pair(key, value) for key, value in keys.items())


def _mode_codes(loops: Iterator[Found]) -> list[str]:
    """The numbers of modes that are in doubt, as one line here can settle them for all loops."""
    codes = Counter(x.draft.unknown_code for x in loops if x.draft.unknown_code is not None)
    told = ", ".join(f"{spelt(code)} in {n}" for code, n in codes.most_common(_MODES_SHOWN))
    return wrapped(
        told
        and f"SETTLE: the mode is now {told} loop(s). Give the automatic codes here as "
        "controller.auto_modes, and those of cascade mode also as controller.cascade_modes."
    )
