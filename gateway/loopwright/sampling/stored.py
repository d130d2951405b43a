"""This module turns a historian's stored values into samples, where they can be trusted.

Under a subscription a silent tag is unchanged. A historian, however, may have been down or have
compressed the data, and compression keeps the lively segments, which would overstate the variance.
The code is pure, and runs in a thread.
"""

import math
from collections.abc import Mapping

import numpy as np

from loopwright.domain.recording import FURTHER_ROLES
from loopwright.sampling.gaps import Gap
from loopwright.sampling.grid import Grid, build_grid
from loopwright.sampling.past import Past
from loopwright.sampling.window import MODE_ROLES, SENT_WITH_PV
from loopwright_models.arrays import Flags, Floats, Ints

Stored = tuple[Floats, Floats]
"""Ascending stamps, and values that are NaN where they are bad."""
# The limits are engineering judgements that lean to refusal: refused history only delays the first
# result, while compressed history would bias it.
_HOLES = 0.02
"""Runs of missing values per sample. A signal with more counts as compressed."""
_SETPOINT_MOVES = 0.05
"""The same for a setpoint, whose runs of changes are counted, as it is stored on change."""
_LEAST_HOLES = 3
_OUTAGE_SAMPLES = 3
"""Samples in a row without pv, from which the historian is taken to have been down."""
_POLLED = 1 / 3
"""The share of repeated values from which a tag is taken to be stored on a timer."""
_SINGLE_PRECISION = 1e-6
"""A historian may store 32-bit floats, whose relative spacing is up to 1.2e-7."""
_FIRST_POLL = 5.0
"""Seconds that a historian may take to store a change."""


class UnusableError(Exception):
    """The history cannot be used. The message is the same for all loops with that trouble."""


def proven(stored: Mapping[str, Stored], gap: Gap, sample_time: float, samples: int) -> Past:
    """The newest `samples` samples at most. Of pv, `stored` holds only what is within the gap."""
    stamps, values = stored["pv"]
    good = ~np.isnan(values)
    if not good.any():
        raise UnusableError("the history has no good pv for that time")
    grid = build_grid(stamps[good], sample_time, samples)
    _refuse_if_compressed("pv", grid.own, grid.own, _HOLES)
    known = grid.own.copy()
    spoilt = np.searchsorted(grid.ticks + sample_time / 2, stamps[~good])
    known[spoilt[spoilt < len(known)]] = False

    columns, sent = {"pv": values[good][grid.reading]}, {}
    for role in stored.keys() - {"pv", *FURTHER_ROLES}:
        columns[role], sent[role] = _held(role, stored[role], gap, grid, sample_time)
    further = {
        role: _further(role, stored[role], gap, grid, sample_time)
        for role in stored.keys() & FURTHER_ROLES
    }
    states = [
        each for role, each in (columns | further).items() if role in (*MODE_ROLES, "running")
    ]
    idle = np.any([state == 0 for state in states], axis=0)
    for role in sorted(sent.keys() & SENT_WITH_PV):
        column = columns[role]
        unknown = np.isnan(column)
        # An output rests in manual, in a stop and at a limit. Other silence may be a deadband's.
        resting = idle | (column == np.fmin.reduce(column)) | (column == np.fmax.reduce(column))
        shown = sent[role] | (resting & (role != "inner_pv"))
        _refuse_if_compressed(role, shown | unknown | ~grid.own, grid.own, _HOLES)
        known &= shown
    if "sp" in columns:
        moved = np.abs(np.diff(columns["sp"], prepend=math.nan)) > 0
        _refuse_if_compressed("sp", moved, grid.own, _SETPOINT_MOVES)
    for role in sorted(columns):
        known &= ~np.isnan(columns[role])
        if not known.any():
            raise UnusableError(f"{role} is not known for that time")

    first, last = np.flatnonzero(known)[[0, -1]]
    part = slice(first, last + 1)
    columns |= further
    columns = {role: np.where(known, column, np.nan)[part] for role, column in columns.items()}
    return Past.of(gap.end.arrival, grid.ticks[part] - gap.end.stamp, sample_time, columns)


def _further(role: str, stored: Stored, gap: Gap, grid: Grid, sample_time: float) -> Floats:
    """A further signal, NaN where it is in doubt. The other signals are used all the same."""
    if role not in gap.present:
        return np.full(len(grid.ticks), np.nan)
    column, sent = _held(role, stored, gap, grid, sample_time)
    # A compressed position, held, would look like a sticking valve.
    if role != "running" and _is_compressed(sent | ~grid.own, grid.own, _HOLES):
        return np.where(sent, column, np.nan)
    return column


def _is_compressed(shown: Flags, sampled: Flags, share: float) -> bool:
    return bool(np.sum(shown[:-1] & ~shown[1:]) >= max(_LEAST_HOLES, share * sampled.sum()))


def _refuse_if_compressed(role: str, shown: Flags, sampled: Flags, share: float) -> None:
    if _is_compressed(shown, sampled, share):
        raise UnusableError(
            f"the history of {role} is compressed, or slower than sample_time; store every scan"
        )


def _held(
    role: str, stored: Stored, gap: Gap, grid: Grid, sample_time: float
) -> tuple[Floats, Flags]:
    """A tag's value in each sample, NaN where that is in doubt; and the samples that store one."""
    stamps, values = stored
    present, since = gap.present[role], gap.unchanged_since(role)
    if not len(stamps):
        return np.where(grid.ticks >= since, present.value, np.nan), np.zeros_like(grid.own)

    repeats = np.append(False, np.diff(values) == 0)
    changes_next = np.append(~repeats[1:], False)
    # A change after a repeated value is the end of a ramp, or was only noticed at the next poll.
    doubtful = changes_next & (repeats | (repeats.mean() > _POLLED))
    # The history must lead up to the present value, or it has missed something.
    slack = _FIRST_POLL + 2 * sample_time
    unstored = stamps[-1] + slack < present.stamp < gap.end.stamp - slack
    doubtful[-1] = unstored or not math.isclose(
        values[-1], present.value, rel_tol=_SINGLE_PRECISION
    )

    everywhere, changes = np.arange(len(grid.ticks)), grid.assign(stamps)
    latest = np.searchsorted(changes, everywhere, side="right") - 1
    sent = np.isin(everywhere, changes)
    outage_since = _last_outage(grid.own) > changes[latest]
    doubt = (latest < 0) | (~sent & (doubtful[latest] | (changes_next[latest] & outage_since)))
    vouched = (grid.ticks >= since) & (latest == len(stamps) - 1)
    return np.where(doubt, np.where(vouched, present.value, np.nan), values[latest]), sent


def _last_outage(own: Flags) -> Ints:
    """For each sample, the last one up to it in which the historian seems to have been down."""
    everywhere = np.arange(len(own))
    silent_for = everywhere - np.maximum.accumulate(np.where(own, everywhere, 0))
    return np.maximum.accumulate(np.where(silent_for >= _OUTAGE_SAMPLES, everywhere, -2))
