"""Loop tags from MQTT topics. An address is `topic`, or `topic#field` for one field of many."""

import asyncio
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar, NoReturn

from paho.mqtt.client import MQTTMessage

from loopwright.plugin import Context, Reading, Settings, Value, now
from loopwright_mqtt.drops import Drops
from loopwright_mqtt.inbox import FLOODED, Inbox, Message
from loopwright_mqtt.payload import BadQualityError, UnreadableError, encode, extract, parse
from loopwright_mqtt.session import Outgoing, Session, until_one_fails
from loopwright_mqtt.settings import SourceSettings, plain_topic

_RETRY = 10.0
_REFUSED = "the broker refuses the subscription; let this user read the topic"


class MqttSource:
    """Implements `loopwright.plugin.Source`."""

    settings_model: ClassVar[type[Settings]] = SourceSettings
    silence_means_unchanged: ClassVar[bool] = False  # a broker outlives the publisher

    def __init__(self, settings: SourceSettings, context: Context) -> None:
        self._settings = settings
        self._drops = Drops(context.key)
        self.dropped = self._drops.counts
        self._session, self._inbox = Session(settings, context), Inbox(self._drops)
        self._addresses: dict[str, list[str]] = defaultdict(list)
        self._refused: list[str] = []
        self._latest: dict[str, Value | None] = {}
        self._deliver: Callable[[Reading], None]

    @staticmethod
    def identify(address: str) -> str:
        """The topic."""
        topic, mark, field = address.partition("#")
        return plain_topic(address if mark and not field else topic)

    async def open(self, addresses: Collection[str], deliver: Callable[[Reading], None]) -> None:
        """Connect and subscribe."""
        self._deliver = deliver
        for address in addresses:
            self._addresses[self.identify(address)].append(address)
        await self._session.connect()
        await self._subscribe(self._addresses)

    async def watch(self) -> NoReturn:
        """Deliver messages until the connection is lost."""
        await until_one_fails(self._read(), self._retry(), self._drops.run(), self._session.watch())

    async def read(self, addresses: Collection[str]) -> Mapping[str, Value | None]:
        """What was last published. Nothing is known of a topic that is only written."""
        return {a: self._latest.get(a) for a in addresses if self.identify(a) in self._addresses}

    async def unwritable(
        self, addresses: Collection[str], *, as_set: bool = False
    ) -> Mapping[str, str]:
        """A broker does not say beforehand what may be published."""
        fields = [address for address in addresses if "#" in address]
        if not as_set:
            return dict.fromkeys(fields, "a result needs a whole topic; remove the #field")
        why = "one field of a report cannot be written; name a topic in retuning.write_tags"
        return {address: why for address in fields if self.identify(address) in self._addresses}

    async def write(
        self, values: Mapping[str, Value], *, as_set: bool = False
    ) -> Mapping[str, str]:
        """Fields of one topic make one message.

        A setting is retained only on a topic that is also read, which must not keep the old value.
        Elsewhere it is an order, and would be carried out again at each reconnection.
        """
        if (failures := await self.unwritable(values, as_set=as_set)) and as_set:
            return failures
        messages: dict[str, str] = {}
        documents: dict[str, dict[str, Value]] = defaultdict(dict)
        for address, value in values.items():
            topic, _, field = address.partition("#")
            if address in failures:
                continue
            if as_set and (field or self._settings.write_format == "json"):
                documents[topic][field or self._settings.value_field] = value
            messages[topic] = json.dumps(documents[topic]) if topic in documents else encode(value)
        await self._session.publish(
            Outgoing(topic, payload, retain=not as_set or topic in self._addresses)
            for topic, payload in messages.items()
        )
        return failures

    async def close(self) -> None:
        """Disconnect."""
        self._drops.report()
        await self._session.close()

    async def _subscribe(self, topics: Collection[str]) -> None:
        self._refused = await self._session.subscribe(topics, self._receive)
        for topic in self._refused:
            for address in self._addresses[topic]:
                self._deliver(Reading(address, None, now(), problem=_REFUSED))

    async def _retry(self) -> NoReturn:
        while True:
            await asyncio.sleep(_RETRY)
            await self._subscribe(self._refused)

    def _receive(self, message: MQTTMessage) -> None:
        topic = message.topic
        self._inbox.put(topic, bytes(message.payload), message.retain, topic)

    async def _read(self) -> NoReturn:
        while True:
            for message in await self._inbox.take():
                for reading in self._readings(message):
                    if not reading.unreadable:
                        self._latest[reading.address] = reading.value
                    self._deliver(reading)

    def _readings(self, message: Message) -> list[Reading]:
        addresses = self._addresses[message.topic]
        if message.payload is None:
            return [Reading(each, None, message.arrival, problem=FLOODED) for each in addresses]
        try:
            document = parse(message.payload)
        except UnreadableError as error:
            self._drops.refuse(message.topic, error)
            return [_bad(address, message, error) for address in addresses]
        readings = [self._reading(address, message, document) for address in addresses]
        if readings[0].unreadable and all(reading.unreadable for reading in readings):
            self._drops.add("malformed", message.topic, readings[0].problem)
        return readings

    def _reading(self, address: str, message: Message, document: object) -> Reading:
        try:
            value, stamp = extract(document, address.partition("#")[2], self._settings)
        except (UnreadableError, BadQualityError) as error:
            return _bad(address, message, error)
        return Reading(address, value, message.arrival, stamp, retained=message.retained)


def _bad(address: str, message: Message, error: Exception) -> Reading:
    unreadable = isinstance(error, UnreadableError)
    return Reading(address, None, message.arrival, None, str(error), message.retained, unreadable)
