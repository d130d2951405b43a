"""A listener is what the browsers of plain MQTT and of Sparkplug share.

A broker cannot list its topics, so both hear all that comes for a while.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence

from paho.mqtt.client import MQTTMessage

from loopwright.plugin import Context, LinkError, Reading, now
from loopwright_mqtt.inbox import Drops, Inbox, Message
from loopwright_mqtt.session import Session
from loopwright_mqtt.settings import BrokerSettings

# Judgements: a plant's last messages fit many times over, and a wrong filter cannot fill memory.
_MAX_KEPT = 256 << 20  # bytes
_POLL = 0.1  # seconds


class Listener(ABC):
    """The parts of `loopwright.discovery.browser.Browser` that do not depend on the payloads."""

    def __init__(
        self, settings: BrokerSettings, context: Context, listen: float, largest: int
    ) -> None:
        self._session, self._listen_time = Session(settings, context, largest), listen
        self._drops = Drops(context.key)
        self._inbox = Inbox(self._drops, largest=largest)
        self._taken = self._max_nodes = self._bytes = self._tags = 0
        self._sizes: dict[str, tuple[int, int]] = {}
        self._gaps: dict[str, str] = {}

    async def open(self) -> None:
        """Connect."""
        await self._session.connect()

    async def read(self, addresses: Collection[str]) -> Mapping[str, Reading]:
        """What was last heard of each."""
        await self._catch_up()
        return {address: reading for address in addresses if (reading := self._reading(address))}

    async def links(self, addresses: Collection[str]) -> Mapping[str, Sequence[str]]:
        """A broker knows of none."""
        return {}

    async def missing(self, addresses: Collection[str]) -> Collection[str]:
        """Those that were not heard, of the topics that were listened to."""
        return [at for at in addresses if self._was_listened_to(at) and not self._reading(at)]

    async def close(self) -> None:
        """Disconnect."""
        await self._session.close()

    @abstractmethod
    def _take(self, message: Message, payload: bytes) -> None: ...

    @abstractmethod
    def _reading(self, address: str) -> Reading | None: ...

    @abstractmethod
    def _was_listened_to(self, address: str) -> bool: ...

    async def _subscribe(self, filters: Collection[str], max_nodes: int) -> None:
        self._max_nodes = max_nodes
        if refused := await self._session.subscribe(filters, self._receive):
            raise LinkError(
                f"the broker refuses a subscription to {refused[0]}; let this user read it, or "
                "give a part that it may read with --root"
            )

    async def _hear(
        self,
        seconds: float,
        progress: Callable[[int], None],
        until: Callable[[], bool] = lambda: False,
    ) -> None:
        end = now() + seconds
        while now() < end and not until():
            await asyncio.sleep(_POLL)
            await self._catch_up()
            progress(self._tags)

    async def _catch_up(self) -> None:
        await self._session.round_trip()
        entered = self._inbox.entered
        while self._taken < entered:
            for message in self._inbox.take_waiting():
                self._taken += 1
                if message.payload is None:
                    self._gaps["#"] = "messages came too fast to read them all; narrow --root"
                else:
                    self._take(message, message.payload)
            await asyncio.sleep(0)

    def _keep(self, topic: str, size: int, tags: int) -> None:
        """Count what is kept of a topic, in place of what was."""
        old_size, old_tags = self._sizes.get(topic, (0, 0))
        self._sizes[topic] = size + len(topic), max(tags, 1)
        self._bytes += size + len(topic) - old_size
        self._tags += max(tags, 1) - old_tags
        if self._tags > self._max_nodes or self._bytes > _MAX_KEPT:
            raise LinkError(
                f"the broker has more than {self._max_nodes:,} tags, or {_MAX_KEPT >> 20} MiB of "
                "them; listen to a part of it with --root, or raise --max-nodes"
            )

    def _told_gaps(self) -> list[str]:
        return [f"{where}: {why}" for where, why in sorted(self._gaps.items())]

    def _receive(self, message: MQTTMessage) -> None:
        self._inbox.put(message.topic, bytes(message.payload), message.retain, "")
