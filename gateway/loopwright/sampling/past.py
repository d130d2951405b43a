"""A `Past` holds the samples that a server's history gave for one gap in a loop's window.

They are kept apart from the live readings, so they can neither duplicate nor disorder them.
"""

import struct
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from loopwright.domain.recording import FURTHER_ROLES
from loopwright_models.arrays import Floats

_HEADER = struct.Struct("<ddddII")
_IN_STEP = 0.25
"""The part of a sample by which history and readings may differ and still join without a gap.

A judgement: half of the offset at which the nearest sample would be another one.
"""


@dataclass(frozen=True)
class Past:
    """Every role's samples, NaN where any is not known.

    They are tied to the pv reading that ended the gap, so they stay put if the clock jumps.
    """

    anchor: float
    """When that reading arrived."""
    first: float
    """The first sample's time, counted from that reading's."""
    last: float
    sample_time: float
    samples: int
    content: bytes
    """A row for each essential role in alphabetical order, then for all or no further signals."""

    @classmethod
    def of(
        cls, anchor: float, times: Floats, sample_time: float, columns: Mapping[str, Floats]
    ) -> "Past":
        """`times` are counted from the anchor's."""
        roles, unknown = _essential(columns), np.full(len(times), np.nan)
        roles += FURTHER_ROLES if len(roles) < len(columns) else ()
        content = _compressed(np.array([columns.get(role, unknown) for role in roles]))
        return cls(anchor, float(times[0]), float(times[-1]), sample_time, len(times), content)

    def without(self, further: Collection[str], roles: Iterable[str]) -> "Past":
        """The same with these further signals unknown. `roles` are the window's."""
        table = self._table().copy()
        for role, row in zip(FURTHER_ROLES, table[len(_essential(roles)) :], strict=False):
            if role in further:
                row[:] = np.nan
        return replace(self, content=_compressed(table))

    def lay_into(self, columns: Mapping[str, Floats], ticks: Floats, end: int, at: float) -> None:
        """Fill the gap in pv that the sample `end` ends. `at` is the anchor's time."""
        known = np.flatnonzero(~np.isnan(columns["pv"][:end]))
        start = int(known[-1]) + 1 if known.size else 0
        steps = (ticks[end] - at - self.last) / self.sample_time
        stop = end if abs(steps - 1) < _IN_STEP else end + 1 - max(round(steps), 2)
        begin = stop - self.samples
        lowest = start
        if known.size:
            steps = (at + self.first - ticks[start - 1]) / self.sample_time
            lowest += not (begin == start and abs(steps - 1) < _IN_STEP)
        if (lowest := max(lowest, begin)) >= stop:
            return
        rows = dict(zip([*_essential(columns), *FURTHER_ROLES], self._table(), strict=False))
        for role, column in columns.items():
            column[start:end] = np.nan
            if role in rows:
                column[lowest:stop] = rows[role][lowest - begin :]
        ticks[lowest:stop] = at + np.linspace(self.first, self.last, self.samples)[lowest - begin :]

    def _table(self) -> Floats:
        return np.frombuffer(zlib.decompress(self.content), "<f8").reshape(-1, self.samples)


def _essential(roles: Iterable[str]) -> list[str]:
    return sorted(role for role in roles if role not in FURTHER_ROLES)


def _compressed(table: Floats) -> bytes:
    return zlib.compress(table.astype("<f8").tobytes(), 1)


def pack(pasts: Iterable[Past]) -> bytes:
    """As bytes, for the store."""
    return b"".join(
        _HEADER.pack(*astuple(past)[:-1], len(past.content)) + past.content for past in pasts
    )


def unpack(packed: bytes) -> Iterator[Past]:
    """The reverse of `pack`."""
    while packed:
        anchor, first, last, sample_time, samples, size = _HEADER.unpack_from(packed)
        content, packed = packed[_HEADER.size :][:size], packed[_HEADER.size + size :]
        yield Past(anchor, first, last, sample_time, samples, content)
