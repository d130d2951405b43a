"""Tells from a header or a tag's name which signal it is, and to which loop it belongs."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from loopwright.domain.recording import GAIN_ROLES

TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""Turns the full-width digits, letters and marks of East Asian text into ASCII."""
_SPELLINGS = {
    "sp": "sp sv setpoint setpt setvalue spt stpt wsp sollwert consigne consigna",
    "pv": "pv processvalue processvariable measurement measuredvalue meas istwert mesure",
    "op": "op out co cv mv output controlleroutput controloutput controlvariable cveu lmn "
    "manipulatedvariable stellwert stellgrösse",
    "mode": "mode modeblk actualmode auto automode",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_ROLES |= {r.replace("_", ""): r for r in ("inner_sp", "inner_pv", "inner_mode", *GAIN_ROLES)}
_ROLES["scaledinput"] = "pv"  # of Siemens' PID_Compact
# These also mean an outlet, a gas or a valve's size, so they count only beside their own PV.
_WEAK = frozenset({"out", "co", "cv", "mv", "sv", "output", "auto", *GAIN_ROLES})
_SUFFIXES = frozenset({"cv", "f", "value", "val", "y", "actual", "pct", "percent", "eu"})
_FURTHER_SPELLINGS = {
    "running": "running isrunning inservice pumprunning fanrunning motorrunning unitrunning "
    "plantrunning processrunning inbetrieb run",
    "position": "position valveposition valvepos stemposition actualposition positionfeedback "
    "valvefeedback stellungsrückmeldung pos posfb readback",
    "feedforward": "feedforward feedfwd ffwd vorsteuerung ff",
}
_FURTHER = {word: role for role, words in _FURTHER_SPELLINGS.items() for word in words.split()}
# These also mean a trial's number or a fuel flow, so they count only under a loop's own tag.
_FURTHER_WEAK = frozenset({"run", "pos", "posfb", "readback", "ff"})
_TIME_WORDS = frozenset(
    [
        "time",
        "timestamp",
        "datetime",
        "date",
        "elapsed",
        "epoch",
        "zeit",
        "zeitstempel",
        "uhrzeit",
        "datum",
        "temps",
        "heure",
        "tiempo",
        "fecha",
        "hora",
        "tempo",
        "tijd",
        "tid",
        "czas",
        "время",
        "时间",
        "時間",
    ]
)
_QUALITY_WORDS = frozenset(
    {"quality", "qual", "status", "validity", "valid", "qualität"}
    | {"qstatus", "dataintegrity", "questionable"}  # Aspen IP.21, Ignition and PI
)
_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_TOKEN = re.compile(r"[A-Z]+(?![^\W\dA-Z_])|[A-Z]?[^\W\dA-Z_]+|\d+")
_EDGES = ' ._-/\\:#%|"'
_SHORTEST_PART = 3  # letters; `SP` is part of too many words, such as Speed


class Meaning(NamedTuple):
    """A name's role, the tag that is left without it, and whether the role's word is ambiguous."""

    tag: str
    role: str
    weak: bool


def tidy(name: str) -> str:
    """A name on one line, without the marks that cannot be seen."""
    name = unicodedata.normalize("NFC", name[:300]).translate(HALF_WIDTH).replace("\\n", " ")
    return " ".join(re.sub("[\ufeff\u200b]", "", name).split()).removeprefix("# ")


def spellings(role: str) -> tuple[str, ...]:
    """The keys that stand for `sp`, `pv`, `op` or `mode`."""
    return tuple(word.casefold() for word in _SPELLINGS[role].split())


def word_starts(name: str) -> list[tuple[int, str]]:
    """A name's `words`, each with the index at which it starts."""
    return [(token.start(), token[0].casefold()) for token in _TOKEN.finditer(name)]


def words(name: str) -> list[str]:
    """A name's words and numbers, in lower case."""
    return [word.casefold() for word in _TOKEN.findall(name)]


def key(name: str) -> str:
    """One spelling for a name, without its unit."""
    return "".join(words(_BRACKETS.sub("", name)))


def split(name: str) -> Meaning | None:
    """The meaning of names such as `SP`, `FIC101.PV`, `OP_2` and `FIC-1/PID1/OUT.CV %`."""
    if (plain := key(name)) in _ROLES and name != "mV":
        return Meaning("", _ROLES[plain], False)
    if is_quality(name):
        return None
    name = _BRACKETS.sub("", name)
    stem, _, unit = name.rpartition(" ")
    if meaning := _by_ending(name):
        return meaning
    if not re.search(r"\d\d|^\d", unit) and (meaning := _by_ending(stem)):
        is_unit = len(unit) <= 8 and unit.casefold() not in ("hi", "lo", "high", "low", "limit")
        return meaning if is_unit else None
    first = _TOKEN.match(name)
    if first and (role := _ROLES.get(first[0].casefold())):
        tag = name[first.end() :].strip(_EDGES)
        return Meaning(tag, role, True)
    # In one case throughout, as in TANKSETPOINT, the words run together.
    tag = re.sub(r"(?i)setpoint$", "", name)
    return Meaning(tag, "sp", False) if tag != name else None


def _by_ending(name: str) -> Meaning | None:
    if name.endswith("mV"):  # millivolts
        return None
    tokens = list(_TOKEN.finditer(name))
    spelt = [token[0].casefold() for token in tokens]
    shortest = len(spelt)
    while shortest > 1 and spelt[shortest - 1] in _SUFFIXES:
        shortest -= 1
    # The shortest comes first, as CV is an output only where no other role stands before it.
    for end in range(shortest, len(spelt) + 1):
        for start in range(max(0, end - 3), end):
            if role := _ROLES.get(word := "".join(spelt[start:end])):
                tag = name[: tokens[start].start()].strip(_EDGES)
                return Meaning(tag, role, word in _WEAK and bool(tag))
    return None


def block_input(name: str) -> str | None:
    """The tag of a name that is the measurement only in a block with a setpoint and no PV.

    A bare `Input` is none, as it may as well be the process's input.
    """
    tokens = word_starts(name := _BRACKETS.sub("", name))
    for ending in (["actual", "value"], ["actual"], ["input"]):
        if [word for _, word in tokens[-len(ending) :]] == ending:
            tag = name[: tokens[-len(ending)][0]].strip(_EDGES)
            return tag if tag or ending != ["input"] else None
    return None


def further(name: str) -> Meaning | None:
    """The meaning of names such as `Running`, `Valve position %` and `FIC101.FF`."""
    name = re.sub(r" \S{0,4}[%°/]\S{0,4}$", "", _BRACKETS.sub("", name))
    tokens = word_starts(name)
    # DeltaV's FF_VAL is the feedforward before its gain, so VAL is no mere suffix here.
    while tokens and tokens[-1][1] in _SUFFIXES - {"val"}:
        tokens.pop()
    for start in range(max(0, len(tokens) - 3), len(tokens)):
        if role := _FURTHER.get(word := "".join(word for _, word in tokens[start:])):
            return Meaning(name[: tokens[start][0]].strip(_EDGES), role, word in _FURTHER_WEAK)
    return None


def is_time(name: str) -> bool:
    """Whether a header says time."""
    plain = key(name)
    return bool(_TIME_WORDS.intersection(words(name))) or plain in (
        *("t", "ts", "tstamp", "timestamp"),
        *(unit for unit in TIME_UNITS if len(unit) > 3),
    )


def time_unit(name: str) -> str:
    """The unit that a time's header states, which may be an unknown one; empty for none."""
    letters = re.findall(r"[^\W\d_]+", name.casefold()) or [""]
    last = letters[-1] if letters[-1] in TIME_UNITS else (words(name) or [""])[-1]
    if last in TIME_UNITS:
        return last
    unknown = name.endswith((")", "]")) and last not in ("utc", "unix", "epoch", "local")
    return last if unknown else ""


def is_quality(name: str) -> bool:
    """Whether a header says that its column flags bad samples."""
    return bool(_QUALITY_WORDS.intersection(words(name)[-2:]))


def quality_subject(name: str) -> str:
    """The `key` of what a quality column is about; empty if it does not say."""
    generic = {*_QUALITY_WORDS, "code", "flag", "opc", "data"}
    return "".join(word for word in words(name) if word not in generic)


def matches(names: Sequence[str], wanted: str, *, within_words: bool = False) -> list[int]:
    """The names that a user means: the same, or the same but for case and unit, or holding it.

    Only whole words count, unless `within_words`. A number is never cut.
    """
    wanted = tidy(wanted)
    folded, text, spelt = wanted.casefold(), re.escape(wanted), words(wanted)
    tests: list[Callable[[str], object]] = [
        lambda name: name == wanted,
        lambda name: name.casefold() == folded,
        lambda name: _BRACKETS.sub("", name).casefold() == folded,
    ]
    if re.search(r"[^\W\d]", wanted):
        tests.append(re.compile(rf"(?i)(?<![^\W_]){text}(?![^\W_])").search)
        if within_words and len(wanted) >= _SHORTEST_PART:
            tests.append(lambda name: spelt and words(_BRACKETS.sub("", name)) == spelt)
            tests.append(re.compile(rf"(?i)(?!(?<=\d)\d){text}(?!(?<=\d)\d)").search)
    for test in tests:
        if found := [place for place, name in enumerate(names) if test(name)]:
            return found
    return []
