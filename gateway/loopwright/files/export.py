"""Reads every loop in a historian's export, which may have several sheets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from loopwright.domain.recording import FURTHER_ROLES, Recording
from loopwright.domain.settings import AssessmentSettings
from loopwright.files import further, mapping, names
from loopwright.files.assemble import Assembler
from loopwright.files.formats import Reader, open_tables
from loopwright.files.layout import Signal, find_signals
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.table import EmptyError, NoLoopError, listed, quoted
from loopwright.files.text_file import FileError


@dataclass(frozen=True)
class FileLoop:
    """A loop's recording, or else why it could not be read, and the choices made on the way."""

    name: str
    recording: Recording | None = None
    mapping: str = ""
    notes: tuple[str, ...] = ()
    error: FileError | None = None
    tag: str = ""
    """The tag in the loop's headers, which a file's only loop does not have for its name."""


def read_loops(
    path: Path, options: ReadOptions, settings: AssessmentSettings, note: Note
) -> list[FileLoop]:
    """The file's loops. `note` gets the remarks on the whole file. Raises FileError."""
    sheets = open_tables(path, options)
    found: dict[str, list[FileLoop]] = {}
    failed: dict[str, FileError] = {}
    for sheet, reader in sheets.items():
        notes: list[str] = []
        try:
            found[sheet] = _read_table(str(path), reader, options, settings, notes.append)
        except FileError as error:
            failed[sheet] = error
            continue
        for text in dict.fromkeys(notes):
            note(text if len(sheets) == 1 else f"sheet {quoted(sheet)}: {text}")
    if len(sheets) > 1:
        _skip_unreadable_sheets(path, found, failed, note)
    if not found:
        raise next(iter(failed.values()), NoLoopError(path, "it has no sheets"))
    loops = [
        replace(loop, name=_loop_name(loop.name, sheet, len(each), len(found)) or path.stem)
        for sheet, each in found.items()
        for loop in each
    ]
    if options.loops:
        return _chosen(path, loops, options.loops)
    return [replace(loops[0], name=path.stem)] if len(loops) == 1 else loops


def _loop_name(tag: str, sheet: str, loops_on_sheet: int, sheets: int) -> str:
    if sheets == 1:
        return tag
    return f"{sheet} {tag}".strip() if loops_on_sheet > 1 else tag or sheet


def _skip_unreadable_sheets(
    path: Path, found: dict[str, list[FileLoop]], failed: dict[str, FileError], note: Note
) -> None:
    """Drop the unreadable sheets from `found` with a note, or raise FileError if none is left.

    Summaries and pivot tables repeat the names of the data, but cannot be read as data.
    """
    skipped = dict(failed)
    if any(loop.recording for loops in found.values() for loop in loops):
        for sheet, loops in list(found.items()):
            errors = [loop.error for loop in loops if loop.error]
            if len(errors) == len(loops):
                skipped[sheet] = errors[0]
                del found[sheet]
    if not found:
        shown = {s: e for s, e in failed.items() if not isinstance(e, EmptyError)} or failed
        no_loop = all(isinstance(error, NoLoopError) for error in failed.values())
        lines = (f"sheet {quoted(sheet)}: {error.problem}" for sheet, error in shown.items())
        raise (NoLoopError if no_loop else FileError)(path, "\n".join(lines))
    for sheet, error in skipped.items():
        reason = "it holds no loop" if isinstance(error, NoLoopError) else error.problem
        note(f"sheet {quoted(sheet)} is skipped: {reason}")


def _chosen(path: Path, loops: list[FileLoop], wanted: tuple[str, ...]) -> list[FileLoop]:
    tags = [loop.name for loop in loops]
    places = {place for name in wanted for place in names.matches(tags, name)}
    if len(loops) == 1 and (places or any(names.matches([path.stem], name) for name in wanted)):
        return [replace(loops[0], name=path.stem)]
    if not places:
        raise NoLoopError(path, f"--loop: there is no such loop among {listed(tags)}")
    return [loops[place] for place in sorted(places)]


def _read_table(
    source: str, reader: Reader, options: ReadOptions, settings: AssessmentSettings, note: Note
) -> list[FileLoop]:
    columns = reader(note)
    signals = find_signals(columns, options, note)
    headers = [signal.name for signal in signals]
    given = further.named_places(source, headers, options.columns)
    groups = mapping.group_loops(source, headers, options.columns, list(given.values()))
    further.add_further_signals(source, headers, groups, given)
    assembler = Assembler(columns, options, settings, note)
    loops = []
    for group, name in zip(groups, mapping.loop_names([g.tag for g in groups]), strict=True):
        notes: list[str] = []
        try:
            places = group.settled(source, headers) | further.settled(group, headers, notes.append)
            chosen = {role: signals[n] for role, n in places.items()}
            recording = assembler.recording(chosen, group.setpoint, notes.append)
        except FileError as error:
            # A copy, as the traceback would keep the whole table in memory.
            loops.append(FileLoop(name, error=FileError(error.source, error.problem)))
        else:
            shown = _describe_mapping(chosen, group.setpoint, recording)
            loops.append(FileLoop(name, recording, shown, tuple(dict.fromkeys(notes)), tag=name))
    used = {n for group in groups for each in (group.places | group.further).values() for n in each}
    if len(groups) > 1 and (unused := [h for n, h in enumerate(headers) if n not in used]):
        note(f"in no loop, and so not used: {listed(unused, 3)}")
    return loops


def _describe_mapping(
    signals: Mapping[str, Signal], setpoint: float | None, recording: Recording
) -> str:
    unused = [role for role in FURTHER_ROLES if getattr(recording, role) is None]
    time = signals["pv"].time
    parts = [f"time = {quoted(time.name)}"] if time and time.name else []
    parts += [f"sp = {setpoint:g} throughout"] if setpoint is not None else []
    parts += [
        f"{role} = {quoted(signal.name)}" for role, signal in signals.items() if role not in unused
    ]
    return f"{', '.join(parts)}; every {recording.sample_time:g} s"
