"""Reads what the lines above a table say about it: a legend, a start time and a sample time."""

import re
from collections.abc import Iterator, Sequence

from loopwright.files import names
from loopwright.files.rows import Row
from loopwright.files.table import Axis

_LEGEND = re.compile(r"(?i)(?:col(?:umn)?\.? ?#?)?[(\[]?(\d{1,4})[-\s:.=)\]]+([^\W\d].*)")
_START = re.compile(
    r"(?i)(?:t0|start(?:ed)?(?:[ _]?(?:date|time|at))*|begin)[\s:=,;]+(\S.*\d:\d\d.*)"
)
_STEP = re.compile(
    r"(?i)(?P<key>delta[ _]?[xt]|dt|ts|fs|increment|time[ _]?step|interval"
    r"|(?:sample|sampling|scan|log|logging)[ _]?(?:interval|period|time|rate|frequency))"
    r" ?(?:[(\[](?P<before>[\w/]+)[)\]])?[\s:=,;\"]+"
    r"(?P<value>\+?\d*[.,]?\d+(?:e[-+]?\d{1,3})?)(?![\d:.])[\s\",;]*(?P<after>[^\W\d][\w/]*)?"
)
_TAG = re.compile(r"(?i)(?:tag|point|item|signal|variable)(?:[ _]?(?:name|path))?[\s:=,;]+(\S+)")
# Without a unit, these may be in Hz or in seconds, and Ts may be a temperature.
_NEED_UNIT = ("rate", "frequency", "ts", "fs")
_RATES = {"hz": 1.0, "s/s": 1.0, "sa/s": 1.0, "samples/s": 1.0, "khz": 1e3}


def legend(above: Sequence[Row], width: int, filled: int) -> list[str]:
    """The names from lines such as `% 2 level (m)`, if they name most of the `filled` columns."""
    entries = (_LEGEND.fullmatch(_text(cells)) for _, cells in above)
    named = {int(entry[1]): names.tidy(entry[2]) for entry in entries if entry}
    first = 0 if 0 in named else 1
    if 2 * len(named) <= filled or max(named) >= first + width:
        return []
    return [named.get(first + place, "") for place in range(width)]


def without_numbers(cells: list[str]) -> list[str]:
    """The names alone, if they are a legend on one line, as in `1: time; 2: level`."""
    entries = [entry for cell in cells if (entry := _LEGEND.fullmatch(cell[:300].strip()))]
    is_legend = [int(entry[1]) for entry in entries] == list(range(1, len(cells) + 1))
    return [entry[2] for entry in entries] if is_legend else cells


def time_base(above: Sequence[Row]) -> Axis:
    """The start and the sample time that the lines state."""
    texts = list(_statements(above))
    start = next((found[1] for text in texts if (found := _START.fullmatch(text))), "")
    steps = {step for text in texts if (found := _STEP.match(text)) and (step := _seconds(found))}
    return Axis(start, steps.pop() if len(steps) == 1 else None)


def states_step(cells: Sequence[str]) -> bool:
    """Whether the row gives a sample time and nothing else."""
    return bool((found := _STEP.fullmatch(_text(cells))) and _seconds(found))


def tag(above: Sequence[Row]) -> str:
    """The one tag that a line such as `Tag: FIC101.PV` names, with its role."""
    stated = {found[1] for _, cells in above if (found := _TAG.fullmatch(_text(cells)))}
    tags = [each for each in stated if names.split(each)]
    return tags[0] if len(tags) == 1 else ""


def _text(cells: Sequence[str]) -> str:
    once = dict.fromkeys(cell[:300] for cell in cells[:20])  # each channel may say the same
    return names.tidy(" ".join(once)).lstrip("#%/!; ").rstrip(",; ")


def _statements(above: Sequence[Row]) -> Iterator[str]:
    for (_, cells), (_, below) in zip(above, [*above[1:], (0, [])], strict=False):
        yield _text(cells)
        # Oscilloscopes put the value under its key, beside the names of the channels.
        pairs = zip(cells, below, strict=False)
        yield from (_text(pair) for pair in pairs if pair[0].strip().lower() == "increment")


def _seconds(stated: re.Match[str]) -> float | None:
    value = float(stated["value"].replace(",", "."))
    unit = (stated["before"] or stated["after"] or "").casefold()
    if not 1e-12 < value < 1e12:
        return None
    if unit in _RATES:
        return 1 / (value * _RATES[unit])
    if unit in names.TIME_UNITS:
        return value * names.TIME_UNITS[unit]
    return None if unit or stated["key"].casefold().endswith(_NEED_UNIT) else value
