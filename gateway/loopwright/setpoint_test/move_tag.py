"""This module writes a test's one tag, reads it back, and knows which of its values are the test's.

Over plain MQTT a retained value may be old, and a topic that is both written and read gives the
agent its own message back, with the controller's older ones around it.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import Protocol

from loopwright.config.schema import LoopSettings
from loopwright.plugin import Reading, Value
from loopwright.retune.interlock import number
from loopwright.setpoint_test.record import Run, Target

CHANGED = "the setpoint had just changed"
_POLL, _LONGEST_POLL = 0.01, 0.5  # seconds
# Engineering judgements: the seconds, or three samples if longer, by which the controller's reports
# may trail a write; and the equal values in a row that show a tag to be sent regularly.
_REPORT_LAG = 2.0
_REPEATS = 3
_MOST_MOVES = 100  # that are remembered


class Link(Protocol):
    """A loop's connection. Each method may raise UnreachableError."""

    async def read(self, addresses: Collection[str]) -> Mapping[str, Value | None]:
        """Fresh values."""

    async def write(self, values: Mapping[str, Value]) -> Mapping[str, str]:
        """The reasons for failures, by address."""

    async def write_if(
        self, address: str, value: Value, shown_at: str, fits: Callable[[Value | None], bool]
    ) -> Mapping[str, str] | None:
        """The same; or None, having written nothing, if the value of `shown_at` does not fit."""


class MoveTag:
    """The bias or the setpoint. `brokered` says that the protocol vouches for nothing."""

    def __init__(
        self,
        loop: LoopSettings,
        target: Target,
        link: Link,
        brokered: bool,
        clock: Callable[[], float],
    ) -> None:
        self.target, self._link, self._clock = target, link, clock
        self._patience = loop.testing.read_back
        self.lag = max(_REPORT_LAG, 3 * loop.sample_time)
        self.echoes = brokered and target.shown_at == target.address
        self.heard: Reading | None = None
        self._equal = 0
        self._unseen: list[float] = []  # what the subscription shows, and what it has yet to
        self._replaced: deque[tuple[float, float]] = deque(maxlen=_MOST_MOVES)  # and when
        self._sent_at = -math.inf

    @property
    def shown(self) -> float:
        """The value that was last heard; NaN if it was bad, or if none was."""
        return number(self.heard.value) if self.heard else math.nan

    @property
    def repeats(self) -> bool:
        """Whether the controller sends the tag although it has not changed."""
        return self._equal >= _REPEATS

    @property
    def only_retained(self) -> bool:
        """Whether the last value came from a broker's store."""
        return self.heard is not None and self.heard.retained

    @property
    def trailing(self) -> list[float]:
        """Earlier values that the controller may still report after an echo, the latest last."""
        oldest = self._clock() - self.lag
        return [value for value, replaced in self._replaced if replaced > oldest]

    def take(self, reading: Reading) -> None:
        """Take a reading of the tag that shows the moves."""
        at_rest = self._clock() > self._sent_at + self.lag and not reading.retained
        self._equal += at_rest and number(reading.value) == self.shown
        self.heard = reading

    def begin(self, value: float) -> None:
        """A run begins with the tag at this value."""
        self._unseen = [value]
        self._replaced.clear()

    def explains(self, run: Run, value: float) -> bool:
        """Whether a value from the subscription, which may trail the writes, is the test's own."""
        unseen = self._unseen
        for place, own in enumerate(unseen):
            if run.same(value, own):
                del unseen[:place]
                return True
        # A working setpoint may ramp towards the one that was written.
        ramps = self.target.shown_at != self.target.address and len(unseen) > 1
        return run.same(value, *self.trailing) or (ramps and min(unseen) < value < max(unseen))

    async def read(self, *, repeats: bool) -> float:
        """The tag's value now, or NaN. A tag that `repeats` is worth waiting for."""
        value = number((await self._link.read([self.target.shown_at])).get(self.target.shown_at))
        return math.nan if repeats and self.only_retained else value

    async def write(self, run: Run, value: float, over: Collection[float]) -> str | None:
        """Send a value; a setpoint only `over` one of these.

        Gives the reason if that failed, which may be `Unconfirmed` or `CHANGED`.
        """
        target, own = self.target, (*over, *self.trailing)
        if self.echoes and self._unseen:
            self._replaced.append((self._unseen[-1], self._clock()))
        self._unseen, self._sent_at = [*self._unseen[-_MOST_MOVES:], value], self._clock()
        if target.by == "bias":
            return next(iter((await self._link.write({target.address: value})).values()), None)
        failures = await self._link.write_if(
            target.address, value, target.shown_at, lambda held: run.same(number(held), *own)
        )
        return CHANGED if failures is None else next(iter(failures.values()), None)

    async def read_back(self, run: Run, done: Callable[[float], bool]) -> float:
        """The tag's value, once it is `done` or the time for reading back is up."""
        deadline, pause = self._clock() + self._patience, _POLL
        while not done(held := await self.read(repeats=run.repeats)):
            if (left := deadline - self._clock()) <= 0:
                break
            await asyncio.sleep(min(left, pause))
            pause = min(1.5 * pause, _LONGEST_POLL)
        return held
