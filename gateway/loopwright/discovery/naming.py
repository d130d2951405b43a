"""Names loops, and tells their areas, from their places in a server's tree."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from loopwright.files.names import key, words

_GENERIC_NAME = re.compile(r"(?i)pid[ae]?\d?|ctrl|controller|loop|[\W\d_]*")
_LONGEST_LOOP_NAME = 90
_SEPARATORS = re.compile(r"[./\\:]+")
# A function block's usual name within its module, as `key` spells it.
_BLOCK = re.compile(
    r"(?:fb|p|basic)?(?:pid(?:compact|conl|block|loop|ctrl|controller|ff|[ae])?|contc|ctrl|ctl"
    r"|control(?:ler)?|loop|regler)(?:db)?\d{0,2}(?:db)?"
)
_AFFIXES = re.compile(r"^(?:(?i:i?db|fb|pide?)[_ ]|fb(?=[A-Z]))|(?:[_ ](?i:i?db|pid[ae]?))+$")
_INSTRUMENT_TAG = re.compile(r"(?<![A-Za-z])[A-Z][DFQ]?[IR]{0,2}C[ASV]{0,2}[-_ ]?\d")
# Folders that a server or a driver makes, which say nothing about the plant.
_CONTAINER = re.compile(
    r"objects|da|data|opc(?:ua|da)?|modules|(?:control)?(?:strategies|loops|modules)|loops?|pids?"
    r"|pidloops|(?:all|global|controller)?tags|tagproviders|default|datablocks(?:instance|global)?"
    r"|technologicalobjects|deviceset|devices|resources|application|programs?|main(?:program)?"
    r"|global(?:vars)?|gvl|areas|units|assets|controllers|points|(?:function)?blocks|"
)
_EQUIPMENT = re.compile(
    r"(?:cpu|plc|ctrl|ctlr|controller|fcs|channel|device|node|edge(?:node)?|gateway|server|dcs|c)"
    r"\d*[a-z]?|.*(?:deltav|emerson|experion|honeywell|siemens|simatic|pcs7|rockwell|logix|plantpax"
    r"|allenbradley|yokogawa|centum|beckhoff|twincat|codesys|schneider|kepware).*|s7\d*|plc.*|abb"
)
_AREA_WORDS = frozenset({"area", "bereich", "teilanlage", "section"})


def loop_names(stems: Sequence[str]) -> list[str]:
    """For each stem, as little of its end as tells it from the others."""
    split = [_distinct_parts(stem) for stem in stems]
    lengths = [_least_length(parts) for parts in split]
    while True:
        found = [_name(parts[-length:]) for parts, length in zip(split, lengths, strict=True)]
        counts = Counter(found)
        longer = [
            length + (counts[name] > 1 and length < len(parts))
            for name, length, parts in zip(found, lengths, split, strict=True)
        ]
        if longer == lengths:
            return list(numbered(found))
        lengths = longer


def _distinct_parts(stem: str) -> list[str]:
    parts = stem.split("/")
    return [part for n, part in enumerate(parts) if not n or part != parts[n - 1]]


def _least_length(parts: list[str]) -> int:
    """How many parts a name needs at least: `PID1` says nothing without its module."""
    return 2 if _GENERIC_NAME.fullmatch(parts[-1]) else 1


def _name(parts: list[str]) -> str:
    name = "".join(c if c.isprintable() else " " for c in ".".join(parts))
    return " ".join(name[-_LONGEST_LOOP_NAME:].split()) or "loop"


def numbered(found: Sequence[str]) -> Iterator[str]:
    """These names, with a number after each that came before."""
    taken, seen = set(found), Counter[str]()
    for name in found:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            taken.add(name := f"{name} ({seen[name]})")
        yield name


def own_parts(stem: str) -> list[str]:
    """A stem down to the part that names the loop: `A/FIC-101/PID1` ends with its module."""
    parts = _distinct_parts(stem)
    for end in (len(parts), len(parts) - 1, len(parts) - 2):
        if end > 0 and _INSTRUMENT_TAG.search(parts[end - 1]) and not _is_equipment(parts[end - 1]):
            return parts[:end]
    in_module = parts[1:] and _BLOCK.fullmatch(key(parts[-1])) and _tells_of_the_plant(parts[-2])
    return parts[:-1] if in_module else parts


def clean_names(stems: Sequence[str]) -> list[str]:
    """Names as an operator knows them. Only a module with several loops keeps its blocks' names."""
    modules = [tuple(own_parts(stem)) for stem in stems]
    loops_in = Counter(modules)
    short = []
    for stem, module in zip(stems, modules, strict=True):
        bare = _AFFIXES.sub("", module[-1])
        name = bare if _INSTRUMENT_TAG.search(bare) else module[-1]
        blocks = _distinct_parts(stem)[len(module) :] if loops_in[module] > 1 else []
        folders = [part for part in module[:-1] if not _CONTAINER.fullmatch(key(part))]
        short.append("/".join([*folders, ".".join([name, *blocks])]))
    return loop_names(short)


def folders_above(path: Sequence[str], stem: str) -> list[str]:
    """The folders of a loop's tag, down to the loop. A flat name such as `A.B.PV` holds some."""
    name = re.compile(rf"(?<![^\W_]){re.escape(own_parts(stem)[-1])}(?!\d)")
    for level, part in enumerate(path):
        if match := name.search(part):
            inner = _SEPARATORS.split(part[: match.start()])[:-1]
            return list(dict.fromkeys(map(folder_name, (*path[:level], *inner))))
    return own_parts(stem)[:-1]


def folder_name(part: str) -> str:
    """Without Siemens' quotes, and the word that Rockwell puts before a program's name."""
    return part.strip('" ').removeprefix("Program:")


def areas(folders: Sequence[Sequence[str]], level: int | None) -> list[str]:
    """Each loop's area among its folders: the one at `level`, from 1, or else the likeliest."""
    if level is not None:
        return [each[min(level, len(each)) - 1] if each else "" for each in folders]
    shared = set(folders[0]).intersection(*folders) if folders else set()
    return [_area(each, shared) for each in folders]


def _area(folders: Sequence[str], shared: set[str]) -> str:
    """The highest folder that divides the plant, unless one calls itself an area."""
    places = [folder for folder in folders if _tells_of_the_plant(folder)]
    dividing = [folder for folder in places if folder not in shared]
    called = [folder for folder in places if _AREA_WORDS.intersection(words(folder))]
    equipment = [folder for folder in folders if _is_equipment(folder) and folder not in shared]
    return next(iter(called or dividing or equipment[-1:] or places[-1:]), "")


def _is_equipment(folder: str) -> bool:
    return bool(_EQUIPMENT.fullmatch(key(folder)))


def _tells_of_the_plant(folder: str) -> bool:
    return not (_CONTAINER.fullmatch(key(folder)) or _is_equipment(folder))
