"""The equipment of the demo's physical loops: a gas header, a surge drum and a steam heater.

Each obeys its balance of mass or heat, so its gain changes with the opening and the throughput.
Flows are in t/h, openings in percent and times in seconds. The sizes are made up.
"""

import math
import random
from collections import deque
from dataclasses import dataclass
from typing import Protocol

SCAN = 10.0
"""The time of one step."""
THROUGHPUT = 50.0
"""The design flow."""
_RANGEABILITY = 50.0


class Equipment(Protocol):
    """A process with one valve. It starts at rest, with the design flow at `opening`."""

    opening: float
    value: float
    """What the transmitter is to measure."""
    outflow: float
    """What the next piece of equipment gets."""

    def step(self, opening: float, flow: float) -> None:
        """Run for one scan. `flow` is set by a neighbouring loop."""


@dataclass
class _Lag:
    time_constant: float
    value: float = 0.0

    def step(self, target: float) -> float:
        self.value -= math.expm1(-SCAN / self.time_constant) * (target - self.value)
        return self.value


class _Load:
    """A smooth random load: noise through two equal lags. `size` is its standard deviation."""

    def __init__(self, size: float, time_constant: float, chance: random.Random) -> None:
        self._lags, self._chance = (_Lag(time_constant), _Lag(time_constant)), chance
        self._deviation = 2 * size * math.sqrt(time_constant / SCAN)

    def step(self) -> float:
        first, second = self._lags
        return second.step(first.step(self._chance.gauss(sigma=self._deviation)))


def _installed(opening: float, authority: float) -> float:
    """The share of its full flow that an equal-percentage valve passes in its pipework."""
    inherent: float = _RANGEABILITY ** (opening / 100 - 1)
    return inherent / math.sqrt(authority + (1 - authority) * inherent**2)


def _valve(opening: float, design_opening: float, authority: float) -> float:
    """The flow over the design flow, at the design pressures."""
    return _installed(opening, authority) / _installed(design_opening, authority)


class Header:
    """A gas header, fed through a let-down valve. Its pressure is in bar."""

    _SUPPLY, _DESIGN = 16.0, 6.0
    _CAPACITY = 250.0  # t/h for a second that raise the pressure by 1 bar

    def __init__(self, chance: random.Random) -> None:
        self.opening, self.value, self.outflow = 60.0, self._DESIGN, THROUGHPUT
        self._supply, self._other_users = _Load(0.05, 900, chance), _Load(0.05, 300, chance)

    def step(self, opening: float, flow: float) -> None:
        """`flow` is drawn from it."""
        drop = max(self._SUPPLY + self._supply.step() - self.value, 0.0)
        inflow = THROUGHPUT * _valve(opening, self.opening, 0.7)
        inflow *= math.sqrt(drop / (self._SUPPLY - self._DESIGN))
        self.outflow = flow + self._other_users.step()
        self.value = max(self.value + SCAN * (inflow - self.outflow) / self._CAPACITY, 0.0)


class Drum:
    """A surge drum, pumped out through its valve. Its level is in percent."""

    _HOLDUP = 20.0  # tonnes, over the level's span

    def __init__(self, chance: random.Random) -> None:
        self.opening, self.value, self.outflow = 60.0, 50.0, THROUGHPUT
        self._surges = _Load(3.0, 500, chance)

    def step(self, opening: float, flow: float) -> None:
        """`flow` runs into it, and the surges of a recycle come on top."""
        inflow = max(flow + self._surges.step(), 0.0)
        self.outflow = THROUGHPUT * _valve(opening, self.opening, 0.3)
        if self.value <= 0:
            self.outflow = min(self.outflow, inflow)
        rise = 100 * (inflow - self.outflow) * SCAN / 3600 / self._HOLDUP
        self.value = min(max(self.value + rise, 0.0), 100.0)


class Heater:
    """A steam heater. Its outlet temperature, in °C, is measured some way down the pipe."""

    _INLET, _DESIGN, _STEAM = 80.0, 120.0, 200.0
    _TRANSPORT = 60.0

    def __init__(self, chance: random.Random) -> None:
        self.opening, self.value, self.outflow = 55.0, self._DESIGN, THROUGHPUT
        self._inlet = _Load(2.0, 600, chance)
        self._shell, self._thermowell = _Lag(240, self.value), _Lag(40, self.value)
        self._pipe = deque([self.value] * round(self._TRANSPORT / SCAN))

    def step(self, opening: float, flow: float) -> None:
        """`flow` is heated in it."""
        self.outflow = flow
        duty = (self._DESIGN - self._INLET) * THROUGHPUT * _valve(opening, self.opening, 0.5)
        outlet = self._INLET + self._inlet.step() + duty / max(flow, 0.01 * THROUGHPUT)
        self._pipe.append(self._shell.step(min(outlet, self._STEAM)))
        self.value = self._thermowell.step(self._pipe.popleft())
