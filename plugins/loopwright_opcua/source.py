"""This source reads loop tags from an OPC UA server, and writes gains back to it."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar, NoReturn

from loopwright.plugin import Context, Reading, Settings, Value
from loopwright_opcua.address import Address
from loopwright_opcua.history import OpcUaHistorian
from loopwright_opcua.monitoring import Monitoring
from loopwright_opcua.server_health import ServerHealth
from loopwright_opcua.session import Session, scalar
from loopwright_opcua.settings import SourceSettings
from loopwright_opcua.writing import find_targets, write_each, write_one_if, write_set


class OpcUaSource:
    """Implements `loopwright.plugin.Source`."""

    settings_model: ClassVar[type[Settings]] = SourceSettings
    silence_means_unchanged: ClassVar[bool] = True
    writes_infinity: ClassVar[bool] = True

    def __init__(self, settings: SourceSettings, context: Context) -> None:
        self._settings, self._session = settings, Session(settings, context)
        self._health = ServerHealth(self._session, settings, context)
        self._monitoring: Monitoring
        self._open = False
        self.historian = OpcUaHistorian(self._session) if settings.history else None
        self.dropped = Counter(queue_overflow=0, lost_message=0)
        """How often values were lost; the server does not say how many."""

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the server while it can still be used."""
        return self._health.warnings + (self._monitoring.warnings if self._open else [])

    @staticmethod
    def identify(address: str) -> str:
        """Without the namespace, since only the server knows which index a URI has."""
        parsed = Address.parse(address)
        return f"{parsed.kind}={parsed.identifier!s}"

    async def open(self, addresses: Collection[str], deliver: Callable[[Reading], None]) -> None:
        """Connect and subscribe."""
        self._monitoring = Monitoring(
            self._session, self._settings, addresses, deliver, self.dropped
        )
        with self._session.explained():
            await self._session.connect()
            await self._health.require()
            await self._monitoring.start()
        self._open = True

    async def watch(self) -> NoReturn:
        """Raise when the server has gone, fallen silent, or no longer vouches for its data."""
        parts = self._monitoring.watch(), self._health.watch()
        tasks = [asyncio.create_task(part) for part in parts]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        with self._session.explained():
            raise done.pop().exception() or asyncio.CancelledError

    async def read(self, addresses: Collection[str]) -> Mapping[str, Value | None]:
        """Read from the device where the server can, and not from its cache."""
        with self._session.explained():
            nodes, _ = await self._session.resolve(list(addresses))
            answers = await self._session.read(list(nodes.values()))
            await self._health.require()
        return dict.fromkeys(addresses) | dict(zip(nodes, map(scalar, answers), strict=True))

    async def unwritable(
        self, addresses: Collection[str], *, as_set: bool = False
    ) -> Mapping[str, str]:
        """Why tags cannot be written: their access level, type or, for a set, being forced."""
        with self._session.explained():
            return (await find_targets(self._session, list(addresses), as_set))[1]

    async def write(
        self, values: Mapping[str, Value], *, as_set: bool = False
    ) -> Mapping[str, str]:
        """A set goes a tag at a time, and anything else in as few requests as the server allows."""
        with self._session.explained():
            try:
                await self._health.require()
                return await (write_set if as_set else write_each)(self._session, values)
            except TimeoutError:  # before anything was sent
                if as_set:
                    raise
                # One slow device must not cost all loops their link. `watch` judges that.
                return dict.fromkeys(values, "no answer in time; check the device behind the tag")

    async def write_if(
        self, address: str, value: Value, shown_at: str, fits: Callable[[Value | None], bool]
    ) -> Mapping[str, str] | None:
        """Write a setting straight after reading that `shown_at` fits. None if it does not."""
        with self._session.explained():
            await self._health.require()
            nodes, _ = await self._session.resolve([shown_at])

            async def permitted() -> bool:
                answers = await self._session.read(list(nodes.values()))
                return any(fits(scalar(answer)) for answer in answers)

            return await write_one_if(self._session, address, value, permitted)

    async def close(self) -> None:
        """Close the session."""
        await self._session.close()
