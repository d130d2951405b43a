"""The doubts that discovery can leave about a loop, as its key `unsettled` lists them.

Nothing is written to a loop that has one. An engineer settles a doubt by checking what it names,
correcting the keys if need be, and taking its code out of the list.
"""

from collections.abc import Iterable, Mapping
from typing import Literal

Doubt = Literal["signals", "mode", "gains", "form", "spans", "structure", "cascade"]

TO_CHECK: Mapping[Doubt, str] = {
    "signals": "that sp, pv and op are the tags that the controller itself uses",
    "mode": "that the mode tags show the actual mode, and auto_modes its normal values",
    "gains": "that the gain tags hold the active settings, each in its own role",
    "form": "the controller's form and the units of its settings, or the period of its k-gains",
    "spans": "that pv_span and op_span are the scales that the gain refers to",
    "structure": "the setpoint weights, the filter, and any option that changes the gain",
    "cascade": "that the outer controller's output is the inner one's setpoint",
}


def how_to_settle(doubts: Iterable[Doubt]) -> str:
    """A clause that says what to check, and how to lift the block."""
    checks = (f"for {doubt!r}, check {TO_CHECK[doubt]}" for doubt in dict.fromkeys(doubts))
    return f"{'; '.join(checks)}; then delete each from unsettled, in the loop and in any slave"
