"""Searches a server's variables for PID loops.

A block that looks like a controller but lacks something is reported as a near miss.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from loopwright.discovery import families
from loopwright.discovery.blocks import Block, Members, group
from loopwright.discovery.browser import Browser, Survey, Variable
from loopwright.discovery.draft import Draft, draft_loop, signals_of
from loopwright.discovery.naming import loop_names
from loopwright.plugin import Reading

_SIGNALS = {"sp": "setpoint", "pv": "measurement", "op": "output"}
_INPUT_OR_OUTPUT_BLOCK = re.compile(r"(?i)(?:^|/)A[IO]_?\d*$")
_PREFIX = re.compile(r"(?i)[/_](?:val|inp|out|[a-z]?set)$")
_QUALIFIER = re.compile(
    r"(?i)[/_ -]?(?:max|min|hi|lo|high|low|hh|ll|alarm|alm|limit|lim|sim|raw|last|prev|old|new"
    r"|default|init|scale|backup|norm)s?$"
)


@dataclass(frozen=True)
class Findings:
    """A search's result: the loops by name, and what each near miss lacks, the nearest first."""

    loops: dict[str, Draft]
    near_misses: list[str]
    gaps: list[str]
    variables: int
    survey: Survey
    places: dict[str, Variable]
    """Where each loop's measurement stands in its block."""


async def search(
    browser: Browser, roots: Sequence[str], max_nodes: int, progress: Callable[[int], None]
) -> Findings:
    """Browses, and reads the members of whatever looks like a controller."""
    survey = await browser.survey(roots, max_nodes, progress)
    variables = survey.variables
    blocks = [block for block in group(variables, families.VOCABULARY) if _is_promising(block)]
    addresses = {tag.address for b in blocks for tags in b.members.values() for tag in tags}
    drafts, near_misses = _loops_and_near_misses(blocks, await browser.read(sorted(addresses)))
    loops = dict(zip(loop_names([draft.stem for draft in drafts]), drafts, strict=True))
    tags = {(b.stem, t.address): t for b in blocks for each in b.members.values() for t in each}
    places = {name: tags[draft.stem, draft.tags["pv"].address] for name, draft in loops.items()}
    count = len({tag.address for tag in variables})
    return Findings(loops, near_misses, survey.gaps, count, survey, places)


def _is_promising(block: Block) -> bool:
    """Whether it is worth reading: it has two signals, or one and a family's marks."""
    family = families.family_of(block.stem, block.members)
    roles = sum(any(name in block.members for name in names) for names in family.signals.values())
    return roles + bool(family.marks) >= 2


def _loops_and_near_misses(
    blocks: list[Block], readings: Mapping[str, Reading]
) -> tuple[list[Draft], list[str]]:
    stems = {block.stem for block in blocks} - {""}
    of_vendors = {b.stem for b in blocks if families.family_of(b.stem, b.members).is_vendors}
    read = [Members(block, readings) for block in blocks]
    kinds = [(members, families.family_of(members.block.stem, members)) for members in read]
    codes: dict[str, set[float]] = defaultdict(set)
    for members, family in kinds:
        if (code := members.number(*families.PLAIN_MODES)) is not None:
            codes[family.template].add(code)
    drafts: list[Draft] = []
    misses: list[tuple[int, str, set[str]]] = []
    for members, family in kinds:
        block = members.block
        if (end := _QUALIFIER.search(block.stem)) and block.stem[: end.start()] in stems:
            continue  # such as FIC1.MAX_PV, FIC1.MAX_SP and FIC1.MAX_OUT
        if not family.marks and _PREFIX.sub("", block.stem) in of_vendors:
            continue  # such as PSet_SP and PSet_CV of a PlantPAx block
        signals = signals_of(members, family)
        lacking = [word for role, word in _SIGNALS.items() if role not in signals]
        addresses = {found[0].address for found in signals.values()}
        if lacking:
            if family.marks or not _INPUT_OR_OUTPUT_BLOCK.search(block.stem):
                why = f"no {' or '.join(lacking)} that holds a number"
                has = ", ".join(f"{role} {found[0].address}" for role, found in signals.items())
                text = f"{block.stem}: {why}{has and f'; it has {has}'}"
                misses.append((len(lacking) - bool(family.marks), text, addresses))
        elif not family.marks and _is_no_controller(members):
            text = f"{block.stem}: it has no gains, and looks like an output or another such block"
            misses.append((2, text, addresses))
        else:
            drafts.append(draft_loop(members, family, codes[family.template]))
    drafts = sorted(_distinct(drafts), key=lambda draft: draft.stem)
    used = {reading.address for draft in drafts for reading in draft.tags.values()}
    misses.sort(key=lambda miss: miss[:2])
    return drafts, [text for _, text, addresses in misses if not (addresses and addresses <= used)]


def _is_no_controller(members: Members) -> bool:
    """Whether it is another kind of block, such as a Fieldbus AO, with a controller's signals."""
    stem = members.block.stem
    if members.first(*families.VALVE_BLOCK) or _INPUT_OR_OUTPUT_BLOCK.search(stem):
        return True
    return members.block.has_value_fields and "pid" not in stem.rpartition("/")[2].casefold()


def _distinct(drafts: list[Draft]) -> Iterator[Draft]:
    """The fullest draft of each block, which may stand in several folders, in some only in part."""
    seen = set()
    for draft in sorted(drafts, key=lambda draft: -len(draft.tags)):
        if (signals := (draft.tags["pv"].address, draft.tags["op"].address)) not in seen:
            seen.add(signals)
            yield draft
