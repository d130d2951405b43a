"""From no gains to proven ones, on every route: `python -m tests.benchmarks.setpoint_tests [SEED]`.

The plant has a gain of 2, a lag of 300 s and a dead time of 60 s.
"""

import sys
import tempfile
import time
from pathlib import Path

from tests.support.quiet_loop import retune_by_test

ROUTES = [
    (protocol, by, included)
    for protocol in ("mqtt", "opcua")
    for by, included in (("bias", False), ("bias", True), ("setpoint", False))
]


def main(seed=0):
    for protocol, by, included in ROUTES:
        with tempfile.TemporaryDirectory() as folder:
            began = time.monotonic()
            found = retune_by_test(Path(folder), protocol, by, included, seed)
        figures = ", ".join(f"{key} {value:.3g}" for key, value in found.items())
        route = f"{protocol} by {by}{', shown in sp' * included}"
        print(f"{route}: {figures}; {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
