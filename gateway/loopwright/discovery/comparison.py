"""Compares the loops that a server shows now with a configuration's, and with the memo's.

A loop is known by its tags, as its name and every other key are the user's to change. Where a
server has dealt its node ids out afresh, it is known by its place in the tree.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from loopwright.discovery.inventory import Found, Keys
from loopwright.discovery.toml_text import spelt
from loopwright.discovery.tour import Tour
from loopwright.domain.controller import plain_mode

_SIGNALS = ("pv", "op", "sp")
_READ_FROM_THE_BLOCK = ("tags.", "controller.", "pv_unit", "op_unit")
_BY_PLACE = ("name", "area")
_RENUMBERED = (
    "the server has renumbered its nodes, so loops here read other loops' tags; before the agent "
    "runs, take over the tags below, or draft a new list and copy its tags columns"
)
_MAX_TOLD = 200  # characters of a value


class Remark(NamedTuple):
    """One line of a merge's report."""

    kind: Literal["added", "changed", "vanished", "note"]
    loop: str
    text: str


@dataclass
class Comparison:
    """`names` gives the configuration's name of each loop that was found and is in it."""

    memo: dict[str, Keys]
    new: list[Found] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)
    remarks: list[Remark] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    """Loops that the user has taken out, and that stay out."""


class _Matcher:
    """Tells which of some loops one that was found is, by any spelling of its addresses."""

    def __init__(self, tour: Tour) -> None:
        self._identify = tour.connection.source.identify
        self._tell_apart = tour.connection.settings().tells_apart

    def key(self, address: object) -> tuple[str, str]:
        try:
            return self._identify(str(address)), str(address).partition("#")[2]
        except ValueError:
            return str(address), ""

    def same(self, one: object, other: object) -> bool:
        return self.key(one) == self.key(other) and (
            one == other or not self._tell_apart(str(one), str(other))
        )

    def same_loop(self, loop: Found, keys: Keys) -> bool:
        roles = (f"tags.{role}" for role in _SIGNALS)
        return any(self.same(loop.keys[role], keys.get(role)) for role in roles)

    def match(
        self, found: Sequence[Found], loops: Mapping[str, Keys], prefix: str = ""
    ) -> dict[str, str]:
        """The names in `loops` by those of `found`. Those that share most signals go first."""
        users = defaultdict(list)
        for name, keys in loops.items():
            for role in _SIGNALS:
                if address := keys.get(f"tags.{prefix}{role}"):
                    users[role, self.key(address)].append((name, address))
        shared = Counter[tuple[str, str]]()
        for loop in found:
            for role in _SIGNALS:
                address = loop.keys[f"tags.{role}"]
                for name, theirs in users[role, self.key(address)]:
                    # A master that was joined by hand has its slave's output.
                    weight = 1 if role == "op" else 2
                    shared[loop.name, name] += weight * self.same(address, theirs)
        matches: dict[str, str] = {}
        taken = set()
        for (ours, theirs), weight in shared.most_common():
            alone = weight == 1 and "tags.inner_pv" in loops[theirs]
            if weight and not (alone or ours in matches or theirs in taken):
                matches[ours] = theirs
                taken.add(theirs)
        return matches


def shared_loops(tour: Tour, configured: Mapping[str, Keys]) -> int:
    """How many of the loops that were found have the tags of one of these."""
    return len(_Matcher(tour).match(tour.loops, configured))


def compare(tour: Tour, configured: Mapping[str, Keys], memo: Mapping[str, Keys]) -> Comparison:
    """`configured` and `memo` hold the connection's loops by their names in the configuration."""
    matcher, result = _Matcher(tour), Comparison(dict(memo))
    placed = _renumbered(tour, matcher, memo)
    names, noted, ousted = _identify(tour, matcher, configured, memo, placed)
    as_slaves = {} if placed else matcher.match(tour.loops, configured, "inner_")
    gone = {name for name, keys in configured.items() if keys.get("tags.pv") in tour.missing}
    gone |= ousted
    for name in placed.keys() - noted.values() - configured.keys():
        del result.memo[name]  # its tags are another loop's now
    unmatched = configured.keys() - names.values()
    gone &= unmatched
    # A loop whose tags have all moved, as to another namespace, still has its name on the server.
    by_servers_name = {memo.get(name, {}).get("name", name): name for name in sorted(gone)}
    for loop in tour.loops:
        ours = loop.name
        if ours not in names and ours not in noted and by_servers_name.get(ours) in unmatched:
            names[ours] = by_servers_name[ours]
            noted[ours] = names[ours]
        elif ours not in names and noted.get(ours) in unmatched:
            names[ours] = noted[ours]  # the user has pointed it at other tags
        unmatched.discard(names.get(ours, ""))
    result.names = names
    for ours in noted.keys() & names.keys():
        result.memo.pop(noted[ours], None)
    for loop in tour.loops:
        ours = loop.name
        if ours in names:
            name = names[ours]
            listed_as = noted.get(ours, name)
            before = memo.get(listed_as) if ours in noted else None
            _compare_loop(result, matcher, loop, name, configured[name], before)
            if listed_as not in (name, configured[name].get("former_name")):
                why = f"to keep the history that it has as {listed_as}, make that its former_name"
                result.remarks.append(Remark("note", name, why))
        elif ours in noted:
            result.deleted.append(noted[ours])
            result.memo |= {noted[ours]: loop.noted} if placed else {}
        elif ours not in as_slaves:
            result.new.append(loop)
    result.remarks += _losses(tour, configured, gone & unmatched, result)
    known = ((loop, configured[names[loop.name]]) for loop in tour.loops if loop.name in names)
    if placed and not all(matcher.same_loop(*pair) for pair in known):
        result.remarks.insert(0, Remark("note", f"connections.{tour.connection.name}", _RENUMBERED))
    return result


def _renumbered(tour: Tour, matcher: _Matcher, memo: Mapping[str, Keys]) -> dict[str, Found | None]:
    """Empty, unless a loop's former tags now stand elsewhere and it has others.

    Then it gives the loop that is at the place of each in the memo, or None if that is gone.
    """
    at_place = defaultdict(list)
    for loop in tour.loops:
        at_place[loop.draft.stem].append(loop)
    uses = Counter(keys.get("place") for keys in memo.values())
    seen = {variable.address for variable in tour.findings.survey.variables}
    placed: dict[str, Found | None] = {}
    has_moved = False
    for name, keys in memo.items():
        loops, is_reused = at_place[keys.get("place", "")], keys.get("tags.pv") in seen
        if uses[keys.get("place")] == 1 and len(loops) <= 1 and (loops or is_reused):
            placed[name] = next(iter(loops), None)
            has_moved |= is_reused and any(not matcher.same_loop(loop, keys) for loop in loops)
    return placed if has_moved else {}


def _identify(
    tour: Tour,
    matcher: _Matcher,
    configured: Mapping[str, Keys],
    memo: Mapping[str, Keys],
    placed: Mapping[str, Found | None],
) -> tuple[dict[str, str], dict[str, str], set[str]]:
    """Each found loop's name in the configuration and in the memo, and those without a place."""
    own = {
        keys[key]: name
        for key in ("former_name", "name")
        for name, keys in configured.items()
        if keys.get(key) in placed
    }
    # The user may also have renamed a loop without a former_name.
    by_pv = {keys.get("tags.pv"): name for name, keys in configured.items() if name not in memo}
    for name in placed.keys() - own.keys():
        own |= {name: by_pv[pv]} if (pv := memo[name].get("tags.pv")) in by_pv else {}
    noted = {loop.name: name for name, loop in placed.items() if loop}
    names = {ours: own[name] for ours, name in noted.items() if name in own}
    rest, taken = [loop for loop in tour.loops if loop.name not in noted], set(own.values())
    names |= matcher.match(rest, {n: keys for n, keys in configured.items() if n not in taken})
    noted |= matcher.match(rest, {n: keys for n, keys in memo.items() if n not in placed})
    return names, noted, taken - set(names.values())


def _compare_loop(
    result: Comparison, matcher: _Matcher, loop: Found, name: str, own: Keys, before: Keys | None
) -> None:
    """Report what the server says differently from before, unless the configuration has it."""

    def same(key: str, one: object, other: object) -> bool:
        if key.startswith("tags.") and one and other:
            return matcher.same(one, other)
        if isinstance(one, list) and isinstance(other, list):
            return list(map(plain_mode, one)) == list(map(plain_mode, other))
        return one == other

    now = loop.noted
    result.memo[name] = before or now
    if loop.draft.faults:  # what else it shows may be incomplete
        if own.get("enabled") is not False:
            result.remarks.append(Remark("note", name, f"unusable now. {loop.draft.faults[0]}"))
        return
    if own.get("enabled") is False and before and before.get("enabled") is False:
        result.remarks.append(Remark("changed", name, "its tags are usable now; you may enable it"))
    is_news = not (before and before.get("inner_loop") == now.get("inner_loop"))
    if "inner_loop" in now and is_news and not own.keys() & {"inner_loop", "tags.inner_pv"}:
        slave = result.names.get(now["inner_loop"], now["inner_loop"])
        scale = f", and inner_scale to {spelt(now['inner_scale'])}" if "inner_scale" in now else ""
        why = f"it is the master of {slave}; to join them, set inner_loop{scale}"
        result.remarks.append(Remark("changed", name, why))
    kept = (before or {}) | {key: now[key] for key in now if key in ("inner_loop", "place")}
    for key in _compared_keys(now, own, before):
        was, mine, theirs = (before or {}).get(key), own.get(key), now.get(key)
        if not (same(key, mine, theirs) or (before and same(key, was, theirs))):
            why = f"{key} is {_told(theirs)} on the server, and {_told(mine)} here"
            result.remarks.append(Remark("changed", name, why))
            if before and same(key, mine, was):  # the memo stays, so that it is told again
                kept["place"] = before.get("place") if key in _BY_PLACE else kept["place"]
                continue
        kept[key] = theirs
    noted = kept | {"enabled": None} if before else now
    result.memo[name] = {key: value for key, value in noted.items() if value is not None}


def _compared_keys(now: Keys, own: Keys, before: Keys | None) -> list[str]:
    if before is None:  # a key that the configuration lacks may have been left out on purpose
        keys = [key for key in now if key in own and key.startswith(_READ_FROM_THE_BLOCK)]
    else:
        keys = [
            key for key in before | now if key.startswith((*_READ_FROM_THE_BLOCK, "description"))
        ]
        # Other loops and other roots bear on these too. A root may cut off a place's beginning.
        short, long = sorted((f"/{before.get('place')}", f"/{now['place']}"), key=len)
        keys += () if long.endswith(short) else _BY_PLACE
    # A master that was joined by hand has its slave's output.
    return [key for key in keys if key != "tags.op" or "tags.inner_pv" not in own]


def _losses(
    tour: Tour, configured: Mapping[str, Keys], gone: set[str], result: Comparison
) -> Iterator[Remark]:
    word = "is not on the server" if tour.connection.plugin == "opcua" else "was not heard"
    successors = defaultdict(list)
    for loop in result.new:
        successors[loop.keys.get("description")].append(loop.name)
    reported = {remark.loop for remark in result.remarks if remark.kind == "changed"}
    for name, keys in configured.items():
        if keys.get("enabled") is False:
            continue
        if name in gone:
            fate = word if keys["tags.pv"] in tour.missing else "is another tag now"
            why = f"{keys['tags.pv']} {fate}; delete the loop, or set enabled to false"
            description = result.memo.get(name, keys).get("description")
            if description and len(heirs := successors[description]) == 1:
                why += f". If {heirs[0]} has replaced it, also make this that loop's former_name"
            yield Remark("vanished", name, why)
        elif name not in reported:
            for key, address in keys.items():
                if key.startswith("tags.") and address in tour.missing:
                    yield Remark("changed", name, f"{key}, {address}, {word}")


def _told(value: object) -> str:
    return "not given" if value is None else spelt(value)[:_MAX_TOLD]
