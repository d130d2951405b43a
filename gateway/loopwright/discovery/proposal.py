"""Writes the discovered loops in full into one TOML file, for an engineer to review."""

from collections.abc import Iterator

from loopwright.config.templates import escaped
from loopwright.discovery.draft import Draft
from loopwright.discovery.families import FAMILIES, Family
from loopwright.discovery.search import Findings
from loopwright.discovery.toml_text import comment, pair, spelt, wrapped
from loopwright.discovery.visit import Connection
from loopwright.plugin import Reading

MAX_LISTED = 200
_GUESSED_SAMPLE_TIME = 1.0  # seconds; a guess that suits fast loops, and is marked for review
_PREFACE = """\
Drafted by `loopwright discover` from the tags' names and present values. Go through every line \
marked SETTLE, then run `loopwright check` on this file. Nothing here writes to the server.
Two blocks that form a cascade are listed as two loops; to join them, name the slave as the \
master's inner_loop. Results go to the log until you add [outputs] or [console]."""


def proposal(
    findings: Findings, state_dir: str, connection: Connection, sample_time: float | None
) -> str:
    """The text of the file."""
    lines = [line for part in _PREFACE.split("\n") for line in wrapped(part)]
    lines += [pair("version", 1), pair("state_dir", state_dir)]
    lines += connection_table(connection, sample_time)
    used = {draft.family.template for draft in findings.loops.values()}
    for family in FAMILIES:
        if family.template in used:
            lines += ["", *_template(family, connection.name, sample_time)]
    for name, draft in findings.loops.items():
        lines += ["", *_loop(name, draft)]
    return "\n".join([*lines, *leftovers(findings, MAX_LISTED)]) + "\n"


def connection_table(connection: Connection, sample_time: float | None) -> Iterator[str]:
    """The lines of a connection's table."""
    yield from ("", f"[connections.{connection.name}]", pair("plugin", connection.plugin))
    yield from (pair(key, value) for key, value in connection.keys.items())
    if connection.plugin == "opcua":
        interval = min(sample_time or _GUESSED_SAMPLE_TIME, _GUESSED_SAMPLE_TIME)
        yield f"{pair('sampling_interval', interval)}  # SETTLE: the controllers' scan, in seconds"


def leftovers(findings: Findings, most: int) -> Iterator[str]:
    """Comments on what became no loop."""
    for title, entries in (
        ("Near misses, which were not taken for loops:", findings.near_misses),
        ("Not looked into:", findings.gaps),
    ):
        if entries:
            yield from ("", comment(title))
            yield from (comment(f"  {entry}") for entry in listed(entries, most))


def listed(entries: list[str], most: int = MAX_LISTED) -> list[str]:
    """The first few, and how many are left."""
    rest = len(entries) - most
    return entries[:most] + [f"and {rest:,} more; see a part of the server with --root"] * (
        rest > 0
    )


def _template(family: Family, connection: str, sample_time: float | None) -> Iterator[str]:
    yield f"[templates.{family.template}]  # {family.label}"
    yield pair("connection", connection)
    if sample_time is None:
        yield from wrapped(
            "SETTLE: sample_time is a guess. About 1 s suits flow and pressure, and 5 to 30 s "
            "level and temperature. A loop may have its own."
        )
    yield pair("sample_time", sample_time or _GUESSED_SAMPLE_TIME)
    yield from wrapped(family.settle and f"SETTLE: {family.settle}")
    yield from (pair(f"controller.{key}", value) for key, value in family.shared.items())


def _loop(name: str, draft: Draft) -> Iterator[str]:
    yield comment(f"Found at {draft.stem or 'the top'}: {draft.label}")
    yield from (comment(f"SETTLE: {note}") for note in draft.notes)
    for fault in draft.faults:
        yield comment(f"SETTLE: switched off, as a tag is unusable now. {fault}")
    lines = ["[[loops]]", pair("name", name), pair("template", draft.family.template)]
    lines += [pair("unsettled", draft.unsettled)] * bool(draft.unsettled)
    lines += [pair(key, escaped(unit)) for key, unit in draft.units.items()]
    lines += [_tag(role, reading) for role, reading in draft.tags.items()]
    lines += [f"# {_tag(role, reading)}" for role, reading in draft.unused_gains.items()]
    lines += [pair(f"controller.{key}", value) for key, value in draft.controller.items()]
    yield from (f"# {line}" if draft.faults else line for line in lines)


def _tag(role: str, reading: Reading) -> str:
    line = pair(f"tags.{role}", escaped(reading.address))
    if (value := reading.value) is None:
        return line
    return f"{line}  # now {f'{value:g}' if isinstance(value, float) else spelt(value)}"
