"""`loopwright audit` and `loopwright history` list the stored events and assessments.

They read the agent's database, so no agent need be running.
"""

import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from loopwright.cli import output
from loopwright.cli.users import ConfigArgument, state_of
from loopwright.errors import InputError

if TYPE_CHECKING:
    from loopwright.plugin import Event

_Json = Annotated[bool, typer.Option("--json", help="One JSON object a line.")]


def _event_line(event: "Event") -> str:
    from loopwright.retune.record import spelt

    parts = [f"{event.time:%Y-%m-%d %H:%M:%S}", event.loop, event.kind, event.action, event.id]
    parts += [event.outcome, event.user and f"by {event.user}", event.via and f"via {event.via}"]
    parts += [f"from {spelt(event.before)}" if event.before else ""]
    parts += [f"to {spelt(event.after)}" if event.after else "", event.why and f"- {event.why}"]
    return " ".join(filter(None, parts))


def _since_as_seconds(since: str | None) -> float:
    try:
        moment = datetime.fromisoformat(since or "1970-01-01")
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise InputError("--since: write it as 2025-03-01 or 2025-03-01T06:00Z") from None


def audit(
    config: ConfigArgument,
    loop: Annotated[str | None, typer.Option(help="Only this loop.")] = None,
    since: Annotated[str | None, typer.Option(help="Only from this ISO 8601 time, in UTC.")] = None,
    as_json: _Json = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="For a spreadsheet.")] = False,
) -> None:
    """List the audit trail, oldest first: who, when, from, to, why, and the outcome."""
    from loopwright.plugin import Event
    from loopwright.store import audit as trail

    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    earliest = _since_as_seconds(since)
    with state_of(config) as database:

        def events() -> Iterator[Event]:
            after = 0
            while page := trail.page(database, after, loop, earliest):
                yield from page
                after = page[-1].number

        sys.stdout.write(trail.as_csv([], heading=as_csv))
        for event in events():
            if as_csv:
                sys.stdout.write(trail.as_csv([event]))
            elif as_json:
                output.print_json(event.model_dump(mode="json"))
            else:
                output.print_lines([_event_line(event)])


def history(
    config: ConfigArgument,
    loop: Annotated[str, typer.Argument(metavar="LOOP", help="The loop's name.")],
    count: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many, at most.")] = 50,
    as_json: _Json = False,
) -> None:
    """List a loop's last assessments, oldest first."""
    from loopwright.store.history import last_result, trend

    with state_of(config) as database:
        points, last = trend(loop, count, database), last_result(loop, database)
    if last is None:
        raise InputError(f"there are no results of a loop {loop[:100]!r}; check its name")
    if as_json:
        for point in points:
            output.print_json(point)
        return
    keys = ("index", "attainable_index", "variance", "performance")
    lines = [f"{'time':<21}{'verdict':<10}" + "".join(f"{key:>18}" for key in keys)]
    for point in points:
        figures = "".join(f"{'-' if point[k] is None else f'{point[k]:.3g}':>18}" for k in keys)
        lines.append(f"{point['time'][:19]:<21}{point['verdict']:<10}{figures}")
    output.print_lines([*lines, last.reason])
