"""Finds the cascades that a server shows by its blocks' links.

A link is a tag that two blocks share, a reference between them or their tags, or a member that
holds the other block's name.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

from loopwright.discovery.blocks import Members
from loopwright.discovery.browser import Browser
from loopwright.discovery.labels import members_by_loop, own_nodes, read_members
from loopwright.discovery.naming import own_parts
from loopwright.discovery.search import Findings
from loopwright.files.names import key

Pair = tuple[str, str]
"""The names of a master and of its slave."""


# The members at a slave's end of a link and at a master's. The back-calculation runs the other way.
_SLAVES_END = (
    *("casin", "cascadein", "spcascade", "cassp", "spcas", "rsp", "remotesp", "spext"),
    *("csv", "set", "sp", "sv", "setpoint", "bkcalout"),
)
_MASTERS_END = ("out", "op", "cv", "cveu", "mv", "output", "lmn", "bkcalin")
_WORDS = (
    "cas|casc|cascade|in|bkcal|remote|ext|cfg|master|primary|outer|upstream|slave|secondary|inner"
    "|downstream|partner|source|src|ref|reference|link|linked|conn|connection|connected|wire|from"
    "|to|dest|destination|target|path|loop|tag|name|id|block|module|controller"
)
# IN alone is the measurement, which in valve position control is another loop's output too.
_MEMBER = re.compile(f"(?!in(?!ner))(?:{'|'.join((*_SLAVES_END, *_MASTERS_END))}|{_WORDS}){{1,5}}")
_NAMES_THE_SLAVE = re.compile(
    r"(?:cfg)?(?:out(?!er)|op|cv|mv|lmn|bkcalin|casc?(?:ade)?(?:out(?!er)|to|dest|target))"
    r"|.*(?:slave|secondary|inner|downstream)"
)
_NAMES_THE_MASTER = re.compile(
    f"(?:cfg)?(?:{'|'.join(_SLAVES_END)})|.*(?:master|primary|outer|upstream|source|src|from)"
)
_CUT_AT = 100  # characters of a tag's text; what was cut may end in another loop's name


class _Vocabulary:
    """Integrators name their links freely, so any few of the usual words make a member."""

    def __contains__(self, member: object) -> bool:
        return bool(_MEMBER.fullmatch(str(member)))


async def linked_pairs(browser: Browser, findings: Findings) -> set[Pair]:
    """The pairs that the links show. One that does not say which loop leads is given both ways."""
    survey = findings.survey
    blocks = members_by_loop(findings, [*survey.variables, *survey.folders], _Vocabulary())
    inputs: dict[str, set[str]] = defaultdict(set)
    outputs: dict[str, set[str]] = defaultdict(set)
    for name, draft in findings.loops.items():
        for ends, role, members in ((inputs, "sp", _SLAVES_END), (outputs, "op", _MASTERS_END)):
            tags = (tag for member in members for tag in blocks[name].members.get(member, ()))
            for address in (draft.tags[role].address, *(tag.address for tag in tags)):
                ends[address].add(name)
    objects: dict[str, set[str]] = defaultdict(set)
    for name, addresses in own_nodes(findings).items():
        for address in addresses:
            objects[address].add(name)
    linked = await browser.links(sorted({*inputs, *outputs, *objects}))
    references = {(address, target) for address, targets in linked.items() for target in targets}
    by_path = {node.path: node.address for node in (*survey.folders, *survey.variables)}
    shared = {(address, address) for address in inputs}
    shared.update((by_path.get(path[:-1], ""), address) for path, address in by_path.items())
    pairs = {*_wired(references | shared, outputs, inputs), *_wired(references, objects, objects)}
    pairs.update(_named_pairs(findings, await read_members(browser, blocks)))
    return {(master, slave) for master, slave in pairs if master != slave}


def _wired(
    wires: set[tuple[str, str]], masters: Mapping[str, set[str]], slaves: Mapping[str, set[str]]
) -> Iterator[Pair]:
    for wire in wires:
        for source, sink in (wire, wire[::-1]):
            # A node of several loops is their module's, or their area's.
            if len(masters.get(source, ())) == len(slaves.get(sink, ())) == 1:
                yield from product(masters[source], slaves[sink])


def _named_pairs(findings: Findings, members: Mapping[str, Members]) -> Iterator[Pair]:
    loops = _Directory(findings)
    for name, each in members.items():
        for member in each.block.members:
            if not (text := each.text(member)):
                continue
            downward = bool(_NAMES_THE_SLAVE.match(member))
            if not downward and (master := loops.named_by(text, name, upward=True)):
                yield master, name
            may_lead = downward or not _NAMES_THE_MASTER.match(member)
            if may_lead and (slave := loops.named_by(text, name, upward=False)):
                yield name, slave


class _Directory:
    """Finds the loop that a text such as `//FIC-101/PID1/OUT` or a node id stands for."""

    def __init__(self, findings: Findings) -> None:
        self._parts = {name: _parts(draft.stem) for name, draft in findings.loops.items()}
        self._modules = {name: key(own_parts(d.stem)[-1]) for name, d in findings.loops.items()}
        self._by_part: dict[str, set[str]] = defaultdict(set)
        self._by_address: dict[tuple[str, str], str] = {}
        for name, draft in findings.loops.items():
            self._by_part[self._modules[name]].add(name)
            for role in ("sp", "op"):
                self._by_address[role, draft.tags[role].address.rpartition(";")[2]] = name

    def named_by(self, text: str, asker: str, upward: bool) -> str | None:
        """None unless it is one loop, and not its measurement, which a ratio station follows."""
        if len(text) >= _CUT_AT:
            return None
        role, text = "op" if upward else "sp", text.strip()
        if found := self._by_address.get((role, text.rpartition(";")[2])):
            return found
        parts = _parts(text.rpartition("=")[2])
        for end in _MASTERS_END if upward else _SLAVES_END:  # as in a flat name, FIC101_OUT
            if parts[-1].endswith(end) and parts[-1].removesuffix(end) in self._by_part:
                parts[-1:] = parts[-1].removesuffix(end), end
        if {"pv", "sp" if upward else "out"}.intersection(parts):
            return None
        named = {name for part in parts for name in self._by_part.get(part, ())}
        # A block's name alone, such as PID1, means one in the asker's own module.
        beside = (n for n in self._by_part[self._modules[asker]] if self._parts[n][-1] == parts[0])
        ranks = {
            name: [len({*self._parts[name]} & {*each}) for each in (parts, self._parts[asker])]
            for name in named or set(beside)
        }
        best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        return best[0] if len(best) == 1 and best != [asker] else None


def _parts(text: str) -> list[str]:
    return [part for part in map(key, re.split(r"[./\\:#]+", text)) if part] or [""]
