"""Simulates a physical loop: a transmitter, a control system's PID block and a valve.

The block has the standard form, with its gain in percent of span and its times in seconds. Its
derivative acts on the measurement alone.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass

from loopwright.demo.equipment import SCAN, THROUGHPUT, Equipment

FILTER_RATIO = 0.125
"""The derivative's filter, as a share of the derivative time."""
_NOISE = 0.0005  # of the span


@dataclass(frozen=True)
class Instruments:
    """How a piece of equipment is measured and controlled."""

    equipment: Callable[[random.Random], Equipment]
    scale: tuple[float, float]
    """The transmitter's range."""
    gain: float
    integral_time: float
    direct: bool = False
    """Whether the output rises with the measurement."""
    dead_band: float = 0.0
    """The output's travel that the valve loses at a reversal."""

    @property
    def span(self) -> float:
        """The width of the transmitter's range."""
        return self.scale[1] - self.scale[0]


class PhysicalLoop:
    """A piece of equipment under closed-loop control.

    `settings` holds sp, mode (1 is automatic) and the tuning. The block adds `bias` to the
    setpoint. `effect` scales the valve's travel, and `flow` is what a neighbour sends or draws.
    """

    def __init__(self, instruments: Instruments, seed: int) -> None:
        self._instruments, self._random = instruments, random.Random(seed)
        self.equipment = equipment = instruments.equipment(self._random)
        self.settings = {"sp": equipment.value, "mode": 1.0, "proportional": instruments.gain}
        self.settings |= {"integral": instruments.integral_time, "derivative": 0.0}
        self.signals = {"pv": equipment.value, "op": equipment.opening}
        self.bias, self.effect, self.flow = 0.0, 1.0, THROUGHPUT
        self._position, self._error, self._rate = equipment.opening, 0.0, 0.0

    def step(self) -> dict[str, float]:
        """Measure, and then control. Gives the new signals."""
        instruments, equipment, op = self._instruments, self.equipment, self.signals["op"]
        play, rest = instruments.dead_band / 2, equipment.opening
        self._position = _within(self._position, op - play, op + play)
        equipment.step(_within(rest + self.effect * (self._position - rest), 0, 100), self.flow)
        noise = self._random.gauss(sigma=_NOISE * instruments.span)
        pv = _within(equipment.value + noise, *instruments.scale)
        move = self._move(pv)
        if self.settings["mode"] == 1:
            op = _within(op + move, 0.0, 100.0)
        self.signals = {"pv": pv, "op": op}
        return dict(self.signals)

    def _move(self, pv: float) -> float:
        """The velocity form, which neither winds up nor bumps at a change of mode or tuning."""
        settings, percent = self.settings, 100 / self._instruments.span
        integral_time, derivative_time = settings["integral"], max(settings["derivative"], 0.0)
        error, lag = percent * (settings["sp"] + self.bias - pv), FILTER_RATIO * derivative_time
        fall = percent * (self.signals["pv"] - pv)
        rate = (lag * self._rate + derivative_time * fall) / (lag + SCAN)
        reset = error * SCAN / max(integral_time, SCAN) if integral_time > 0 else 0.0
        move = settings["proportional"] * (error - self._error + reset + rate - self._rate)
        self._error, self._rate = error, rate
        return -move if self._instruments.direct else move


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
