"""Gathers a configuration's loops, from `[[loops]]` and from loop lists, and checks them.

Each is validated with its template. Together they are checked against their connections, and for
tags that one would write while another reads or writes them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from loopwright.config.cascades import join_cascades
from loopwright.config.entry import Entry, Problem, Table, refuse
from loopwright.config.schema import MAX_LOOPS, ConfigFile, LoopSettings
from loopwright.config.templates import TemplateError, Templates
from loopwright.domain.doubts import how_to_settle
from loopwright.domain.recording import GAIN_ROLES
from loopwright.errors import InputError
from loopwright.files.read_options import Note
from loopwright.files.validation import missing_keys, remedies_by_key
from loopwright.plugin import Settings, Source, Status

Sources = Mapping[str, type[Source]]
_TEST_ADDRESSES = {"bias_tag", "setpoint_tag", "read_back_tag"}


class Loop(NamedTuple):
    """A loop, and where it was written."""

    settings: LoopSettings
    entry: Entry


def written_loops(
    file: ConfigFile, path: Path, note: Note
) -> tuple[list[tuple[Entry, Table]], list[Problem]]:
    """Each loop's keys with its template's: those of the file first, then each list's."""
    templates = Templates(file.templates, path)
    entries = [Entry(table, path, f"loops[{n}]") for n, table in enumerate(file.loops)]
    for position, settings in enumerate(file.loop_lists):
        from loopwright.config.loop_list import read_loop_list  # brings polars with it

        if settings.template is not None and (remedy := templates.unknown(settings.template)):
            raise InputError(f"{path}: loop_lists[{position}].template: {remedy}")
        entries += read_loop_list(settings, templates.placeholders, note)
        if len(entries) > MAX_LOOPS:
            raise InputError(
                f"{path}: more than {MAX_LOOPS:,} loops; share them among several agents"
            )
    if not entries:
        raise InputError(f"{path}: there is no loop; add [[loops]], or [[loop_lists]] with rows")
    tables, problems = [], []
    for entry in entries:
        try:
            tables.append((entry, templates.apply(entry)))
        except TemplateError as error:
            problems.append(error.problem)
    return tables, problems


def gather_loops(file: ConfigFile, path: Path, note: Note) -> list[Loop]:
    """The validated loops that are enabled. Raises InputError."""
    written, problems = written_loops(file, path, note)
    tables, unjoined = join_cascades(written, note)
    problems += [] if problems else unjoined  # a slave may be among those that failed
    loops: list[Loop] = []
    context = {"folder": path.absolute().parent}
    for entry, table in tables:
        if table.get("enabled") is False:
            continue
        try:
            loops.append(Loop(LoopSettings.model_validate(table, context=context), entry))
        except ValidationError as error:
            found = remedies_by_key(error, LoopSettings, also=("template", "vars", "without"))
            missing = missing_keys(error, LoopSettings)
            for key, remedy in found.items():
                problems.append(entry.problem(key, remedy, missing=key in missing))
        if len(problems) > MAX_LOOPS:
            break
    refuse(problems)
    if not loops:
        raise InputError(f"{path}: no loop is enabled; remove enabled = false from one")
    if off := [table.get("name") for _, table in tables if table.get("enabled") is False]:
        note(f"{len(off):,} loop(s) are not enabled, such as {off[0]!r}")
    return loops


def loop_problems(loops: Sequence[Loop], sources: Sources) -> Iterator[Problem]:
    """Repeated names, writing in spite of doubts, unknown connections and senseless addresses."""
    names: dict[str, Entry] = {}
    for loop, entry in loops:
        if (first := names.setdefault(loop.name, entry)) is not entry:
            yield Problem(
                entry.where("name"),
                f"an earlier loop, {first.place} of {first.file.name}, is also called "
                f"{loop.name!r}; rename one",
            )
        if loop.may_write and loop.unsettled:
            yield entry.problem(
                "unsettled",
                "write_back and allow_test must stay off while a doubt stands: "
                f"{how_to_settle(loop.unsettled)}",
            )
        if loop.connection not in sources:
            yield entry.problem(
                "connection",
                f"there is no [connections.{loop.connection[:64]}]; "
                f"add it, or use one of: {', '.join(sources)}",
            )
            continue
        for role in loop.gain_tags if loop.write_back else ():
            infinite = role.endswith("integral") and loop.controller_of(role).off_is_infinite
            if infinite and not getattr(sources[loop.connection], "writes_infinity", False):
                yield entry.problem(
                    f"{role.removesuffix('integral')}controller.integral_off",
                    "this connection cannot write infinity, so a change could not be undone; "
                    "give a finite time, or leave write_back off",
                )
        inputs = {f"tags.{role}": address for role, address in loop.tags.by_role().items()}
        testing = loop.testing.model_dump(include=_TEST_ADDRESSES, exclude_none=True)
        inputs |= {f"testing.{key}": address for key, address in testing.items()}
        for tags in (inputs | loop.setting_tags, loop.side_tags, loop.report_tags):
            for key, address in tags.items():
                try:
                    sources[loop.connection].identify(address)
                except ValueError as error:
                    yield entry.problem(key, str(error))
    by_name = {loop.name: loop for loop, _ in loops}
    for loop, entry in loops:
        if why := _unfit_master(loop, by_name):
            yield entry.problem("testing.master", why)


def _unfit_master(loop: LoopSettings, loops: Mapping[str, LoopSettings]) -> str | None:
    if (name := loop.testing.master) is None:
        return None
    if name not in loops or name == loop.name:
        return (
            f"there is no other loop called {name!r}; name the master's entry, or use "
            "testing.permissive if the master is not monitored"
        )
    if loops[name].testing.master == loop.name:
        return f"{name!r} names this loop as its master; remove the key from the master's entry"
    if loop.allow_test and not loops[name].allow_test:
        return f"{name!r} does not consent to tests; set allow_test on it too"
    return None


class _TagUse(NamedTuple):
    """A loop's use of a tag. `key` is that of the configuration."""

    loop: LoopSettings
    key: str
    address: str

    def __str__(self) -> str:
        return f"{self.key.removeprefix('tags.')} of loop {self.loop.name!r}"


class _TagIndex:
    """Uses of tags, found by any spelling and through any connection to the same server."""

    def __init__(self, sources: Sources, settings: Mapping[str, Settings]) -> None:
        self._sources, self._settings = sources, settings
        self._peers = {name: each.peer() or f"[{name}]" for name, each in settings.items()}
        self._uses: dict[tuple[type[Source], str], list[_TagUse]] = defaultdict(list)

    def add(self, use: _TagUse) -> None:
        self.on_any_server(use).append(use)

    def on_any_server(self, use: _TagUse) -> list[_TagUse]:
        source = self._sources[use.loop.connection]
        return self._uses[source, source.identify(use.address)]

    def maybe_same(self, use: _TagUse) -> list[_TagUse]:
        peer = self._peers[use.loop.connection]
        return [u for u in self.on_any_server(use) if self._peers[u.loop.connection] == peer]

    def same(self, use: _TagUse) -> list[_TagUse]:
        apart = self._settings[use.loop.connection].tells_apart
        return [each for each in self.maybe_same(use) if not apart(each.address, use.address)]


def _uses(loop: LoopSettings, tags: Mapping[str, str], prefix: str = "") -> list[_TagUse]:
    return [_TagUse(loop, prefix + key, address) for key, address in tags.items()]


def _overwritten_gains(use: _TagUse, gains: _TagIndex) -> list[_TagUse]:
    """The gain tags that this write would corrupt.

    A setting may go only to the tag from which its own loop reads that very gain. An advice-only
    loop may read that tag too, as a cascade's slave does.
    """
    readers, key = gains.same(use), f"tags.{use.key.rpartition('.')[2]}"
    own = [each for each in readers if each.loop is use.loop]
    if [each.key for each in own] == [key] and not use.loop.retuning.commit:
        return []
    return [each for each in own if each.key != key] or readers


def _spoilt_by_test(use: _TagUse, signals: _TagIndex) -> list[_TagUse]:
    """The signals that a test's moves would corrupt. Only a setpoint may go where sp is read.

    Another entry may read the same controller's sp, but not as a slave's, which is its master's.
    """
    readers = signals.maybe_same(use)
    as_sp = use.key == "testing.setpoint_tag" and any(
        each.loop is use.loop and each.key == "tags.sp" for each in readers
    )
    own_report = (use.loop, "testing.read_back_tag")
    return [
        each
        for each in readers
        if (each.loop, each.key) != own_report and not (as_sp and each.key == "tags.sp")
    ]


def write_problems(
    loops: Sequence[Loop], sources: Sources, settings: Mapping[str, Settings]
) -> Iterator[Problem]:
    """Tags that would be written although something else reads or writes them."""
    if not any(loop.may_write or loop.report_tags for loop, _ in loops):
        return
    signals, gains, written = (_TagIndex(sources, settings) for _ in range(3))
    for loop, _ in loops:
        for use in _uses(loop, loop.tags.by_role(), "tags.") + _uses(loop, loop.side_tags):
            (gains if use.key.removeprefix("tags.") in GAIN_ROLES else signals).add(use)
    for loop, entry in loops:
        reports = loop.report_tags
        for use in _uses(loop, loop.setting_tags | loop.test_tags | reports):
            if use.key in reports:  # two names may well lead to one server
                read = signals.on_any_server(use) + gains.on_any_server(use)
            elif use.key in loop.test_tags:
                read = _spoilt_by_test(use, signals) + gains.maybe_same(use)
            else:
                read = signals.maybe_same(use) or _overwritten_gains(use, gains)
            if read:
                yield Problem(
                    entry.where(use.key),
                    f"this may be the tag that is read as {read[0]}, which writing would spoil; "
                    "give it a tag of its own",
                )
            elif earlier := written.same(use):
                yield entry.problem(
                    use.key,
                    f"{earlier[0].key} of loop {earlier[0].loop.name!r} is written to the same "
                    "tag; give each its own",
                )
            written.add(use)
        # Loops that write the same gain tags directly were caught above.
        indirect = loop.write_back and loop.retuning.write_tags
        for use in _uses(loop, loop.gain_tags, "tags.") if indirect else ():
            if rivals := [u for u in gains.same(use) if u.loop is not loop and u.loop.write_back]:
                yield entry.problem(
                    use.key,
                    f"this is also {rivals[0]}, so both would retune one controller; set "
                    "write_back on only one",
                )


def output_problems(loops: Sequence[Loop], outputs: Mapping[str, Settings]) -> Iterator[Problem]:
    """Inputs on which an output would publish. `outputs` are named by file and key."""
    used = (x.tags.by_role() | x.side_tags | x.setting_tags | x.test_tags for x, _ in loops)
    inputs = {address.partition("#")[0] for tags in used for address in tags.values()}
    documents = list(Status().documents())
    for where, settings in outputs.items():
        for loop, _ in loops:
            published = settings.publishes_at(loop.name, [*loop.published_tags, *documents])
            for address in inputs.intersection(published):
                yield Problem(where, f"would overwrite the input {address}; change its prefix")
