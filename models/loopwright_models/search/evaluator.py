"""The Python interface to the compiled search: it measures controllers and finds the best ones.

An `Evaluator` holds one or more models and a controller structure. Controllers come and go as
`Pid`, in engineering units and seconds, and IAE is in seconds; the kernels work per sample.

Reference: Zhang, Dong, Xu and Li (2021), arXiv:2108.00184, for the objective and its search.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopwright_models import simd
from loopwright_models.arrays import Floats
from loopwright_models.control.pid import Algorithm, Controllers, Pid
from loopwright_models.plant.model import Model
from loopwright_models.search import tables as t
from loopwright_models.search.objective import UNSTABLE, measure
from loopwright_models.search.space import Space, scaled_space
from loopwright_models.search.tables import frequency_grid, frequency_tables, plant_tables
from loopwright_models.search.tlbo import SPARE_ROWS, minimise

_FORMS = {"parallel": t.PARALLEL, "standard": t.STANDARD, "series": t.SERIES}
_NO_ROWS, _NO_TABLES = np.zeros((0, 0)), np.zeros((0, 0, 0))
# The share of the box that is searched around a point that is likely to be nearly right.
# Judgement: speed against the risk that it is not.
_NEAR = 0.5


@dataclass(frozen=True)
class Structure:
    """Which terms a search may use, and how the controllers run them, the outer one first."""

    algorithms: tuple[Algorithm, ...] = (Algorithm(), Algorithm())
    derivative: bool = True
    inner_integral: bool = False
    at_valve: bool = False
    """IAE follows a unit step of a load at the valve, and not of the setpoint."""


class Effort(NamedTuple):
    """How hard a search tries. A group is eight learners; `tlbo.minimise` explains the rest."""

    groups: int
    stop: float
    patience: int
    classes: int
    frequencies_per_octave: int


# A patience of 10 generations is the 20 phases of Zhang et al., and 16 or 24 learners are the
# whole groups nearest their 20. The rest is judgement, precision against time: THOROUGH serves one
# model, and BRISK an ensemble, whose own spread is far wider than the tolerance.
THOROUGH = Effort(3, 1e-8, 10, 12, 40)
BRISK = Effort(2, 1e-3, 10, 3, 10)
_ROUGH = Effort(2, 0.05, 2, 1, 0)  # enough to find a smooth objective's valley


class Measured(NamedTuple):
    """Figures of one controller, an entry a model; infinite where it is unstable."""

    variance: Floats
    travel: Floats  # root mean square move of the valve, a sample
    iae: Floats  # in seconds
    ms: Floats
    infeasibility: float  # above 0 if the gains cannot or should not be entered


@dataclass(frozen=True)
class Limits:
    """The constraints of a safe search."""

    max_ms: Floats  # an entry a model
    max_travel: float = math.inf
    integral_floor: float = 1.0  # times the usual one


def _algorithm_table(structure: Structure, sample_time: float) -> Floats:
    rows = []
    for each in structure.algorithms:
        units = 1.0, sample_time if each.form == "parallel" else 1 / sample_time, 1 / sample_time
        scan = min(1.0, (each.scan or sample_time) / sample_time)
        lags = each.filter_ratio, each.filter_time / sample_time
        bounds = [unit * end for unit, ends in zip(units, each.bounds, strict=True) for end in ends]
        rows.append([_FORMS[each.form], *lags, each.p_weight, each.d_weight, scan, *bounds])
    return np.array(rows, dtype=float)


def _run_tlbo(
    problem: t.Problem,
    aim: t.Aim,
    reach: float,
    effort: Effort,
    finish: float,
    seed: int,
) -> tuple[float, bool]:
    groups, stop, patience, classes, _ = effort
    population = np.zeros((aim.box.shape[1] + SPARE_ROWS, groups, simd.WIDTH))
    return minimise(
        problem, aim, population, reach, stop, patience, classes, finish, int(seed) % 2**32
    )


class Evaluator:
    """Measures and searches controllers on models of one sample time. The first sets the scale."""

    def __init__(
        self, models: Sequence[Model], structure: Structure, effort: Effort, horizon: int = 0
    ) -> None:
        self.models, self.effort = models, effort
        self.sample_time = models[0].sample_time
        self.cascade = models[0].inner is not None
        self.space: Space = scaled_space(models[0], structure.derivative, structure.inner_integral)
        self._per_sample = 2 * (1.0, self.sample_time, 1 / self.sample_time)
        self._measured: dict[Controllers, Measured] = {}
        plants, spans, longest = plant_tables(models)
        first, room = t.MOST_COORDINATES + t.END, longest + t.TERMS
        scratch = simd.zeros(first + t.WORK_ROWS * room)
        self._problem = t.Problem(
            plants=plants,
            spans=spans,
            responses=_NO_TABLES,
            grid=_NO_ROWS,
            algorithm_table=_algorithm_table(structure, self.sample_time),
            cascade=self.cascade,
            horizon=horizon,
            precision=max(effort.stop / 10, 1e-7),
            at_valve=structure.at_valve,
            trials=scratch[: t.MOST_COORDINATES],
            controller=scratch[t.MOST_COORDINATES : first],
            curves=_NO_TABLES,
            work=scratch[first:].reshape(t.WORK_ROWS, room, -1),
            taps=np.zeros(room, dtype=np.int64),
        )

    def _with_frequencies(self) -> t.Problem:
        """An unconstrained search needs none, and is over sooner than they are laid out."""
        if not self._problem.grid.size:
            delay = max(sum(stage.process.delay for stage in each.stages) for each in self.models)
            per_octave = self.effort.frequencies_per_octave
            frequencies = frequency_grid(self.space.crossover, delay, per_octave)
            responses, grid = frequency_tables(self.models, frequencies)
            curves = simd.zeros(frequencies.size, t.CURVE_ROWS)
            self._problem = self._problem._replace(responses=responses, grid=grid, curves=curves)
        return self._problem

    def only(self, at: int, structure: Structure) -> "Evaluator":
        """An evaluator for one of the models, at its own scale."""
        problem, own, one = self._with_frequencies(), copy.copy(self), slice(at, at + 1)
        own.models, own._measured = self.models[one], {}
        own.space = scaled_space(self.models[at], structure.derivative, structure.inner_integral)
        own._problem = problem._replace(
            plants=problem.plants[one],
            spans=problem.spans[one],
            responses=problem.responses[one],
            algorithm_table=_algorithm_table(structure, self.sample_time),
        )
        return own

    def _controllers(self, point: Sequence[float]) -> Controllers:
        pairs = zip(self.space.gains(point), self._per_sample, strict=True)
        gains = [gain / unit + 0.0 for gain, unit in pairs]
        return (Pid(*gains[:3]), Pid(*gains[3:]))[: 1 + self.cascade]

    @property
    def reference(self) -> Controllers:
        """A sound, plain controller for the first model."""
        return self._controllers(self.space.reference)

    def _measure(self, problem: t.Problem, controllers: Controllers, models: int) -> Measured:
        gains = [gain for pid in controllers for gain in pid]
        per_sample = [[gain * unit] for gain, unit in zip(gains, self._per_sample, strict=False)]
        problem.controller[t.GAINS : t.GAINS + len(gains)] = per_sample
        table = np.zeros((models, 4))
        infeasibility = measure(problem, table)
        travel, iae = np.sqrt(table[:, t.TRAVEL]), self.sample_time * table[:, t.IAE]
        return Measured(table[:, t.VARIANCE], travel, iae, table[:, t.MS], infeasibility)

    def measure(self, controllers: Controllers) -> Measured:
        """The figures of `controllers` on every model."""
        if controllers not in self._measured:
            problem = self._with_frequencies()
            self._measured[controllers] = self._measure(problem, controllers, len(self.models))
        return self._measured[controllers]

    def polynomials(self, controllers: Controllers) -> dict[int, Floats]:
        """Those of `controllers` as they really run, by their places in `tables`."""
        self._measure(self._problem, controllers, 0)
        own = self._problem.controller[:, 0].copy()
        if not self.cascade:
            own[t.R1 : t.R1 + t.TERMS], own[t.R2] = own[t.R1R2 : t.R1R2 + t.TERMS], 1.0
        return {place: own[place : place + t.TERMS] for place in range(t.S1, t.END, t.TERMS)}

    def search(
        self,
        *,
        iae_weight: float = 0.0,
        variance_weight: float = 1.0,
        limits: Limits | None = None,
        scored: int = 1,
        seed: int = 0,
        near: Sequence[float] | None = None,
        inner: Pid | None = None,
    ) -> "Found":
        """The best controller. A search from `near` the answer is taught in fewer classes.

        The objective is the mean over the first `scored` models, and `limits` hold on all.
        A cascade's `inner` controller may be given, and then stays as it is.
        """
        problem, ms_limits, max_travel, floor = self._problem, _NO_ROWS, math.inf, None
        if limits is not None:
            problem, ms_limits = self._with_frequencies(), np.zeros((len(self.models), 2))
            ms_limits[:, t.MAX_MS], ms_limits[0, t.ACTIVE] = limits.max_ms, True
            max_travel, floor = float(limits.max_travel) ** 2, limits.integral_floor
        box = self.space.box(floor, stable=not problem.horizon)
        if inner is not None:
            self.space.pin_inner(box, inner.kp, inner.ki * self.sample_time)
        weights = float(iae_weight * self.sample_time), float(variance_weight)
        aim = t.Aim(box, self.space.droop, *weights, scored, ms_limits, max_travel)
        reach, effort, arrived = 0.0, self.effort, False
        if near is not None:
            box[t.BEST], reach, effort = near, _NEAR, effort._replace(classes=2)
        finish = effort.stop / 10 if limits is None and not iae_weight else 0.0  # where smooth
        # Cascades, and plants with odd optima, often have several valleys and get the full search.
        if finish and not self.cascade:
            cost, arrived = _run_tlbo(problem, aim, reach, _ROUGH, finish, seed)
        point = box[t.BEST].tolist()
        if not (arrived and self.space.is_ordinary(point)):
            parts = self.space.valleys(box) if limits and near is None and not inner else [box]
            costs = [
                _run_tlbo(problem, aim._replace(box=part), reach, effort, finish, seed)[0]
                for part in parts
            ]
            cost = min(costs)
            point = parts[costs.index(cost)][t.BEST].tolist()
        return Found(self._controllers(point), cost if cost < UNSTABLE else math.inf, point)


class Found(NamedTuple):
    """The end of a search. The cost is infinite if no controller was stable."""

    controllers: Controllers
    cost: float
    point: list[float]  # in the evaluator's space
