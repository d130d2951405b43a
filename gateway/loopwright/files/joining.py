"""Finds the files, or sheets, that each hold some of one loop's signals, as one file a tag does."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from loopwright.files import further, mapping, names
from loopwright.files.formats import Reader, open_tables, stem
from loopwright.files.layout import Signal, find_signals
from loopwright.files.mapping import Group
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.text_file import FileError

_DATE_AFTER = re.compile(r"[ _.-]+(?:19|20)\d\d([-_.]?)[01]\d\1[0-3]\d[\dTZ _.-]*$")
_Names = list[list[str]]
"""The signals' names on each sheet of a file."""


def read_parts(path: Path, options: ReadOptions, note: Note) -> list[list[Signal]]:
    """The signals that have times, sheet by sheet, under names that differ between files."""
    return _parts(path, open_tables(path, options), options, note)


def _parts(
    path: Path, sheets: Mapping[str, Reader], options: ReadOptions, note: Note
) -> list[list[Signal]]:
    parts = []
    for sheet, reader in sheets.items():
        with suppress(FileError):  # read alone, it has said or will say why
            table = reader(note)
            signals = [s for s in find_signals(table, options, note) if s.time]
            label = _label(sheet if len(sheets) > 1 else stem(path), table.tag, options)
            parts.append(_labelled(signals, label, options))
    return parts


def _label(name: str, stated: str, options: ReadOptions) -> str:
    """A file's or sheet's name or, if that says nothing, the tag within it or before its date."""
    if _meaning(name) or any(mapping.candidates([name], each) for each in options.columns.values()):
        return name
    undated = _DATE_AFTER.sub("", name)
    return stated or (undated if _meaning(undated) else name)


def _meaning(name: str) -> names.Meaning | None:
    return names.split(name) or names.further(name)


def _labelled(signals: list[Signal], label: str, options: ReadOptions) -> list[Signal]:
    """Where a header says only `Value` or `PV`, the name of the file or sheet says the rest."""
    signals = [s for s in signals if s.values.name] or signals
    signals = [s for s in signals if s.values.kind == "number" or _meaning(s.name)] or signals
    labelled, stated = [], _meaning(label)
    for signal in signals:
        name, own = signal.name, _meaning(signal.name)
        is_wanted = any(mapping.candidates([name], each) for each in options.columns.values())
        if not is_wanted and not (own and own.tag):
            if len(signals) == 1 and (not own or (stated and stated.role == own.role)):
                name = label
            elif own:
                name = f"{label}.{name}"
        labelled.append(replace(signal, name=names.tidy(name)))
    return labelled


class Joins:
    """Which of a command's files share loops.

    Nothing is searched until a file turns out to hold part of a loop. Then the later files are read
    for their signals' names alone, so that memory never holds more than the files of one loop.
    """

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        self._paths, self._options = list(dict.fromkeys(paths)), options
        self._files: dict[Path, tuple[Path, ...]] = {}
        self._searched: set[Path] = set()

    def known(self, path: Path) -> tuple[Path, ...]:
        """The files that were found to share loops with this one; the first holds a PV."""
        return self._files.get(path, ())

    def search(self, path: Path) -> tuple[Path, ...]:
        """The same, for a file that holds no whole loop. Only its own folder is searched."""
        later = [p for p in self._paths[self._paths.index(path) + 1 :] if p.parent == path.parent]
        if path.parent not in self._searched and (own := self._names(path, is_alone=not later)):
            self._searched.add(path.parent)
            self._join({path: own} | {each: self._names(each) for each in later})
        return self.known(path)

    def _names(self, path: Path, *, is_alone: bool = False) -> _Names:
        """Empty if the file holds a whole loop, or no part of one."""
        try:
            sheets = open_tables(path, self._options) if path.is_file() else {}  # a pipe reads once
        except FileError:
            return []
        if is_alone and len(sheets) < 2:
            return []
        parts = [[s.name for s in p] for p in _parts(path, sheets, self._options, lambda _: None)]
        for loop in (loop for part in parts for loop in self._loops(part)):
            if "op" in loop.places and ("sp" in loop.places or loop.setpoint is not None):
                return []
        every = [name for part in parts for name in part]
        wanted = any(mapping.candidates(every, each) for each in self._options.columns.values())
        return parts if wanted or any(map(_meaning, every)) else []

    def _loops(self, headers: Sequence[str]) -> list[Group]:
        named = self._options.columns
        try:
            given = further.named_places("", headers, named)
            loops = mapping.group_loops("", headers, named, list(given.values()))
            further.add_further_signals("", headers, loops, given)
        except FileError:
            return []
        return loops

    def _join(self, files: Mapping[Path, _Names]) -> None:
        signals = [
            (name, (path, sheet))
            for path, parts in files.items()
            for sheet, part in enumerate(parts)
            for name in part
        ]
        for loop in self._loops([name for name, _ in signals]):
            if any(len(places) > 1 for places in loop.places.values()):
                continue  # the same tag on several days, or in several tests
            roles = {"pv": loop.places["pv"]} | loop.places | loop.further
            homes = [
                signals[places[0]][1]
                for role, places in roles.items()
                if len(places) == 1 and self._belongs(loop, role, signals[places[0]][0])
            ]
            if len(set(homes)) > 1:
                paths = [each for path, _ in homes for each in self.known(path) or (path,)]
                self._files |= dict.fromkeys(paths, tuple(dict.fromkeys(paths)))

    def _belongs(self, loop: Group, role: str, name: str) -> bool:
        """In one file, a lone loop takes signals under other tags too. Across files it may not."""
        meaning = _meaning(name)
        has_tag = meaning is not None and names.key(meaning.tag) == names.key(loop.tag)
        return has_tag or role == "pv" or role in self._options.columns
