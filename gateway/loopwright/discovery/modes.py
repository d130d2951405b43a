"""Chooses the tags that show a block's mode, and finds which of their values mean automatic.

A mode is a word, a number whose names the server lists, or one or two bits. The meaning of any
other number differs between systems, even of one maker, and is left in doubt.
"""

from dataclasses import dataclass, field

from loopwright.discovery.blocks import Members
from loopwright.discovery.families import AUTO_BITS, CASCADE_BITS, MANUAL_BITS, Family
from loopwright.domain.controller import ControllerSettings, plain_mode
from loopwright.plugin import Reading

_NOT_AUTOMATIC = frozenset({"man", "manual", "iman", "oos", "lo", "rout", "prd", "off"})
# Without a Boolean type these are as likely to hold the output that applies in manual.
_MAYBE_VALUES = ("man", "manual")


@dataclass
class ModeChoice:
    """A block's mode tags by role, the controller keys that explain them, and what is in doubt."""

    tags: dict[str, Reading] = field(default_factory=dict)
    keys: dict[str, object] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def choose_mode(block: Members, family: Family, known: ControllerSettings) -> ModeChoice:
    """`known` holds the modes of the block's preset."""
    bits = [name for name in family.modes if _is_bit(block, name)]
    sure_bits = [
        name
        for name in bits
        if name not in _MAYBE_VALUES or isinstance(block.all(name)[0].value, bool)
    ]
    words = [
        name
        for name in family.modes
        if name in block and name not in (*bits, *MANUAL_BITS, *CASCADE_BITS)
    ]
    if words and (block.label(words[0]) or not sure_bits):
        name, choice = words[0], _by_word(block, words[0], family, known)
    elif bits := sure_bits or bits:
        name, choice = _by_bits(block, bits)
    else:
        target = block.all(*family.targets)
        why = f"{target[0].address} is only the target mode" if target else "none was found"
        remedy = "Add the actual mode, or time in manual may be judged as automatic"
        return ModeChoice(doubts=[f"no mode, as {why}. {remedy}"])
    if name not in family.actual_modes:
        choice.doubts.append(
            "the mode's name does not say that it is the actual one, not the target"
        )
        if state := block.all("state"):
            choice.doubts.append(f"the actual mode may be {state[0].address}")
    return choice


def _is_bit(block: Members, name: str) -> bool:
    is_named_so = name in (*AUTO_BITS, *CASCADE_BITS, *MANUAL_BITS)
    return is_named_so and any(plain_mode(r.value) in (0, 1, None) for r in block.all(name)[:1])


def _by_bits(block: Members, bits: list[str]) -> tuple[str, ModeChoice]:
    automatic, cascade, manual = (
        [name for name in bits if name in kind] for kind in (AUTO_BITS, CASCADE_BITS, MANUAL_BITS)
    )
    keys: dict[str, object] = {}
    if automatic and cascade:
        chosen, keys = [automatic[0], cascade[0]], {"auto_when": "either"}
    elif automatic or not manual:
        chosen = (automatic or cascade)[:1]
    else:
        chosen, keys = manual[:2], {"auto_modes": [0]}
    readings = (block.all(name)[0] for name in chosen)
    return chosen[0], ModeChoice(dict(zip(("mode", "second_mode"), readings, strict=False)), keys)


def _by_word(block: Members, name: str, family: Family, known: ControllerSettings) -> ModeChoice:
    readings = block.all(name)
    reading = next((r for r in readings if isinstance(plain_mode(r.value), str)), readings[0])
    choice, value = ModeChoice({"mode": reading}), plain_mode(reading.value)
    usual = ControllerSettings()
    labels = block.labels(name)
    codes = [
        n for n, word in labels.items() if known.is_automatic(word) or usual.is_automatic(word)
    ]
    if isinstance(value, str):
        if not (known.is_automatic(value) or value in _NOT_AUTOMATIC):
            choice.doubts.append(f"the mode {value[:40]!r} is not known; see controller.auto_modes")
    elif codes:
        choice.keys["auto_modes"] = codes
        if following := [code for code in codes if usual.follows(labels[code])]:
            choice.keys["cascade_modes"] = following
    elif not family.has_known_codes:
        counted = "only 1 counts" if known.is_automatic(1) else "none counts"
        choice.doubts.append(
            f"the mode is a number, and such codes differ between systems, so {counted} as "
            "automatic; list yours as controller.auto_modes"
        )
    return choice
