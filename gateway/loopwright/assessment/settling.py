"""Where a loop has come to rest, in a stretch that may begin far from its setpoint.

That happens after a spell in manual, and when new gains or a gap in the data meet a setpoint move.
"""

from dataclasses import dataclass

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.control.closed_loop import ClosedLoop

_TRANSIENT = 5.0  # standard deviations
_STILL_OUT = 4.0
_DIED_AWAY = 0.01  # of the peak
# Samples at the model's rate
_CALM = 10, 50
_LONGEST_TRANSIENT = 1000


def usual_size(error: Floats) -> float:
    """A standard deviation that transients hardly move."""
    return float(np.median(np.abs(error))) / 0.67 if error.size else 0.0


def longest_transient(loop: ClosedLoop) -> int:
    """Samples of the model; 0 for a loop that keeps an offset, as that is how it behaves.

    Judged by a load, since a controller can hide the process's slow modes from the setpoint.
    """
    response = np.abs(loop.load_response(np.ones(_LONGEST_TRANSIENT)))
    length = int(np.flatnonzero(response >= _DIED_AWAY * response.max())[-1]) + 1
    return length if length < response.size else 0


@dataclass(frozen=True)
class Settling:
    """A loop whose error at rest has the standard deviation `size`, or 0 if that is not known.

    Its transients last `longest` samples at most, and `factor` samples make one of its model's.
    """

    size: float
    longest: int
    factor: int

    def end(self, error: Floats) -> int:
        """How many samples of `error` are a transient. It may be all of them."""
        return max(_by_its_own_end(error), self._by_the_size_at_rest(error))

    def _by_the_size_at_rest(self, error: Floats) -> int:
        calm = np.clip(self.longest / 4, *np.multiply(_CALM, self.factor))
        far = np.flatnonzero(np.abs(error) > _STILL_OUT * self.size)
        # What follows a calm spell is a disturbance.
        far = far[np.cumsum(np.diff(far, prepend=0) > calm) == 0]
        if not (self.size and far.size):
            return 0
        last = int(far[-1])
        crossed = last + int(np.argmax(np.append(error[last:] * error[last] <= 0, True)))
        return min(max(_with_tail(last), crossed), self.longest)


def _by_its_own_end(error: Floats) -> int:
    """Needs no knowledge of the loop, but a stretch that is at rest for its second half."""
    size = float(np.sqrt(np.mean(error[error.size // 2 :] ** 2)))
    if np.abs(error[: max(5, error.size // 20)]).max() <= _TRANSIENT * size:
        return 0
    last = int(np.flatnonzero(np.abs(error[: error.size // 2]) > _STILL_OUT * size)[-1])
    return min(_with_tail(last), 2 * error.size // 3)


def _with_tail(last: int) -> int:
    """A transient goes on beneath the noise after the `last` sample at which it stands out."""
    return 2 * last + 10
