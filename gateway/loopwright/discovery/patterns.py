"""Finds what loops share, so that a few templates hold it and each row only what is its own."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from loopwright.config.templates import OWN_TEXT, escaped
from loopwright.discovery.inventory import Found, Keys
from loopwright.discovery.naming import own_parts

PLACEHOLDER = "tag"
_MAX_PATTERNS = 40  # a judgement: more templates are harder to review than addresses in rows
_BEFORE_THE_NAME = re.compile(r'(?:nsu?=[^;]*;s="?)?')
_NUMBERED_NODE = re.compile(r"nsu?=[^;]*;[igb]=")
_SEPARATORS = './\\:_-# "'
_ALWAYS_IN_THE_ROW = ("controller.pv_span", "controller.op_span")

_Pattern = tuple[tuple[str, str], ...]
Make = tuple[str, ...]
"""A kind of block in words. Loops without usable gains keep their vendors' modes, so stay apart."""


@dataclass(frozen=True)
class Template:
    """`keys` are in full, with those that it has from its `parent`."""

    make: Make
    settle: str
    keys: Keys
    parent: str | None = None


def make_of(loop: Found) -> Make:
    """The make of its block."""
    return tuple(dict.fromkeys((loop.draft.label, loop.draft.family.label)))


def factor(
    loops: Sequence[Found], known: Mapping[str, Keys], taken: Collection[str]
) -> tuple[dict[str, Template], list[Keys]]:
    """The templates that these loops need beside the `known` ones, and a row for each loop.

    A make's first template is the parent of its others, so that one edit there serves them all.
    """
    split = [_split(loop) for loop in loops]
    kinds = [(make_of(x), each) for x, (_, each) in zip(loops, split, strict=True)]
    usual = {kind for kind, _ in Counter(kinds).most_common(_MAX_PATTERNS)}
    names: dict[int, str] = {}
    groups: dict[tuple[Make, _Pattern], list[int]] = {}
    for place, (loop, (make, pattern)) in enumerate(zip(loops, kinds, strict=True)):
        if name := _fitting(known, loop, pattern):
            names[place] = name
        else:
            groups.setdefault((make, pattern * ((make, pattern) in usual)), []).append(place)
    templates: dict[str, Template] = {}
    parents: dict[Make, str] = {}
    for (make, pattern), places in sorted(groups.items(), key=lambda group: -len(group[1])):
        family = loops[places[0]].draft.family
        numbered = (family.template + f"_{n}" * (n > 1) for n in count(1))
        name = next(each for each in numbered if each not in taken and each not in templates)
        keys = dict(pattern) | _shared([loops[place].keys for place in places])
        templates[name] = Template(make, family.settle, keys, parents.get(make))
        parents.setdefault(make, name)
        names |= dict.fromkeys(places, name)
    in_full = {**known, **{name: template.keys for name, template in templates.items()}}
    return templates, [
        _row(loop.keys, names[place], in_full[names[place]], split[place][0])
        for place, loop in enumerate(loops)
    ]


def _split(loop: Found) -> tuple[str, _Pattern]:
    """What sets its addresses apart from other loops', and each with a placeholder for that."""
    tags = {key: at for key, at in loop.keys.items() if key.startswith("tags.")}
    if any(map(_NUMBERED_NODE.match, tags.values())):
        return "", ()
    name = own_parts(loop.draft.stem)[-1]
    stem = os.path.commonprefix(list(tags.values()))  # noqa: RUF071, as these are no paths
    stem = stem[head.end() :] if (head := _BEFORE_THE_NAME.match(stem)) else stem
    if name not in stem:  # it stands further back, as in PV_FIC101
        stem = name
    else:
        # A common start such as that of SP and SH is no part of it.
        end = stem.rindex(name) + len(name)
        stem = stem[: max(end, *map(stem.rfind, _SEPARATORS))]
        stem = stem[:end] + stem[end:].rstrip(_SEPARATORS)
    if not all(stem and stem in address for address in tags.values()):
        return "", ()
    placeholder = f"{{{PLACEHOLDER}}}"
    pattern = []
    for key, address in tags.items():
        start = head.end() if (head := _BEFORE_THE_NAME.match(address)) else 0
        rest = placeholder.join(map(escaped, address[start:].split(stem)))
        pattern.append((key, escaped(address[:start]) + rest))
    return stem, tuple(pattern)


def _shared(loops: Sequence[Keys]) -> Keys:
    first = loops[0].items()
    keys = {k: v for k, v in first if k.startswith("controller.") and k not in _ALWAYS_IN_THE_ROW}
    return {key: value for key, value in keys.items() if all(x.get(key) == value for x in loops)}


def _fitting(known: Mapping[str, Keys], loop: Found, pattern: _Pattern) -> str | None:
    """A template of its family with its pattern, that has no key which the loop lacks."""
    for name, keys in known.items():
        tags = {key: value for key, value in keys.items() if key.startswith("tags.")}
        is_of_family = re.fullmatch(rf"{loop.draft.family.template}(_\d+)?", name)
        if is_of_family and tags == dict(pattern) and keys.keys() <= loop.keys.keys():
            return name
    return None


def _row(keys: Keys, name: str, template: Keys, stem: str) -> Keys:
    row = {
        key: escaped(value) if isinstance(value, str) and key not in OWN_TEXT else value
        for key, value in keys.items()
        if key not in template or (key.startswith("controller.") and template[key] != value)
    }
    return row | {"template": name} | ({PLACEHOLDER: stem} if "tags.pv" in template else {})
