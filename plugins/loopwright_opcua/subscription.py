"""A session's monitored tags, as readings."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection
from typing import NoReturn

from asyncua import ua

from loopwright.plugin import LinkError, Reading, now
from loopwright_opcua.session import Session, scalar, stamp_of
from loopwright_opcua.settings import SourceSettings

_PUBLISHING_INTERVAL = 100.0  # ms
_KEEP_ALIVE_COUNT = 10
_LIFETIME_COUNT = 1200
_QUEUE_SIZE = 10_000
_NOTIFICATIONS_A_MESSAGE = 400  # each message is decoded in one turn of the event loop
_POLL = 0.25
_RETRY = 5.0
_OVERFLOW = 0x480
_LAST_SEQUENCE_NUMBER = 0xFFFF_FFFF
_GONE = ("BadNodeIdUnknown", "BadNodeIdInvalid")


class Subscription:
    """Uses the services directly: asyncua's own class hides each item's status and lost data."""

    def __init__(
        self,
        session: Session,
        settings: SourceSettings,
        addresses: Collection[str],
        deliver: Callable[[Reading], None],
        dropped: Counter[str],
    ) -> None:
        self._session, self._settings, self._deliver = session, settings, deliver
        self._dropped = dropped
        self._addresses = dict(enumerate(addresses, start=1))  # by handle
        self._missing = set(self._addresses)
        self._items: dict[int, int] = {}  # the server's id by our handle
        self._id = self._sequence = 0
        self._patience = settings.timeout
        self._silence = 0.0
        self._failure: str | None = None

    async def start(self) -> None:
        """Create the subscription, and monitor every tag that exists."""
        parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=_PUBLISHING_INTERVAL,
            RequestedLifetimeCount=_LIFETIME_COUNT,
            RequestedMaxKeepAliveCount=_KEEP_ALIVE_COUNT,
            MaxNotificationsPerPublish=_NOTIFICATIONS_A_MESSAGE,
            PublishingEnabled=True,
        )
        granted = await self._session.services.create_subscription(parameters, self._on_publish)
        self._id = granted.SubscriptionId
        self._patience += granted.RevisedPublishingInterval * granted.RevisedMaxKeepAliveCount / 1e3
        await self._monitor_missing()

    async def watch(self) -> NoReturn:
        """Try missing tags again, and raise when the server has gone or fallen silent."""
        endpoint, tried = self._settings.endpoint, time.monotonic()
        while True:
            await asyncio.sleep(_POLL)
            self._silence += _POLL  # counted, not timed: a stall of our own is not the server's
            if not self._session.connected:
                raise LinkError(f"{endpoint} closed the connection; check that the server runs")
            if self._failure is not None:
                raise LinkError(f"{endpoint} ended the subscription ({self._failure})")
            if self._silence > self._patience:
                raise LinkError(f"{endpoint} has fallen silent; check the server and the network")
            if self._missing and time.monotonic() - tried > _RETRY:
                await self._monitor_missing()
                tried = time.monotonic()

    async def _monitor_missing(self) -> None:
        session, handles = self._session, sorted(self._missing)
        self._missing = set()
        dead = [self._items.pop(handle) for handle in handles if handle in self._items]
        await session.in_batches("monitor", dead, self._delete)
        nodes, failures = await session.resolve([self._addresses[handle] for handle in handles])
        found = [handle for handle in handles if self._addresses[handle] in nodes]
        requests = [self._request(handle, nodes[self._addresses[handle]]) for handle in found]
        results = await session.in_batches("monitor", requests, self._create)
        for handle, result in zip(found, results, strict=True):
            if result.StatusCode.is_good():
                self._items[handle] = result.MonitoredItemId
            else:
                failures[self._addresses[handle]] = _problem(result.StatusCode)
        for handle in handles:
            if why := failures.get(address := self._addresses[handle]):
                self._missing.add(handle)
                self._deliver(Reading(address, None, now(), problem=why))

    async def _create(
        self, requests: list[ua.MonitoredItemCreateRequest]
    ) -> list[ua.MonitoredItemCreateResult]:
        parameters = ua.CreateMonitoredItemsParameters(
            SubscriptionId=self._id,
            TimestampsToReturn=ua.TimestampsToReturn.Both,
            ItemsToCreate=requests,
        )
        return await self._session.services.create_monitored_items(parameters)

    async def _delete(self, ids: list[int]) -> list[ua.StatusCode]:
        return await self._session.services.delete_monitored_items(
            ua.DeleteMonitoredItemsParameters(SubscriptionId=self._id, MonitoredItemIds=ids)
        )

    def _request(self, handle: int, node: ua.NodeId) -> ua.MonitoredItemCreateRequest:
        return ua.MonitoredItemCreateRequest(
            ItemToMonitor=ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value),
            MonitoringMode=ua.MonitoringMode.Reporting,
            RequestedParameters=ua.MonitoringParameters(
                ClientHandle=handle,
                SamplingInterval=1000 * self._settings.sampling_interval,
                QueueSize=_QUEUE_SIZE,
                DiscardOldest=True,
            ),
        )

    def _on_publish(self, result: ua.PublishResult) -> None:
        self._silence = 0.0
        message, arrival = result.NotificationMessage, now()
        if not message.NotificationData or self._failure is not None:
            return
        expected = self._sequence % _LAST_SEQUENCE_NUMBER + 1
        if self._sequence and message.SequenceNumber > expected:
            # Any tag may have changed in the lost message, and only a new session tells which.
            self._failure = "a message was lost"
            self._dropped["lost_message"] += 1
            return
        self._sequence = message.SequenceNumber
        for notification in message.NotificationData:
            if isinstance(notification, ua.StatusChangeNotification):
                self._failure = notification.Status.name
            elif isinstance(notification, ua.DataChangeNotification):
                for item in notification.MonitoredItems:
                    if item.ClientHandle in self._addresses:
                        self._on_change(item.ClientHandle, item.Value, arrival)

    def _on_change(self, handle: int, change: ua.DataValue, arrival: float) -> None:
        address, status = self._addresses[handle], change.StatusCode or ua.StatusCode()
        stamp = stamp_of(change)
        if overflowed := status.value & _OVERFLOW == _OVERFLOW:
            self._dropped["queue_overflow"] += 1
        if status.value >> 30:  # bad or uncertain
            if status.name in _GONE:
                self._missing.add(handle)
            self._deliver(Reading(address, None, arrival, stamp, _problem(status)))
            return
        if overflowed:
            why = "the server dropped values from its queue; raise sampling_interval"
            self._deliver(Reading(address, None, arrival, stamp, why))
        if (value := scalar(change)) is not None:
            self._deliver(Reading(address, value, arrival, stamp))
        else:
            why = "it holds no single number or text; give the node id of a scalar variable"
            self._deliver(Reading(address, None, arrival, stamp, why))


def _problem(status: ua.StatusCode) -> str:
    if status.name in (*_GONE, "BadAttributeIdInvalid"):
        return f"the server has no such variable ({status.name}); check the node id"
    if status.name in ("BadUserAccessDenied", "BadNotReadable"):
        return f"it may not be read ({status.name}); check the user's rights on the server"
    if status.name == "BadTooManyMonitoredItems":
        return f"the server monitors no more tags ({status.name}); raise its limit"
    return f"its quality is {status.name}; check the tag on the server"
