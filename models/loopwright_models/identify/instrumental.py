"""Identification from the response to an outside signal alone, with that signal as an instrument.

A process has up to three lags, of which the first may be an integrator, a dead time, and perhaps a
lead or an inverse response. A population of such processes is drawn from the prior, and led step by
step to those whose misfit is low. What remains is all that the response leaves open.

A *point* is six standard normal numbers, and the sign of the process. Times are in samples, and a
lag is given by its mean delay p / (1 - p), for a pole p.

References: Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers, Journal of the
Royal Statistical Society B 68(3). Ter Braak (2006), A Markov chain Monte Carlo version of the
genetic algorithm Differential Evolution, Statistics and Computing 16.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from loopwright_models.arrays import Complexes, Floats
from loopwright_models.compiled import entry, kernel
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.spectra import Spectra, misfit_of
from loopwright_models.plant.transfer import TransferFunction, multiply

_SIZE, _MINOR, _MAJOR, _SECOND, _THIRD, _ZERO, _SIGN = range(7)
# Judgement: more points, moves and stages find narrow optima more surely, and cost time.
POINTS = 240
_MOVES = 6
_MOST_STAGES = 40
_KEPT = 0.4  # the effective share of the points that a stage leaves
# At this loop gain and -180 degrees, a running loop would swing from limit to limit.
_RUNAWAY, _RULED_OUT = 2.5, 1000.0
_UNSEEN_LAG = 5.0  # a lag of so many times the slowest period seen counts as an integrator


class Process(NamedTuple):
    """slope q^-(1 + dead_time) (1 - inverse (1 - q^-1)) / (1 - p q^-1), and two more lags."""

    slope: float
    dead_time: float
    lag: float
    second_lag: float
    third_lag: float
    inverse: float

    def scaled(self, gain: float, time: float = 1.0) -> "Process":
        """With so many times the gain, and so many times as slow."""
        slope = gain * self.slope * (1 + 1 / self.lag) / (time + 1 / self.lag)
        return Process(slope, *(time * each for each in self[1:]))

    def transfer_function(self) -> TransferFunction:
        """A fraction of a sample of dead time is spread over two samples."""
        whole, late = divmod(1 + self.dead_time, 1.0)
        minor = [[1, -lag / (1 + lag)] for lag in (self.second_lag, self.third_lag) if lag]
        gain = self.slope / ((1 + self.second_lag) * (1 + self.third_lag))
        num = multiply([gain], [1 - late, late], [1 - self.inverse, self.inverse])
        den = multiply([1, -1 / (1 + 1 / self.lag)], *minor)
        return TransferFunction(tuple(num), tuple(den), int(whole))


class _Prior(NamedTuple):
    """`size` is a rough gain at `frequency`, and `usual` a likely sum of the minor dynamics."""

    size: float
    frequency: float
    usual: float
    shortest: float
    longest: float
    slowest: float  # the longest lag that can be told from an integrator
    controller_gain: float  # with which the loop is seen to work; 0 if that is not known


_Shape = tuple[float, float, float, float, float]


@kernel
def _shape(prior: _Prior, point: Floats) -> _Shape:
    """The fields of a `Process` after its slope.

    The figures are judgement. They give about one plant in five no second lag, one in five an
    integrator, and one in nine each a lead and an inverse response.
    """
    minor = prior.usual * math.exp(1.8 * point[_MINOR])
    lag = minor * math.exp(1.5 + 1.4 * point[_MAJOR] + 3 * max(point[_MAJOR] - 0.6, 0.0) ** 2)
    lags = minor * min(max(1.2 / (1 + math.exp(-1.8 * point[_SECOND])) - 0.15, 0.0), 1.0)
    third = lags * min(max(0.3 * point[_THIRD], 0.0), 0.5)
    second = min(lags - third, lag)
    dead_time = min(max(minor - lags - 0.3, prior.shortest), prior.longest)
    zero = math.copysign(math.expm1(2 * max(abs(point[_ZERO]) - 1.2, 0.0)), point[_ZERO])
    return (
        dead_time,
        lag if lag < prior.slowest else math.inf,
        second,
        third,
        second * min(max(zero / 2, -6), 6),
    )


def _point(prior: _Prior, process: Process) -> Floats:
    """The inverse of `_shape` and `_slope`, as near as the prior's limits allow."""
    lags = process.second_lag + process.third_lag
    minor, point = process.dead_time + lags + 0.3, np.zeros(_SIGN + 1)
    point[_MINOR] = math.log(minor / prior.usual) / 1.8
    grid, ratio = np.linspace(-4, 4, 161), math.log(min(process.lag, 2 * prior.slowest) / minor)
    point[_MAJOR] = np.interp(ratio, 1.5 + 1.4 * grid + 3 * np.maximum(grid - 0.6, 0) ** 2, grid)
    point[_SECOND] = -math.log(1.2 / (lags / minor + 0.15) - 1) / 1.8
    point[_THIRD] = process.third_lag / lags / 0.3
    if process.inverse:
        size = math.log1p(2 * abs(process.inverse) / process.second_lag) / 2 + 1.2
        point[_ZERO] = math.copysign(size, process.inverse)
    point[_SIGN] = math.copysign(1.0, process.slope)
    point[_SIZE] = math.log(process.slope / _slope(prior, point, _shape(prior, point))) / 2
    return point


@kernel
def _response(shape: _Shape, frequency: float, shift: complex) -> complex:
    """At a slope of 1. `shift` is q^-1 at that frequency."""
    dead_time, lag, second, third, inverse = shape
    whole, step = math.floor(dead_time), 1 - shift
    num = complex(math.cos(frequency * (1 + whole)), -math.sin(frequency * (1 + whole)))
    num *= (1 - (dead_time - whole) * step) * (1 - inverse * step)
    den = (1 - shift * (1 / (1 + 1 / lag))) * (1 + second * step) * (1 + third * step)
    return num * den.conjugate() * (1 / (den.real**2 + den.imag**2))


@kernel
def _slope(prior: _Prior, point: Floats, shape: _Shape) -> float:
    shift = complex(math.cos(prior.frequency), -math.sin(prior.frequency))
    size = prior.size * math.exp(2 * point[_SIZE])
    return float(point[_SIGN] * size / abs(_response(shape, prior.frequency, shift)))


@kernel
def _at_crossover(response: Complexes, sign: float) -> float:
    """The size of a response where its phase first passes -180 degrees."""
    for cell in range(1, response.size):
        if sign * response[cell].real < 0 < sign * response[cell].imag:
            return float(abs(response[cell]))
    return float(abs(response[response.size - 1]))


@entry
def _evaluate(
    spectra: Spectra, prior: _Prior, points: Floats, work: Complexes, out: Floats
) -> None:
    """Write each point's misfit, and then its `Process`. `work` holds q^-1, and a spare row."""
    for at in range(points.shape[0]):
        shape = _shape(prior, points[at])
        out[at, 1] = slope = _slope(prior, points[at], shape)
        for cell in range(spectra.frequencies.size):
            work[1, cell] = slope * _response(shape, spectra.frequencies[cell], work[0, cell])
        out[at, 0] = misfit_of(spectra, work[1])
        if prior.controller_gain * _at_crossover(work[1], slope) > _RUNAWAY:
            out[at, 0] += _RULED_OUT
        for field in range(5):
            out[at, 2 + field] = shape[field]


def _table(spectra: Spectra, prior: _Prior, points: Floats) -> Floats:
    table, work = np.empty((len(points), 7)), np.tile(np.exp(-1j * spectra.frequencies), (2, 1))
    _evaluate(spectra, prior, points, work, table)
    table[~np.isfinite(table[:, 0]), 0] = 1e12
    return table


def _prior(spectra: Spectra, knowledge: Knowledge) -> _Prior:
    """It takes no more from the data than their units and time scale."""
    response, noise = spectra.significance(None)
    inputs = np.abs(np.add.reduceat(spectra.ru, spectra.edges[:-1]))
    weights = np.log1p(response / (noise + 1e-300)) ** 2 + 1e-9
    sizes = np.sqrt(response * spectra.rr + 1e-300) / (inputs + 1e-300)
    size, frequency = np.exp(np.average(np.log([sizes, spectra.centres]), 1, weights))
    period = 2 * math.pi / spectra.frequencies[0]
    longest = max(min(knowledge.max_dead_time, period / 3), knowledge.min_dead_time)
    limits = knowledge.min_dead_time, longest, _UNSEEN_LAG * period
    gain = knowledge.controller[0] if knowledge.controller else 0.0
    return _Prior(*map(float, (size, frequency, math.sqrt(4 / frequency), *limits, gain)))


@dataclass(frozen=True)
class Population:
    """Equally likely processes, with the data counting `weight`, from 0 to 1."""

    spectra: Spectra
    prior: _Prior
    points: Floats
    misfits: Floats
    weight: float = 0.0

    @property
    def processes(self) -> list[Process]:
        """One a point."""
        rows = _table(self.spectra, self.prior, self.points)[:, 1:]
        return [Process(*row) for row in rows.tolist()]

    @property
    def likeliest(self) -> Process:
        """The one of the highest posterior density."""
        costs = self.misfits + (self.points[:, :_SIGN] ** 2).sum(axis=1) / 2
        return self.processes[int(costs.argmin())]

    def log_likelihood(self, unseen: Spectra) -> float:
        """How well the population predicts other data."""
        misfits = _table(unseen, self.prior, self.points)[:, 0]
        return float(np.logaddexp.reduce(-misfits) - math.log(misfits.size))

    def led_to(self, weight: float, rng: np.random.Generator) -> "Population":
        """With the data counting more."""
        points, misfits, now = self.points, self.misfits, self.weight
        for _ in range(_MOST_STAGES):
            if now >= weight:
                break
            steps = (weight - now) * 0.7 ** np.arange(40)
            odds = np.exp(-steps[:, None] * (misfits - misfits.min()))
            kept = odds.sum(axis=1) ** 2 / (odds**2).sum(axis=1) / misfits.size
            chosen = int(np.argmax(np.append(kept[:-1] > _KEPT, True)))
            now = now + steps[chosen] if chosen else weight
            draws = (np.arange(misfits.size) + rng.random()) / misfits.size
            picks = np.searchsorted(np.cumsum(odds[chosen])[:-1], draws * odds[chosen].sum())
            picks = rng.permutation(picks)
            points, misfits = self._moved(points[picks], misfits[picks], now, rng)
        return Population(self.spectra, self.prior, points, misfits, weight)

    def carried_to(self, spectra: Spectra, weight: float, rng: np.random.Generator) -> "Population":
        """For much the same data, or with the data counting less."""
        points, misfits = self.points.copy(), _table(spectra, self.prior, self.points)[:, 0]
        there = replace(self, spectra=spectra)
        for _ in range(3):
            points, misfits = there._moved(points, misfits, weight, rng)
        return Population(spectra, self.prior, points, misfits, weight)

    def around(self, process: Process, weight: float, rng: np.random.Generator) -> "Population":
        """Grown from one process, which may lie where a search from the prior would not get."""
        points = np.tile(_point(self.prior, process), (len(self.points), 1))
        points[:, :_SIGN] += 0.02 * rng.standard_normal((len(points), _SIGN))
        grown = replace(self, points=points)
        for _ in range(3):
            grown = grown.carried_to(self.spectra, weight, rng)
        return grown

    def _moved(
        self, points: Floats, misfits: Floats, weight: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Metropolis steps along the differences between other points, in some coordinates."""
        count = len(points)
        for _ in range(_MOVES):
            first, second = points[rng.integers(count, size=(2, count)), :_SIGN]
            lengths = np.exp(rng.uniform(-2.0, 0.0, (count, 1)))
            moving = rng.random((count, _SIGN)) < rng.choice([0.4, 1.0], (count, 1))
            trials = points.copy()
            trials[:, :_SIGN] += moving * lengths * (first - second)
            trials[:, :_SIGN] += 1e-3 * rng.standard_normal((count, _SIGN))
            new = _table(self.spectra, self.prior, trials)[:, 0]
            loss = weight * (new - misfits) + (trials**2 - points**2).sum(axis=1) / 2
            taken = loss < rng.exponential(size=count)
            points[taken], misfits[taken] = trials[taken], new[taken]
        return points, misfits


def from_prior(
    spectra: Spectra, knowledge: Knowledge, rng: np.random.Generator, count: int = POINTS
) -> Population:
    """A population that has not seen the data yet."""
    points = rng.standard_normal((count, _SIGN + 1))
    points[:, _SIGN] = knowledge.sign or np.sign(points[:, _SIGN])
    prior = _prior(spectra, knowledge)
    return Population(spectra, prior, points, _table(spectra, prior, points)[:, 0])
