"""The demo as a process."""

import contextlib
import re
import subprocess
from pathlib import Path

from tests.support.agent import COMMAND
from tests.support.waiting import is_listening, wait_for


def demo_in(folder, *loops):
    """These loops alone, at high speed."""
    return demo_with(folder, ["--speed", "2000", *(f"--loop={name}" for name in loops)])


@contextlib.contextmanager
def demo_with(folder, options):
    """Gives the file that it prints to."""
    path = folder / "screen"
    with path.open("w") as out:
        demo = subprocess.Popen([COMMAND, "demo", *options], stdout=out, stderr=out)
    try:
        wait_for(lambda: "approve" in path.read_text(), path.read_text)
        for server in ("Commands", "Console"):
            port = int(printed(path, server).rstrip("/").rpartition(":")[2])
            wait_for(lambda port=port: is_listening(port))
        yield path
    finally:
        demo.terminate()
        status = demo.wait(60)
    _, traceback, rest = path.read_text().partition("Traceback")
    assert not traceback, rest[:4000]
    assert status == 0, f"it ended with {status}"
    assert not Path(printed(path, "Configuration")).parent.exists()


def printed(screen, label):
    return re.search(rf"  {label} +(\S+( \S+)?)", screen.read_text())[1]
