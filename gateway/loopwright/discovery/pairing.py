"""Pairs cascades, and finds the scale between a master's output and its slave's setpoint.

Where no link names the master, the data may: a slave's setpoint is a copy of its master's output,
either as it is or spread from percent over the slave's range.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from loopwright.discovery.blocks import number_in
from loopwright.discovery.browser import Browser
from loopwright.discovery.draft import Draft
from loopwright.discovery.labels import Labels
from loopwright.discovery.links import Pair
from loopwright_models.arrays import Floats

# All are engineering judgements. They trade pairs that are missed against pairs by chance, of which
# 400 loops offer 160,000.
_POLLS = 30  # in a whole watch, at the least
_LONGEST_PAUSE = 1.0  # seconds between polls
_FIRST_LOOK, _BETWEEN_LOOKS = 6, 8  # polls
_LAGS = 3  # polls by which a setpoint may trail, plus one
_MISFIT = 0.25  # of the setpoint's deviation, for a copy on a scale that was expected
_MISFIT_OF_ANY_SCALE = 0.05  # of the setpoint's steps
_MOVES_FOR_ANY_SCALE = 8
_UNSTEADY = 0.2  # the deviation of a setpoint's steps, over their size
_MARGIN = 3.0  # by which the best master's misfit must be below the next one's
_SINGLE_PRECISION = 4e-7
_TYPED_DIGITS = 5  # a setpoint with more was computed


@dataclass(frozen=True)
class Pairing:
    """`scale` is how far the slave's setpoint moves for one unit of the master's output."""

    master: str
    scale: float
    seen: Literal["movement", "value"] | None
    """How the data show that the slave follows. If they do not, the scale is a guess."""
    is_linked: bool = False


class _Record:
    """Every loop's setpoint, measurement and output, a row a loop and a column a poll."""

    def __init__(self, loops: Mapping[str, Draft]) -> None:
        self.rows = {name: row for row, name in enumerate(loops)}
        self._not_following = {name for name, draft in loops.items() if draft.follows is False}
        self._tags = [[d.tags[role].address for d in loops.values()] for role in ("sp", "pv", "op")]
        self.sp = self.pv = self.op = np.zeros((len(loops), 0))

    async def poll(self, browser: Browser) -> None:
        # The setpoints that move go next to the outputs, to be read at nearly the same instant.
        sp, pv, op = self._tags
        moving = [at for name, at in zip(self.rows, sp, strict=True) if self.moves(name)]
        readings = await browser.read(list(dict.fromkeys([*moving, *op, *sp, *pv])))
        numbers = {address: number_in(reading) for address, reading in readings.items()}
        self.sp, self.pv, self.op = (
            np.column_stack([past, np.array([numbers.get(at) for at in tags], dtype=float)])
            for past, tags in zip((self.sp, self.pv, self.op), self._tags, strict=True)
        )

    def moves(self, name: str) -> int:
        """How often its setpoint changed, unless that only tracked its measurement."""
        sp, pv = self.sp[self.rows[name]], self.pv[self.rows[name]]
        tracks = name in self._not_following and np.array_equal(sp, pv)
        return 0 if tracks else int(np.sum(np.abs(np.diff(sp)) > 0))


async def pair_cascades(
    browser: Browser,
    loops: Mapping[str, Draft],
    labels: Mapping[str, Labels],
    links: Collection[Pair],
    watch: float,
    progress: Callable[[float], None],
) -> dict[str, Pairing]:
    """The pairings by their slaves. It watches for up to `watch` seconds, while that can help."""
    single = {name: draft for name, draft in loops.items() if "inner_pv" not in draft.tags}
    record, pause = _Record(single), min(_LONGEST_PAUSE, watch / _POLLS)
    judge = _Judge(single, labels, links, record)
    polls = max(1, round(watch / pause)) if watch and len(single) > 1 else 1
    clock = asyncio.get_running_loop().time
    began = clock()
    for poll in range(1, polls + 1):
        await record.poll(browser)
        progress(clock() - began)
        if poll == polls or (poll >= _FIRST_LOOK and clock() - began >= watch):
            break
        if poll % _BETWEEN_LOOKS == _FIRST_LOOK and not judge.awaits_more():
            break
        await asyncio.sleep(began + poll * pause - clock())
    return judge.pairings()


class _Judge:
    """Weighs the links and the record so far."""

    def __init__(
        self,
        loops: Mapping[str, Draft],
        labels: Mapping[str, Labels],
        links: Collection[Pair],
        record: _Record,
    ) -> None:
        self._loops, self._labels, self._record = loops, labels, record
        self._linked: dict[str, list[str]] = {}
        self._partners: dict[str, list[str]] = {}  # linked, but either may be the master
        for master, slave in sorted(links):
            if master in loops and slave in loops:
                kind = self._partners if (slave, master) in links else self._linked
                kind.setdefault(slave, []).append(master)

    def awaits_more(self) -> bool:
        """Whether a setpoint that moves, or should, is still unexplained."""
        record, found = self._record, self.pairings()
        is_alive = bool(np.any(np.abs(np.diff(record.op)) > 0))
        return any(
            record.moves(name) or (is_alive and draft.follows)
            for name, draft in self._loops.items()
            if name not in found or found[name].seen != "movement"
        )

    def pairings(self) -> dict[str, Pairing]:
        found = {name: pairing for name in self._loops if (pairing := self._pairing(name))}
        # One value that fits two setpoints, or two loops that lead each other, is chance.
        slaves = Counter(pairing.master for pairing in found.values())
        return {
            name: pairing
            for name, pairing in found.items()
            if not (
                pairing.seen == "value" and not pairing.is_linked and slaves[pairing.master] > 1
            )
            and not (pairing.master in found and found[pairing.master].master == name)
        }

    def _pairing(self, slave: str) -> Pairing | None:
        if masters := self._linked.get(slave):
            seen = self._by_data(slave, masters)
            if seen is None and len(masters) == 1:
                return Pairing(masters[0], self._likely_scale(masters[0], slave), None, True)
            return seen and replace(seen, is_linked=True)
        partners = self._partners.get(slave, [])
        if seen := self._by_data(slave, self._candidates(slave)):
            return replace(seen, is_linked=seen.master in partners)
        if self._loops[slave].follows and len(partners) == 1:
            return Pairing(partners[0], self._likely_scale(partners[0], slave), None, True)
        return None

    def _candidates(self, slave: str) -> list[str]:
        """The loops that the data could show to be its master."""
        sp, follows = self._record.sp[self._record.rows[slave], -1], self._loops[slave].follows
        is_computed = float(f"{sp:.{_TYPED_DIGITS}g}") != float(f"{sp:.7g}")
        if not (self._record.moves(slave) or follows or (is_computed and follows is None)):
            return []
        others = [name for name in self._loops if name != slave]
        if not (self._record.moves(slave) or is_computed):  # round numbers recur
            others = [n for n in others if self._labels[n].area == self._labels[slave].area]
        return others

    def _by_data(self, slave: str, masters: Sequence[str]) -> Pairing | None:
        if not masters:
            return None
        record, moves = self._record, self._record.moves(slave)
        sp, ops = record.sp[record.rows[slave]], record.op[[record.rows[name] for name in masters]]
        if not np.isfinite(sp).all():
            return None
        floor = _SINGLE_PRECISION * float(np.abs(sp).max())
        scales, offsets = np.array(self._expected_scales(slave)).T
        misfits = np.array(
            [_misfits(sp, a * ops + b) for a, b in zip(scales, offsets, strict=True)]
        )
        best = _clear_best(misfits.min(axis=0), max(_MISFIT * sp.std() * bool(moves), floor), floor)
        if best is not None and (moves or sp[-1]):  # 0 is the same on every scale
            scale = float(scales[misfits[:, best].argmin()])
            return Pairing(masters[best], scale, "movement" if moves > 1 else "value")
        # On some scale, any steady ramp is a copy of any other.
        steps = np.diff(sp)
        if moves < _MOVES_FOR_ANY_SCALE or steps.std() < _UNSTEADY * np.abs(steps).mean():
            return None
        slopes, misfit = _fits(sp, ops)
        if (best := _clear_best(misfit, _MISFIT_OF_ANY_SCALE * float(steps.std()), floor)) is None:
            return None
        return Pairing(masters[best], float(f"{slopes[best]:.4g}"), "movement")

    def _span(self, name: str) -> float | None:
        span = self._loops[name].controller.get("pv_span")
        return span if isinstance(span, float) else self._labels[name].span

    def _expected_scales(self, slave: str) -> list[tuple[float, float]]:
        span = self._span(slave)
        return [(1.0, 0.0), *([(span / 100, self._labels[slave].low or 0.0)] if span else [])]

    def _likely_scale(self, master: str, slave: str) -> float:
        """An output in percent is spread over the slave's range, and any other is passed on."""
        op_span, span = self._loops[master].controller.get("op_span", 100), self._span(slave)
        in_percent = op_span == 100 and self._labels[master].op_unit in ("", "%")
        return span / 100 if span and in_percent else 1.0


def _misfits(sp: Floats, copies: Floats) -> Floats:
    """For each row, the rms distance of the setpoint from the nearest of its last few values."""
    lags = min(_LAGS, sp.size)
    # Tags are not read at one instant, so a setpoint may also be a poll ahead.
    padded = np.pad(copies, ((0, 0), (lags - 1, 1)), mode="edge")
    distances = np.min([np.abs(padded[:, n : n + sp.size] - sp) for n in range(lags + 1)], axis=0)
    start = lags - 1 if sp.size > lags else 0  # before it, the values that it copied are unknown
    misfits: Floats = np.sqrt(np.mean(distances[:, start : max(sp.size - 1, 1)] ** 2, axis=1))
    return np.nan_to_num(misfits, nan=math.inf)


def _fits(sp: Floats, ops: Floats) -> tuple[Floats, Floats]:
    """For each output, the slope of the rising line that fits the setpoint best, and its misfit."""
    slopes, least = np.ones(len(ops)), np.full(len(ops), math.inf)
    for lag in range(_LAGS):
        x, y = ops[:, : sp.size - lag], sp[lag:]
        # Medians, as some polls catch the output after a scan and the setpoint before it.
        with np.errstate(all="ignore"):
            ratios = np.diff(y) / np.diff(x)
            moved = np.isfinite(ratios)
            ranked = np.sort(np.where(moved, ratios, np.nan))  # NaN goes last
            slope = np.take_along_axis(ranked, moved.sum(axis=1, keepdims=True) // 2, axis=1)
            offset = np.median(y - slope * x, axis=1, keepdims=True)
            misfit = np.where(slope[:, 0] > 0, _misfits(sp, slope * ops + offset), math.inf)
        slopes, least = np.where(misfit < least, slope[:, 0], slopes), np.minimum(misfit, least)
    return slopes, least


def _clear_best(misfits: Floats, most: float, floor: float) -> int | None:
    """The place of the least misfit, if that is small enough and no other comes near it."""
    best = int(misfits.argmin())
    rivals = np.sum(misfits <= _MARGIN * max(misfits[best], floor))
    return best if misfits[best] <= most and rivals == 1 else None
