"""Groups an export's signals into loops, and gives each signal its role, such as PV or OP."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from loopwright.files import names
from loopwright.files.table import NoLoopError, listed, quoted
from loopwright.files.text_file import FileError
from loopwright.files.validation import nearest

OPTION_ROLES = ("sp", "pv", "op", "mode", "inner_sp", "inner_pv")
_CONSTANT = re.compile(r"[-+]?(?:\d{1,30}(?:[.,]\d*)?|\.\d+)")
_INDEX = re.compile(r"(?i)unnamed: 0|index|row")
_COLUMN = re.compile(r"(?i)(?:col(?:umn)? ?)?([1-9][0-9]{0,3})")


@dataclass
class Group:
    """A loop's signals by role, as places in the list of names. Several may claim one role."""

    tag: str
    places: dict[str, list[int]] = field(default_factory=dict)
    setpoint: float | None = None
    further: dict[str, list[int]] = field(default_factory=dict)
    """The same for the roles that a loop can do without, in FURTHER_ROLES."""

    def settled(self, source: str, headers: Sequence[str]) -> dict[str, int]:
        """The one signal of each role. Raises FileError where several claim it."""
        for role, places in self.places.items():
            if len(places) > 1:
                rivals = [headers[place] for place in places]
                remedy = "rename or remove all but one"
                if role in OPTION_ROLES:
                    how = "name" if len(set(rivals)) == len(rivals) else "number"
                    remedy = f"pick one by its {how} with {option(role)}"
                raise FileError(source, f"{listed(rivals, 5)} could each be {role}; {remedy}")
        return {role: places[0] for role, places in self.places.items()}


def option(role: str) -> str:
    """The option that names a role's column."""
    return f"--{role}-column" if role in ("tag", "value") else "--" + role.replace("_", "-")


def candidates(headers: Sequence[str], wanted: str, numbers: Sequence[int] = ()) -> list[int]:
    """The places that an option may mean, by name or else by the `numbers` of their columns."""
    if places := names.matches(headers, wanted, within_words=not _COLUMN.fullmatch(wanted)):
        return places
    column = _COLUMN.fullmatch(wanted)
    return [place for place, number in enumerate(numbers) if column and number == int(column[1])]


def find(
    source: str, headers: Sequence[str], role: str, wanted: str, numbers: Sequence[int] = ()
) -> int:
    """The place of the name or number that an option gives."""
    places = candidates(headers, wanted, numbers)
    if len(places) == 1:
        return places[0]
    if places:
        rivals = listed(headers[place] for place in places)
        remedy = "give one name in full"
        if numbers and all(own := [numbers[place] for place in places[:20]]):
            remedy += f", or its column's number: {', '.join(map(str, own))}"
        raise FileError(source, f"{option(role)}: {rivals} all fit; {remedy}")
    if (column := _COLUMN.fullmatch(wanted)) and any(numbers):
        raise NoLoopError(
            source,
            f"{option(role)}: column {column[1]} is the time, or empty, or not there; "
            f"count from 1, or name one of {listed(headers)}",
        )
    match = nearest(wanted, headers)
    hint = f"did you mean {quoted(match)}?" if match else f"there are {listed(headers)}"
    raise NoLoopError(source, f"{option(role)}: no column is called {quoted(wanted)}; {hint}")


def constant_setpoint(
    headers: Sequence[str], named: Mapping[str, str], numbers: Sequence[int]
) -> float | None:
    """The value that --sp gives. A number is a column's only where --pv gives one too."""
    wanted, pv = named.get("sp", ""), named.get("pv", "")
    if not _CONSTANT.fullmatch(wanted) or wanted in headers:
        return None
    if pv.isdigit() and pv not in headers:
        others = (name for role, name in named.items() if role != "sp")
        taken = {place for name in others for place in candidates(headers, name, numbers)}
        index = {n for n, name in enumerate(headers) if _INDEX.fullmatch(name)}
        if set(candidates(headers, wanted, numbers)) - taken - index:
            return None
    return float(wanted.replace(",", "."))


def group_loops(
    source: str,
    headers: Sequence[str],
    named: Mapping[str, str],
    reserved: Sequence[int] = (),
    numbers: Sequence[int] = (),
) -> list[Group]:
    """The loops among the names. Naming any signal narrows the file to that signal's loop.

    Options have given the `reserved` places another use.
    """
    setpoint = constant_setpoint(headers, named, numbers)
    given = {
        role: find(source, headers, role, name, numbers)
        for role, name in named.items()
        if role in OPTION_ROLES and (role != "sp" or setpoint is None)
    }
    if len({*given.values(), *reserved}) < len(given) + len(reserved):
        raise FileError(source, "two options name the same column; give each signal its own")
    meanings = {
        n: m for n, name in enumerate(headers) if n not in reserved and (m := names.split(name))
    }
    meanings |= _block_inputs(headers, meanings, reserved)
    free = {
        place: meaning
        for place, meaning in meanings.items()
        if place not in given.values() and meaning.role not in given
        if not (meaning.role == "sp" and setpoint is not None)
    }
    groups: dict[str, Group] = {}
    for place, meaning in free.items():
        group = groups.setdefault(names.key(meaning.tag), Group(meaning.tag))
        group.places.setdefault(meaning.role, []).append(place)

    if "pv" in given:
        tag = meanings[given["pv"]].tag if given["pv"] in meanings else headers[given["pv"]]
        loops = [groups.get(names.key(tag), Group(tag))]
    else:
        measured = [group for group in groups.values() if "pv" in group.places]
        tags = {names.key(meanings[place].tag) for place in given.values() if place in meanings}
        loops = [group for group in measured if names.key(group.tag) in tags]
        loops = loops or [group for group in measured if {"sp", "op"} & set(group.places)]
        loops = loops or (measured if len(measured) == 1 else [])
    if not loops:
        raise _no_loop(source, headers)
    if len(loops) == 1:
        others = {m.tag for m in meanings.values() if m.role == "pv"} - {loops[0].tag, ""}
        _add_untagged_signals(loops[0], free, others)
        loops[0].places |= {role: [place] for role, place in given.items()}
        loops[0].setpoint = setpoint
    elif given or setpoint is not None:
        raise FileError(
            source,
            f"it holds the loops {listed(group.tag for group in loops)}; "
            "say with --pv which of them the other options are for",
        )
    return loops


def _block_inputs(
    headers: Sequence[str], meanings: Mapping[int, names.Meaning], reserved: Sequence[int]
) -> dict[int, names.Meaning]:
    """The measurements of blocks that call theirs `Input` or `Actual`."""
    having = {r: {names.key(m.tag) for m in meanings.values() if m.role == r} for r in ("sp", "pv")}
    lacking = set() if "" in having["pv"] else having["sp"] - having["pv"]
    return {
        place: names.Meaning(tag, "pv", False)
        for place, name in enumerate(headers)
        if lacking and place not in meanings and place not in reserved
        if (tag := names.block_input(name)) is not None and names.key(tag) in lacking
        if tag or not having["pv"]
    }


def _add_untagged_signals(loop: Group, free: Mapping[int, names.Meaning], others: set[str]) -> None:
    """A file's only loop also takes a plain `Setpoint` or `Valve OP`, but no other loop's."""
    numbers = re.findall(r"\d+", loop.tag)
    own = set(loop.places)
    for place, (tag, role, weak) in free.items():
        foreign = tag in others or re.findall(r"\d+", tag) not in ([], numbers)
        if role not in own and role != "pv" and not weak and not foreign:
            loop.places.setdefault(role, []).append(place)


def _no_loop(source: str, headers: Sequence[str]) -> NoLoopError:
    return NoLoopError(
        source,
        f"it holds no loop that can be told by name: no measurement (PV) with a "
        "setpoint or a controller's output. If the loop is there, name its signals with --pv, "
        "--op and --sp. If these are sensors only, export the controller's SP and OP too, or "
        f"check one sensor with --pv: {listed(headers, 60)}",
    )


def loop_names(tags: Sequence[str]) -> list[str]:
    """Tags without the name of the function block, where they differ without it."""
    short = [re.sub(r"(?i)[/.]PID[AE]?\d?$", "", tag) for tag in tags]
    return short if len(set(short)) == len(short) else list(tags)
