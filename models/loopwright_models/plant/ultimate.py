"""The ultimate gain and frequency: where a P controller would make a process cycle."""

import math

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.compiled import entry
from loopwright_models.plant.transfer import TransferFunction

_POINTS = 160


@entry
def _scan(coefficients: Floats, in_num: int, delay: int, sign: float) -> tuple[float, float]:
    """The size and frequency at -180 degrees.

    A zero must not pass for margin, so the size is the largest from there on.
    """
    frequency = math.pi / (1e4 * delay)
    ratio = (math.pi / frequency) ** (1 / (_POINTS - 1))
    phase = lagging = size = first = rest = 0.0
    crossover, share = math.pi, -1.0
    for _ in range(_POINTS):
        shift, num, den = complex(math.cos(frequency), -math.sin(frequency)), 0j, 0j
        for at in range(coefficients.size - 1, -1, -1):
            if at < in_num:
                num = num * shift + coefficients[at]
            else:
                den = den * shift + coefficients[at]
        response = sign * num * den.conjugate()
        last, size = size, (num.real**2 + num.imag**2) / (den.real**2 + den.imag**2)
        if share < 0:
            turn = math.atan2(response.imag, response.real) - phase
            phase += turn - 2 * math.pi * math.floor(turn / (2 * math.pi) + 0.5)
            before, lagging = lagging, max(lagging, frequency * delay - phase)
            if lagging > math.pi:
                share, first = (math.pi - before) / (lagging - before), last
                crossover = frequency / ratio * (1 + share * (ratio - 1))
        rest = size if share < 0 else max(rest, size) if crossover < frequency / ratio else size
        frequency *= ratio
    share = 1.0 if share < 0 else share
    return (1 - share) * math.sqrt(max(first, rest)) + share * math.sqrt(rest), crossover


def ultimate(process: TransferFunction) -> tuple[float, float]:
    """The signed gain, and the frequency in radians a sample."""
    sign, coefficients = process.sign, np.array(process.num + process.den)
    size, crossover = _scan(coefficients, len(process.num), process.delay, sign)
    return sign / size, crossover
