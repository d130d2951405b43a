"""Reads a column's cells as numbers, and finds the samples that cannot be trusted.

Words become NaN unless they are a switch's states, and a number that could be misread is refused.
A sample is bad if a quality column flags it, if it is a sentinel such as -9999, or if the signal
drops out to exactly zero.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from loopwright.domain.thresholds import LARGEST_VALUE
from loopwright.files.read_options import Note
from loopwright.files.table import BAD_WORDS, STATES, Column, first_true, listed, quoted
from loopwright_models.arrays import Flags, Floats

_PARTS = r"^([-+]?[.,]?[0-9](?:[0-9.,]*[0-9.])?(?:[eE][-+]?[0-9]+)?)\s*([^\s0-9.,:#/-][^#]{0,11})?$"
_AMBIGUOUS_MARK = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_FORMS = {
    ".": r"^[-+]?(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3})(?:\.[0-9]*)?(?:[eE].*)?$",
    ",": r"^[-+]?(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]*)?(?:[eE].*)?$",
}

_GOOD_WORDS = r"(?i)^(?:good|ok|true|valid|normal|gut|g$|$)"
_OPC_GOOD = (192, 255)  # OPC Data Access: a quality byte is good if its top two bits are set
# A drop-out leaps this many times the 90th percentile of the signal's moves. Like the other
# thresholds of `drop_outs` it is an engineering judgement, which would rather miss a drop-out than
# blank a true zero.
_LEAP_FACTOR = 10
# The digits of numbers that stand for no value: all nines, and the ends of 16 and 32 bits, at any
# scale. So are the -999.25 of well logs, the -127 of a DS18B20 that is cut off, and absolute zero.
_SENTINEL = re.compile(
    r"-99+0*|9{3,}0*|-?(?:3276[78]|214748364[78])|6553[45]|429496729[45]|-99925|-127|-27315"
)
_NO_TEMPERATURE = (-127.0, -273.15)
_LEAST_REPEATS = 3  # of a number of no known form, to be a sentinel
_LEAST_LEVELS = 20  # that the signal has otherwise, to be no switch


class Numbers:
    """Reads a table's columns as numbers. Where a decimal mark is unclear, the others settle it."""

    def __init__(self, columns: Sequence[Column], decimal: str | None, note: Note) -> None:
        self._columns, self._decimal, self._note = columns, decimal, note

    def read(self, column: Column) -> Floats:
        """The column's values."""
        return self.with_unit(column)[0]

    def with_unit(self, column: Column) -> tuple[Floats, str]:
        """The column's values, and the unit that is written behind them, if any."""
        plain, unit = column.cells.cast(pl.Float64, strict=False), ""
        others = column.cells.filter(plain.is_null())
        # 1.234 is a thousand and more in a file with decimal commas.
        doubtful = all(len(cell.partition(".")[2]) in (0, 3) for cell in column.sample)
        if doubtful or self._decimal == "," or others.str.contains(r"\d").any():
            digits, unit = _digits(column)
            if self._decimal_mark(column, digits) == ",":
                digits = digits.str.replace_all(".", "", literal=True).str.replace(",", ".")
            plain = digits.str.replace_all(",", "").cast(pl.Float64, strict=False)
        values = plain.to_numpy()
        return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan), unit

    def _decimal_mark(self, column: Column, digits: pl.Series) -> str:
        marked = digits.str.contains("[.,]")
        if not marked.any():
            return "."
        misfits = {mark: ~digits.str.contains(form) for mark, form in _FORMS.items()}
        possible = [mark for mark in self._decimal or _FORMS if not misfits[mark].any()]
        if not possible:
            usual = self._decimal or min(misfits, key=lambda mark: misfits[mark].sum())
            raise column.error(
                f"not a number with the decimal mark {usual!r}; save it with one decimal mark",
                first_true(misfits[usual]),
            )
        if len(possible) == 1:
            return possible[0]
        row = first_true(marked)
        seen = "," if "," in digits[row] else "."
        shown = self._marks_elsewhere()
        if seen == "." and shown != {","}:
            return "."
        # A comma in every cell marks decimals: a thousands mark would be absent below 1,000.
        if len(shown) == 1:
            mark = shown.pop()
        elif (marked | (digits == "")).all():
            mark = ","
        else:
            raise column.error(
                "the comma may mark decimals or thousands; give --decimal comma or point", row
            )
        if mark != seen or not self._marks_elsewhere():
            meaning = "decimals" if mark == seen else "thousands"
            self._note(
                f"the mark in {digits[row]} is read as that of {meaning}; --decimal changes that"
            )
        return mark

    def _marks_elsewhere(self) -> set[str]:
        cells = [cell for c in self._columns[:200] if c.kind == "number" for cell in c.sample]
        sample = pl.Series(cells, dtype=pl.String)
        sure = sample.filter(sample.str.contains("[.,]") & ~sample.str.contains(_AMBIGUOUS_MARK))
        return {mark for mark, form in _FORMS.items() if sure.str.contains(form).any()}


def _digits(column: Column) -> tuple[pl.Series, str]:
    """The cells without what spreadsheets and people put around a number; empty for a word."""
    cells = column.cells
    if not cells.str.contains(r"[^-+0-9.,eE]|-$").any():
        return cells.set(~cells.str.contains("[0-9]"), ""), ""
    cells = cells.str.normalize("NFKC")  # full-width digits and hard spaces
    for pattern, replacement in (
        (r"\s+(?:#|//).*$", ""),  # a remark after the row's last number
        (r"""^[='"$€£]+\s*|"$""", ""),
        ("[\u2212\u2013]", "-"),
        (r"([0-9])[\s'\u2019]([0-9]{3})", "${1}${2}"),
        (r"([0-9])[\s'\u2019]([0-9]{3})", "${1}${2}"),  # matches of the first pass overlap
        (r"^\(([0-9.,]+)\)$|^([0-9.,]+)-$", "-${1}${2}"),
    ):
        cells = cells.str.replace_all(pattern, replacement)
    parts = cells.str.extract_groups(_PARTS).struct.unnest()
    digits, units = parts.to_series(0).fill_null(""), parts.to_series(1).fill_null("")
    unread = (digits == "") & cells.str.contains(r"^[-+]?[0-9][0-9\s.,:/-]*$")
    if unread.any():
        raise column.error(
            "not a number; if a spreadsheet has made a date of it, export again",
            first_true(unread),
        )
    written = units.filter(units != "").unique(maintain_order=True)
    if len(written) > 1:
        raise column.error(
            f"an earlier cell is in {written[0]!r}; save plain numbers in one unit",
            first_true(units == written[1]),
        )
    return digits, written[0] if len(written) else ""


def states(column: Column) -> Floats | None:
    """A switch's states as 1 and 0; None if the column holds other words or other numbers."""
    if not column.holds_states:
        return None
    numbers = column.cells.str.replace(",", ".").cast(pl.Float64, strict=False).fill_nan(None)
    if not numbers.drop_nulls().is_in([0.0, 1.0]).all():
        return None
    words = column.cells.str.to_lowercase()
    known = words.replace_strict(STATES, default=None, return_dtype=pl.Float64)
    return known.fill_null(numbers).to_numpy()


def sentinels(values: Floats, *, is_measured: bool) -> list[float]:
    """The numbers that mark a missing value: those of a known form, far outside all the others.

    The factors are engineering judgements. A large positive number may be a true limit, and an
    output jumps to its limit, so these need to lie much farther out.
    """
    known = values[np.isfinite(values)]
    if known.min(initial=0) > -99 and known.max(initial=0) < 999:
        return []
    distinct = np.unique(known)
    codes = [
        value
        for value in np.union1d(distinct[:3], distinct[-3:]).tolist()
        if value <= -99 or value >= 999
        if _SENTINEL.fullmatch(f"{value:.12g}".replace(".", ""))
    ]
    if is_measured:
        codes += _far_repeats(known, distinct[~np.isin(distinct, codes)])
    others = known[~np.isin(known, codes)]
    if not codes or not others.any():
        return []
    low, high = others.min(), others.max()
    leap = _LEAP_FACTOR * float(np.quantile(np.abs(np.diff(others, prepend=others[0])), 0.9))

    def least_distance(code: float) -> float:
        is_nines = code <= -999 and f"{code}".startswith("-999")
        if is_nines or (is_measured and code in _NO_TEMPERATURE and low > -50):
            return float(0.5 * (high - low))
        if is_measured and distinct.size > len(codes) + 2:
            return float(3 * (high - low))
        return float(50 * max(-low, high))

    return [c for c in codes if max(low - c, c - high) > max(leap, least_distance(c))]


def _far_repeats(values: Floats, levels: Floats) -> list[float]:
    """The extremes that come again to the digit, with a wide void between them and the others.

    A broken sensor reads the end of its range, which may be any number.
    """
    if levels.size <= _LEAST_LEVELS:
        return []
    low, high = levels[1], levels[-2]
    void = max(3 * (high - low), 2 * max(-low, high))
    return [
        end
        for end in levels[[0, -1]].tolist()
        if (end <= -99 or end >= 999) and max(low - end, end - high) > void
        if _LEAST_REPEATS <= (values == end).sum() < values.size / 2
    ]


def flagged(column: Column, note: Note) -> Flags:
    """The rows that a quality column calls bad."""
    cells = column.cells
    if "questionable" in column.name.casefold():  # PI's flag, which is true for a bad sample
        return np.asarray(cells.str.contains(r"(?i)^(?:true|-?1|yes)$").to_numpy())
    codes = cells.cast(pl.Float64, strict=False).fill_null(
        cells.str.extract(r"^0[xX]([0-9a-fA-F]{1,8})$").str.to_integer(base=16)
    )
    bad = cells.str.contains(BAD_WORDS) | cells.str.contains(r"(?i)^(?:false|b|u)$")
    unknown = cells.filter(codes.is_null() & ~bad & ~cells.str.contains(_GOOD_WORDS))
    name = quoted(column.name)
    if len(unknown):
        words = listed(unknown.unique(maintain_order=True).head(5))
        note(f"{name} holds {words}, which is not taken to mean bad")
    values = codes.to_numpy()
    coded = np.isfinite(values)
    good = (values >= _OPC_GOOD[0]) & (values <= _OPC_GOOD[1])
    if "valid" in column.name.casefold() and (values == 1).any():
        good = values == 1
    elif coded.any() and not good.any():
        # Systems disagree on whether 0 or 1 is good.
        seen, counts = np.unique(values[coded], return_counts=True)
        # From 2**30 up, an OPC UA status code is uncertain or bad.
        good = (values == seen[counts.argmax()]) & (values < 2**30)
        if seen.size > 1:
            note(f"in {name} the commonest code, {seen[counts.argmax()]:g}, is taken as good")
    return np.asarray(bad.to_numpy() | (coded & ~good))


def drop_outs(values: Floats, longest: int | None = None) -> Flags:
    """The samples in runs of exactly 0 that the signal enters and leaves by an unusual leap.

    With `longest`, only runs of up to so many samples, after which the signal is back where it was.
    """
    found = np.zeros(values.size, dtype=bool)
    rows = np.flatnonzero(np.isfinite(values))
    zero = values[rows] == 0
    others = values[rows][~zero]
    moves = np.abs(np.diff(others))
    if not zero.any() or others.size < max(10, zero.sum()):
        return found
    moves = moves[moves > 0]
    leap = _LEAP_FACTOR * float(np.quantile(moves, 0.9)) if moves.size > 10 else 0.0
    leap = max(leap, 0.5 * float(np.median(np.abs(others))))
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    padded = np.concatenate([[np.nan], values[rows], [np.nan]])
    before, after = padded[starts], padded[stops + 1]
    chosen = np.fmin(np.abs(before), np.abs(after)) > leap
    if longest is not None:
        chosen &= (stops - starts <= longest) & (np.abs(after - before) < 0.2 * leap)
    else:
        # A step test may truly start from rest at 0.
        chosen &= np.isfinite(before) | (stops - starts <= 3)
    found[rows[zero]] = np.repeat(chosen, stops - starts)
    return found
