"""The criteria by which controllers are compared: variance, valve travel, stability, IAE and Ms.

Each is compiled, and evaluates eight candidates on one model. Polynomials are those of `tables`,
ascending in q^-1. Variance is that of the measurement, and travel the mean square move of the
output in a sample. IAE is the sum of |error| after a unit setpoint step, in samples. Ms is the peak
of |1 / (1 + L)| over frequency, for the loop transfer function L.

References: Åström, Introduction to Stochastic Control Theory (1970), chapter 5, for the variance.
Skogestad and Postlethwaite, Multivariable Feedback Control, 2nd edition (2005), chapter 2, for Ms.
"""

import math

import numpy as np

from loopwright_models.arrays import Floats, Ints
from loopwright_models.compiled import kernel
from loopwright_models.search import tables as t
from loopwright_models.simd import (
    Lanes,
    Row,
    larger,
    onward,
    row,
    smaller,
    some,
    spread,
    sqrt,
    where,
)

_MAX_STEP_RESPONSE = 40_000  # samples. Judgement: bounds the time spent on a loop that rings on
# As NumPy numbers, since numba compiles a kernel again for each literal that it is handed.
_NO_ROWS, _EVERY_ROW, _ERROR = np.array([0, 1, t.OUTPUT_1])

# To a row of `work` goes a plant polynomial times a controller's. Below are named runs of these.
_TERMS = np.array(
    [
        *((t.VALVE_1, t.A1A2X1, t.S1T2), (t.VALVE_1, t.B1A2X2, t.S1T2)),
        *((t.VALVE_1, t.A1A2X2, t.R1S2), (t.VALVE_2, t.B1A2X3, t.S1T2)),
        (t.VALVE_2, t.A1A2X3, t.R1S2),
        *((t.OUTPUT_1, t.A1A2X1, t.F1R2), (t.OUTPUT_1, t.A1B2X1, t.F1S2)),
        *((t.OUTPUT_1, t.B1A2X2, t.F1R2), (t.OUTPUT_2, t.B1A2X3, t.F1R2)),
        *((t.DENOMINATOR, t.A1A2D, t.R1R2), (t.DENOMINATOR, t.A1B2D, t.R1S2)),
        (t.DENOMINATOR, t.B1B2D, t.S1T2),
        (t.OUTPUT_1, t.B1B2, t.T1T2),
        *((t.DENOMINATOR, t.A1A2, t.R1R2), (t.DENOMINATOR, t.A1B2, t.R1S2)),
        (t.DENOMINATOR, t.B1B2, t.S1T2),
        *((t.DENOMINATOR, t.A2, t.R2), (t.DENOMINATOR, t.B2, t.S2)),
        (t.OUTPUT_1, t.B1B2, t.R1R2),
    ]
)
_WITH_TRAVEL, _DISTURBED = (0, 12), (5, 12)
_TRACKING, _LOOP, _INNER_LOOP, _LOAD = (12, 16), (13, 16), (16, 18), (18, 19)

_OUTER, _INNER, _SIZE, _VALUES, _INNER_VALUES = 0, 2, 2, 4, 5  # places in a row of `curves`
# Times the squared distance from -1 that matters. Judgement: a wider margin costs time, and a
# narrower one misses a peak between two frequencies of the grid.
_WORTH_REFINING = 1.3


@kernel
def _combine(problem: t.Problem, model: int, terms: tuple[int, int]) -> int:
    """Write closed-loop polynomials to `problem.work`, and return their length."""
    plants, spans, work = problem.plants, problem.spans, problem.work
    size = spans[model, t.PLANT_ROWS, 1] + (t.TERMS - 1 if problem.cascade else 2)
    for term in range(terms[0], terms[1]):
        out, plant = row(work, _TERMS[term, 0]), _TERMS[term, 1]
        if term == terms[0] or _TERMS[term, 0] != _TERMS[term - 1, 0]:
            for power in range(size if problem.cascade or spans[model, plant, 1] else 0):
                out[power] = 0.0
        own = row(problem.controller, _TERMS[term, 2])
        for power in range(spans[model, plant, 0], spans[model, plant, 1]):
            for shift in range(t.TERMS):
                if shift < 3 or problem.cascade:
                    out[power + shift] += plants[model, plant, power] * own[shift]
    return int(size)


@kernel
def _astrom(work: Floats, size: int, rows: int, every: int) -> Lanes:
    """Whether the loop is stable. Sums the squared impulse responses of some numerators too.

    Åström's recursion, Introduction to Stochastic Control Theory, chapter 5.
    """
    den, sums, stable = row(work, t.DENOMINATOR), row(work, t.SUMS), spread(1.0)
    for k in range(size - 1, -1, -1):
        inverse, which = 1 / den[0], 0
        while which < rows:
            num = row(work, which)
            beta = num[k] * inverse
            sums[which] += beta * num[k]
            for i in range(k):
                num[i] -= beta * den[k - i]
            which += every
        alpha = den[k] * inverse
        if k:
            stable &= abs(alpha) < 1
        for i in range(k // 2 + 1):
            low, high = den[i], den[k - i]
            den[k - i], den[i] = high - alpha * low, low - alpha * high
    return stable


@kernel
def _respond(
    work: Floats, taps: Ints, size: int, which: int, start: int, count: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Go on with an impulse response for up to `2 size` samples: their sum, sizes and squares."""
    den, num, past = row(work, t.DENOMINATOR), row(work, which), row(work, t.SIGNAL)
    for i in range(size):
        past[i] = past[i + 2 * size] if start else spread(0.0)
    if not start:  # a long delay leaves most powers out
        taps[0] = 0
        for power in range(size - 1, 1, -1):
            taps[taps[0] + 1] = power
            taps[0] += some(den[power])
    plain = absolute = squares = spread(0.0)
    value, used = past[size - 1], taps[0]
    for time in range(count):
        now = onward(past, size + time)
        rest = num[time] if start + time < size else spread(0.0)
        for tap in range(1, used + 1):
            rest -= den[taps[tap]] * now[-taps[tap]]
        now[0] = value = rest - den[1] * value
        plain, absolute, squares = plain + value, absolute + abs(value), squares + value * value
    return plain, absolute, squares


@kernel
def variance(problem: t.Problem, model: int, with_travel: bool) -> tuple[Lanes, Lanes]:
    """Mean squares of the output and of the valve's moves; infinite for an unstable loop."""
    size = _combine(problem, model, _WITH_TRAVEL if with_travel else _DISTURBED)
    sums, rows, every = row(problem.work, t.SUMS), 2 + 2 * problem.cascade, 2 - with_travel
    sums[0] = sums[1] = sums[2] = sums[3] = 0.0
    stable = spread(1.0)
    if problem.horizon:
        for which in range(0, rows, every):
            for start in range(0, problem.horizon, 2 * size):
                count = min(2 * size, problem.horizon - start)
                sums[which] += _respond(problem.work, problem.taps, size, which, start, count)[2]
    else:
        stable = _astrom(problem.work, size, rows, every)
    output, valve = sums[t.OUTPUT_1] + sums[t.OUTPUT_2], sums[t.VALVE_1] + sums[t.VALVE_2]
    stable &= output < math.inf
    return where(stable, output, math.inf), where(stable, valve, math.inf)


@kernel
def stable(problem: t.Problem, model: int) -> Lanes:
    """Whether the loop is stable, and a cascade's inner loop on its own too."""
    both = spread(1.0)
    for which in range(1 + problem.cascade):
        size = _combine(problem, model, _INNER_LOOP if which else _LOOP)
        both &= _astrom(problem.work, size, _NO_ROWS, _EVERY_ROW)
    return both


@kernel
def iae(problem: t.Problem, model: int, ceiling: Lanes) -> Lanes:
    """The sum of |error| after a unit step of setpoint or load, or any value from `ceiling` up.

    The sum of the error itself is known exactly, so a slow tail of one sign need not be simulated.
    An unstable loop needs a ceiling of 0.
    """
    size, work = _combine(problem, model, _TRACKING), problem.work
    if problem.at_valve:
        _combine(problem, model, _LOAD)
    den, num = row(work, t.DENOMINATOR), row(work, t.OUTPUT_1)
    running = num_sum = den_sum = total = last_decay = was_steady = spread(0.0)
    for i in range(size):  # dividing by 1 - q^-1 makes the step an impulse
        num[i] = running = running + (num[i] if problem.at_valve else den[i] - num[i])
        num_sum, den_sum = num_sum + running, den_sum + den[i]
    rest, going = num_sum / den_sum, ceiling > 0
    for start in range(0, max(_MAX_STEP_RESPONSE, 100 * size), 2 * size):
        plain, absolute, _ = _respond(work, problem.taps, size, _ERROR, start, 2 * size)
        decay = plain / rest
        total, rest = where(going, total + absolute, total), where(going, rest - plain, rest)
        steady = (decay > 0) & (decay < 1) & (abs(decay - last_decay) < 1e-3 * decay)
        # A search would find the gains at which two blocks decay alike by chance.
        one_slow_mode, was_steady = steady & was_steady, steady
        going &= ~one_slow_mode & (absolute >= problem.precision * total)
        going, last_decay = going & (total + abs(rest) < ceiling), decay
        if not some(going):
            break
    return total + abs(rest)


@kernel
def controller_responses(controller: Row, grid: Floats, curves: Floats, cascade: bool) -> None:
    """S1 T2 / R1 R2 at every frequency, and then its squared size or a cascade's S2 / R2."""
    for which in range(1 + cascade):
        num = onward(controller, t.S2 if which else t.S1T2)
        den = onward(controller, t.R2 if which else t.R1R2)
        for f in range(grid.shape[0]):
            a, b, c, d = num[0], spread(0.0), den[0], spread(0.0)
            for power in range(1, t.TERMS):
                if power < 3 or cascade:
                    real, imag = grid[f, 2 * power], grid[f, 2 * power + 1]
                    a, b = a + num[power] * real, b + num[power] * imag
                    c, d = c + den[power] * real, d + den[power] * imag
            out, inverse = onward(row(curves, f), _INNER * which), 1 / (c * c + d * d)
            out[0], out[1] = (a * c + b * d) * inverse, (b * c - a * d) * inverse
            out[_SIZE] = (a * a + b * b) * inverse


@kernel
def _refined(curves: Floats, place: int, grid: Floats, least: Lanes) -> Lanes:
    """The least value, with the deep dips refined by a parabola through their neighbours."""
    deep = _WORTH_REFINING * least + 0.1
    for f in range(1, grid.shape[0] - 1):
        value = row(curves, f)[place]
        if some(value < deep):
            left, right = row(curves, f - 1)[place], row(curves, f + 1)[place]
            dip = (value <= left) & (value < right)
            if some(dip):
                before, after = grid[f, 0] - grid[f - 1, 0], grid[f + 1, 0] - grid[f, 0]
                falling, rising = (value - left) * after, (right - value) * before
                slope = falling * after + rising * before
                drop = slope * slope / (4 * before * after * (before + after) * (rising - falling))
                least = smaller(where(dip, larger(value - drop, value / 4), least), least)
    return least


@kernel
def peak_sensitivity(problem: t.Problem, model: int, harmless: Lanes) -> Lanes:
    """The larger Ms of the loop and of a cascade's inner loop; needs `controller_responses`.

    It is rough where it lies well below `harmless`.
    """
    plant, curves = problem.responses, problem.curves
    nearest, model = spread(1e300), max(model, 0)
    for f in range(curves.shape[0]):
        own = row(curves, f)
        if problem.cascade:
            real = 1 + plant[model, f, 3] * own[_INNER] - plant[model, f, 4] * own[_INNER + 1]
            imag = plant[model, f, 3] * own[_INNER + 1] + plant[model, f, 4] * own[_INNER]
            own[_INNER_VALUES] = inner = real * real + imag * imag
            real += plant[model, f, 0] * own[_OUTER] - plant[model, f, 1] * own[_OUTER + 1]
            imag += plant[model, f, 0] * own[_OUTER + 1] + plant[model, f, 1] * own[_OUTER]
            own[_VALUES] = value = (real * real + imag * imag) / inner
            value = smaller(value, inner)
        else:
            real = plant[model, f, 0] * own[_OUTER] - plant[model, f, 1] * own[_OUTER + 1]
            own[_VALUES] = value = 1 + plant[model, f, 2] * own[_SIZE] + 2 * real
        nearest = smaller(value, nearest)
    if some(nearest * harmless * harmless < _WORTH_REFINING):
        for which in range(1 + problem.cascade):
            nearest = _refined(curves, _VALUES + which, problem.grid, nearest)
    return 1 / sqrt(larger(nearest, 1e-16))
