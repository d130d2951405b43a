"""The least-squares fit of a process to an open-loop test, as an engineer would make it.

It takes the disturbance to be small. That makes it a good start for a clean test, whose smooth
response a prediction-error fit can mistake for a disturbance. Times are in samples.

Reference: Ljung, System Identification: Theory for the User, 2nd edition (1999), chapter 4, for the
output-error structure.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.instrumental import Process
from loopwright_models.identify.spectra import Experiment
from loopwright_models.plant.transfer import TransferFunction

# Judgement: time against the risk of a poor start.
_GRID, _MOST_STEPS = 14, 60  # dead times and lags that are tried, and steps from the best of them
_SLOWEST = 100.0  # lengths of the record; such a lag is an integrator
_WORTH_A_ZERO = 4.0  # the factor by which it must lower the output error


def _responses(experiments: Sequence[Experiment], process: TransferFunction) -> Floats:
    """The output, the process's response and that one's moves, less their level and any start."""
    parts = []
    for each in experiments:
        response, terms = process.filter(each.u - each.u[0]), np.ones((1, each.y.size))
        rows = np.array([each.y, response, np.diff(response, prepend=0)])
        if each.starts_in_motion:  # the input before it is not known
            terms = np.vstack([terms, process.filter(terms[0])])
        parts.append(rows - np.linalg.lstsq(terms.T, rows.T)[0].T @ terms)
    return np.hstack(parts)


def output_error(experiments: Sequence[Experiment], process: TransferFunction) -> float:
    """The variance of what the process's response leaves of the output."""
    return float(np.var(np.subtract(*_responses(experiments, process)[:2])))


def _fitted(experiments: Sequence[Experiment], zero: bool, logs: Floats) -> tuple[Process, Floats]:
    """The best process with this delay and these lags, and its errors."""
    delay, *lags = np.exp(logs).tolist()
    first, second, third = sorted(lags, reverse=True)
    process = Process(1.0, max(delay - 1, 0.0), first, second, third, 0.0)
    rows = _responses(experiments, process.transfer_function())[: 2 + zero]
    weights = np.linalg.lstsq(rows[1:].T, rows[0])[0]
    slope = float(weights[0]) or 1.0
    process = process._replace(slope=slope, inverse=-float(weights[-1]) / slope if zero else 0.0)
    return process, (rows[0] - weights @ rows[1:]) / rows[0].std()


def _errors(experiments: Sequence[Experiment], zero: bool, logs: Floats) -> Floats:
    return _fitted(experiments, zero, logs)[1]


def least_squares(experiments: Sequence[Experiment], knowledge: Knowledge) -> Process | None:
    """The process of three lags, a dead time and perhaps a zero with the least output error.

    None if that would act against the known sign.
    """
    from scipy import optimize  # slow to import, and seldom needed

    longest, shortest = max(each.y.size for each in experiments), knowledge.min_dead_time
    latest = max(min(longest / 3, knowledge.max_dead_time), shortest + 1e-3)
    low = np.log([1 + shortest, 0.01, 0.01, 0.01])
    high = np.log([1 + latest, _SLOWEST * longest, longest, longest])
    delays, lags = np.linspace(low[0], high[0], _GRID), np.linspace(-1, high[1] - 2, _GRID)
    # One lag and a long dead time, or several lags: a descent seldom gets from one to the other.
    late = [(delay, lag, min(delay, lag) - 1) for delay, lag in itertools.product(delays, lags)]
    lagging = [(low[0] + 0.5, *pair) for pair in itertools.combinations(lags[::-1], 2)]
    ends = []
    for starts, zero in ((late, False), (lagging, False), (lagging, True)):
        errors = partial(_errors, experiments, zero)
        points = [np.clip([*each, each[-1] - 1.5], low, high) for each in starts]
        start = points[int(np.argmin([errors(each).var() for each in points]))]
        found = optimize.least_squares(errors, start, bounds=(low, high), max_nfev=_MOST_STEPS)
        process = _fitted(experiments, zero, found.x)[0]
        if process.slope * (knowledge.sign or process.slope) > 0:
            ends.append((found.cost * _WORTH_A_ZERO**zero, process))
    return min(ends)[1] if ends else None
