"""Finds the cascades that a server shows by its blocks' links.

A link is a tag that two blocks share, a reference between their tags, or a member that holds the
other block's name.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

from loopwright.discovery.blocks import Members
from loopwright.discovery.browser import Browser
from loopwright.discovery.labels import members_by_loop, read_members
from loopwright.discovery.naming import own_parts
from loopwright.discovery.search import Findings
from loopwright.files.names import key

Pair = tuple[str, str]
"""The names of a master and of its slave."""


def _joined(*choices: str) -> tuple[str, ...]:
    """Each name that takes one word of each choice, where `-` stands for none."""
    names = product(*(choice.split() for choice in choices))
    return tuple("".join(parts).replace("-", "") for parts in names)


# The members at a slave's end of a link and at a master's. The back-calculation runs the other way.
_SLAVES_END = "casin cascadein cas cascade spcascade cassp spcas rsp remotesp spext csv set sp sv"
_SLAVES_END += " setpoint bkcalout"
_MASTERS_END = "out op cv cveu mv output lmn bkcalin"
_LINK_WORDS = "- source src ref reference link conn connection from to dest destination target path"
_LOOP_WORDS = "- loop tag name id block controller"
_TO_MASTER = (
    *_joined(_SLAVES_END, _LINK_WORDS),
    *_joined("- cas cascade", "master primary outer", _LOOP_WORDS),
)
_TO_SLAVE = (
    *_joined(_MASTERS_END, _LINK_WORDS),
    *_joined("- cas cascade", "slave secondary inner", _LOOP_WORDS),
)
_VOCABULARY = frozenset({*_TO_MASTER, *_TO_SLAVE})
_MAX_LINK = 1000  # characters, as many as an address may have


async def linked_pairs(browser: Browser, findings: Findings) -> set[Pair]:
    """The pairs that the links show."""
    survey = findings.survey
    blocks = members_by_loop(findings, [*survey.variables, *survey.folders], _VOCABULARY)
    inputs: dict[str, set[str]] = defaultdict(set)
    outputs: dict[str, set[str]] = defaultdict(set)
    for name, draft in findings.loops.items():
        for ends, role, members in ((inputs, "sp", _SLAVES_END), (outputs, "op", _MASTERS_END)):
            tags = (
                tag for member in members.split() for tag in blocks[name].members.get(member, ())
            )
            for address in (draft.tags[role].address, *(tag.address for tag in tags)):
                ends[address].add(name)
    wires = {(address, address) for address in inputs}
    for address, targets in (await browser.links(sorted({*inputs, *outputs}))).items():
        wires.update((address, target) for target in targets)
    by_path = {node.path: node.address for node in (*survey.folders, *survey.variables)}
    wires.update((by_path.get(path[:-1], ""), address) for path, address in by_path.items())
    pairs = {
        pair
        for wire in wires
        for source, sink in (wire, wire[::-1])
        if source in outputs and sink in inputs
        if len(outputs[source]) == 1  # and not a module's own member, which its blocks share
        for pair in product(outputs[source], inputs[sink])
    }
    pairs.update(_named_pairs(findings, await read_members(browser, blocks)))
    return {(master, slave) for master, slave in pairs if master != slave}


def _named_pairs(findings: Findings, members: Mapping[str, Members]) -> Iterator[Pair]:
    loops = _Directory(findings)
    for name, each in members.items():
        for member in each.block.members:
            text, upward = each.text(member), member in _TO_MASTER
            if text and (other := loops.named_by(text, name, upward)):
                yield (other, name) if upward else (name, other)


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
        role, text = "op" if upward else "sp", text[:_MAX_LINK].strip()
        if found := self._by_address.get((role, text.rpartition(";")[2])):
            return found
        parts = _parts(text.rpartition("=")[2])
        ends = (_MASTERS_END if upward else _SLAVES_END).split()
        for end in ends:  # as in a flat name, FIC101_OUT
            if parts[-1].endswith(end) and parts[-1].removesuffix(end) in self._by_part:
                parts[-1:] = parts[-1].removesuffix(end), end
        if {"pv", "sp" if upward else "out"}.intersection(parts):
            return None
        named = {name for part in parts for name in self._by_part.get(part, ())}
        # A block's name alone, such as PID1, means one in the asker's own module.
        beside = (n for n in self._by_part[self._modules[asker]] if self._parts[n][-1] == parts[0])
        ranks = {
            name: [len({*self._parts[name]} & {*each}) for each in (parts, self._parts[asker])]
            for name in (named or set(beside)) - {asker}
        }
        best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        return best[0] if len(best) == 1 else None


def _parts(text: str) -> list[str]:
    return [part for part in map(key, re.split(r"[./\\:#]+", text)) if part] or [""]
