"""Chooses the tags that show a block's mode, and finds which of their values mean automatic.

A mode is a word, a number whose names the server lists, or one or two bits. The meaning of any
other number differs between systems, even of one maker, and is left in doubt.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from loopwright.discovery.blocks import Members
from loopwright.discovery.families import (
    ACTUAL_MODES,
    AUTO_BITS,
    CASCADE_BITS,
    MANUAL_BITS,
    PLAIN_MODES,
    Family,
)
from loopwright.domain.controller import ControllerSettings, plain_mode
from loopwright.plugin import Reading

_NOT_AUTOMATIC = frozenset({"man", "manual", "iman", "oos", "lo", "rout", "prd", "off"})
# Without a Boolean type these are as likely to hold the output that applies in manual.
_MAYBE_VALUES = ("man", "manual")
BIT_WORDS = frozenset({"on", "off"})
CLEAR = (0, "off")
_SET = (1, -1, "on")  # gateways from OPC DA give true as -1


@dataclass
class ModeChoice:
    """A block's mode tags by role, the controller keys that explain them, and what is in doubt."""

    tags: dict[str, Reading] = field(default_factory=dict)
    keys: dict[str, object] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    unknown_code: float | None = None


def choose_mode(
    block: Members, family: Family, known: ControllerSettings, codes: Collection[float]
) -> ModeChoice:
    """`known` holds the modes of the block's preset, and `codes` those that its make shows now."""
    bits = [name for name in family.modes if _is_bit(block, name)]
    sure_bits = [
        name
        for name in bits
        if name not in _MAYBE_VALUES
        or name in family.actual_modes
        or isinstance(block.all(name)[0].value, bool)
    ]
    words = [
        name
        for name in family.modes
        if name in block and name not in (*bits, *MANUAL_BITS, *CASCADE_BITS)
    ]
    if not words and not bits:  # a program around a vendor's block may name its mode
        usual = (name for name in (*ACTUAL_MODES, *PLAIN_MODES) if name not in family.targets)
        words = [name for name in usual if block.label(name)]
    if words and (block.label(words[0]) or not sure_bits):
        name, choice = words[0], _by_word(block, words[0], family, known, codes)
    elif bits := sure_bits or bits:
        name, choice = _by_bits(block, bits)
    else:
        target = block.all(*family.targets)
        why = f"{target[0].address} is only the target mode" if target else "none was found"
        remedy = "Add the actual mode, or time in manual may be judged as automatic"
        return ModeChoice(doubts=[f"no mode, as {why}. {remedy}"])
    for unread in (*MANUAL_BITS, *CASCADE_BITS):
        if unread in family.actual_modes and unread in block and unread not in bits:
            choice.doubts.append(f"{block.all(unread)[0].address} is left out, as it holds no bit")
    if name not in family.actual_modes:
        choice.doubts.append(
            "the mode's name does not say that it is the actual one, not the target"
        )
        if state := block.all("state"):
            choice.doubts.append(f"the actual mode may be {state[0].address}")
    return choice


def _is_bit(block: Members, name: str) -> bool:
    is_named_so = name in (*AUTO_BITS, *CASCADE_BITS, *MANUAL_BITS)
    values = (plain_mode(reading.value) for reading in block.all(name)[:1])
    return is_named_so and any(value in (*CLEAR, *_SET, None) for value in values)


def _by_bits(block: Members, bits: list[str]) -> tuple[str, ModeChoice]:
    automatic, cascade, manual = (
        [name for name in bits if name in kind] for kind in (AUTO_BITS, CASCADE_BITS, MANUAL_BITS)
    )
    values = {name: plain_mode(block.all(name)[0].value) for name in bits}
    in_words = not BIT_WORDS.isdisjoint(values.values())
    doubts = []
    held = [name for name in manual if values[name] in _SET]
    if held and any(values[name] in _SET for name in (*automatic, *cascade)):
        automatic, cascade, manual = [], [], held
        doubts.append("its bits say both automatic and manual, and manual is believed")
    keys: dict[str, object] = {}
    if in_words or -1 in values.values():
        keys["auto_modes"] = [1, "on" if in_words else -1]
    if automatic and cascade:
        chosen, keys["auto_when"] = [automatic[0], cascade[0]], "either"
    elif automatic or not manual:
        chosen = (automatic or cascade)[:1]
    else:
        chosen, keys = manual[:2], {"auto_modes": list(CLEAR) if in_words else [0]}
    readings = (block.all(name)[0] for name in chosen)
    tags = dict(zip(("mode", "second_mode"), readings, strict=False))
    return chosen[0], ModeChoice(tags, keys, doubts)


def _by_word(
    block: Members, name: str, family: Family, known: ControllerSettings, shown: Collection[float]
) -> ModeChoice:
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
        choice.unknown_code = value
        counted = "only 1 counts" if known.is_automatic(1) else "none counts"
        # Codes that start at 1 and pass 2 are not those in which 0 is manual and 1 automatic.
        are_others = 0 not in shown and max(shown, default=0) > 2
        if are_others and family.is_vendors and known.is_automatic(1):
            choice.keys["auto_modes"], counted = ["auto", "cas"], "none counts"
        choice.doubts.append(
            f"the mode is a number, and such codes differ between systems, so {counted} as "
            "automatic; list yours as controller.auto_modes"
        )
    return choice
