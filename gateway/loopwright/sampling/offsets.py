"""This module adds a test's bias to a recorded setpoint, where the sp tag leaves it out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.sampling.tag_log import Series
from loopwright.sampling.timeline import Timeline
from loopwright_models.arrays import Floats

# Engineering judgements. A jump of sp is taken over `_SPAN` samples, and looked for up to `_SLIP`
# samples from each move, as a move may be dated by its arrival.
_SPAN, _SLIP = 2, 4
# Of the share of a move that shows in sp, which is 0 or 1: half is then 2.5 of these from either.
_LARGEST_ERROR = 0.2


@dataclass(frozen=True)
class Bias:
    """The bias of one test. It is 0 before the first move, and NaN where it is not known."""

    moves: Series
    in_setpoint: bool | None
    """Whether the sp tag includes it. None where only the data can tell, as sp moves anyway."""


def with_biases(
    sp: Floats, ticks: Floats, timeline: Timeline, biases: Sequence[Bias], sample_time: float
) -> Floats:
    """The setpoint that the controller followed. `ticks` are the samples' times."""
    for bias in biases:
        if bias.in_setpoint:
            continue
        offsets = _on_grid(bias.moves, ticks + sample_time / 2, timeline)
        included = False if bias.in_setpoint is False else _shows_in(sp, offsets)
        if included is None:  # a wrong guess would count the moves twice, or not at all
            sp = np.where(offsets == 0, sp, np.nan)
        elif not included:
            sp = sp + offsets
    return sp


def _on_grid(moves: Series, edges: Floats, timeline: Timeline) -> Floats:
    # A timeline takes a tag's first reading for its standing value, and may date it earlier.
    values = np.append(0.0, moves.values)
    led = Series(np.append(np.nan, moves.stamps), np.append(0.0, moves.arrivals), values)
    times = np.maximum.accumulate(timeline.place(led))
    return values[np.searchsorted(times[1:], edges)]


def _shows_in(sp: Floats, offsets: Floats) -> bool | None:
    """Whether sp jumps with the moves. None if its own movement hides the answer."""
    steps = np.nan_to_num(np.diff(offsets, prepend=offsets[:1]))
    at = np.flatnonzero(steps)
    at = at[(at >= _SPAN + _SLIP) & (at < len(sp) - _SLIP)]
    if not at.size:
        return None
    shifted = at + np.arange(-_SLIP, _SLIP + 1)[:, None]
    jumps = sp[shifted] - sp[shifted - _SPAN]
    whole = ~np.isnan(jumps).any(axis=0)
    if not (energy := float(np.sum(steps[at][whole] ** 2))):
        return None
    # The median of the jumps that have no move in them, as that of a normal distribution.
    scatter = float(np.median(np.abs(jumps[:, whole]))) / 0.6745
    if scatter > _LARGEST_ERROR * np.sqrt(energy):
        return None
    return bool(np.max(jumps[:, whole] @ steps[at][whole]) > energy / 2)
