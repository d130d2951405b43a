"""The least-squares fit of a process to an open-loop test, as an engineer would make it.

It takes the disturbance to be small. That makes it a good start for a clean test, whose smooth
response a prediction-error fit can mistake for a disturbance. Times are in samples.

Reference: Ljung, System Identification: Theory for the User, 2nd edition (1999), chapter 4, for the
output-error structure.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.instrumental import Process
from loopwright_models.identify.spectra import Experiment
from loopwright_models.plant.transfer import TransferFunction

# Judgement: time against the risk of a poor start.
_GRID, _MOST_STEPS = 14, 60  # dead times and lags that are tried, and steps from the best of them
_SLOWEST = 100.0  # lengths of the record; such a lag is an integrator


def _about_means(experiments: Sequence[Experiment], process: TransferFunction) -> Floats:
    """The output and the process's response, each less its level, as two rows."""
    parts = (np.array([each.y, process.filter(each.u - each.u[0])]) for each in experiments)
    return np.hstack([rows - rows.mean(axis=1, keepdims=True) for rows in parts])


def output_error(experiments: Sequence[Experiment], process: TransferFunction) -> float:
    """The variance of what the process's response leaves of the output."""
    return float(np.var(np.subtract(*_about_means(experiments, process))))


def least_squares(experiments: Sequence[Experiment], knowledge: Knowledge) -> TransferFunction:
    """The process of three lags and a dead time with the least output error."""
    from scipy import optimize  # slow to import, and seldom needed

    longest, shortest = max(each.y.size for each in experiments), knowledge.min_dead_time
    latest = max(min(longest / 3, knowledge.max_dead_time), shortest + 1e-3)

    def fitted(logs: Floats) -> tuple[Process, Floats]:
        delay, *lags = np.exp(logs).tolist()
        first, second, third = sorted(lags, reverse=True)
        process = Process(1.0, max(delay - 1, 0.0), first, second, third, 0.0)
        y, response = _about_means(experiments, process.transfer_function())
        slope = float(y @ response) / float(response @ response or 1.0)
        return process._replace(slope=slope or 1.0), (y - slope * response) / y.std()

    def errors(logs: Floats) -> Floats:
        return fitted(logs)[1]

    low = np.log([1 + shortest, 0.01, 0.01, 0.01])
    high = np.log([1 + latest, _SLOWEST * longest, longest, longest])
    delays, lags = np.linspace(low[0], high[0], _GRID), np.linspace(-1, high[1] - 2, _GRID)
    ends = []
    # One lag and a long dead time, or several lags: a descent seldom gets from one to the other.
    for starts in (
        [(delay, lag, min(delay, lag) - 1) for delay, lag in itertools.product(delays, lags)],
        [(low[0] + 0.5, lag, minor) for lag, minor in itertools.combinations(lags[::-1], 2)],
    ):
        points = (np.clip([*each, each[-1] - 1.5], low, high) for each in starts)
        start = min(points, key=lambda logs: float(errors(logs).var()))
        found = optimize.least_squares(errors, start, bounds=(low, high), max_nfev=_MOST_STEPS)
        ends.append((found.cost, fitted(found.x)[0]))
    return min(ends)[1].transfer_function()
