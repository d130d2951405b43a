"""This browser lists the metrics in the births of Sparkplug nodes, for discovery.

Births are not retained, so it asks each node that it hears of for a rebirth, once. It publishes
nothing else.
"""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from loopwright.discovery.browser import Survey, Variable
from loopwright.plugin import Context, LinkError, Reading, Value, now
from loopwright_mqtt.inbox import Message
from loopwright_mqtt.listener import Listener
from loopwright_mqtt.payload import UnreadableError
from loopwright_mqtt.session import Outgoing
from loopwright_mqtt.sparkplug.codec import MAX_BYTES, Metric, Payload, decode, encode
from loopwright_mqtt.sparkplug.datatypes import Type
from loopwright_mqtt.sparkplug.device import Device, Tag
from loopwright_mqtt.sparkplug.names import NAMESPACE, REBIRTH, NodeId, Topic, plain_id
from loopwright_mqtt.sparkplug.settings import HostSettings

_NO_BIRTH = (
    "it does not answer a request for its birth; check that it runs, and that this user may "
    "publish its NCMD"
)
_LAST_BIRTHS = 1.0  # seconds from a node's birth to those of its devices; a judgement


class SparkplugBrowser(Listener):
    """Implements `loopwright.discovery.browser.Browser`."""

    def __init__(self, settings: HostSettings, context: Context, listen: float) -> None:
        super().__init__(settings, context, listen, MAX_BYTES)
        self._answer_time = settings.answer_time
        self._roots: list[list[str]] = []
        self._devices: dict[str, Device] = {}  # by the part of an address before the #
        self._properties: dict[str, Value] = {}
        self._heard: set[NodeId] = set()
        self._asked: set[NodeId] = set()
        self._born: set[NodeId] = set()
        self._last_birth = 0.0

    async def survey(
        self, roots: Sequence[str], max_nodes: int, progress: Callable[[int], None]
    ) -> Survey:
        """A root is a group, or group/node. A node that is named need not be heard first."""
        self._roots = [_levels(root) for root in roots] or [[]]
        self._heard |= {NodeId(*root) for root in self._roots if len(root) == 2}
        await self._subscribe(set(map(_filter, self._roots)), max_nodes)
        await self._hear(self._listen_time, progress)
        await self._hear(self._answer_time, progress, self._all_are_born)
        self._gaps |= dict.fromkeys(map(str, self._heard - self._born), _NO_BIRTH)
        return Survey(list(self._variables()), self._told_gaps())

    async def descriptions(self, addresses: Collection[str]) -> Mapping[str, str]:
        """A metric's property Documentation, or else that of the template instance around it."""
        texts = {
            address: next((step.description for step in tag.path if step.description), "")
            for address in addresses
            if (tag := self._tag(address))
        }
        return {address: text for address, text in texts.items() if text}

    def _all_are_born(self) -> bool:
        return self._heard <= self._born and now() - self._last_birth > _LAST_BIRTHS

    async def _catch_up(self) -> None:
        await super()._catch_up()
        unborn = self._heard - self._born - self._asked
        self._asked |= unborn
        request = encode(Payload([Metric(REBIRTH, Type.Boolean, True)], None, time.time()))
        await self._session.publish(Outgoing(n.topic("CMD"), request, qos=0) for n in unborn)

    def _take(self, message: Message, payload: bytes) -> None:
        topic = Topic.parse(message.topic)
        if topic is None or topic.kind not in ("BIRTH", "DATA") or not message.topic.isprintable():
            return
        if topic.node not in self._heard:
            self._keep(str(topic.node), 0, 0)
            self._heard.add(topic.node)
        owner = f"{topic.node}/{topic.device}".removesuffix("/")
        if message.retained or (topic.kind == "DATA" and owner not in self._devices):
            return  # an old birth could give an alias the wrong meaning
        try:
            metrics = decode(payload).metrics
        except UnreadableError as error:
            self._gaps[owner] = str(error)
            return
        if topic.kind == "DATA":
            list(self._devices[owner].update(metrics))
            return
        self._devices[owner], self._last_birth = Device(metrics), message.arrival
        self._keep(owner, len(payload), len(self._devices[owner].tags))
        if not topic.device:
            self._born.add(topic.node)

    def _variables(self) -> Iterator[Variable]:
        """Each metric, and its unit and range under the names that they have in OPC UA."""
        for owner, device in self._devices.items():
            for name, tag in device.tags.items():
                path, address = (*owner.split("/"), *name.split("/")), f"{owner}#{name}"
                if not address.isprintable():
                    continue
                yield Variable(path, address)
                born = tag.path[-1]
                width = None if born.high is None else born.high - (born.low or 0.0)
                for key, value in (("EngineeringUnits", born.unit), ("EURange", width)):
                    if value:
                        self._properties[f"{address}\n{key}"] = value
                        yield Variable((*path, key), f"{address}\n{key}")

    def _tag(self, address: str) -> Tag | None:
        owner, _, name = address.partition("#")
        return self._devices[owner].tags.get(name) if owner in self._devices else None

    def _reading(self, address: str) -> Reading | None:
        if (tag := self._tag(address)) is None:
            value = self._properties.get(address)
            return None if value is None else Reading(address, value, now())
        is_bit = tag.datatype == Type.Boolean and tag.value is not None
        value = bool(tag.value) if is_bit else tag.value
        return Reading(address, value, now(), tag.stamp, tag.problem)

    def _was_listened_to(self, address: str) -> bool:
        levels = address.partition("#")[0].split("/")
        return any(levels[: len(root)] == root for root in self._roots)


def _levels(root: str) -> list[str]:
    levels = root.removeprefix(f"{NAMESPACE}/").strip("/").split("/")
    try:
        if len(levels) <= 2:
            return list(map(plain_id, levels))
    except ValueError:
        pass
    raise LinkError(f"--root: {root!r} names no Sparkplug node; write it as group or group/node")


def _filter(levels: list[str]) -> str:
    return NodeId(*levels).everything if len(levels) == 2 else "/".join([NAMESPACE, *levels, "#"])
