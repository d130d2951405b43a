"""Examines the valve: whether it follows the controller's output, and whether its gain varies.

The signal tests are in `loopwright_models.diagnose`; this module chooses their data. Travel and
openings are in the output's units.

Reference: Jelali and Huang, editors, Detection and Diagnosis of Stiction in Control Loops (2010).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright.assessment.signals.screen import Screened
from loopwright.domain.recording import LARGEST_VALUE, Recording
from loopwright_models.diagnose.stiction import Stiction, feedback_sign, find_stiction

# The valve. Judgement: a missed fault spoils the advice, and a false one sends out a technician.
_SEGMENTS_TRIED = 3  # the longest ones; each costs a search
_FEWEST_MOVES = 20  # of the output; a few steps cannot show where the stem lets go
_HUNTING = 6  # reversals of a sticking stem, or three periods
_NO_FLOW = 1e-9  # zero but for rounding
_NEARLY_SHUT = 10  # percent
_UNSEATED = 2.0  # travel of an output in percent that should open any valve


@dataclass(frozen=True)
class ValveFault:
    """`travel` is how far the output moves without effect. `hunting`: the stem goes to and fro."""

    kind: Literal["stiction", "backlash", "coarse_actuator", "no_response", "no_flow"]
    travel: float
    hunting: bool = False


def find_valve_fault(
    recording: Recording, screened: Screened, sign: float | None, *, search: bool = True
) -> ValveFault | None:
    """`sign` is that of the process at the valve, if known. `search` allows the costly tests."""
    if search and (found := _stiction(recording, screened, sign)):
        return ValveFault("stiction", found.band, found.reversals >= _HUNTING)
    travel = _travel_on_seat(recording)
    return ValveFault("no_flow", travel) if travel > _UNSEATED else None


def _stiction(recording: Recording, screened: Screened, sign: float | None) -> Stiction | None:
    """Looked for between the output and the measurement that is nearest to the valve."""
    if screened.chain is None:
        return None
    setpoint = recording.sp if recording.inner_pv is None else recording.inner_sp
    for part in sorted(screened.segments, key=lambda s: s.start - s.stop)[:_SEGMENTS_TRIED]:
        op, pv = screened.chain[:2, part]
        if np.count_nonzero(np.diff(op)) < _FEWEST_MOVES:
            continue
        known = setpoint is not None and (np.abs(setpoint[part]) < LARGEST_VALUE).all()
        sp = setpoint[part] if known and setpoint is not None else np.full(pv.size, pv.mean())
        if found := find_stiction(op, pv, sp, sign or feedback_sign(op, pv, sp)):
            return found
    return None


def _travel_on_seat(recording: Recording) -> float:
    """How far the output has opened a nearly shut valve through which nothing at all flows."""
    flow = recording.pv if recording.inner_pv is None else recording.inner_pv
    if recording.op is None or not (known := np.isfinite(flow + recording.op)).any():
        return 0.0
    op = recording.op[known]
    shut = np.abs(flow[known]).max() < _NO_FLOW and 0 <= op[0] < _NEARLY_SHUT and op.max() <= 100
    return float(op.max() - op[0]) if shut else 0.0
