"""A loop's gain tags on its connection: direct, through tags of their own, or staged."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Collection, Mapping

from loopwright.agent.inputs import Inputs, as_number
from loopwright.agent.links import describe
from loopwright.assessment.controller import plain_mode
from loopwright.config.schema import LoopSettings
from loopwright.plugin import Source, Value, now
from loopwright.retune.record import Values, close, same
from loopwright.retune.transaction import UnreachableError

_DEADLINE = 30.0
_POLL = 0.05


def number(value: Value | None) -> float:
    """NaN for what is none. True is 1, whether as a Boolean or as text."""
    plain = plain_mode(value)
    return plain if isinstance(plain, float) else math.nan


def _is_set(value: Value | None) -> bool:
    return abs(number(value)) > 0


class GainTags:
    """Implements `loopwright.retune.transaction.Controller`."""

    def __init__(self, loop: LoopSettings, inputs: Inputs) -> None:
        self._loop, self._inputs, self._settings = loop, inputs, loop.retuning
        self._tags = loop.gain_tags
        self.source: Source | None = None
        """The connection, while it is up."""

    def reported(self) -> Values | None:
        """By the subscription."""
        values = {role: self._inputs.latest.get(role, math.nan) for role in self._tags}
        return values if all(map(math.isfinite, values.values())) else None

    async def read(self) -> Values:
        """By asking, where the protocol can."""
        answers = await self._read(self._tags.values())
        values = {role: number(answers.get(address)) for role, address in self._tags.items()}
        if bad := [role for role, value in values.items() if not math.isfinite(value)]:
            raise UnreachableError(f"{bad[0]} ({self._tags[bad[0]]}) has no good value")
        return values

    async def objection(self, *, restoring: bool) -> str | None:
        """The permissive and the modes are read afresh."""
        permissive, modes = self._settings.permissive, self._loop.mode_tags
        answers = await self._read([*modes.values(), *filter(None, [permissive])])
        if permissive and not _is_set(answers.get(permissive)):
            return f"the permissive tag ({permissive}) is not true"
        if restoring:
            return None
        if doubt := self._inputs.doubt(now()):
            return doubt
        for role, address in modes.items():
            if (mode := answers.get(address)) is None or not as_number(self._loop, role, mode):
                return "the loop is not in its normal mode"
        return None

    async def write(self, values: Values, held: Values | None = None) -> str | None:
        """A staging area is filled whole and checked, and only then committed."""
        settings = self._settings
        if not settings.write_tags:
            wanted = {r: v for r, v in values.items() if held is None or not close(v, held[r])}
            return await self._write({self._tags[role]: value for role, value in wanted.items()})
        staged: dict[str, Value] = {settings.write_tags[role]: v for role, v in values.items()}
        if not settings.commit:
            return await self._write(staged)
        await self._lower_commit()  # or the controller could load a half-filled area
        active = await self._read(settings.carry.values())
        for staging, address in settings.carry.items():
            if (value := active.get(address)) is None:
                return f"{address} has no good value to carry into the staging area"
            staged[staging] = value
        if refusal := await self._write(staged):
            return refusal
        for address, value in (await self._read(staged)).items():
            if value != staged[address] and not close(number(value), number(staged[address])):
                return f"the staging tag {address} did not take its value"
        return await self._write(dict.fromkeys(settings.commit, 1.0))

    async def settle(self, values: Values) -> Values:
        """A commit tag that the controller does not reset is reset afterwards."""
        deadline = now() + self._settings.read_back
        while not same(held := await self.read(), values):
            if (left := deadline - now()) <= 0:
                return held
            await asyncio.sleep(min(left, max(_POLL, (self._settings.read_back - left) / 4)))
        await self._lower_commit()
        return held

    async def withdraw(self, values: Values | None) -> None:
        """A controller that was not listening may yet take what waits for it."""
        if self._settings.commit:
            await self._write(dict.fromkeys(self._settings.commit, 0.0))
        elif self._settings.write_tags and values:
            await self.write(values)

    async def _lower_commit(self) -> None:
        answers = await self._read(self._settings.commit)
        raised = [address for address, value in answers.items() if _is_set(value)]
        await self._write(dict.fromkeys(raised, 0.0))

    async def _read(self, addresses: Collection[str]) -> Mapping[str, Value | None]:
        async with self._link() as source:
            return await source.read(addresses) if addresses else {}

    async def _write(self, values: Mapping[str, Value]) -> str | None:
        async with self._link() as source:
            failures = await source.write(values, as_set=True) if values else {}
        return next((f"{address}: {why}" for address, why in failures.items()), None)

    @contextlib.asynccontextmanager
    async def _link(self) -> AsyncIterator[Source]:
        if self.source is None:
            raise UnreachableError(f"connection {self._loop.connection} is down")
        try:
            async with asyncio.timeout(_DEADLINE):
                yield self.source
        except Exception as error:
            why = f"connection {self._loop.connection} failed: {describe(error)}"
            raise UnreachableError(why) from None
