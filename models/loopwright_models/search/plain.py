"""Teaching-learning-based optimisation for an objective that is written in Python.

`tlbo` is the same method, compiled together with the paper's objective. This one serves a search
that replays recorded data, where the objective and not the search takes the time.

Reference: Rao, Savsani and Vakharia (2011), Teaching-learning-based optimization, Computer-Aided
Design 43(3).
"""

from collections.abc import Callable

import numpy as np

from loopwright_models.arrays import Floats

_LEARNERS, _GENERATIONS = 12, 25  # judgement: enough for two or three coordinates


def minimise(cost: Callable[[Floats], float], low: Floats, high: Floats, seed: int) -> Floats:
    """The best point found within the bounds."""
    rng = np.random.default_rng(seed)
    learners = rng.uniform(low, high, (_LEARNERS, low.size))
    costs = np.array([cost(each) for each in learners])
    for phase in range(2 * _GENERATIONS):
        for at, peer in enumerate(rng.permutation(_LEARNERS)):
            if phase % 2:
                towards = (learners[peer] - learners[at]) * (1 if costs[peer] < costs[at] else -1)
            else:
                mean = learners.mean(axis=0)
                towards = learners[costs.argmin()] - mean
            trial = np.clip(learners[at] + rng.random(low.size) * towards, low, high)
            if (value := cost(trial)) < costs[at]:
                learners[at], costs[at] = trial, value
    return np.asarray(learners[costs.argmin()])
