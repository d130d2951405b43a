"""What the speed benchmarks share: the clock, the peers and the tables."""

import sys
import time
from importlib import import_module
from pathlib import Path

PEERS = Path(sys.prefix) / "peers"


def timed(function, *arguments):
    """The answer, and the seconds of CPU that it took."""
    began = time.process_time()
    answer = function(*arguments)
    return answer, time.process_time() - began


def peer(name):
    """Import a package of peers.txt; None, with a note, if it is not installed."""
    if str(PEERS) not in sys.path:
        sys.path.append(str(PEERS))
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        print(f"Left out: {name} ({error}). `make bench` installs it.\n")
        return None


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def print_figures(figures):
    """Each is (name, measured, target, whether it is met), or (name, measured) without a target."""
    rows = [
        (name, measured, *((aim[0], "yes" if aim[1] else "**no**") if aim else ("", "")))
        for name, measured, *aim in figures
    ]
    print_table(("Figure", "Measured", "Target", "Met"), rows)


def times(ratio):
    return f"{ratio:,.0f} times" if ratio >= 10 else f"{ratio:.2g} times"
