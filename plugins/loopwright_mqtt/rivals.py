"""This module detects rivals: other agents on our MQTT topics, which would obey our commands too.

Agents announce themselves with a sign of life. While a rival is heard, commands that begin a
write are refused.
"""

import asyncio
import hashlib
import json
import math
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable
from typing import NamedTuple, NoReturn

from loopwright.plugin import COMMANDS, Command, Context, now
from loopwright_mqtt.payload import UnreadableError, parse
from loopwright_mqtt.settings import CommandSettings

# In seconds, and engineering judgements. A rival is gone after four missed signs: sooner could let
# both agents write, and later bars commands for longer after it has stopped.
_BETWEEN_SIGNS = 2.0
_SILENCE = 8.0
_ANSWER_TIME = 1.0  # for a rival to answer our first sign, before a write is allowed
_POLL = 0.05
_MOST_RIVALS = 16
_LONGEST_NAME = 64


class Instance(NamedTuple):
    """The sender of a sign of life. The fields that it leaves out are empty."""

    host: str = ""
    agent: str = ""
    """A digest of the host and its `state_dir`."""
    link: str = ""
    """A digest that identifies one output of that agent, across restarts."""
    session: str = ""

    @classmethod
    def parse(cls, sign: bytes) -> "Instance":
        """Read a sign of life. One that is unreadable gives empty fields."""
        try:
            fields = parse(sign)
        except UnreadableError:
            fields = None
        named = [fields.get(key) if isinstance(fields, dict) else None for key in cls._fields]
        texts = [each if isinstance(each, str) and each.isprintable() else "" for each in named]
        return cls(*(text[:_LONGEST_NAME] for text in texts))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


class Rivals:
    """The rivals heard on one connection. Signs are not retained, so a stopped agent leaves none.

    `place` names what would be shared, `keys` the settings that choose it, and `topic` has signs.
    """

    def __init__(
        self, settings: CommandSettings, context: Context, place: str, keys: str, topic: str
    ) -> None:
        self._place, self._keys, self._topic = place, keys, topic
        self._checking, self._accepts_commands = context.checking, settings.accept_commands
        host = socket.gethostname()
        agent = _digest(host, str(context.state_dir.resolve()))
        link = _digest(agent, context.key, settings.client_id)
        self._own = Instance(host[:_LONGEST_NAME], agent, link, secrets.token_hex(4))
        self.sign = json.dumps(self._own._asdict())
        self._lock = threading.Lock()
        self._heard: dict[Instance, float] = {}
        self._began, self._first_sign = math.inf, math.inf
        self._newcomer = False

    @property
    def warnings(self) -> list[str]:
        """A warning that there is a rival, or that one would go unnoticed."""
        if self._present():
            return [f"{self._describe_conflict()}; stop one, or give each its own {self._keys}"]
        if (
            self._accepts_commands
            and self._first_sign == math.inf
            and now() - self._began > _SILENCE
        ):
            return [
                f"another agent on {self._place} would go unnoticed, and obey the same commands; "
                f"let this user read and write {self._topic}"
            ]
        return []

    def hear(self, sign: bytes) -> None:
        """Note a sign. Called on the network thread, so that it counts before the next command."""
        sender, own, moment = Instance.parse(sign), self._own, now()
        self._first_sign = min(self._first_sign, moment)
        if sender.agent == own.agent if self._checking else sender.link == own.link:
            return
        with self._lock:
            self._newcomer |= self._heard.pop(sender, -math.inf) < moment - _SILENCE
            self._heard[sender] = moment
            if len(self._heard) > _MOST_RIVALS:
                del self._heard[next(iter(self._heard))]

    def begin(self) -> None:
        """Our first sign has been sent."""
        self._began = now()

    async def overhear(self, patience: float = 0.0) -> None:
        """Listen for rivals without sending a sign, as `loopwright check` must."""
        a_round = 1.5 * _BETWEEN_SIGNS
        end = now() + max(patience, a_round)
        while not self._heard and now() < min(end, self._first_sign + a_round):  # noqa: ASYNC110
            await asyncio.sleep(_POLL)

    async def vet(self, command: Command) -> Command | str:
        """The command, or its refusal. Each agent would obey a rollback too, as it has no id."""
        if not COMMANDS[command.action].writes:
            return command
        await asyncio.sleep(min(self._began, now()) + _ANSWER_TIME - now())
        if not self._present():
            return command
        return (
            f"Refused: {self._describe_conflict()}, and both would get this command to "
            f"{command.action}. Use the console or the command line, or give each agent its own "
            f"{self._keys}."
        )

    async def run(
        self,
        give_sign: Callable[[], Awaitable[None]],
        restore: Callable[[], Awaitable[None]],
        *,
        unasked: bool,
    ) -> NoReturn:
        """Give signs to rivals, or `unasked` at all times. `restore` follows the last of them."""
        last, contested = now(), False
        while True:
            await asyncio.sleep(_POLL)
            with self._lock:
                newcomer, self._newcomer = self._newcomer, False
            was_contested, contested = contested, bool(self._present())
            if newcomer or ((contested or unasked) and now() - last >= _BETWEEN_SIGNS):
                last = now()
                await give_sign()
            if was_contested and not contested:
                await restore()

    def _present(self) -> list[Instance]:
        with self._lock:
            return [each for each, heard in self._heard.items() if now() - heard <= _SILENCE]

    def _describe_conflict(self) -> str:
        hosts = ", ".join(sorted({each.host for each in self._present()} - {""}))
        return f"another agent{f' (on {hosts})' * bool(hosts)} uses {self._place}"
