"""Gives an export's loops their further signals: running, valve position and feedforward.

They are picked from what the loops have left over, so they never change how the rest is read.
"""

from collections.abc import Mapping, Sequence

from loopwright.domain.recording import FURTHER_ROLES
from loopwright.files import mapping, names
from loopwright.files.mapping import Group
from loopwright.files.read_options import Note
from loopwright.files.table import listed
from loopwright.files.text_file import FileError


def named_places(
    source: str, headers: Sequence[str], named: Mapping[str, str], numbers: Sequence[int] = ()
) -> dict[str, int]:
    """The places of the further signals that options name, by role."""
    roles = [role for role in FURTHER_ROLES if role in named]
    return {role: mapping.find(source, headers, role, named[role], numbers) for role in roles}


def add_further_signals(
    source: str, headers: Sequence[str], loops: Sequence[Group], given: Mapping[str, int]
) -> None:
    """Fill each loop's `further`. Raises FileError if it is unclear which loop an option is for."""
    if len(loops) > 1 and (single := [role for role in given if role != "running"]):
        raise FileError(
            source,
            f"it holds the loops {listed(loop.tag for loop in loops)}; "
            f"say with --pv which of them {mapping.option(single[0])} is for",
        )
    taken = {place for loop in loops for places in loop.places.values() for place in places}
    taken |= set(given.values())
    free = {n: m for n, name in enumerate(headers) if n not in taken and (m := names.further(name))}
    # With --pv, one loop may have been picked from several.
    alone = len(loops) == 1 and sum(_is_pv(name) for name in headers) <= 1
    for loop in loops:
        own = {names.key(tag) for tag in (loop.tag, *mapping.loop_names([loop.tag]))} - {""}
        for role in FURTHER_ROLES:
            claims = {n: meaning for n, meaning in free.items() if meaning.role == role}
            places = [n for n, meaning in claims.items() if names.key(meaning.tag) in own]
            # A unit stops as a whole, but a valve belongs to one loop.
            if not places and (alone or role == "running" or not loop.tag):
                places = [n for n, m in claims.items() if not m.tag and not m.weak]
            if places := [given[role]] if role in given else places:
                loop.further[role] = places


def settled(loop: Group, headers: Sequence[str], note: Note) -> dict[str, int]:
    """The one signal of each further role. Where several claim it, the loop does without."""
    for role, places in loop.further.items():
        if len(places) > 1:
            rivals = listed((headers[place] for place in places), 5)
            note(f"{rivals} could each be {role}, so none is; pick one with {mapping.option(role)}")
    return {role: places[0] for role, places in loop.further.items() if len(places) == 1}


def _is_pv(name: str) -> bool:
    meaning = names.split(name)
    return meaning is not None and meaning.role == "pv"
