"""The two benchmarks: MV, which no controller beats, and MOV, the best of the structure."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright_models.control.pid import to_k_gains
from loopwright_models.plant.model import Model
from loopwright_models.plant.transfer import TransferFunction, multiply
from loopwright_models.search.bench import THOROUGH, Bench, Structure

MAX_HORIZON = 100_000
_IDEAL = Structure()
_NO_DISTURBANCE = "a variance needs a disturbance model: add one, or fit one to a recording"


@dataclass(frozen=True)
class Optimum:
    """The least variance, and the k-gains that reach it. They are a benchmark, never advice."""

    variance: float
    gains: tuple[float, ...]


def minimum_variance(model: Model) -> float:
    """MV: the variance of what the disturbances do before any move of the valve can arrive."""
    outer, inner = model.outer, model.inner
    if outer.disturbance is None or (inner is not None and inner.disturbance is None):
        raise ValueError(_NO_DISTURBANCE)
    delay = sum(stage.process.delay for stage in model.stages)
    first = math.sqrt(outer.variance) * outer.disturbance.impulse(delay)
    second = np.zeros(delay)
    if inner is not None and inner.disturbance is not None:
        passed_on = TransferFunction(
            tuple(multiply(outer.process.num, inner.disturbance.num)),
            tuple(multiply(outer.process.den, inner.disturbance.den)),
            outer.process.delay + inner.disturbance.delay,
        )
        second = math.sqrt(inner.variance) * passed_on.impulse(delay)
    return float(first @ first + second @ second + 2 * model.correlation * first @ second)


def require_disturbances(model: Model) -> None:
    """Raise ValueError unless variances can be computed for `model`."""
    if not model.has_disturbances:
        raise ValueError(_NO_DISTURBANCE)


def minimum_output_variance(model: Model, horizon: int | None = None, seed: int = 0) -> Optimum:
    """MOV: the least output variance under PID, or under PI around P in a cascade.

    `horizon` is the number of impulse coefficients summed, as in Zhang et al. (arXiv:2108.00184).
    None sums them all and admits stable controllers only.
    """
    require_disturbances(model)
    shortest = 1 + sum(stage.process.delay for stage in model.stages)
    if horizon is not None and not shortest <= horizon <= MAX_HORIZON:
        raise ValueError(
            f"the horizon must be between {shortest} and {MAX_HORIZON} samples: "
            "within the delay no controller has any effect"
        )
    bench = Bench([model], _IDEAL, THOROUGH, int(horizon or 0))
    controllers, variance, _ = bench.search(seed=seed)
    if math.isinf(variance):
        raise ValueError("no stable controller was found; check the model's coefficients")
    return Optimum(variance, to_k_gains(controllers, model.sample_time))
