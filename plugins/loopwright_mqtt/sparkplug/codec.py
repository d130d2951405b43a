"""This module encodes and decodes Sparkplug B payloads."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError

from loopwright_mqtt.payload import MAX_DEPTH, OversizedError, UnreadableError
from loopwright_mqtt.sparkplug.datatypes import Raw, Type, field_of, meaning
from loopwright_mqtt.sparkplug.schema import HeaderMessage, PayloadMessage

# Judgements: ample for a large node's birth, while they bound what a faulty sender can cost.
MAX_BYTES = 4 << 20
MAX_METRICS = 50_000
MAX_NAME = 1000  # with those of the templates around it
GOOD = 192  # of the property Quality, in the Sparkplug specification
_MASKS = {"int": (1 << 32) - 1, "long": (1 << 64) - 1}


class Metric(NamedTuple):
    """A decoded `value` is as it was on the wire: only its birth's datatype gives it a meaning."""

    name: str = ""
    datatype: int = 0
    value: Raw | None = None
    stamp: float | None = None
    """Seconds since 1970. Failing its own, the payload's; if historical, its instance's."""
    alias: int | None = None
    historical: bool = False
    field: str = ""
    """Which one carries the value. Empty for the usual one of the datatype."""
    quality: int = GOOD
    read_only: bool = False
    description: str = ""
    members: Sequence["Metric"] = ()
    reference: str = ""
    """With `members`, for an instance of a template."""
    unit: str = ""
    low: float | None = None
    high: float | None = None


class Payload(NamedTuple):
    """One message."""

    metrics: Sequence[Metric] = ()
    seq: int | None = None
    stamp: float | None = None

    def value(self, name: str) -> Raw | None:
        """That of the first metric of this name."""
        return next((metric.value for metric in self.metrics if metric.name == name), None)


def encode(payload: Payload) -> bytes:
    """Metrics without a stamp of their own get the payload's."""
    message = PayloadMessage(seq=payload.seq, timestamp=_milliseconds(payload.stamp))
    _add(message.metrics, payload.metrics, payload.stamp)
    return bytes(message.SerializeToString())


def decode(content: bytes, *, metrics: bool = True) -> Payload:
    """Without `metrics`, just `seq` and the stamp. Raises UnreadableError."""
    if len(content) > MAX_BYTES:
        raise OversizedError(f"a message is over {MAX_BYTES:,} bytes; spread it over more devices")
    try:
        message = (PayloadMessage if metrics else HeaderMessage).FromString(content)
    except DecodeError:
        raise UnreadableError("a message is no Sparkplug B payload; check its sender") from None
    seq, stamp = message.seq if message.HasField("seq") else None, message.timestamp / 1000 or None
    return Payload(_Reader(stamp).read(message.metrics, 1, MAX_NAME) if metrics else (), seq, stamp)


def _milliseconds(stamp: float | None) -> int | None:
    return None if stamp is None else max(round(stamp * 1000), 0)


def _add(messages: Any, metrics: Iterable[Metric], stamp: float | None) -> None:
    for metric in metrics:
        message = messages.add(
            name=metric.name.encode() or None,
            alias=metric.alias,
            datatype=metric.datatype,
            timestamp=_milliseconds(metric.stamp or stamp),
            is_historical=metric.historical or None,
        )
        value, field = metric.value, metric.field
        if metric.datatype == Type.Template:
            message.template.reference = metric.reference.encode()
            message.template.is_definition = False
            _add(message.template.metrics, metric.members, stamp)
        elif value is None:
            message.is_null = True
        elif isinstance(value, str):
            message.text = value.encode(errors="replace")
        else:
            field = field or field_of(metric.datatype)
            setattr(message, field, int(value) & _MASKS[field] if field in _MASKS else value)
        if metric.description:
            message.properties.keys.append(b"Documentation")
            message.properties.values.add(type=Type.String, text=metric.description.encode())


class _Reader:
    """Counts the metrics of one payload, those inside templates too."""

    def __init__(self, stamp: float | None) -> None:
        self._stamp, self._left = stamp, MAX_METRICS

    def read(
        self, messages: Sequence[Any], depth: int, room: int, outer: Metric | None = None
    ) -> list[Metric]:
        self._left -= len(messages)
        if self._left < 0:
            raise OversizedError(
                f"a message has over {MAX_METRICS:,} metrics; spread them over more devices"
            )
        if depth > MAX_DEPTH:
            raise UnreadableError(f"templates are nested over {MAX_DEPTH} deep; use flatter ones")
        return [self._metric(message, depth, room, outer) for message in messages]

    def _metric(self, message: Any, depth: int, room: int, outer: Metric | None) -> Metric:
        if (room := room - len(name := message.name)) < 0:
            raise OversizedError(f"a metric's name is over {MAX_NAME:,} bytes; use a shorter one")
        field = message.WhichOneof("value") or ""
        if message.is_null and field == "template":
            field = ""
        value = None if message.is_null or field in ("", "template") else getattr(message, field)
        historical = message.is_historical or (outer is not None and outer.historical)
        # The time of sending says nothing of when a historical value held.
        stamp = outer.stamp if outer and outer.historical else None if historical else self._stamp
        metric = Metric(
            _text(name),
            message.datatype,
            _text(value) if isinstance(value, bytes) else value,
            message.timestamp / 1000 or stamp,
            message.alias if message.HasField("alias") else None,
            historical,
            field,
        )
        if field == "template" and not message.template.is_definition:
            members = self.read(message.template.metrics, depth + 1, room, metric)
            metric = metric._replace(members=members, reference=_text(message.template.reference))
        if message.HasField("properties"):
            for key, entry in zip(message.properties.keys, message.properties.values, strict=False):
                if key == b"Quality":
                    metric = metric._replace(quality=entry.int or entry.long)
                elif key == b"readOnly":
                    metric = metric._replace(read_only=entry.boolean)
                elif key.lower() in (b"documentation", b"description"):
                    metric = metric._replace(description=_text(entry.text))
                elif key == b"engUnit":  # this and the next two are Ignition's names
                    metric = metric._replace(unit=_text(entry.text))
                elif key == b"engLow":
                    metric = metric._replace(low=_number(entry))
                elif key == b"engHigh":
                    metric = metric._replace(high=_number(entry))
        return metric


def _number(entry: Any) -> float | None:
    field = entry.WhichOneof("value") or ""
    try:
        value = meaning(getattr(entry, field), field, entry.type) if field else None
    except ValueError:
        return None
    return value if isinstance(value, float) else None


def _text(content: bytes) -> str:
    return content.decode(errors="replace")
