"""Makes rows of a log that names each value, as in `Temp: 25.1, Output: 40` and in JSON lines."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from loopwright.files.captures import CLOCK
from loopwright.files.rows import COMMENT, Row

_UNIT = r"%|°?[CF]|[mµu]?s|[mk]?[VAW]|rpm|RPM|bar|[cm]?m|Hz"
_NUMBER = r"[-+]?(?:\d++(?:[.,]\d++)?+|\.\d++)(?:[eE][-+]?\d++)?+(?![.:]\d|,\d)"
_WORD = r"(?:[\w@./%°]++|[(\[][^()\[\]]{1,8}+[)\]]){1,4}+"
_NO_LABEL = r"(?!\w| ?[:=])"
_PAIR = re.compile(
    rf"(?<![\w@./])(?P<label>(?=[^\W\d]|@){_WORD}(?: {_WORD}){{0,4}}+)"
    r"""["']? *+[:=][ \t]*+"""
    rf"""(?P<value>"[^"]*+"|'[^']*+'|{CLOCK}"""
    rf"|{_NUMBER}(?:(?: ?(?:{_UNIT})|[^\W\d]{{1,5}}){_NO_LABEL}|(?!\w))|[^\W\d]++{_NO_LABEL})"
)
_STAMP = re.compile(
    rf"[^\d:=]{{0,20}}?(?:(?P<clock>{CLOCK})|(?<!\w)[(\[] *(?P<within>[\d.]+)[)\]])"
    r"|(?P<bare>[\d.]+)(?=[\s,;:|])"
)
# A number after a slash belongs to the one before it, as a 3D printer's target does.
_FREE_NUMBER = re.compile(r"(?<![\w./])\d[\d.]*+(?!\w)")
_LONGEST_LINE = 5000  # characters; a device prints no more in each cycle
_LABELS_FOR_ONE = 3  # so many may stand in a table's column of remarks, for each other number
_LEAST_SHARE = 0.2  # of the commonest label's count; rarer ones are messages and settings


def _parsed(line: str) -> tuple[dict[str, str], dict[str, str], str]:
    """The time before the line under its header, the values by label, and the rest of the line."""
    if (
        len(line := line.strip()) > _LONGEST_LINE
        or COMMENT.match(line)
        or not (":" in line or "=" in line)
    ):
        return {}, {}, ""
    stamp = {}
    if found := _STAMP.match(line):
        # Without a header, a number is the time only if it keeps rising.
        stamp = {"stamp" if found["clock"] else "": "".join(found.groups(""))}
        line = line[found.end() :]
    values: dict[str, str] = {}
    for pair in _PAIR.finditer(line):
        label = pair["label"]
        while label in values:
            label += "'"
        values[label] = pair["value"].strip("\"'")
    return stamp, values, line


def is_labelled(sample: Sequence[str]) -> bool:
    """Whether most lines hold numbers with a label, and hardly any without."""

    def fits(line: str) -> bool:
        _, values, text = _parsed(line)
        numbers = sum(bool(re.match(_NUMBER, value)) for value in values.values())
        return numbers > _LABELS_FOR_ONE * len(_FREE_NUMBER.findall(_PAIR.sub(" ", text)))

    return 2 * sum(map(fits, sample)) > len(sample)


def labelled_rows(head: Sequence[str], lines: Iterable[str]) -> Iterator[Row]:
    """A header of the `head`'s usual labels, and a row each time that one of them comes again."""
    counts = Counter(name for line in head for part in _parsed(line)[:2] for name in part)
    labels = [name for name, n in counts.items() if n >= _LEAST_SHARE * max(counts.values())]
    yield 0, labels
    known, first = set(labels), 0
    row: dict[str, str] = {}
    for number, line in enumerate(lines, start=1):
        stamp, values, _ = _parsed(line)
        if not (names := known.intersection(values)):
            continue
        if not names.isdisjoint(row):
            yield first, [row.get(label, "") for label in labels]
            row = {}
        first = first if row else number
        row = stamp | row | values
    yield first, [row.get(label, "") for label in labels]
