"""The demo's simulated control system offers its tags through this OPC UA server."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from loopwright_opcua.nodes import add_folder, add_variable, show
from loopwright_opcua.server import build_server
from loopwright_opcua.session import content


class SimulatedDcs:
    """Implements `loopwright.demo.plant.Dcs`. It has no security, so keep it on loopback."""

    def __init__(self) -> None:
        self._server: Server
        self._nodes: dict[str, ua.NodeId] = {}
        self._blocks: dict[ua.NodeId, str] = {}
        self._scans: dict[str, tuple[datetime, datetime]] = {}
        """Each block's last two."""

    async def open(
        self, endpoint: str, namespace: str, tags: Mapping[str, float], writable: Collection[str]
    ) -> None:
        """Listen, with the tags under `Objects/Plant`."""
        self._server = server = await build_server(endpoint, "Demo plant", None, writable=True)
        index = await server.register_namespace(namespace)
        folder = add_folder(server, server.nodes.objects.nodeid, index, "Plant", "Plant")
        for tag, value in tags.items():
            self._nodes[tag] = add_variable(
                server, folder, tag, tag, value, writable=tag in writable
            )
        self._blocks = {node: tag.partition(".")[0] for tag, node in self._nodes.items()}
        server.subscribe_server_callback(CallbackType.PreWrite, self._date_writes)
        await server.start()

    def _date_writes(self, event: Any, _: object) -> None:
        """A write is dated by the scan in which it acts, as the plant's clock runs far ahead."""
        for write in event.request_params.NodesToWrite:
            if scans := self._scans.get(self._blocks.get(write.NodeId, "")):
                before, last = scans
                write.Value = replace(write.Value, SourceTimestamp=last + (last - before))

    def get(self, tag: str) -> float | None:
        """The tag's value, which a client may have written."""
        value = content(self._server.read_attribute_value(self._nodes[tag]))
        return value if isinstance(value, float) else None

    async def put(self, values: Mapping[str, float], stamp: float) -> None:
        """Show the values of one scan."""
        moment = datetime.fromtimestamp(stamp, UTC)
        for tag, value in values.items():
            block = self._blocks[self._nodes[tag]]
            scans = self._scans.setdefault(block, (moment, moment))
            if moment > scans[1]:
                self._scans[block] = scans[1], moment
            await show(self._server, self._nodes[tag], value, moment)

    async def close(self) -> None:
        """Stop listening."""
        await self._server.stop()
