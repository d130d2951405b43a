"""Finds what a server says about a loop beside its signals: description, area, units and range."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

from loopwright.assessment.diagnose.duty import kind_of
from loopwright.discovery.blocks import Block, Members, group
from loopwright.discovery.browser import Browser, Variable
from loopwright.discovery.draft import MAX_UNIT
from loopwright.discovery.naming import areas, folder_name, folders_above, own_parts
from loopwright.discovery.search import Findings
from loopwright.discovery.vendors import PV_RANGE
from loopwright.domain.settings import Kind
from loopwright.files.names import key, words

# Members' names as `key` spells them, the likeliest first.
_DESCRIPTIONS = (
    *("description", "desc", "descr", "descriptor", "tagdesc", "cfgdesc", "ptdesc", "comment"),
    *("tagcomment", "beschreibung", "kommentar", "pvdescription", "pvdesc"),
)
_AREAS = ("area", "areaname", "plantarea", "cfgarea")
_UNIT_WORDS = ("engineeringunits", "engunits", "engunit", "eu", "eudesc", "units", "unit", "uom")
_PV_UNITS = (*(f"pv{word}" for word in _UNIT_WORDS), "pvscaleunits", "cfgpveu", "cfgeu")
_OP_UNITS = tuple(op + word for op in ("op", "out", "cfgcv", "cv", "mv") for word in _UNIT_WORDS)
_SCALES = (
    *(("pveumin", "pveumax"), ("pveulo", "pveuhi"), ("pvscaleeu0", "pvscaleeu100"), ("sl", "sh")),
    *(("mins", "maxs"), ("normpvlow", "normpvhigh"), ("pvenglow", "pvenghigh")),
    *(("englow", "enghigh"), ("rangelow", "rangehigh"), ("pvrangelow", "pvrangehigh")),
)
_VOCABULARY = frozenset((*_DESCRIPTIONS, *_AREAS, *_PV_UNITS, *_OP_UNITS, *_UNIT_WORDS, PV_RANGE))
_VOCABULARY = _VOCABULARY.union(*_SCALES)
_MAX_LABEL = 100  # characters, as many as the configuration takes
_MEMBERS_OWN_WORDS = re.compile(
    r"(?i)(the )?(pv|process (value|variable)|measure(ment|d value))\W*"
)

_KIND_BY_UNIT: Mapping[Kind, str] = {
    "temperature": r"(°|º|deg\.? ?)[cfk]|k|℃|℉",
    "pressure": r"(m?bar|[khm]?pa|psi|kg/cm[2²]|(in|mm) ?(h2o|wc|hg))\(?[agd]?\)?",
    "flow": r"(n?m[3³]|sm[3³]|[mh]?l|k?g|t|k?lbs?|gal|bbl)/(s|min|hr?|d)|gp[mh]|bpd|[as]?cf[mh]",
    "analysis": r"ph|pp[mb]|[µμum]s/cm|mg/l|(mol|wt|vol) ?%",
}
_KIND_BY_WORD: Mapping[str, Kind] = {
    **dict.fromkeys(("flow", "durchfluss"), "flow"),
    **dict.fromkeys(("pressure", "druck"), "pressure"),
    **dict.fromkeys(("level", "füllstand", "niveau"), "level"),
    **dict.fromkeys(("temperature", "temp", "temperatur"), "temperature"),
    **dict.fromkeys(("ph", "conductivity", "concentration", "oxygen"), "analysis"),
}


@dataclass(frozen=True)
class Labels:
    """Empty, or None, where the server does not say. `low` is the bottom of the range."""

    description: str
    area: str
    pv_unit: str
    op_unit: str
    span: float | None
    low: float | None

    def kind(self, name: str) -> Kind:
        """By the letters of an ISA tag, else by the unit, else by a word for what is controlled."""
        if (kind := kind_of(name)) != "other":
            return kind
        for kind, units in _KIND_BY_UNIT.items():
            if re.fullmatch(units, self.pv_unit.casefold()):
                return kind
        named = {_KIND_BY_WORD.get(word) for word in words(f"{name} {self.description}")} - {None}
        return (named.pop() if len(named) == 1 else None) or "other"


def members_by_loop(
    findings: Findings, nodes: Iterable[Variable], vocabulary: Container[str]
) -> dict[str, Block]:
    """Each loop's members of these names: its block's first, and then those of its module."""
    blocks = {
        (next(iter(block.members.values()))[0].namespace, block.stem): block
        for block in group(nodes, vocabulary)
    }
    merged = {}
    for name, draft in findings.loops.items():
        merged[name] = Block(draft.stem)
        for stem in _stems(draft.stem):
            block = blocks.get((findings.places[name].namespace, stem), Block(stem))
            merged[name].members = block.members | merged[name].members
    return merged


async def read_members(browser: Browser, blocks: Mapping[str, Block]) -> dict[str, Members]:
    """The same with their values."""
    tags = {tag.address for b in blocks.values() for each in b.members.values() for tag in each}
    readings = await browser.read(sorted(tags))
    return {name: Members(block, readings) for name, block in blocks.items()}


async def read_labels(
    browser: Browser, findings: Findings, area_level: int | None
) -> dict[str, Labels]:
    """Each loop's."""
    blocks = members_by_loop(findings, findings.survey.variables, _VOCABULARY)
    _add_properties(findings, blocks)
    members = await read_members(browser, blocks)
    folders = {n: folders_above(findings.places[n].path, d.stem) for n, d in findings.loops.items()}
    by_folder = dict(zip(folders, areas(list(folders.values()), area_level), strict=True))
    stated = {name: _first_text(each, _AREAS) for name, each in members.items()}
    if area_level or (len(set(stated.values()) - {""}) < 2 and any(by_folder.values())):
        stated = {}  # one name for all is a block's default
    told = await _told_descriptions(browser, findings)
    labels = {}
    for name, each in members.items():
        units = findings.loops[name].units
        span, low = _range(each)
        labels[name] = Labels(
            _plain(_first_text(each, _DESCRIPTIONS) or told[name])[:_MAX_LABEL].strip(),
            _plain(stated.get(name) or by_folder[name])[:_MAX_LABEL].strip(),
            units.get("pv_unit") or _unit(each, (*_PV_UNITS, *_UNIT_WORDS)),
            units.get("op_unit") or _unit(each, _OP_UNITS),
            span,
            low,
        )
    return labels


def _add_properties(findings: Findings, blocks: Mapping[str, Block]) -> None:
    """What stands below a signal's tag is that signal's, whatever the block calls the tag."""
    addresses = {variable.path: variable.address for variable in findings.survey.variables}
    below = defaultdict(list)
    for variable in findings.survey.variables:
        below[addresses.get(variable.path[:-1])].append(variable)
    for name, draft in findings.loops.items():
        for role in ("pv", "op"):
            for variable in below[draft.tags[role].address]:
                if (member := role + key(variable.path[-1])) in _VOCABULARY:
                    blocks[name].members.setdefault(member, [variable])


def _stems(stem: str) -> list[str]:
    """A block's stem, and those above it up to its module's."""
    parts, module = stem.split("/"), own_parts(stem)[-1]
    stems = []
    for end in range(len(parts), 0, -1):
        stems.append("/".join(parts[:end]))
        if parts[end - 1] == module and module not in parts[end - 2 : end - 1]:
            break
    return stems


def own_nodes(findings: Findings) -> dict[str, list[str]]:
    """The addresses on the way from each loop's module down to its measurement."""
    nodes = {
        node.path: node.address for node in (*findings.survey.folders, *findings.survey.variables)
    }
    found = {}
    for name, (path, *_) in findings.places.items():
        above = folders_above(path, findings.loops[name].stem)
        ends = (end for end, part in enumerate(path, 1) if folder_name(part) not in above)
        found[name] = [nodes[path[:end]] for end in ends if path[:end] in nodes]
    return found


async def _told_descriptions(browser: Browser, findings: Findings) -> dict[str, str]:
    """The description that the server attaches to a loop's module, its block or its measurement."""
    candidates = own_nodes(findings)
    texts = await browser.descriptions(sorted({at for each in candidates.values() for at in each}))
    found = {name: [texts[at] for at in each if at in texts] for name, each in candidates.items()}
    # What most blocks of a kind say is the description of their type.
    uses: dict[str, Counter[str]] = defaultdict(Counter)
    for name, draft in findings.loops.items():
        uses[draft.label].update({"", *found[name]})

    def is_own(name: str, text: str) -> bool:
        counts, path = uses[findings.loops[name].label], findings.places[name].path
        is_common = counts[text] > max(counts[""] / 2, 2)
        return not (is_common or _MEMBERS_OWN_WORDS.fullmatch(text) or key(text) in map(key, path))

    return {name: next((t for t in each if is_own(name, t)), "") for name, each in found.items()}


def _plain(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text[:1000]).split())


def _first_text(members: Members, names: Iterable[str]) -> str:
    return next((text for name in names if (text := _plain(members.text(name)))), "")


def _unit(members: Members, names: Iterable[str]) -> str:
    unit = _first_text(members, names)
    # Honeywell's UNIT is the number of a process unit.
    return unit if len(unit) <= MAX_UNIT and not unit.isdigit() else ""


def _range(members: Members) -> tuple[float | None, float | None]:
    for low, high in _SCALES:
        if span := members.span(high, low):
            return span, members.number(low)
    width = members.number(PV_RANGE)
    return (width if width and width > 0 else None), None
