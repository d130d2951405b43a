"""Results as retained MQTT topics."""

import asyncio
import sys
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NoReturn
from urllib.parse import unquote

from loopwright.plugin import Context, Report, Settings
from loopwright.plugin.forwarding import Letter
from loopwright_mqtt.commands import CommandTopics, Request
from loopwright_mqtt.drops import Drops
from loopwright_mqtt.payload import encode
from loopwright_mqtt.session import FAREWELL_DEADLINE, Outgoing, Session, until_one_fails
from loopwright_mqtt.settings import OutputSettings


class MqttOutput:
    """Implements `loopwright.plugin.Output` and `Forwarder`."""

    settings_model: ClassVar[type[Settings]] = OutputSettings

    def __init__(self, settings: OutputSettings, context: Context) -> None:
        self._settings, self._checking = settings, context.checking
        self._session, self._drops = Session(settings, context), Drops(context.key)
        self.dropped = self._drops.counts
        self._retained: dict[str, dict[str, str]] = defaultdict(dict)
        """Payloads by loop and tag. A topic for each would take 20 MB at 2,000 loops."""
        self._status = ""
        self._unshown: set[str] = set()
        self._connected = False
        self._commands = None
        if settings.accept_commands and context.desk is not None:
            topics = f"{settings.prefix}/+/command/#"
            self._commands = CommandTopics(
                self._session, topics, self._request, context.desk, context.key, self._drops
            )

    async def open(self, reports: Sequence[Report]) -> None:
        """Connect. `online` has to wait until nothing old is left to look current."""
        if self._checking:
            await self._session.connect()
            return
        await self._session.connect(Outgoing(self._settings.status_topic, "offline", retain=True))
        self._connected = True
        self._unshown = {report.result.loop for report in reports}
        if self._commands is not None:
            await self._commands.listen()
        if not reports:
            await self._session.publish(self._saying("online"))

    async def publish(self, report: Report) -> None:
        """The tags that changed, then the parts as JSON, and last the whole result."""
        loop = report.result.loop
        payloads = {tag: encode(value) for tag, value in report.tags().items()}
        payloads |= report.documents()
        retained = self._retained[loop]
        changed = {sys.intern(t): each for t, each in payloads.items() if retained.get(t) != each}
        topic = partial(self._settings.topic, loop)
        messages = [Outgoing(topic(tag), payload, retain=True) for tag, payload in changed.items()]
        self._unshown.discard(loop)
        if not self._unshown:
            messages += self._saying("online")
        await self._session.publish(messages)
        retained |= changed

    async def forward(self, letters: Sequence[Letter]) -> None:
        """The JSON alone, which carries its time, and not retained."""
        settings, messages = self._settings, []
        for letter in letters:
            topic = settings.audit_topic
            if letter.name != "audit":
                topic = settings.topic(letter.loop, letter.name)
                # Those who listen must get the present again.
                self._retained[letter.loop].pop(letter.name, None)
                if self._unshown:  # a broker that was restarted has sent no will
                    messages += self._saying("offline")
            messages.append(Outgoing(topic, letter.document))
        await self._session.publish(messages)

    async def beat(self, count: int) -> None:
        """Not retained: an old heartbeat is no sign of life."""
        await self._session.publish([Outgoing(self._settings.heartbeat_topic, str(count))])

    async def watch(self) -> NoReturn:
        """Take commands, and raise when the connection is lost."""
        if self._commands is not None:
            await until_one_fails(self._session.watch(), self._commands.run(), self._drops.run())
        await self._session.watch()

    async def close(self) -> None:
        """Say `offline` and disconnect."""
        self._drops.report()
        try:
            if self._connected:
                async with asyncio.timeout(FAREWELL_DEADLINE):
                    farewell = Outgoing(self._settings.status_topic, "offline", retain=True)
                    await self._session.publish([farewell])
        finally:
            await self._session.close()

    def _saying(self, status: str) -> list[Outgoing]:
        """The message that says so, unless that has been said."""
        said, self._status = self._status, status
        return [Outgoing(self._settings.status_topic, status, retain=True)] * (status != said)

    def _request(self, topic: str, payload: bytes) -> Request:
        """A level after `command` names the user, which an access rule can tie to the login."""
        loop, _, *named = topic.removeprefix(f"{self._settings.prefix}/").split("/")
        return Request(unquote(loop), payload, "/".join(named))
