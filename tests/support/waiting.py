"""Ports, missing peers, and waiting for a condition. Deadlines only keep a failure from hanging."""

import asyncio
import os
import socket
import time

import pytest

PATIENCE = 180.0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def need_peer(present, remedy):
    if not present:
        (pytest.fail if os.environ.get("LOOPWRIGHT_REQUIRE_PEERS") else pytest.skip)(remedy)


def wait_for(condition, context=lambda: "", patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (found := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"it never happened\n{context()}")
        time.sleep(0.05)
    return found


async def eventually(condition, patience=30):
    async with asyncio.timeout(patience):
        while not (found := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return found
