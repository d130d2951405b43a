"""Keeps text in a loop list from being taken for a formula, a number or a date by a spreadsheet.

Such text gets an apostrophe in front, which spreadsheets show and save as it is.
"""

import re

_FORMULA = "=+\\-@\uff1d\uff0b\uff0d\uff20"  # some spreadsheets take the full-width signs too
_MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}"
_CONVERTED = re.compile(
    rf"""'*(?:"*[{_FORMULA}#]
    |(?:[($€£.,]*\d[\d\s.,:/%e+)€-]*(?:[ap]m?)?
    |\d{{1,4}}[-/. ]*{_MONTH}[-/., \d]*|{_MONTH}[-/. ]*\d[-/., \d]*
    |true|false|wahr|falsch|vrai|faux|verdadero|falso)$)""",
    re.IGNORECASE | re.VERBOSE,
)
# A spreadsheet that splits the rows at the other separator would start a cell here.
_STARTS_A_FORMULA = rf"""(?='*"*(?:[{_FORMULA}]|\s+=))"""
_UNGUARDED = re.compile(rf"(?<=[,;]){_STARTS_A_FORMULA}")
_GUARD = re.compile(rf"(?<=[,;])'{_STARTS_A_FORMULA}")


def guarded(text: str) -> str:
    """The cell for this text."""
    return "'" * bool(_CONVERTED.match(text)) + _UNGUARDED.sub("'", text)


def unguarded(cell: str) -> str:
    """The text of a cell. Any apostrophe that `guarded` would not have put there stays."""
    text = _GUARD.sub("", cell)
    return text[1:] if text.startswith("'") and _CONVERTED.match(text[1:]) else text
