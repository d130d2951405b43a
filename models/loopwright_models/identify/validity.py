"""Tests of whether a model still holds for the data at hand.

`ValidityCheck` asks whether posterior samples that were drawn a while ago are still a fair draw.
The likelihood of the new data is each one's importance weight. While those weights are about equal,
a new fit would give much the same ensemble.

`contradicts` asks whether the data rule out a given process, and `change_point` whether the process
changed within them. Both are likelihood-ratio tests, and a difference must be large as well as
certain. Positions are in samples, and likelihoods in natural logarithms.

References: Gelman and others, Bayesian Data Analysis, 3rd edition (2013), chapter 10, for
importance weights. Basseville and Nikiforov, Detection of Abrupt Changes (1993).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.identify.candidates import Knowledge, process_of
from loopwright_models.identify.estimate import fit_disturbance
from loopwright_models.identify.fit import Fit, Fitter, precisions
from loopwright_models.identify.posterior import Posterior, Sample, misfits_of
from loopwright_models.identify.prediction import DRIFT, Data
from loopwright_models.identify.segment import StageSegment, pack, unexplained_by
from loopwright_models.plant.approximation import ultimate
from loopwright_models.plant.transfer import TransferFunction

# When a new fit is due. Judgement: the time of fitting against figures that lag behind the data.
_MAX_WEIGHT_SPREAD = 1.0  # the standard deviation of the log weights
_LEVEL_SHIFT = 0.03  # of the variance of all prediction errors, which the benchmarks follow
_NEW_VARIANCE_SHIFT = 4.0  # standard errors by which the variance of the new ones may differ

# In log likelihood. By chance, twice that is chi-squared with up to five degrees of freedom, which
# passes 28 less than once in ten thousand tries.
_CERTAIN = 14.0
# The relative error of the frequency response, where it decides a tuning. Judgement: a safe tuning
# has the margin to bear a smaller one.
_LARGE = 0.25
_SHORTEST_PART = 150  # samples. Judgement: fewer seldom pin a process down


@dataclass(frozen=True)
class ValidityCheck:
    """One stage's posterior samples. `process` is set where only the noise was fitted."""

    sample: Sample
    dispersion: float
    peak: TransferFunction | None
    process: TransferFunction | None
    level: float = math.nan

    def _data(self, segments: Sequence[StageSegment]) -> Data:
        return pack(unexplained_by(self.process, segments) if self.process else segments, self.peak)

    def _squares(self, data: Data) -> tuple[Floats, int]:
        fitter = Fitter(data, Knowledge(), self.dispersion)
        misfits = misfits_of(fitter, self.sample.thetas, self.sample.signs)
        return np.exp(2 * misfits / fitter.samples), fitter.samples

    def having_seen(self, segments: Sequence[StageSegment]) -> "ValidityCheck":
        """With the size of the prediction errors in the data at hand."""
        squares, count = self._squares(self._data(segments))
        return replace(self, level=float(np.median(squares)) / count)

    def stands_by(self, segments: Sequence[StageSegment], new: int) -> bool:
        """Whether the last `new` samples leave the posterior and its noise level as they were."""
        data = self._data(segments)
        squares, count = self._squares(data)
        if not abs(np.median(squares) / count / self.level - 1) < _LEVEL_SHIFT:
            return False
        weights = data.weights * (np.arange(data.y.size) < data.y.size - new)
        if not weights.any():
            return False
        earlier, before = self._squares(data._replace(weights=weights))
        if before == count:
            return True
        added = (squares - earlier) / self.level
        chance = math.sqrt(2 * self.dispersion / (count - before))
        usual = abs(np.median(added) / (count - before) - 1) < _NEW_VARIANCE_SHIFT * chance
        return bool(usual and added.std() / (2 * self.dispersion) < _MAX_WEIGHT_SPREAD)


def distance(first: TransferFunction, second: TransferFunction) -> float:
    """The largest relative difference over the frequencies at which a tuned loop works."""
    band = min(ultimate(first)[1], ultimate(second)[1]) * np.geomspace(0.1, 0.7, 12)
    a, b = first.at(band), second.at(band)
    return float(np.max(np.abs(a - b) / np.sqrt(np.abs(a * b))))


def contradicts(
    free: Posterior, segments: list[StageSegment], process: TransferFunction, certainty: float = 1.0
) -> bool:
    """Whether the segments, of which `free` is the unconstrained fit, rule `process` out.

    `certainty` is the share of the usual evidence that is asked for.
    """
    if distance(free.central().process, process) < _LARGE:
        return False
    held = fit_disturbance(segments, process, like=free.fitter)
    return (held.least_misfit - free.least_misfit) / free.fitter.dispersion > certainty * _CERTAIN


def _partial(fitter: Fitter, part: slice) -> Fitter:
    weights = np.zeros_like(fitter.data.weights)
    weights[part] = fitter.data.weights[part]
    return Fitter(fitter.data._replace(weights=weights), fitter.knowledge, fitter.dispersion)


def _refit(posterior: Posterior, part: slice) -> Fit:
    best = posterior.best
    return _partial(posterior.fitter, part).fit(best.shape, best.theta[None])


def _cost_of_swapping(posterior: Posterior, fits: tuple[Fit, Fit], split: int) -> float:
    """The lesser loss of likelihood when either part has to take the other's process."""
    costs = []
    for own, other, part in ((*fits, slice(split)), (*fits[::-1], slice(split, None))):
        theta = np.r_[other.theta[:DRIFT], own.theta[DRIFT:]]
        misfit = _partial(posterior.fitter, part).misfits(theta[None], own.shape.sign)[0]
        costs.append(float(misfit - own.misfit) / posterior.fitter.dispersion)
    return min(costs)


def change_point(posterior: Posterior) -> int:
    """The sample, counted through all segments, from which the process differs; 0 if none."""
    size, dispersion = posterior.fitter.data.y.size, posterior.fitter.dispersion
    own = list(posterior.best.shape.process)
    # Judgement: stricter than `contradicts`, as both sides are estimates and three splits compete.
    found, strongest = 0, 2 * _CERTAIN
    for split in (size // 4, size // 2, size - size // 4):
        if min(split, size - split) < _SHORTEST_PART:
            continue
        fits = _refit(posterior, slice(split)), _refit(posterior, slice(split, None))
        before, after = (process_of(fit.theta, fit.shape.sign) for fit in fits)
        shift = (fits[0].theta - fits[1].theta)[own]
        covariance = np.linalg.pinv(precisions(fits, dispersion)).sum(axis=0)[np.ix_(own, own)]
        certainty = float(shift @ np.linalg.pinv(covariance) @ shift) / 2
        # Where one part says little, its curvature is no guide: ask what the other's process costs.
        certainty = min(certainty, _cost_of_swapping(posterior, fits, split))
        if certainty > strongest and distance(before, after) > 1.4 * _LARGE:
            found, strongest = split, certainty
    return found
