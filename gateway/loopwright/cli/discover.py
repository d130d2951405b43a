"""`loopwright discover` drafts a configuration from a plant's PID blocks, or adds to one."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.options import require_between
from loopwright.errors import InputError


def _option(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def discover(
    endpoint: Annotated[
        str | None,
        typer.Argument(
            metavar="ENDPOINT", help="opc.tcp://host:port, mqtt[s]://host or sparkplug[s]://host"
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Argument(metavar="CONFIG", help="With --merge, in place of --output.")
    ] = None,
    file: Annotated[
        Path | None, _option("FILE", "Write here, and not to stdout.", "--output", "-o")
    ] = None,
    list_file: Annotated[
        Path | None,
        _option(
            "FILE", "Put the loops in this CSV file, with areas, timing and cascades.", "--list"
        ),
    ] = None,
    merge: Annotated[
        bool, typer.Option("--merge", help="Add new loops to a configuration, and report changes.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="With --merge: only report.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
    root: Annotated[
        list[str] | None, _option("NODE", "Start at this node id, path or topic. May be repeated.")
    ] = None,
    sample_time: Annotated[float | None, _option("SECONDS", "For every loop found.")] = None,
    area_level: Annotated[
        int | None, _option("N", "The level of folders that are areas, from 1.")
    ] = None,
    watch: Annotated[
        float | None, _option("SECONDS", "The longest look for cascades in the data. Default: 30.")
    ] = None,
    listen: Annotated[
        float | None, _option("SECONDS", "How long to listen to a broker. Default: 15.")
    ] = None,
    decimal: Annotated[
        str | None, _option("MARK", "point, or comma for a list with semicolons.")
    ] = None,
    connection: Annotated[str | None, _option("NAME", "The connection's name in the file.")] = None,
    security: Annotated[
        str | None, _option("MODE", "encrypt, sign or none. Default for OPC UA: encrypt.")
    ] = None,
    username: Annotated[str | None, _option("NAME", "Log in as this user.")] = None,
    password_env: Annotated[str | None, _option("NAME", "A variable with the password.")] = None,
    password_file: Annotated[Path | None, _option("FILE", "A file with the password.")] = None,
    server_certificate: Annotated[Path | None, _option("FILE", "Trust this one alone.")] = None,
    certificate: Annotated[Path | None, _option("FILE", "Ours, from the plant's CA.")] = None,
    private_key: Annotated[Path | None, _option("FILE", "The key of --certificate.")] = None,
    state_dir: Annotated[
        Path | None, _option("FOLDER", "For certificates. Default: state, beside the output.")
    ] = None,
    timeout: Annotated[float | None, _option("SECONDS", "For an answer. Default: 10.")] = None,
    max_nodes: Annotated[int, _option("N", "Give up past this many nodes.")] = 250_000,
) -> None:
    """Find the PID blocks on a server or a broker, and draft a configuration. It writes no tag."""
    from loopwright.cli import commissioning

    require_between("--sample-time", sample_time, 1e-6, 1e6)
    require_between("--max-nodes", max_nodes, 1, 1e7)
    require_between("--area-level", area_level, 1, 40)
    require_between("--watch", watch, 0, 600)
    require_between("--listen", listen, 0.1, 3600)
    if decimal not in (None, "point", "comma"):
        raise InputError('--decimal: must be "point" or "comma"')
    if connection is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", connection):
        raise InputError("--connection: name it with up to 64 letters, digits, _ and -")
    given = {
        "security": security,
        "username": username,
        "password_env": password_env,
        "password_file": password_file,
        "server_certificate": server_certificate,
        "certificate": certificate,
        "private_key": private_key,
        "timeout": timeout,
    }
    # Paths in full, since the configuration may be kept anywhere.
    keys = {k: str(v.absolute()) if isinstance(v, Path) else v for k, v in given.items()}
    keys = {key: value for key, value in keys.items() if value is not None}
    timing = sample_time, area_level, watch, listen
    request = commissioning.Request(
        keys, root or [], max_nodes, *timing, list_file, decimal, connection
    )
    if merge:
        commissioning.refuse("with --merge; leave it out", {"--force": force or None})
        if config is None and endpoint is not None and "://" not in endpoint:
            config = Path(endpoint)
            endpoint = None
        path = file if config is None else config
        if path is None or (config and file):
            raise InputError("--merge: name the configuration once, as in --merge plant.toml")
        commissioning.merge_into(request, endpoint, path, state_dir, dry_run)
    else:
        commissioning.refuse(
            "without --merge; add that", {"CONFIG": config, "--dry-run": dry_run or None}
        )
        commissioning.draft(request, endpoint or "", file, state_dir, force)
