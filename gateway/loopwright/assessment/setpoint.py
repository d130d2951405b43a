"""A setpoint that was not recorded, found from the way the controller acts."""

from dataclasses import replace

import numpy as np

from loopwright.assessment.recording import Recording
from loopwright.assessment.screen import Screened
from loopwright_models.plant.filtering import leaky_sums


def with_constant_setpoint(recording: Recording, screened: Screened) -> Recording | None:
    """With the measurement at which integral action rests as the setpoint.

    It is only a guess until a controller's law is found that explains the output with it.
    """
    moved = recording.op if recording.inner_pv is None else recording.inner_sp
    if moved is None or not screened.present:
        return None
    part = max(screened.present, key=lambda each: each.stop - each.start)
    pv, moves = screened.pv[part], np.diff(moved[part])
    if not np.isfinite(moves).all() or np.mean(moves != 0) < 0.1:
        return None
    level = pv.mean()
    rows = [moves, np.diff(pv), pv[1:] - level, np.ones(moves.size)]
    summed = leaky_sums(rows)
    _, integral, drift = np.linalg.lstsq(summed[1:].T, summed[0])[0]
    if abs(drift) < 3 * pv.std() * abs(integral):
        level -= drift / integral
    return replace(recording, sp=np.full(recording.pv.size, level))
