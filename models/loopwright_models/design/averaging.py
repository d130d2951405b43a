"""Averaging level control: the PI gains that pass on the smoothest outflow within the level's band.

Roughness is the sum of the squared moves of the output after a step of the inflow. The level must
stay within the band after that step, and when the recorded disturbances come again.

Reference: McDonald, McAvoy and Tits (1986), Optimal averaging level control, AIChE Journal 32(1).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.control.pid import Pid
from loopwright_models.plant.approximation import ultimate
from loopwright_models.plant.transfer import TransferFunction, add, is_stable, multiply
from loopwright_models.search.plain import minimise
from loopwright_models.signals import filtered

# All of these are judgement.
_OVERSHOOT = (
    0.2  # of the outflow, which a damping ratio of about 0.75 gives; more is a rolling level
)
_PENALTY = 30.0  # as in `search.objective`
_LONGEST = 20_000  # samples of a step response


@dataclass(frozen=True)
class Drum:
    """`upset` is a step of the inflow in the output's units, and `room` the error allowed.

    `disturbances` are what the level would have done with the output held, a value a sample.
    """

    process: TransferFunction
    sample_time: float
    upset: float
    room: float
    disturbances: Sequence[Floats]

    def behaviour(self, pid: Pid) -> tuple[float, float, float]:
        """The roughness, the largest error and the outflow's overshoot; infinite if unstable."""
        law = [pid.kp + pid.ki * self.sample_time, -pid.kp]
        held, forward = multiply(self.process.den, [1, -1]), multiply(self.process.delayed_num, law)
        closed = add(held, forward)
        if not is_stable(tuple(closed)):
            return math.inf, math.inf, math.inf
        samples = min(_LONGEST, 100 + round(3 * pid.kp / pid.ki / self.sample_time))
        impulse = np.arange(samples) == 0
        moves = filtered(forward, closed, impulse)
        errors = [self.upset * filtered(self.process.delayed_num, closed, impulse)]
        errors += [filtered(held, closed, each) for each in self.disturbances]
        largest = max(float(np.abs(each).max()) for each in errors)
        return float(moves @ moves), largest, float(np.cumsum(moves).max() - 1)

    def smoothest(self, seed: int) -> Pid:
        """The best gains. `behaviour` tells whether they keep the band at all."""
        gain, crossover = ultimate(self.process)
        slope = crossover / abs(gain) / self.sample_time

        def pid(point: Floats) -> Pid:
            kp = gain * math.exp(point[0])
            return Pid(kp, kp * abs(kp) * slope * math.exp(point[1]))

        def cost(point: Floats) -> float:
            roughness, largest, overshoot = self.behaviour(pid(point))
            excess = max(largest / self.room - 1, 0.0) + max(overshoot - _OVERSHOOT, 0.0)
            return roughness * (1 + _PENALTY * excess) ** 2

        least = math.log(min(0.2 * self.upset / self.room / abs(gain), 0.1))
        return pid(minimise(cost, np.array([least, -3.0]), np.array([math.log(0.35), 1.0]), seed))
