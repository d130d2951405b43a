"""Groups loops by the oscillation that they share.

A like period is no link, as any two loops may have one. The two must swell, fade and drift in step,
on one clock. A harmonic or an alias goes with the oscillation that it comes from. Each swing is
compared with a fixed number of others, so the cost grows with the number of loops.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopwright.domain.signature import Signature, Swing
from loopwright_models.diagnose.causality import follows
from loopwright_models.diagnose.phasor import Phasor, Trace, coherence, phasor

# All of these are judgement.
_SAME_PERIOD = 0.2  # of the log of their ratio; a wandering period is estimated no better
_NEAREST = 16  # groups that a swing is compared with
_IN_STEP, _WHOLLY_IN_STEP = 0.5, 0.85  # coherences
_CHANCE, _CHANCE_IN_ALL = 0.01, 0.1  # of a false link for one pair, and for a loop with any other
_RANGE_OF_PERIODS = 3.0  # the log of the ratio between the longest and shortest that are usual
_HARMONICS = 3
_COPY = 1e-4  # of the variance; no process passes on a signal so exactly
_MOST_MASTERS = 12  # that are tried for one slave


@dataclass(eq=False)
class Seen:
    """One swing of one loop."""

    signature: Signature
    swing: Swing
    direct: bool = True
    """False if it is a harmonic or an alias of its group's oscillation."""
    master: "Seen | None" = None

    @property
    def main(self) -> bool:
        """Whether it is the loop's main swing."""
        return self.swing is self.signature.swings[0]

    @cached_property
    def wave(self) -> Phasor:
        """Of the measurement."""
        return phasor(self.swing.pv, self.swing.period)


def groups_of(signatures: Iterable[Signature]) -> list[list[Seen]]:
    """Each group has two loops or more, and begins with its clearest swing."""
    swings = [Seen(signature, swing) for signature in signatures for swing in signature.swings]
    swings.sort(key=lambda s: (not _may_found(s), -s.swing.share, s.signature.loop))
    groups = _gathered(swings, _CHANCE)
    # The more oscillations a plant has, the likelier two of them agree by chance.
    if (strict := _CHANCE_IN_ALL / max(len(groups), 1)) < _CHANCE:
        groups = [part for group in groups for part in _gathered(group, strict)]
    groups = [part for each in _folded(groups, min(strict, _CHANCE)) for part in _by_clock(each)]
    return [group for group in groups if any(not _is_copy(each, group[0]) for each in group[1:])]


def _may_found(seen: Seen) -> bool:
    """A sticking valve may hunt too irregularly for any other test."""
    return seen.swing.regular or (seen.main and seen.signature.valve is not None)


def _nearest(frequencies: np.typing.ArrayLike, frequency: float) -> list[int]:
    """The places of the few that may be the same, nearest first."""
    with np.errstate(divide="ignore"):
        distances = np.abs(np.log(np.divide(frequencies, frequency))).ravel()
    near = np.flatnonzero(distances < _SAME_PERIOD)
    return [int(at) for at in near[np.argsort(distances[near])[:_NEAREST]]]


def _gathered(swings: list[Seen], chance: float) -> list[list[Seen]]:
    groups: list[list[Seen]] = []
    frequencies = np.empty(len(swings))
    for seen in swings:
        near = (groups[at] for at in _nearest(frequencies[: len(groups)], 1 / seen.swing.period))
        if group := next((g for g in near if _linked(g[0], g[0].wave, seen, chance)), None):
            group.append(seen)
        elif _may_found(seen):
            frequencies[len(groups)] = 1 / seen.swing.period
            groups.append([seen])
    return groups


def _folded(groups: list[list[Seen]], chance: float) -> list[list[Seen]]:
    """With each group that is a harmonic or an alias of another moved into that one."""
    orders = np.arange(1, _HARMONICS + 1)
    true = np.outer([1 / group[0].swing.period for group in groups], orders)
    steps = np.array([group[0].signature.sample_time for group in groups])
    kept = dict(enumerate(groups))
    for place, group in enumerate(groups):
        step = steps[place]
        shown = np.abs(true - np.round(true * step) / step)
        # Only a quicker log can show that an oscillation is an alias.
        shown[(true * step > 0.5) & (steps >= step)[:, None]] = 0.0
        shown[true[:, 0] * step <= 0.5, 0] = shown[place] = 0.0
        for at, order in (divmod(each, _HARMONICS) for each in _nearest(shown, true[place, 0])):
            first = groups[at][0]
            expected = first.wave.harmonic(order + 1).logged(step)
            if at in kept and _linked(first, expected, group[0], chance / _HARMONICS):
                for seen in kept.pop(place):
                    seen.direct = False
                    kept[at].append(seen)
                break
    return list(kept.values())


def _linked(first: Seen, expected: Phasor, seen: Seen, chance: float) -> bool:
    one, other = first.signature, seen.signature
    if one is other or (one.undated is None) != (other.undated is None):
        return False
    margin = 2 * max(one.sample_time, other.sample_time)
    if abs((one.undated or 0.0) - (other.undated or 0.0)) > margin:
        return False
    # Two loops that hold little but one oscillation must agree all the better.
    clear = first.swing.share * seen.swing.share * (expected is first.wave)
    found = coherence(seen.wave, expected, least=max(_IN_STEP, _WHOLLY_IN_STEP * clear))
    # Steady tones agree if only their frequencies do, which is itself unlikely.
    return found.chance * min(found.bandwidth / _RANGE_OF_PERIODS, 1.0) < chance


def _by_clock(group: list[Seen]) -> list[list[Seen]]:
    """Each loop once, with its master. Files without time stamps must prove their common clock."""
    first, by_loop = group[0], dict[str, Seen]()
    for seen in group:
        by_loop.setdefault(seen.signature.loop, seen)
    group = list(by_loop.values())
    _find_masters(group)
    if first.signature.undated is None:
        return [group]
    # A setpoint in one file that copies an output in another shows that they are one export.
    if any(s.master and s.master.signature.origin != s.signature.origin for s in group):
        return [group]
    by_file = dict[str, list[Seen]]()
    for seen in group:
        by_file.setdefault(seen.signature.origin, []).append(seen)
    return list(by_file.values())


def _find_masters(group: list[Seen]) -> None:
    slaves = [(seen, seen.swing.sp) for seen in group if seen.swing.sp]
    masters = [(seen, seen.swing.op) for seen in group if seen.swing.op]
    if not (slaves and masters):
        return
    grid = group[0].swing.pv
    times = grid.times[-256:]
    asked, given = (
        np.array([trace.means(times, grid.step) for _, trace in each]) for each in (slaves, masters)
    )
    likeness = np.abs(asked @ given.T) / np.maximum(np.linalg.norm(given, axis=1), 1e-300)
    for (slave, sp), row in zip(slaves, likeness, strict=True):
        for master, op in (masters[at] for at in np.argsort(-row)[:_MOST_MASTERS]):
            # A slow master's output is held until its next sample.
            late = max(master.signature.sample_time - slave.signature.sample_time, 0.0) / 2
            if master is not slave and master.master is not slave and _copies(sp, op, late):
                slave.master = master
                break


def _copies(sp: Trace, op: Trace, late: float) -> bool:
    times, step = (op.times, op.step) if op.step > sp.step else (sp.times, sp.step)
    if op.step != sp.step:  # their blocks do not nest
        times, step = times[::2], 2 * step
    times = times[(max(op.start, sp.start) < times) & (times < min(op.end, sp.end - late))]
    return follows(sp.means(times + late, step), op.means(times, step))


def _is_copy(seen: Seen, first: Seen) -> bool:
    one, other = (each.swing.pv.values.astype(float) for each in (seen, first))
    return one.size == other.size and math.fsum((one - other) ** 2) <= _COPY * (one @ one)
