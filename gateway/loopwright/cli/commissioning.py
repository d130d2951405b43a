"""Does the work of `loopwright discover`: it visits, writes the files and tells what it found."""

import contextlib
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path

from loopwright.cli import output
from loopwright.cli.saving import cannot_write, check_file, check_writable
from loopwright.discovery.inventory import Wishes
from loopwright.discovery.listing import Files, short_configuration
from loopwright.discovery.memo import Visited
from loopwright.discovery.merge import Configured, Merged, merge, refuse_twin, require_loadable
from loopwright.discovery.naming import numbered
from loopwright.discovery.proposal import listed, proposal
from loopwright.discovery.search import Findings
from loopwright.discovery.tour import Tour, make_tour
from loopwright.discovery.visit import BROWSERS, Connection, connection_to, options_for, visit
from loopwright.errors import InputError
from loopwright.files.toml_file import MAX_BYTES

_SHOWN = 20
# Seconds. Judgements: time for a slow publisher to be heard, and for a setpoint to be seen moving.
_LISTEN, _WATCH = 15.0, 30.0


@dataclass(frozen=True)
class Request:
    """The options that shape a visit. None stands for one that was not given."""

    keys: Mapping[str, object]
    roots: Sequence[str]
    max_nodes: int
    sample_time: float | None
    area_level: int | None
    watch: float | None
    listen: float | None
    list_file: Path | None
    decimal: str | None
    connection: str | None


def refuse(when: str, options: Mapping[str, object]) -> None:
    """Refuse any of these options that was given."""
    for option, value in options.items():
        if value is not None:
            raise InputError(f"{option}: has no meaning {when}")


def draft(
    request: Request, endpoint: str, file: Path | None, state_dir: Path | None, force: bool
) -> None:
    """Write a new configuration."""
    connection, list_file = connection_to(endpoint, request.keys), request.list_file
    connection = replace(connection, name=request.connection or connection.name)
    if file is not None:
        check_file("--output", file, [])
        _check_target("--output", file, force)
    if list_file is None:
        for_lists = {"--area-level": request.area_level, "--watch": request.watch}
        refuse("without --list; add that", for_lists | {"--decimal": request.decimal})
    else:
        _check_list(list_file, file)
        _check_target("--list", list_file, force)
    _refuse_listening(request, [connection])
    state = (state_dir or (file.parent if file else Path()) / "state").absolute()
    tour = _tour(request, connection, state, None if list_file is None else ())
    _require_loops(tour.findings)
    has_certificates = connection.keys.get("security", "none") != "none"
    state_text = "state" if state_dir is None and (file or not has_certificates) else str(state)
    if file and list_file:
        files = short_configuration(tour, file, list_file, state_text, request.decimal)
        require_loadable(files, file)
        _write(files)
    else:
        data = proposal(tour.findings, state_text, tour.connection, request.sample_time).encode()
        if len(data) > MAX_BYTES:
            raise InputError("the loops are more than one file holds; give --list, or a --root")
        if file is None:
            sys.stdout.buffer.write(data)  # TOML is UTF-8, whatever the terminal is
        else:
            _write({file: data})
    _summarise(tour, file, list_file)


def merge_into(
    request: Request, endpoint: str | None, path: Path, state_dir: Path | None, dry_run: bool
) -> None:
    """Add the new loops of one server to a configuration, or of all that it names."""
    if request.list_file is not None:
        _check_list(request.list_file, path)
    connections = _connections(request, endpoint, Configured(path))
    _refuse_listening(request, connections)
    for connection in connections:
        configured = Configured(path)
        before = configured.memo.connections.get(connection.name, Visited())
        as_before = replace(
            request,
            roots=request.roots or before.roots,
            area_level=request.area_level or before.area_level,
            sample_time=request.sample_time or before.sample_time,
        )
        state = (state_dir or configured.file.state_dir).absolute()
        tour = _tour(as_before, connection, state, configured.addresses(connection.name))
        configured = Configured(path)  # it may have been saved during the visit
        if connection.name not in configured.file.connections:
            _require_loops(tour.findings)
            if request.connection is None:
                refuse_twin(configured, tour)
        merged = merge(configured, tour, request.list_file, request.decimal)
        if not dry_run:
            _write(merged.files)
        _report(merged, tour, path, dry_run)


def _connections(
    request: Request, endpoint: str | None, configured: Configured
) -> list[Connection]:
    """Those to visit. One that the configuration has keeps its keys, but for the options given."""
    able = entry_points(group=BROWSERS).names
    chosen = [each for each in configured.connections() if each.plugin in able]
    chosen = [each for each in chosen if request.connection in (None, each.name)]
    if endpoint is not None:
        asked, taken = connection_to(endpoint, request.keys), [*configured.file.connections]
        chosen = [each for each in chosen if each.peer() == asked.peer()]
        if not chosen and request.connection in taken:
            raise InputError(
                f"--connection: {configured.path} has another address for {request.connection}; "
                "correct it there, or give a new name"
            )
        if not chosen:
            free = [*numbered([*taken, asked.name])][-1].replace(" (", "_").rstrip(")")
            return [replace(asked, name=request.connection or free)]
    if not chosen:
        raise InputError(f"{configured.path}: there is no such connection; give ENDPOINT")
    if chosen[1:] and (endpoint or request.keys or request.roots):
        names = " or ".join(each.name for each in chosen)
        raise InputError(f"--connection: say which one the other options are for: {names}")
    return [replace(c, keys={**c.keys, **options_for(c.plugin, request.keys)}) for c in chosen]


def _refuse_listening(request: Request, connections: Sequence[Connection]) -> None:
    if all(connection.plugin == "opcua" for connection in connections):
        refuse("for OPC UA; leave it out", {"--listen": request.listen})


def _tour(
    request: Request, connection: Connection, state: Path, known: Collection[str] | None
) -> Tour:
    """With `known` tags, even none, it also takes stock for a loop list."""
    watch = _WATCH if request.watch is None else request.watch
    wishes = None if known is None else Wishes(request.sample_time, request.area_level, watch)
    work = partial(
        make_tour, connection, request.roots, request.max_nodes, wishes, known or (), _show
    )
    try:
        return visit(connection, state, request.listen or _LISTEN, output.tell, work)
    finally:
        _show("")


def _show(progress: str) -> None:
    if sys.stderr.isatty():
        print(f"{progress:<40}", end="\r", file=sys.stderr, flush=True)


def _check_list(list_file: Path, config: Path | None) -> None:
    if config is None:
        raise InputError("--list: also give --output, for the configuration that names the list")
    if (
        list_file.suffix.casefold() not in (".csv", ".txt", ".tsv")
        or list_file.suffix == config.suffix
    ):
        raise InputError(f"--list: {list_file} would be a CSV file; end its name with .csv")
    check_writable("--list", list_file)


def _check_target(option: str, file: Path, force: bool) -> None:
    if os.path.lexists(file) and not force:
        raise InputError(
            f"{option}: {file} exists; give another name, --merge to add to it, or --force to "
            "replace it"
        )
    if file.exists() and not file.is_file():
        raise InputError(f"{option}: {file} is no ordinary file; give another name")


def _require_loops(findings: Findings) -> None:
    if any(not draft.faults for draft in findings.loops.values()):
        return
    lines = [f"{name}: {draft.faults[0]}" for name, draft in findings.loops.items()]
    lines += [f"near miss: {text}" for text in findings.near_misses]
    lines += [f"not looked into: {text}" for text in findings.gaps]
    head = (
        f"no usable PID block among {findings.variables:,} variables; check --root and the user's "
        "rights, or list the loops yourself as in docs/commissioning.md"
    )
    raise InputError("\n".join(map(output.printable, [head, *listed(lines, _SHOWN)])))


def _write(files: Files) -> None:
    """Each is written beside its place first, so that a full disk costs none that was there."""
    path = Path()
    try:
        with contextlib.ExitStack() as stack:
            drafts = {}
            for path, data in files.items():
                target = path.resolve()
                folder = stack.enter_context(tempfile.TemporaryDirectory(dir=target.parent))
                drafts[path] = Path(folder, target.name)
                drafts[path].write_bytes(data)
                if target.exists():
                    target.open("ab").close()  # a spreadsheet may have locked it
                    drafts[path].chmod(target.stat().st_mode)
            for path, written in drafts.items():
                written.replace(path.resolve())
    except OSError as error:
        raise InputError(f"{path} {cannot_write(error)}") from None


def _first_few(names: Sequence[str]) -> str:
    rest = len(names) - _SHOWN
    return ", ".join(names[:_SHOWN]) + f" and {rest:,} more" * (rest > 0)


def _found(findings: Findings) -> str:
    counts = {
        "switched off for an unusable tag": sum(bool(x.faults) for x in findings.loops.values()),
        "near miss(es)": len(findings.near_misses),
        "place(s) not looked into": len(findings.gaps),
    }
    also = "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
    return f"Found {len(findings.loops):,} loop(s) among {findings.variables:,} variables{also}."


def _summarise(tour: Tour, file: Path | None, list_file: Path | None) -> None:
    lines, review = [_found(tour.findings)], "the lines marked SETTLE"
    if list_file is None:
        lines += ["For a loop list with areas, timing and cascades, add --list loops.csv."]
    else:
        loops = [loop.keys for loop in tour.loops]
        areas = Counter(keys.get("area", "no area") for keys in loops)
        doubts = Counter(code for keys in loops for code in keys.get("unsettled", ()))
        lines += [f"Areas: {_first_few([f'{area} ({n:,})' for area, n in areas.most_common()])}."]
        lines += [f"Cascades: {sum('inner_loop' in keys for keys in loops):,}."]
        if doubts:
            told = [f"{code} ({count:,})" for code, count in doubts.most_common()]
            lines += [f"Unsettled, which bars writing but not assessing: {', '.join(told)}."]
        review = f"{list_file} and {review} in {file}"
    output.tell(
        "\n".join([*lines, f"Review {review}, then run: loopwright check {file or 'FILE'}"])
    )


def _report(merged: Merged, tour: Tour, path: Path, dry_run: bool) -> None:
    if merged.remarks:
        output.print_lines(f"{kind:<10}{loop}: {text}" for kind, loop, text in merged.remarks)
    loops = Counter(kind for kind, _ in {remark[:2] for remark in merged.remarks})
    lines = [_found(tour.findings)]
    lines += [f"not looked into: {gap}" for gap in listed(tour.findings.gaps, _SHOWN)]
    lines += [
        f"connections.{tour.connection.name}: {loops['added']:,} added, {loops['changed']:,} "
        f"changed, {loops['vanished']:,} vanished."
    ]
    if deleted := merged.deleted:
        lines += [f"Left out, as you deleted them: {_first_few(deleted)}."]
    if dry_run:
        lines += ["Nothing was written."]
    elif loops["added"]:
        lines += [f"Review the new loops, then run: loopwright check {path}"]
    output.tell("\n".join(lines))
