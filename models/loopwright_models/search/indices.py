"""The benchmarks of every member of an ensemble."""

import math
from dataclasses import dataclass, replace

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.control.pid import Controllers
from loopwright_models.plant.model import Model
from loopwright_models.search.bench import BRISK, Bench, Structure
from loopwright_models.search.benchmarks import minimum_variance
from loopwright_models.search.tuning import NoSafeGainsError, Tuner, safe_limits

_NEAR = 1.25
_HOPELESS = 1e6


@dataclass(frozen=True)
class Benchmarks:
    """Variances, an entry a model. `present` is that of the present gains, where they are known."""

    mv: Floats
    mov: Floats
    attainable: Floats
    present: Floats | None

    def bears_out(self, other: "Benchmarks") -> bool:
        """Whether a single model's benchmarks lie among these, or near them."""
        pairs = (self.mov, other.mov), (self.attainable, other.attainable)
        return all(ours.min() / _NEAR < own[0] < ours.max() * _NEAR for ours, own in pairs)


def best_controllers(model: Model, structure: Structure, seed: int) -> Controllers:
    """The controllers that reach MOV."""
    return Bench([model], _unrestricted(structure), BRISK).search(seed=seed).controllers


def _unrestricted(structure: Structure) -> Structure:
    """A series form would confine the search, and MOV knows no such limits."""
    algorithms = tuple(replace(each, form="parallel") for each in structure.algorithms)
    return replace(structure, algorithms=algorithms)


def benchmarks(
    together: Bench,
    structure: Structure,
    present: Controllers | None,
    max_ms: float,
    max_travel: float | None,
    seed: int,
) -> Benchmarks:
    """MV, MOV and the least variance of a safe controller, on each model taken as the truth.

    In their own coordinates the models' best gains lie close, so searches start at the first's.
    """
    rows, unrestricted, limit = [], _unrestricted(structure), np.array([max_ms])
    safe_point = free_point = None
    for at, model in enumerate(together.models):
        bench = together.only(at, structure)
        free = bench if unrestricted == structure else together.only(at, unrestricted)
        tuner = Tuner(bench, safe_limits(bench, limit, max_travel, present), seed + at)
        tuner.near = safe_point
        try:
            safe = float(bench.measure(tuner.best(0.0, 1.0)).variance[0])
        except NoSafeGainsError:
            safe = math.inf
        variance = float(bench.measure(present).variance[0]) if present else math.inf
        _, mov, point = free.search(seed=seed + at, near=free_point)
        mov, free_point, safe_point = min(mov, safe), free_point or point, safe_point or tuner.point
        if math.isinf(safe):  # no safe gains, so nothing to win
            safe = variance if math.isfinite(variance) else _HOPELESS * mov
        rows.append((minimum_variance(model), mov, safe, variance))
    mv, movs, attainable, variances = np.array(rows).T
    return Benchmarks(mv, movs, attainable, variances if present else None)
