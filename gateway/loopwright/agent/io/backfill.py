"""Backfill fills the gaps in loops' windows from the history that the control system keeps.

It reads one loop and one slice of time at once, with pauses, to spare the server.
"""

import asyncio
import math
from array import array
from collections.abc import Awaitable, Collection, Sequence, Sized
from typing import TypeVar

import numpy as np
import structlog

from loopwright.agent.loop.inputs import as_number
from loopwright.agent.loop.live_loop import LiveLoop
from loopwright.config.paired_tags import joined, pairs
from loopwright.config.schema import LoopSettings
from loopwright.domain.recording import FURTHER_ROLES, PARTNER_OF
from loopwright.plugin import LinkError, Reading, now
from loopwright.plugin.historian import Historian
from loopwright.runtime.reconnect import describe
from loopwright.sampling.gaps import Gap
from loopwright.sampling.past import Past
from loopwright.sampling.stored import Stored, UnusableError, proven
from loopwright_models.arrays import Floats

Values = TypeVar("Values", bound=Sized)
_POLL = 0.25  # seconds
# The limits from here on are engineering judgements. They trade how soon a window is full against
# the load on a server that also runs a plant.
_LEAST_PAUSE = 0.05  # seconds between requests
_VALUES_A_SECOND = 10_000
_VALUES_A_SLICE = 2_000
_VALUES_A_GAP = 1_000_000
# In samples: the first slice, and the longest while the history's density is unknown.
_FIRST_SLICE, _BLIND_SLICE = 16, 250
_GROWTH = 4  # from one slice to the next
_ATTEMPTS = 2  # for one gap
_FAILURES_BEFORE_REST, _REST = 3, 3600.0  # failures in a row, and seconds
_MOST_REASONS = 50  # that are remembered as logged
log = structlog.get_logger()


class _NotFilledError(Exception):
    """A gap cannot be filled. The message names no loop, so that it is logged once for all."""


class _StoredValues:
    """A gap's stored values by role."""

    def __init__(self, loop: LoopSettings) -> None:
        self._loop, self._roles = loop, loop.tags.by_role()
        self._stamps = {role: array("d") for role in self._roles}
        self._values = {role: array("d") for role in self._roles}
        self._disordered: set[str] = set()

    @property
    def in_order(self) -> bool:
        """Whether all came in order of time. A further signal that did not is only left out."""
        return self._disordered.issubset(FURTHER_ROLES)

    def add(self, readings: Sequence[Reading]) -> None:
        for role, address in self._roles.items():
            own = [each for each in readings if each.address == address and each.stamp is not None]
            stamps = [each.stamp or 0.0 for each in own]
            if stamps != sorted(stamps):
                self._disordered.add(role)
            self._stamps[role].extend(stamps)
            self._values[role].extend(self._number(role, each) for each in own)

    def proven(self, gap: Gap, start: float, end: float) -> Past:
        """The gap's samples that the history accounts for. It blocks, so run it in a thread."""
        stored: dict[str, tuple[Floats, Floats]] = {}
        for role in self._roles.keys() - self._disordered:
            # Slices share their bounds. Of two values under one stamp the later counts.
            stamps, at = np.unique(np.array(self._stamps[role])[::-1], return_index=True)
            inside = (
                (stamps >= start) & (stamps <= end) if role == "pv" else stamps <= gap.end.stamp
            )
            stored[role] = stamps[inside], np.array(self._values[role])[::-1][at][inside]
        for role, second in pairs(self._loop).items():
            stored[role] = self._joined(role, stored[role], stored.pop(second))
        try:
            return proven(stored, gap, self._loop.sample_time, self._loop.window_samples)
        except UnusableError as error:
            raise _NotFilledError(error) from None

    def _joined(self, role: str, *halves: Stored) -> Stored:
        """The changes of an input that takes two tags. Each holds its value until its next."""
        stamps = np.union1d(*(at for at, _ in halves))
        first, second = (
            np.append(math.nan, values)[np.searchsorted(at, stamps, side="right")]
            for at, values in halves
        )
        return stamps, joined(self._loop, role, first, second)

    def _number(self, role: str, reading: Reading) -> float:
        try:
            return math.nan if reading.value is None else as_number(self._loop, role, reading.value)
        except ValueError:
            return math.nan


class Backfill:
    """Fills the gaps of one connection's loops. It outlasts reconnections, to log a cause once."""

    def __init__(self, key: str, loops: Sequence[LiveLoop]) -> None:
        self._key = key
        self._loops = sorted(loops, key=lambda loop: -loop.settings.importance)
        self._logged_reasons: set[str] = set()
        self._failures, self._rest_until = 0, -math.inf

    async def run(self, historian: Historian | None) -> None:
        """Fill gaps as they fall due, while the link is up. Returns if there is no history."""
        while historian is not None:
            await asyncio.sleep(_POLL)
            for loop in self._loops:
                if now() >= self._rest_until and (gap := loop.inputs.window.gaps.due()):
                    await self._attempt(historian, loop, gap)

    async def _attempt(self, historian: Historian, loop: LiveLoop, gap: Gap) -> None:
        gap.attempts += 1
        settled = True
        try:
            outcome = await _fetch(historian, loop, gap)
        except (_NotFilledError, LinkError) as error:
            outcome = None
            self._log_not_filled(loop, str(error))
        except BaseException as error:  # cancelled too: a server may hang up on such a request
            settled = gap.attempts >= _ATTEMPTS
            self._note_failure(loop)
            if not isinstance(error, Exception):
                raise
            outcome = None
            self._log_not_filled(loop, describe(error))
        finally:
            if settled:
                loop.inputs.window.gaps.forget(gap)
        if outcome is not None:
            self._failures = 0
            log.info("filled from history", loop=loop.settings.name, samples=outcome.samples)
            loop.fill(outcome)

    def _note_failure(self, loop: LiveLoop) -> None:
        self._failures += 1
        if self._failures >= _FAILURES_BEFORE_REST:
            self._rest_until = now() + _REST
            self._log_not_filled(
                loop, "reading history keeps failing, so it is tried only once an hour"
            )

    def _log_not_filled(self, loop: LiveLoop, why: str) -> None:
        news = why not in self._logged_reasons and len(self._logged_reasons) < _MOST_REASONS
        if news:
            self._logged_reasons.add(why)
        tell = log.info if news else log.debug
        tell("not filled from history", link=self._key, loop=loop.settings.name, why=why)


async def _fetch(historian: Historian, loop: LiveLoop, gap: Gap) -> Past | None:
    """Read a gap's samples from history. None if no sample of the window is missing."""
    settings, newest = loop.settings, loop.inputs.window.gaps.newest or gap.end
    step, addresses = settings.sample_time, settings.tags.by_role()
    margin = step / 20  # the readings at both ends are in the window already
    start = max(newest.stamp, gap.end.stamp) - settings.window_time
    start, end = max(start, gap.last.stamp + margin if gap.last else 0.0), gap.end.stamp - margin
    if end - start < step:
        return None
    if gap.clock_was_set_back(step):
        raise _NotFilledError("the source's clock was set back, or pv stood still")

    unrecorded = dict(await _paced(historian.unrecorded(set(addresses.values()))))
    for pair in pairs(settings).items():  # the history of one half alone tells nothing
        if whys := [unrecorded[addresses[role]] for role in pair if addresses[role] in unrecorded]:
            unrecorded |= {addresses[role]: whys[0] for role in pair}
    for role, address in settings.tags.essential().items():
        if address in unrecorded and role not in PARTNER_OF:
            start = math.inf if role == "pv" else max(start, gap.unchanged_since(role))
            if end - start < step:
                raise _NotFilledError(f"{role} is not known for that time: {unrecorded[address]}")

    collected = _StoredValues(settings)
    recorded = set(addresses.values()) - unrecorded.keys()
    start = await _read_slices(historian, recorded, (start, gap.end.stamp), step, collected)
    if not collected.in_order:
        raise _NotFilledError("the history is not in order of time, as after a clock was set back")
    if others := recorded - {addresses["pv"]}:
        collected.add(await _paced(historian.before(others, start)))
    return await asyncio.to_thread(collected.proven, gap, start, end)


async def _read_slices(
    historian: Historian,
    addresses: Collection[str],
    span: tuple[float, float],
    sample_time: float,
    collected: _StoredValues,
) -> float:
    """Read newest first, sizing each slice by the densest so far. Gives the time it reached."""
    start, reached = span
    length, density, total = _FIRST_SLICE * sample_time, 0.0, 0
    while reached > start and total < _VALUES_A_GAP and collected.in_order:
        earlier = max(reached - length, start)
        readings = await _paced(historian.between(addresses, earlier, reached))
        collected.add(readings)
        density = max(density, len(readings) / length)
        longest = _BLIND_SLICE * sample_time
        if density * sample_time >= 1 / 2:
            longest = max(_VALUES_A_SLICE / density, sample_time)
        reached, length, total = earlier, min(_GROWTH * length, longest), total + len(readings)
    return reached


async def _paced(call: Awaitable[Values]) -> Values:
    """Await a request, then pause as long, so that history takes at most half the server's time."""
    began = now()
    try:
        values = await call
    except LinkError:
        await asyncio.sleep(max(_LEAST_PAUSE, now() - began))
        raise
    await asyncio.sleep(max(_LEAST_PAUSE, now() - began, len(values) / _VALUES_A_SECOND))
    return values
