"""The arrays that Python hands to the compiled search, and the meaning of their rows.

Every closed-loop polynomial is a sum of products of a plant polynomial and a short controller
polynomial. The plant's are multiplied out once, and the controller's once a candidate. Candidates
come eight at a time, one in each lane.

Stage 1 is the outer one: B/A is a process, X/D the increments of a disturbance over the common
denominator D. The inner disturbance has a part that it shares with the outer one, X2, and its own,
X3. A controller is R u = T sp - S pv, and R = (1 - q^-1) F. A single loop is a cascade whose inner
part does nothing: A2 = B2 = R2 = T2 = 1 and S2 = 0. Times are in samples.
"""

from typing import NamedTuple

from loopwright_models.arrays import Floats, Ints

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

# Columns of Problem.traits; BOUNDS is followed by three pairs of low and high
FORM, FILTER_RATIO, FILTER_TIME, P_WEIGHT, D_WEIGHT, SCAN, BOUNDS = range(7)
PARALLEL, STANDARD, SERIES = range(3)

# Rows of Problem.work: numerators of output and valve for each noise, then room for a response
OUTPUT_1, VALVE_1, OUTPUT_2, VALVE_2, DENOMINATOR, SUMS, SIGNAL = range(7)
WORK_ROWS = SIGNAL + 3

# Places in a row of Problem.curves
CURVE_ROWS = 6

# Columns of Problem.guards
MAX_MS, WATCHED = range(2)

# Columns of the table that `measure` fills
VARIANCE, TRAVEL, IAE, MS = range(4)


class Problem(NamedTuple):
    """Plants, controller structure, and scratch space."""

    plants: Floats  # [model, row, power]
    spans: Ints  # [model, row, 2]: first and past-the-last power; a last row for all together
    responses: Floats  # [model, frequency, 5]: G1 G2 as real, imaginary and squared size, then G2
    grid: Floats  # [frequency, 2 TERMS]: the frequency, a spare, then q^-1 to q^-4 in two parts
    traits: Floats  # [controller, column]
    cascade: bool
    horizon: int  # 0: infinite
    precision: float  # of an IAE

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
    guards: Floats  # [model, column]; no rows for an unconstrained search
    max_travel: float  # mean square


# Rows of Aim.box. A coordinate sets the GAIN of that number, and at 1 sets it to SCALE.
LOW, HIGH, START_LOW, START_HIGH, GAIN, SCALE, BEST = range(7)
PROBE, SLOPE, CURVATURE = range(7, 10)  # scratch space; the last starts a matrix
MOST_COORDINATES = 4
BOX_ROWS = CURVATURE + MOST_COORDINATES
