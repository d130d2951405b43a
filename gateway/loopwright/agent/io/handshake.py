"""The handshake lets a control system give commands through a request and a response tag."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import NoReturn

from loopwright.agent.loop.view import LoopView
from loopwright.config.supervision import HandshakeTags
from loopwright.plugin import COMMANDS, Caller, Command, Desk, Reading, Source, Value
from loopwright.retune.interlock import number

_REQUESTS = {float(spec.handshake): spec for spec in COMMANDS.values() if spec.handshake}
_IDLE, _ACCEPTED, _REFUSED = 0.0, 1.0, 2.0
_NO_WEIGHT = "Refused: this request needs a good value in the tag that handshake.weight names."
_NO_RISING_EDGE = (
    "Refused: the request was not seen to rise from 0, so it may be old. Set it to 0 and ask again."
)


class Handshake:
    """One loop's handshake, until the link is lost. A request counts only if it rises from 0."""

    def __init__(self, loop: LoopView, tags: HandshakeTags, via: str, dispatcher: Desk) -> None:
        self._loop, self._tags, self._via, self._dispatcher = loop, tags, via, dispatcher
        self._last: float | None = None
        self._requests: asyncio.Queue[tuple[float, bool, float]] = asyncio.Queue(16)

    def take(self, reading: Reading) -> None:
        """Take a reading of the request tag."""
        code = number(reading.value)
        if code >= 0 and code != self._last and not self._requests.full():
            rose = self._last == 0 and not reading.retained
            self._requests.put_nowait((code, rose, reading.arrival))
        self._last = code

    async def run(
        self, source: Source, respond: Callable[[dict[str, Value]], Awaitable[None]]
    ) -> NoReturn:
        """Answer each request, and clear the response when the request is cleared."""
        while True:
            code, rose, arrival = await self._requests.get()
            response = _IDLE
            if code:
                command, caller = await self._command(source, code, arrival)
                name = self._loop.settings.name
                obeyed = rose or code == COMMANDS["abort"].handshake  # an old abort does no harm
                answer = await self._dispatcher.submit(
                    name, command if obeyed else _NO_RISING_EDGE, caller
                )
                response = _ACCEPTED if answer.accepted else _REFUSED
            await respond({self._tags.response: response})

    async def _command(
        self, source: Source, code: float, arrival: float
    ) -> tuple[Command | str, Caller]:
        tags = self._tags
        values = await source.read([tags.offer, *filter(None, [tags.user, tags.weight])])
        user = values.get(tags.user) if tags.user else "control-system"
        caller = Caller(_text(user), self._via, "control_system", arrival)
        if (spec := _REQUESTS.get(code)) is None:
            return f"Refused: {code:g} is no request; use 1 to {max(_REQUESTS):g}.", caller
        fields: dict[str, object] = {"action": spec.action}
        if "id" in spec.arguments and spec.machine == "testing":
            named = values.get(tags.offer)
            fields["id"] = self._loop.test_numbered(number(named)) or _text(named)
        elif "id" in spec.arguments:
            named, retune = values.get(tags.offer), self._loop.retune
            by_number = retune.offer_id and number(named) == retune.offer_number
            fields["id"] = retune.offer_id if by_number else _text(named)
        if "weight" in spec.arguments:
            weight = number(values.get(tags.weight)) if tags.weight else math.nan
            if math.isnan(weight):
                return _NO_WEIGHT, caller
            fields["weight"] = None if weight < 0 else weight
        return Command.parse(fields), caller


def _text(value: Value | None) -> str:
    return value if isinstance(value, str) else f"{value:.10g}" if value else ""
