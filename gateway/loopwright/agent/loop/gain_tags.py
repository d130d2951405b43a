"""This module reads and writes a controller's gain tags over its loop's connection.

Gains are written directly, through separate write tags, or into a staging area that is committed.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from typing import TypeVar

from loopwright.agent.loop.inputs import Inputs, as_number
from loopwright.config.paired_tags import joined, pairs, switch_state
from loopwright.config.schema import LoopSettings
from loopwright.domain.thresholds import LARGEST_VALUE
from loopwright.plugin import Source, Unconfirmed, Value, now
from loopwright.retune.interlock import UnreachableError, number
from loopwright.retune.record import Values, close, same
from loopwright.retune.transaction import Permit
from loopwright.runtime.reconnect import describe

Found = TypeVar("Found")
_DEADLINE = 30.0  # seconds for one read or write, after which the link counts as failed
_POLL = 0.05  # seconds


def _is_value(held: Value | None, wanted: Value) -> bool:
    return held == wanted or close(number(held), number(wanted))


class LoopLink:
    """A loop's use of its connection. Implements `interlock.Link`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.source: Source | None = None
        """The connection, while it is up."""

    @property
    def up(self) -> bool:
        """Whether the connection is up."""
        return self.source is not None

    async def read(self, addresses: Collection[str]) -> Mapping[str, Value | None]:
        """The tags' values, as fresh as the protocol can give them."""
        async with self._open() as source:
            return await source.read(addresses) if addresses else {}

    async def write(self, values: Mapping[str, Value]) -> Mapping[str, str]:
        """Write a controller's settings in order. Gives the reasons for failures, by address."""
        async with self._open() as source:
            return await source.write(values, as_set=True) if values else {}

    async def write_if(
        self, address: str, value: Value, shown_at: str, fits: Callable[[Value | None], bool]
    ) -> Mapping[str, str] | None:
        """Write one setting that has just been read. None if `shown_at` no longer fits.

        A source with a method of this name looks again at the last moment, which leaves far less
        time for somebody's entry to be overwritten. Any other just writes.
        """
        async with self._open() as source:
            if write_if := getattr(source, "write_if", None):
                failures: Mapping[str, str] | None = await write_if(address, value, shown_at, fits)
                return failures
            return await source.write({address: value}, as_set=True)

    @contextlib.asynccontextmanager
    async def _open(self) -> AsyncIterator[Source]:
        if self.source is None:
            raise UnreachableError(f"connection {self._name} is down")
        try:
            async with asyncio.timeout(_DEADLINE):
                yield self.source
        except Exception as error:
            raise UnreachableError(f"connection {self._name} failed: {describe(error)}") from None


class GainTags:
    """One loop's gain tags. Implements `loopwright.retune.transaction.Controller`."""

    def __init__(self, loop: LoopSettings, inputs: Inputs, link: LoopLink) -> None:
        self._inputs, self._link, self._settings = inputs, link, loop.retuning
        self._loop, self._tags = loop, loop.gain_tags
        self._switches: dict[str, str] = {
            role: getattr(loop.tags, each)
            for role, each in pairs(loop).items()
            if role in self._tags
        }
        self._off: set[str] = set()  # the terms whose switch was off at the last read

    def reported(self) -> Values | None:
        """The gains as the subscription last delivered them, if all are good."""
        values = {role: self._inputs.latest.get(role, math.nan) for role in self._tags}
        return values if all(map(math.isfinite, values.values())) else None

    async def read(self) -> Values:
        """The gains, read afresh where the protocol allows it."""
        answers = await self._link.read([*self._tags.values(), *self._switches.values()])
        values = {role: number(answers.get(address)) for role, address in self._tags.items()}
        for role, value in values.items():
            if value == math.inf:
                values[role] = as_number(self._loop, role, value)
        states = {role: switch_state(answers.get(at)) for role, at in self._switches.items()}
        for role, state in states.items():
            if math.isnan(state):
                raise UnreachableError(f"{role}_switch ({self._switches[role]}) has no good value")
            values[role] = joined(self._loop, role, values[role], state)
        self._off = {role for role, state in states.items() if not state}
        if bad := [role for role, value in values.items() if not math.isfinite(value)]:
            raise UnreachableError(f"{bad[0]} ({self._tags[bad[0]]}) has no good value")
        return values

    async def write(self, values: Values, permit: Permit, held: Values | None = None) -> str | None:
        """Write the gains. A staging area is filled whole and read back before its commit."""
        if off := [role for role in self._off if values[role]]:
            return f"the {off[0]} term is switched off at {self._switches[off[0]]}"
        settings, self._inputs.written = self._settings, values
        if not settings.write_tags:
            wanted = {r: v for r, v in values.items() if held is None or not close(v, held[r])}
            return await self._send(self._by_address(wanted, self._tags), {}, permit)
        staged = self._by_address(values, settings.write_tags)
        if not settings.commit:
            shown_at = {settings.write_tags[role]: self._tags[role] for role in values}
            return await self._send(staged, shown_at, permit)
        return await self._stage(staged, permit) or await permit() or await self._commit()

    async def settle(self, values: Values) -> Values:
        """Read back until the gains are `values` or time is up. If they are, reset the commit."""
        held = await self._read_back(self.read, lambda held: same(held, values))
        if same(held, values):
            await self._lower_commit()
        return held

    async def withdraw(self, values: Values | None) -> None:
        """Cancel a pending write, which a controller that was not listening might yet take."""
        settings = self._settings
        if settings.commit:
            await self._lower_commit()
        elif settings.write_tags and values:
            await self._link.write(self._by_address(values, settings.write_tags))

    def _by_address(self, values: Values, addresses: Mapping[str, str]) -> dict[str, Value]:
        """What the tags must get. A term that is switched off keeps what its tag holds."""
        return {
            addresses[role]: math.inf if self._means_infinity(role, value) else value
            for role, value in values.items()
            if role not in self._off
        }

    def _means_infinity(self, role: str, value: float) -> bool:
        return value == LARGEST_VALUE and self._loop.controller_of(role).off_is_infinite

    async def _stage(self, staged: dict[str, Value], permit: Permit) -> str | None:
        settings = self._settings
        # Reset the commit tag first, or the controller could load a half-filled area.
        if standing := await self._lower_commit():
            return standing
        active = await self._link.read(settings.carry.values())
        for staging, address in settings.carry.items():
            if (value := active.get(address)) is None:
                return f"{address} has no good value to carry into the staging area"
            staged[staging] = value
        if refusal := await self._send(staged, settings.read_back_tags, permit):
            return refusal
        shown = {settings.read_back_tags.get(at, at): value for at, value in staged.items()}
        if lacking := await self._not_shown(shown):
            return (
                f"the controller did not show the staged value at {lacking[0]}, so nothing was "
                "committed; it must report its staging area there, or at retuning.read_back_tags"
            )
        return None

    async def _commit(self) -> str | None:
        """Set the commit tags. If one is unconfirmed, reading the gains back will tell."""
        left = list(self._settings.commit)
        while left and (failures := await self._link.write(dict.fromkeys(left, 1.0))):
            address, why = next(iter(failures.items()))
            if not isinstance(why, Unconfirmed):
                return f"{address}: {why}"
            del left[: left.index(address) + 1]
        return None

    async def _lower_commit(self) -> str | None:
        """Write 0 even if the tag is reported as 0, as that report may be older than our 1."""
        failures = await self._link.write(dict.fromkeys(self._settings.commit, 0.0))
        return next((f"{address}: {why}" for address, why in failures.items()), None)

    async def _send(
        self, values: Mapping[str, Value], shown_at: Mapping[str, str], permit: Permit
    ) -> str | None:
        """Write in order. After an unconfirmed write, go on only once its value reads back."""
        left = dict(values)
        while failures := await self._link.write(left):
            address, why = next(iter(failures.items()))
            if not isinstance(why, Unconfirmed):
                return f"{address}: {why}"
            if await self._not_shown({shown_at.get(address, address): left[address]}):
                return Unconfirmed(f"{address}: {why}")
            left = dict(list(left.items())[list(left).index(address) + 1 :])
            if left and (barred := await permit()):
                return barred
        return None

    async def _not_shown(self, values: Mapping[str, Value]) -> list[str]:
        async def lacking() -> list[str]:
            answers = await self._link.read(values)
            return [at for at, value in values.items() if not _is_value(answers.get(at), value)]

        return await self._read_back(lacking, lambda addresses: not addresses)

    async def _read_back(
        self, look: Callable[[], Awaitable[Found]], done: Callable[[Found], bool]
    ) -> Found:
        patience = self._settings.read_back
        deadline = now() + patience
        while not done(found := await look()):
            if (left := deadline - now()) <= 0:
                break
            await asyncio.sleep(min(left, max(_POLL, (patience - left) / 4)))
        return found
