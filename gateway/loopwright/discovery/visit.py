"""Connects to a server or a broker for one visit, and explains failures in terms of the options.

It uses the same settings and certificates as the agent's connection will.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from pydantic import ValidationError

from loopwright.config.load import PLUGIN_GROUPS
from loopwright.discovery.browser import Browser, SecurityModeError, UntrustedError
from loopwright.errors import InputError
from loopwright.files.validation import remedies_by_key, validated
from loopwright.plugin import Context, LinkError, Settings, Source
from loopwright.runtime.reconnect import OPEN_DEADLINE, describe

Outcome = TypeVar("Outcome")

BROWSERS = "loopwright.browsers"
_NAMES = {"opcua": "dcs", "mqtt": "broker", "sparkplug": "sparkplug"}
_BROKER_SCHEMES = ("mqtt", "mqtts", "sparkplug", "sparkplugs")
_BROKERS_KEYS = {"server_certificate": "ca_file", "timeout": "answer_time"}  # by option
_ADDRESS_KEYS = ("endpoint", "host", "port", "tls")
_OPTIONS = {key: option for option, key in _BROKERS_KEYS.items()}
_TRUST_STEPS = """\
A secure session needs each side to trust the other:
  1. The server's certificate goes into {trusted}, or is named by --server-certificate.
  2. The next try shows ours to the server, most of which keep it in a list of rejected ones.
     Trust it there. It is {own}.
  3. Run this command again. The agent will use the same certificates.
To go without, on a server that allows it, give --security none."""


@dataclass(frozen=True)
class Connection:
    """A table under `[connections]`. It stands in `file`, or else comes from the options."""

    name: str
    plugin: str
    keys: Mapping[str, object]
    file: Path | None = None

    @property
    def source(self) -> type[Source]:
        """The plugin that reads its tags."""
        source: type[Source] = entry_points(group=PLUGIN_GROUPS["connections"])[self.plugin].load()
        return source

    def peer(self) -> str:
        """A key that the connections to one server share. It needs none of their secrets."""
        address = {key: value for key, value in self.keys.items() if key in _ADDRESS_KEYS}
        return f"{self.plugin} {replace(self, keys=address).settings().peer()}"

    def settings(self) -> Settings:
        """Raises InputError, which names the keys or the options."""
        model = self.source.settings_model
        if self.file is not None:
            return validated(model, self.keys, self.file, ("connections", self.name))
        try:
            return model.model_validate(self.keys)
        except ValidationError as error:
            remedies = remedies_by_key(error, model)
            raise InputError("\n".join(_as_option(k) + r for k, r in remedies.items())) from None


def connection_to(endpoint: str, options: Mapping[str, Any]) -> Connection:
    """The connection that an endpoint and the options for a login and for security describe."""
    scheme = endpoint.partition("://")[0].lower()
    if scheme not in _BROKER_SCHEMES:
        if scheme != "opc.tcp":
            raise InputError(
                'ENDPOINT: write it as "opc.tcp://host:port", or for a broker with mqtt://, '
                "mqtts://, sparkplug:// or sparkplugs:// in front"
            )
        keys: dict[str, object] = {"endpoint": endpoint, "security": "encrypt", **options}
        return Connection(_NAMES["opcua"], "opcua", keys)
    plugin = scheme.removesuffix("s")
    keys = (
        _broker_address(endpoint) | {"tls": True} if scheme != plugin else _broker_address(endpoint)
    )
    keys |= options_for(plugin, options)
    if scheme != plugin and not keys["tls"]:
        raise InputError(f"--security: {scheme}:// is encrypted; give {plugin}:// to go without")
    return Connection(_NAMES[plugin], plugin, keys)


def options_for(plugin: str, options: Mapping[str, Any]) -> dict[str, object]:
    """The options as keys of this plugin's connections."""
    if plugin == "opcua":
        return dict(options)
    if plugin == "mqtt" and "timeout" in options:
        raise InputError("--timeout: plain MQTT has no answer to wait for; use --listen")
    keys = {_BROKERS_KEYS.get(option, option): value for option, value in options.items()}
    if (security := keys.pop("security", None)) not in (None, "encrypt", "none"):
        raise InputError('--security: must be "encrypt" or "none" for a broker')
    return keys if security is None else keys | {"tls": security == "encrypt"}


def _broker_address(endpoint: str) -> dict[str, object]:
    if "@" in endpoint:
        raise InputError("ENDPOINT: a login does not belong in it; use --username")
    with contextlib.suppress(ValueError):
        parts = urlsplit(endpoint)
        if parts.hostname and not (parts.path.strip("/") or parts.query or "#" in endpoint):
            return {"host": parts.hostname} | ({} if parts.port is None else {"port": parts.port})
    raise InputError('ENDPOINT: write it as "mqtt://host:port", and give any topic with --root')


def visit(
    connection: Connection,
    state_dir: Path,
    listen: float,
    tell: Callable[[str], None],
    work: Callable[[Browser], Awaitable[Outcome]],
) -> Outcome:
    """What `work` makes of the server. Raises InputError."""
    settings, browsers = connection.settings(), entry_points(group=BROWSERS)
    if connection.plugin not in browsers.names:
        raise InputError(
            f"the plugin {connection.plugin} cannot discover; install Loopwright again"
        )
    for warning in settings.warnings():
        tell(f"warning: {warning}")
    context = Context(f"connections.{connection.name}", state_dir, checking=True)
    kind = browsers[connection.plugin].load()

    async def look() -> Outcome:
        browser: Browser = kind(settings, context, listen)
        try:
            async with asyncio.timeout(OPEN_DEADLINE):
                await browser.open()
            return await work(browser)
        finally:
            with contextlib.suppress(Exception):  # what was found, or went wrong, matters more
                await browser.close()

    try:
        return asyncio.run(look())
    except SecurityModeError as error:
        raise InputError(error.message("give --security")) from None
    except (LinkError, TimeoutError) as error:
        if isinstance(error, UntrustedError):
            pki = state_dir / "pki"
            own = connection.keys.get("certificate") or pki / "client" / "certificate.der"
            tell(_TRUST_STEPS.format(trusted=pki / context.key / "trusted", own=own))
        raise InputError(describe(error)) from None


def _as_option(key: str) -> str:
    if key in ("endpoint", "host", "port"):
        return "ENDPOINT: "
    return key and f"--{_OPTIONS.get(key, key).replace('_', '-')}: "
