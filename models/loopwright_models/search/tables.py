"""The arrays that Python hands to the compiled search: what they hold, and how they are filled.

Every closed-loop polynomial is a sum of products of a plant polynomial and a short controller
polynomial. The plant's are multiplied out once, and the controller's once a candidate. Candidates
come eight at a time, one in each lane.

Stage 1 is the outer one: B/A is a process, X/D the increments of a disturbance over the common
denominator D. The inner disturbance has a part that it shares with the outer one, X2, and its own,
X3. A controller is R u = T sp - S pv, and R = (1 - q^-1) F. A single loop is a cascade whose inner
part does nothing: A2 = B2 = R2 = T2 = 1 and S2 = 0.

Polynomials ascend in q^-1. Times are in samples, and frequencies in radians a sample.

Reference: Åström and Wittenmark, Computer-Controlled Systems, 3rd edition (1997), chapter 5, for
the RST form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopwright_models.arrays import Floats, Ints
from loopwright_models.compiled import entry
from loopwright_models.plant.model import Model, Stage
from loopwright_models.plant.transfer import Polynomial, TransferFunction, split_integrators

# Rows of Problem.plants: first those that a model gives, with C/D a stage's own increments
A1, B1, C1, D1, A2, B2, FED_BACK, C2, C3, D2 = range(10)
X1, X2, X3, D, B1A2, A1A2, A1B2, B1B2, A1A2D, A1B2D, B1B2D = range(10, 21)
A1A2X1, A1B2X1, B1A2X2, B1A2X3, A1A2X2, A1A2X3 = range(21, 27)
PLANT_ROWS = 27

# Places in Problem.controller: the gains of both controllers, then polynomials of TERMS terms
TERMS = 5
GAINS = 0
_PLACES = range(6, 6 + 15 * TERMS, TERMS)
S1, T1, R1, F1, S2, T2, R2, F2, S1T2, T1T2, R1R2, F1R2, R1S2, F1S2, END = _PLACES

# Columns of Problem.algorithm_table; BOUNDS is followed by three pairs of low and high
FORM, FILTER_RATIO, FILTER_TIME, P_WEIGHT, D_WEIGHT, SCAN, BOUNDS = range(7)
PARALLEL, STANDARD, SERIES = range(3)

# Rows of Problem.work: numerators of output and valve for each noise, then room for a response
OUTPUT_1, VALVE_1, OUTPUT_2, VALVE_2, DENOMINATOR, SUMS, SIGNAL = range(7)
WORK_ROWS = SIGNAL + 3

# Places in a row of Problem.curves
CURVE_ROWS = 6

# Columns of Aim.ms_limits
MAX_MS, ACTIVE = range(2)

# Columns of the table that `measure` fills
VARIANCE, TRAVEL, IAE, MS = range(4)

# The factors of each row from X1 on
_FACTORS = np.array(
    [
        *((C1, D2), (C2, D1), (C3, D1), (D1, D2)),
        *((B1, A2), (A1, A2), (A1, FED_BACK), (B1, B2)),
        *((A1A2, D), (A1B2, D), (B1B2, D), (A1A2, X1), (A1B2, X1)),
        *((B1A2, X2), (B1A2, X3), (A1A2, X2), (A1A2, X3)),
    ]
)
_ONE = (1.0,)


class Problem(NamedTuple):
    """Plants, controller structure, and scratch space."""

    plants: Floats  # [model, row, power]
    spans: Ints  # [model, row, 2]: first and past-the-last power; a last row for all together
    responses: Floats  # [model, frequency, 5]: G1 G2 as real, imaginary and squared size, then G2
    grid: Floats  # [frequency, 2 TERMS]: the frequency, a spare, then q^-1 to q^-4 in two parts
    algorithm_table: Floats  # [controller, column]
    cascade: bool
    horizon: int  # 0: infinite
    precision: float  # of an IAE
    at_valve: bool  # an IAE follows a step of the load at the valve, and not of the setpoint

    trials: Floats  # [coordinate, lane]
    controller: Floats  # [place, lane]
    curves: Floats  # [frequency, place, lane]
    work: Floats  # [row, power, lane]
    taps: Ints


class Aim(NamedTuple):
    """The coordinates, objective and constraints of one search."""

    box: Floats  # [row, coordinate], with the rows below
    droop: float  # the inner coordinate at which a P inner loop passes on half; else 0
    iae_weight: float
    variance_weight: float
    scored: int  # the objective is the mean over this many models, from the first
    ms_limits: Floats  # [model, column]; no rows for an unconstrained search
    max_travel: float  # mean square


# Rows of Aim.box. A coordinate sets the GAIN of that number, and at 1 sets it to SCALE.
LOW, HIGH, START_LOW, START_HIGH, GAIN, SCALE, BEST = range(7)
PROBE, GRADIENT, HESSIAN = range(7, 10)  # scratch space; the last starts a matrix
MOST_COORDINATES = 4
BOX_ROWS = HESSIAN + MOST_COORDINATES


def _increments(stage: Stage, share: float = 1.0) -> tuple[Polynomial, Polynomial]:
    """Numerator and stable denominator of the disturbance's increments, for unit noise."""
    if stage.disturbance is None:  # a load that wanders still lets valve travel be compared
        return (share,), _ONE
    den, integrators = split_integrators(stage.disturbance.den)
    size, num = share * math.sqrt(stage.variance), _written_out(stage.disturbance)
    if integrators:
        return tuple(size * each for each in num), den
    return tuple(size * (a - b) for a, b in zip((*num, 0.0), (0.0, *num), strict=True)), den


def _written_out(part: TransferFunction) -> Polynomial:
    return (0.0,) * part.delay + part.num


def _given(model: Model) -> tuple[Polynomial, ...]:
    """The rows up to D2."""
    outer = model.outer.process.den, _written_out(model.outer.process), *_increments(model.outer)
    if model.inner is None:
        return *outer, _ONE, _ONE, (), (), (), _ONE
    b2, (c2, d2) = _written_out(model.inner.process), _increments(model.inner, model.correlation)
    c3, _ = _increments(model.inner, math.sqrt(1 - model.correlation**2))
    return *outer, model.inner.process.den, b2, b2, c2, c3, d2


@entry
def _multiply_out(coefficients: Floats, lengths: Ints, plants: Floats, spans: Ints) -> int:
    """Fill the tables from the given rows, laid end to end. Returns the greatest length."""
    read = longest = 0
    for model in range(plants.shape[0]):
        for which in range(PLANT_ROWS):
            if which < X1:
                for power in range(lengths[model * X1 + which]):
                    plants[model, which, power] = coefficients[read]
                    read += 1
            else:
                a, b = _FACTORS[which - X1, 0], _FACTORS[which - X1, 1]
                for i in range(spans[model, a, 0], spans[model, a, 1]):
                    for j in range(spans[model, b, 0], spans[model, b, 1]):
                        plants[model, which, i + j] += plants[model, a, i] * plants[model, b, j]
            for power in range(plants.shape[2] - 1, -1, -1):
                if plants[model, which, power]:
                    spans[model, which, 0] = power
                    spans[model, which, 1] = max(spans[model, which, 1], power + 1)
            spans[model, -1, 1] = max(spans[model, -1, 1], spans[model, which, 1])
        longest = max(longest, spans[model, -1, 1])
    return longest


def plant_tables(models: Sequence[Model]) -> tuple[Floats, Ints, int]:
    """`plants` and `spans`, and the length of the longest polynomial."""
    given = [_given(model) for model in models]
    width = max(sum(map(len, rows)) for rows in given)
    plants = np.zeros((len(models), PLANT_ROWS, width))
    spans = np.zeros((len(models), PLANT_ROWS + 1, 2), dtype=np.int64)
    coefficients = np.array([value for rows in given for row in rows for value in row])
    lengths = np.array([len(row) for rows in given for row in rows], dtype=np.int64)
    return plants, spans, _multiply_out(coefficients, lengths, plants, spans)


def frequency_grid(crossover: float, delay: int, per_octave: int) -> Floats:
    """Geometric steps around the crossover, then even ones that follow the delay's ripple."""
    ratio = math.log(2) / per_octave
    knee = min(np.pi, 2 * np.pi / (per_octave * delay * ratio))
    # Judgement: far enough below the crossover for the peak that slow integral action can make.
    low = min(crossover, knee) / 300
    geometric = np.exp(np.arange(math.log(low), math.log(knee) - ratio / 2, ratio))
    count = min(math.ceil((np.pi - knee) / (knee * ratio)), 100 * per_octave)
    return np.concatenate([geometric, np.linspace(knee, np.pi, count + 1)])


def frequency_tables(models: Sequence[Model], frequencies: Floats) -> tuple[Floats, Floats]:
    """`responses` and `grid`."""
    shifts = np.exp(-1j * np.outer(frequencies, np.arange(TERMS)))
    grid = shifts.view(float)
    grid[:, 0] = frequencies
    both = _responses([model.outer.process for model in models], frequencies)
    responses = np.zeros((len(models), frequencies.size, 5))
    if inner := [model.inner.process for model in models if model.inner]:
        second = _responses(inner, frequencies)
        responses[..., 3], responses[..., 4], both = second.real, second.imag, both * second
    responses[..., 0], responses[..., 1] = both.real, both.imag
    responses[..., 2] = both.real**2 + both.imag**2
    return responses, grid


def _responses(
    parts: Sequence[TransferFunction], frequencies: Floats
) -> np.typing.NDArray[np.complex128]:
    """What `at` gives for each, all at once."""
    shift, values = np.exp(-1j * frequencies), []
    for polynomials in ([part.num for part in parts], [part.den for part in parts]):
        terms = max(map(len, polynomials))
        padded = np.array([each + (0.0,) * (terms - len(each)) for each in polynomials])
        values.append(np.polynomial.polynomial.polyval(shift, padded.T))
    delays, which = np.unique([part.delay for part in parts], return_inverse=True)
    late = np.exp(-1j * np.outer(delays, frequencies))[which]
    return np.asarray(values[0] / values[1] * late, dtype=np.complex128)
