"""This browser lists a broker's topics, and the fields of their messages, for discovery.

It publishes nothing.
"""

import statistics
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from paho.mqtt.client import topic_matches_sub

from loopwright.discovery.browser import Survey, Variable
from loopwright.plugin import Context, LinkError, Reading, Value, now
from loopwright_mqtt.inbox import Message
from loopwright_mqtt.listener import Listener
from loopwright_mqtt.payload import (
    MAX_BYTES,
    BadQualityError,
    EmptyError,
    MissingFieldError,
    UnreadableError,
    extract,
    parse,
)
from loopwright_mqtt.settings import SourceSettings
from loopwright_mqtt.sparkplug.names import NAMESPACE

# What senders call these fields, in lower case. Alone, `t` and `q` may be a temperature and a flow.
_VALUE_NAMES = ("value", "val", "v")
_FIELD_NAMES = {
    "timestamp_field": ("timestamp", "timestamp_ms", "sourcetimestamp", "time", "ts", "t"),
    "quality_field": ("quality", "q"),
}
_YEAR_2000 = 946_684_800.0  # an earlier stamp counts from a device's start


@dataclass
class _Topic:
    """`document` holds each field as it was last sent."""

    document: Any = None
    is_partial: bool = False
    arrivals: deque[float] = field(default_factory=lambda: deque(maxlen=10))

    @property
    def period(self) -> float:
        """The usual time between its messages, or 0."""
        steps = [later - earlier for earlier, later in pairwise(self.arrivals)]
        return statistics.median_low(steps) if steps else 0.0


class MqttBrowser(Listener):
    """Implements `loopwright.discovery.browser.Browser`."""

    def __init__(self, settings: SourceSettings, context: Context, listen: float) -> None:
        super().__init__(settings, context, listen, MAX_BYTES)
        self._settings = settings
        self._filters: list[str] = []
        self._topics: dict[str, _Topic] = {}
        self._bits: set[str] = set()

    async def survey(
        self, roots: Sequence[str], max_nodes: int, progress: Callable[[int], None]
    ) -> Survey:
        """All that is retained, or is sent while it listens. A root is a topic or a filter."""
        self._filters = [_filter(root) for root in roots] or ["#"]
        await self._subscribe(self._filters, max_nodes)
        await self._hear(self._listen_time, progress)
        needed = _settings_for(list(self._topics.values()), self._settings)
        self._settings = self._settings.model_copy(update=needed)
        variables = [
            Variable((*topic.split("/"), *steps), f"{topic}#{'.'.join(steps)}" if steps else topic)
            for topic, heard in self._topics.items()
            for steps in self._fields(topic, heard.document, ())
        ]
        return Survey(variables, self._told_gaps(), settings=needed)

    async def descriptions(self, addresses: Collection[str]) -> Mapping[str, str]:
        """A topic has none, though a field of its messages may hold one."""
        return {}

    def _take(self, message: Message, payload: bytes) -> None:
        topic = message.topic
        if topic.startswith(f"{NAMESPACE}/"):
            self._gaps[NAMESPACE] = "these topics are Sparkplug's; give sparkplug:// for mqtt://"
        elif topic.isprintable():
            try:
                self._note(message, parse(payload), len(payload))
            except UnreadableError as error:
                self._keep(topic, 0, 0)
                self._topics.pop(topic, None)
                if not isinstance(error, EmptyError):
                    self._gaps[topic] = str(error)

    def _note(self, message: Message, document: Any, size: int) -> None:
        heard = self._topics.setdefault(message.topic, _Topic())
        if isinstance(document, dict) and isinstance(heard.document, dict):
            heard.is_partial |= not heard.document.keys() <= document.keys()
            document = heard.document | document
            size = len(str(document)) if heard.is_partial else size
        heard.document = document
        if not message.retained:
            heard.arrivals.append(message.arrival)
        self._keep(message.topic, size, sum(map(len, _objects(document))))

    def _fields(
        self, topic: str, document: Any, steps: tuple[str, ...]
    ) -> Iterator[tuple[str, ...]]:
        """The way to each value in a message."""
        settings = self._settings
        if isinstance(document, list):
            self._gaps[topic] = "a tag cannot be read from a JSON array; send named fields"
            return
        if not isinstance(document, dict) or settings.value_field in document:
            yield steps
            held = document[settings.value_field] if isinstance(document, dict) else document
            if isinstance(held, bool):
                self._bits.add(f"{topic}#{'.'.join(steps)}" if steps else topic)
        own = (settings.value_field, settings.timestamp_field, settings.quality_field)
        for name, part in document.items() if isinstance(document, dict) else ():
            if name and name.isprintable() and name not in own:
                yield from self._fields(topic, part, (*steps, name))

    def _reading(self, address: str) -> Reading | None:
        topic, _, name = address.partition("#")
        if (heard := self._topics.get(topic)) is None:
            return None
        try:
            value, stamp = extract(heard.document, name, self._settings)
        except MissingFieldError:
            return None
        except (UnreadableError, BadQualityError) as error:
            return Reading(address, None, now(), problem=str(error))
        value, period = bool(value) if address in self._bits else _typed(value), heard.period
        return Reading(address, value, now(), stamp, retained=not period, interval=period)

    def _was_listened_to(self, address: str) -> bool:
        return any(topic_matches_sub(each, address.partition("#")[0]) for each in self._filters)


def _filter(root: str) -> str:
    levels = root.removesuffix("#").removesuffix("/").split("/")
    if not root.isprintable() or any(each != "+" and {"+", "#"} & set(each) for each in levels):
        raise LinkError(f"--root: {root!r} is no topic; write it as plant/area1 or plant/+/pid")
    return "/".join([*levels, "#"]) if levels != [""] else "#"


def _typed(value: Value) -> Value:
    """A bare payload is text, but discovery tells a bit from a number."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return {"true": True, "false": False}.get(value.casefold(), value)


def _objects(document: Any) -> Iterator[dict[str, Any]]:
    if isinstance(document, dict):
        yield document
        for part in document.values():
            yield from _objects(part)


def _settings_for(topics: Sequence[_Topic], given: SourceSettings) -> dict[str, object]:
    """The keys that most of these messages call for, less those that were given."""
    objects = [each for topic in topics for each in _objects(topic.document)]
    seen = Counter(name for each in objects for name in each if name.lower() in _VALUE_NAMES)
    value_field = max(seen, key=seen.__getitem__, default=given.value_field)
    found: dict[str, object] = {"value_field": value_field}
    for key, names in _FIELD_NAMES.items():
        votes = Counter[str]()
        for each in objects:
            for name in each:
                if name.lower() in names and (len(name) > 1 or value_field in each):
                    votes[name] += 1 if _can_serve(key, each[name], given) else -1
        if +votes:
            found[key] = votes.most_common(1)[0][0]
    found["partial_updates"] = any(
        topic.is_partial and value_field not in next(_objects(topic.document), ())
        for topic in topics
    )
    return {
        key: value
        for key, value in found.items()
        if key not in given.model_fields_set and value != getattr(given, key)
    }


def _can_serve(key: str, held: object, settings: SourceSettings) -> bool:
    """Whether a field's content is a good quality, or a time of our days."""
    try:
        _, stamp = extract({settings.value_field: 0.0, getattr(settings, key): held}, "", settings)
    except (UnreadableError, BadQualityError):
        return False
    return key == "quality_field" or (stamp or 0) > _YEAR_2000
