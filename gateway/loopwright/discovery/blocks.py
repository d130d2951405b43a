"""Groups a server's tags into function blocks, and looks up the values of a block's members.

A member is a parameter of a block, such as PV or GAIN. Tags belong to one block if they have the
same stem, which is what is left of a name once a known member is taken off its end. So
`FIC1/PID1/PV.CV`, `FIC1_PV` and the member `PV` of an object `FIC1` are all read alike.
"""

import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from loopwright.discovery.browser import Variable
from loopwright.domain.controller import plain_mode
from loopwright.domain.thresholds import LARGEST_VALUE
from loopwright.files import names
from loopwright.plugin import Reading

_SEPARATORS = re.compile(r"[./\\:]+")
_EDGES = " _-#%/"
_MAX_NAME = 300
_MEMBER_WORDS = 7  # the last words of a tag's name, in which a member's name is looked for
_VALUE_FIELDS = (("f", "cv"), ("cv",), ("cvs",), ("value",), ("val",))
_AS_TEXT = "cvs"  # DeltaV's field for the name of a value
# What IEC 61131 programs put before a name to show its type, as in rTv, xManual and i_rKp.
# Where a server has changed the case, only Beckhoff's names can be told from others, such as RSP.
_TYPE_PREFIX = re.compile(
    r"(?<![^\W_])(?:[iqo]{1,2}_)?(?:(lr|u?di|ui|st|[frbtxnie])(?=[A-Z][A-Za-z])"
    r"|(?i:f(?=(?:setpointvalue|actualvalue|ctrl[a-z]+|kp|t[nvd])$)))"
)
LABEL_LISTS = ("enumstrings", "enumvalues")
"""The properties in which an OPC UA server names a variable's values."""
# Folders that sort a block's members, as an S7-1500's server makes them.
_SECTIONS = frozenset(
    {"inputs", "outputs", "inouts", "static", "parameters", "parameterset", "params", "tuning"}
    | {"gains"}
)
_LOOP_NUMBER = re.compile(r"(?i)(?:[a-z]{1,3}c[-_ ]?)?\d+[a-z]?")


@dataclass
class Block:
    """Tags that share a stem. `members` lists them by member name, the likeliest tag first."""

    stem: str
    members: dict[str, list[Variable]] = field(default_factory=dict)
    has_value_fields: bool = False
    """Whether members keep their value in a field `CV`, as DeltaV's do."""


def group(variables: Iterable[Variable], vocabulary: Container[str]) -> list[Block]:
    """The candidate blocks. A tag joins each that its name allows, so most are no controllers."""
    blocks: dict[tuple[str, str], Block] = {}
    for variable in variables:
        for stem, member, value_field in _splits(variable.path, vocabulary):
            block = blocks.setdefault((variable.namespace, stem), Block(stem))
            tags = block.members.setdefault(member, [])
            tags.insert(len(tags) if value_field in ("", _AS_TEXT) else 0, variable)
            block.has_value_fields |= value_field == "cv" and member == "pv"
    return list(blocks.values())


def _without_type(name: str) -> str:
    return name[prefix.end() :] if (prefix := _TYPE_PREFIX.match(name)) else name


def _last_prefix(name: str) -> re.Match[str] | None:
    return next(reversed(list(_TYPE_PREFIX.finditer(name))), None)


def _splits(path: Sequence[str], vocabulary: Container[str]) -> Iterator[tuple[str, str, str]]:
    """Each way to split a tag's path into a stem, a known member and a value field, like `CV`."""
    parts = [p.strip('" ') for name in path for p in _SEPARATORS.split(name[-_MAX_NAME:])]
    if not (parts := [part for part in parts if part]):
        return
    leaf = parts[-1]
    if (prefix := _last_prefix(leaf)) and names.key(leaf[prefix.end() :]) in vocabulary:
        leaf = leaf[: prefix.start()] + leaf[prefix.end() :]
    parts = [part for part in parts[:-1] if _without_type(part).casefold() not in _SECTIONS]
    parts.append(leaf)
    text = "/".join(parts)
    offset = len(text) - len("/".join(parts[-4:]))
    words = names.word_starts(text[offset:])[-_MEMBER_WORDS:]
    spelt = tuple(word for _, word in words)
    suffix = next((f for f in _VALUE_FIELDS if spelt[-len(f) :] == f), ())
    for end in {len(spelt), len(spelt) - len(suffix)}:
        for start in range(end):
            if (member := "".join(spelt[start:end])) in vocabulary:
                stem = text[: offset + words[start][0]].rstrip(_EDGES)
                yield stem, member, spelt[-1] if end < len(spelt) else ""
    # The role may come first, as in PV_FIC101, but PV_SCALE and SP_HI are no loops.
    member, _, number = parts[-1].replace("-", "_").partition("_")
    if member.casefold() in vocabulary and _LOOP_NUMBER.fullmatch(number):
        yield "/".join([*parts[:-1], parts[-1][len(member) + 1 :]]), member.casefold(), ""


class Members:
    """A block's members with their values. A structure is no member, though its fields may be."""

    def __init__(self, block: Block, readings: Mapping[str, Reading]) -> None:
        self.block = block
        addresses = {
            key: dict.fromkeys(tag.address for tag in tags if tag.address in readings)
            for key, tags in block.members.items()
        }
        self._readings = {key: [readings[a] for a in at] for key, at in addresses.items() if at}

    def __contains__(self, key: object) -> bool:
        return key in self._readings

    def all(self, *keys: str) -> list[Reading]:
        """The tags of these names, in their order."""
        return [reading for key in keys for reading in self._readings.get(key, ())]

    def first(self, *keys: str) -> str | None:
        """The first of these names that it has."""
        return next((key for key in keys if key in self), None)

    def analog(self, *keys: str) -> list[Reading]:
        """As `all`, less the tags that hold a bit or text. One of bad quality may be a number."""
        return [
            reading
            for reading in self.all(*keys)
            if not isinstance(reading.value, bool)
            and not isinstance(plain_mode(reading.value), str)
        ]

    def number(self, *keys: str) -> float | None:
        """The value of the first that holds one, without the noise of single precision."""
        numbers = (number_in(reading) for reading in self.all(*keys))
        return next((float(f"{each:.7g}") for each in numbers if each is not None), None)

    def text(self, *keys: str) -> str:
        """The value of the first that holds text."""
        return next((r.value for r in self.all(*keys) if isinstance(r.value, str)), "")

    def labels(self, key: str) -> dict[int, str]:
        """The names that the server lists for a member's values, in lower case."""
        lines = self.text(*(key + each for each in LABEL_LISTS)).casefold().splitlines()
        found = (re.fullmatch(r"(-?\d{1,18})=(.*)", line) for line in lines)
        return {int(match[1]): match[2].strip() for match in found if match}

    def label(self, key: str) -> str:
        """The name of a member's present value, in lower case; empty if it is only a number."""
        values = [plain_mode(reading.value) for reading in self.all(key)]
        labels: dict[object, str] = dict(self.labels(key).items())
        named = (value if isinstance(value, str) else labels.get(value) for value in values)
        return next(filter(None, named), "")

    def is_time(self, *keys: str) -> bool:
        """Whether a member's name marks it as of the type TIME, as `tTn` does."""
        tags = (tag for key in keys for tag in self.block.members.get(key, ()))
        found = (_last_prefix(tag.path[-1][-_MAX_NAME:]) for tag in tags)
        return any(prefix and prefix[1] == "t" for prefix in found)

    def span(self, high: str, low: str) -> float | None:
        """The width of a scale."""
        top, bottom = self.number(high), self.number(low)
        if top is None or bottom is None or top <= bottom:
            return None
        return float(f"{top - bottom:.7g}")

    def limits(self, low: str, high: str) -> list[float] | None:
        """[low, high], as a configuration takes limits; None unless both are known and in order."""
        bottom, top = self.number(low), self.number(high)
        return None if bottom is None or top is None or top <= bottom else [bottom, top]


def number_in(reading: Reading) -> float | None:
    """A reading's value, or None if the agent could not use it as a number."""
    value = plain_mode(reading.value)
    return value if isinstance(value, float) and abs(value) <= LARGEST_VALUE else None
