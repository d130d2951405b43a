"""Tells a sound valve from stiction, backlash and coarse steps, with a small neural network.

A segment is viewed on means over blocks of 1, 2, 4 and more samples. Each view gives figures, most
of them from the fits of `stiction`, and traces such as the moves of output and measurement. The
network has three stages of two layers. `shape` reads short patches of the traces, as one looks for
corners and rests in a trend, and its answers are averaged. `view` weighs those with the view's
figures. `verdict` weighs the mean and the largest answers of all views.

Nothing here has a unit or knows the sample time. tests/benchmarks/valve_training.py makes the
weights from simulations alone, and must be run again after any change to `describe` or its fits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopwright_models.arrays import Floats
from loopwright_models.diagnose.stiction import (
    BAND,
    JUMP,
    LAGS,
    RIVALS,
    VALVES,
    Fit,
    candidates,
    fit_valves,
    reversals,
    stem_positions,
)

FAULTS: Final = ("stiction", "backlash", "coarse_actuator")
KINDS = ("sound", *FAULTS)
PATCH = 8  # blocks
Weights = Mapping[str, Floats]
"""A matrix for each layer, such as `shape1`. Its last row is the bias."""

_STEPS, _SLACK = VALVES[:, BAND] == 0, VALVES[:, JUMP] == 0
_SLIPS = VALVES[:, JUMP] == VALVES[:, BAND]
_FAMILIES = np.array([_SLACK, ~(_SLACK | _SLIPS | _STEPS), _SLIPS, _STEPS])
_LADDER = np.flatnonzero(_SLACK & (VALVES[:, 2] == 0))[[2, 5, 8, 11]]  # ever wider backlash
_SAY = np.array([0.5, 1, 1, 0.1])  # of each model in choosing the best valve. Judgement
_PAIRS = np.triu_indices(9, 1)  # of the signals in `_view`
_TINY = 1e-6  # of a signal's standard deviation; anything less is rounding


@dataclass(frozen=True)
class Description:
    """What the network reads: for each view, a row of `figures` and `traces` as [block, trace].

    `valves` are the candidates in the output's unit, and `merits` say how well each one fits.
    """

    figures: Floats
    traces: list[Floats]
    valves: Floats
    merits: Floats

    def best_valve(self, kind: str) -> Floats:
        """The candidate of this kind that fits best."""
        family = {"backlash": _SLACK, "coarse_actuator": _STEPS}.get(kind, ~_STEPS)
        return np.asarray(self.valves[np.where(family, self.merits, -np.inf).argmax()])


def _gains(fit: Fit) -> tuple[Floats, Floats]:
    """The log of a linear valve's error over each valve's, as [model, valve].

    In the first, a valve explains nothing if it acts against the sign of the process.
    """
    forwards, either = (
        np.vstack([errors[:3].min(0), errors[3:]])
        for errors in (np.where(fit.forwards, fit.errors, 1.0), fit.errors)
    )
    return np.log(either[:, :1] / forwards), np.log(either[:, :1] / either)


def _fit_figures(fit: Fit, forwards: Floats, either: Floats, best: int, count: int) -> Floats:
    faulty = forwards[:, RIVALS:]
    leading = np.vstack(
        [
            np.where(_FAMILIES[:, None], faulty, -np.inf).max(2),
            faulty[:, best],
            either[:, RIVALS:].max(1),
            either[:, 1:RIVALS].max(1),
        ]
    )
    others = np.r_[faulty[:3, _LADDER].ravel(), forwards[:, 0], np.log(fit.errors[:, 0])]
    # Each gain counts by its size, and by its significance as a log likelihood ratio.
    ratios = count / 10 * np.concatenate([leading[:, :3].ravel(), others])
    return np.arcsinh(np.concatenate([10 * leading.ravel(), ratios]))


def _view(fit: Fit, best: int, signals: Floats) -> tuple[Floats, Floats]:
    """Figures and traces from the block means of output, measurement, setpoint and stem."""
    op, pv, sp, stem = signals
    linear, sticky = fit.residuals(0, op), fit.residuals(RIVALS + best, stem)
    levels = np.array([op, sp - pv, pv])[:, LAGS:]
    traces = np.vstack([np.diff(signals)[:, LAGS - 1 :], linear, sticky, levels])
    sizes = np.sqrt(np.mean(traces**2, axis=1)) + _TINY
    traces /= sizes[:, None]
    count = traces.shape[1]
    # A fault helps all along, and a chance match with one upset in one place only.
    won = (linear**2 - sticky**2)[: count // 8 * 8].reshape(8, -1).mean(1) / sizes[4] ** 2
    figures = [
        np.log(sizes + 1e-3),
        np.abs(traces).mean(1),
        (traces @ traces.T)[_PAIRS] / count,
        (traces[:4, 1:] @ traces[:2, :-1].T).ravel() / count,
        np.arcsinh(30 * np.sort(won)[[1, 4, 7]]),
        np.mean(np.abs(traces[:4]) < 1e-3, axis=1),
        np.log([fit.length, count]),
    ]
    traces[2] *= sizes[2] / max(sizes[1:3])  # a setpoint that hardly moves should look so
    return np.concatenate(figures), np.arcsinh(traces[:-1].T)


def describe(op: Floats, pv: Floats, sp: Floats | None) -> Description:
    """An unbroken segment of a process with a positive gain, in which both signals move."""
    size = op.std()
    target = np.zeros(pv.size) if sp is None else (sp - pv.mean()) / pv.std()
    op, pv = (op - op.mean()) / size, (pv - pv.mean()) / pv.std()
    fits = list(fit_valves(op, pv, target))
    gains = [_gains(fit) for fit in fits]
    merits = np.zeros(len(VALVES))
    for fit, (forwards, _) in zip(fits, gains, strict=True):
        merits += _SAY @ forwards[:, RIVALS:] / fit.length**0.75
    best, valves = int(np.round(merits, 9).argmax()), candidates(op)
    stem = stem_positions(op, valves[best])
    band, jump, _ = valves[best]
    whole = [np.log(max(band, jump)), jump / max(band, jump), band == 0, sp is None]
    whole += [np.log1p(reversals(stem)), np.log(np.ptp(op)), np.log(np.ptp(pv))]
    signals, figures, traces = np.array([op, pv, target, stem]), [], []
    for fit, (forwards, either) in zip(fits, gains, strict=True):
        own, trace = _view(fit, best, signals)
        figures.append(np.r_[whole, own, _fit_figures(fit, forwards, either, best, len(trace))])
        traces.append(trace)
        signals = (signals[:, :-1:2] + signals[:, 1::2]) / 2
    return Description(np.array(figures), traces, valves * (size, size, 1), merits)


def patches(traces: Floats) -> Floats:
    """Every run of PATCH blocks, one a row."""
    return sliding_window_view(traces.ravel(), PATCH * traces.shape[1])[:: traces.shape[1]]


def _layer(weights: Floats, inputs: Floats) -> Floats:
    return np.asarray(inputs @ weights[:-1] + weights[-1])


def _stage(weights: Weights, name: str, inputs: Floats) -> Floats:
    return _layer(weights[f"{name}2"], np.maximum(_layer(weights[f"{name}1"], inputs), 0))


def scores(weights: Weights, figures: Floats, traces: list[Floats]) -> Floats:
    """The log probability of each of KINDS, but for a constant."""
    shapes = []
    for trace in traces:
        seen = patches(trace.astype(np.float32))
        # Opening and closing are alike, so a patch counts upside down too.
        both = np.concatenate([seen[::2], -seen[1::2]])
        shapes.append(np.maximum(_stage(weights, "shape", both), 0).mean(0))
    views = np.maximum(_stage(weights, "view", np.hstack([shapes, figures])), 0)
    return _stage(weights, "verdict", np.r_[views.mean(0), views.max(0)])


def log_odds(scored: Floats) -> float:
    """Of any fault against a sound valve."""
    return float(np.logaddexp.reduce(scored[1:]) - scored[0])
