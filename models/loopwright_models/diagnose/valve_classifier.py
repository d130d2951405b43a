"""Tells a sound valve from stiction, backlash and coarse steps, with small neural networks.

A segment is viewed on means over blocks of 1, 2, 4 and more samples. Each view gives figures: how
much better than a sound valve the candidates of `stiction` predict, and the sizes, shapes and
correlations of the signals and their moves. A network has two stages of two layers. `view` reads
each view's figures, and `verdict` the mean and the largest of its answers. Several networks are
averaged, as each has quirks of its own on loops unlike those that it learnt from.

Nothing here has a unit or knows the sample time. tests/benchmarks/valve_training.py makes the
weights from simulations alone, and must be run again after any change to `describe` or its fits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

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

Fault = Literal["stiction", "backlash", "coarse_actuator"]
FAULTS: tuple[Fault, ...] = get_args(Fault)
KINDS = ("sound", *FAULTS)
Weights = Mapping[str, Floats]
"""Each layer, such as `view1`, as [network, input, output]. The last input is the bias."""

_STEPS, _SLACK = VALVES[:, BAND] == 0, VALVES[:, JUMP] == 0
_SLIPS = VALVES[:, JUMP] == VALVES[:, BAND]
_FAMILIES = np.array([_SLACK, ~(_SLACK | _SLIPS | _STEPS), _SLIPS, _STEPS])
_LADDER = np.flatnonzero(_SLACK & (VALVES[:, 2] == 0))[[2, 5, 8, 11]]  # ever wider backlash
_SAY = np.array([0.5, 1, 1, 0.1])  # of each model in choosing the best valve. Judgement
_PAIRS = np.triu_indices(9, 1)  # of the signals in `_view`
_SWING = 13  # the figure with the log of the output's size in a view
_SWINGING, _FEWEST_VIEWS = 0.7, 2  # of its whole size. Judgement: half its variance is left
_NEIGHBOURS, _ENOUGH_BLOCKS = 3, 40  # block lengths in a row, and blocks in each. Judgement
_CHANCE = 4.0  # over the number of blocks: what picking the best valve wins for nothing

# The fit's own say, because real valves and loads are not quite the simulated ones. Judgement, with
# the plant records in view; they raise the share of sound training loops blamed to 1 in 300.
_PER_GAIN, _MOST_GAIN = 10.0, 0.15  # log odds for each unit of the gain, up to this much
_PLAIN_GAIN, _WIDE, _OFTEN = 0.18, 0.3, 8  # gain, play and reversals of a valve that clearly hunts
_PLAIN_ODDS = 6.0  # the least that such a valve is given
_UNRESOLVED = 0.4  # reversals a sample: too quick for the log, unless the fit confirms the fault
_TINY = 1e-6  # of a signal's standard deviation; anything less is rounding


@dataclass(frozen=True)
class Description:
    """What the networks read: a row of `figures` for each view.

    `valves` are the candidates in the output's unit, and `merits` say how well each one fits. The
    best lowers the log of the prediction error by `gain` at several neighbouring block lengths,
    and by `lead` below that of every sound rival.
    `play` is its band or step over the output's range, and `reversals` are those of its stem.
    """

    figures: Floats
    valves: Floats
    merits: Floats
    gain: float
    lead: float
    play: float
    reversals: int
    samples: int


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
    return np.asarray(np.arcsinh(np.concatenate([10 * leading.ravel(), ratios])))


def _view(fit: Fit, best: int, signals: Floats) -> Floats:
    """Figures from the block means of output, measurement, setpoint and stem."""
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
    return np.concatenate(figures)


def _lasting_gain(gains: list[Floats], size: int) -> float:
    """Of one valve in both the plain and the rich model. A chance match does not last."""
    counts = size // 2 ** np.arange(len(gains)) - LAGS
    held = (np.array(gains)[:, :2].min(1) - _CHANCE / counts)[counts >= _ENOUGH_BLOCKS]
    starts = range(max(1, held.size - _NEIGHBOURS + 1))
    return float(max(held[at : at + _NEIGHBOURS].min() for at in starts))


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
    (band, jump, _), turns = valves[best], reversals(stem)
    whole = [np.log(max(band, jump)), jump / max(band, jump), band == 0, sp is None]
    whole += [np.log1p(turns), np.log(np.ptp(op)), np.log(np.ptp(pv))]
    signals, figures = np.array([op, pv, target, stem]), []
    for fit, (forwards, either) in zip(fits, gains, strict=True):
        fitted = _fit_figures(fit, forwards, either, best, signals.shape[1] - LAGS)
        figures.append(np.concatenate([whole, _view(fit, best, signals), fitted]))
        signals = (signals[:, :-1:2] + signals[:, 1::2]) / 2
    gain = _lasting_gain([forwards[:, RIVALS + best] for forwards, _ in gains], op.size)
    leads = [forwards[:, RIVALS + best] - either[:, :RIVALS].max(1) for forwards, either in gains]
    lead = _lasting_gain(leads, op.size)
    play = float(max(band, jump) / np.ptp(op))
    return Description(
        np.array(figures), valves * (size, size, 1), merits, gain, lead, play, turns, op.size
    )


def telling(figures: Floats) -> Floats:
    """The views in which the output still swings.

    Coarser ones show only how steady an oscillation is, which says nothing of its cause.
    """
    return figures[: max(_FEWEST_VIEWS, np.count_nonzero(figures[:, _SWING] > np.log(_SWINGING)))]


def _stage(weights: Weights, name: str, inputs: Floats) -> Floats:
    first, second = weights[f"{name}1"], weights[f"{name}2"]
    hidden = np.maximum(inputs @ first[:, :-1] + first[:, -1:], 0)
    return np.asarray(hidden @ second[:, :-1] + second[:, -1:])


def scores(weights: Weights, figures: Floats) -> Floats:
    """The networks' mean answer.

    It is the log probability of each of KINDS but for a constant, and then the log of a faulty
    valve's band over the output's standard deviation.
    """
    views = np.maximum(_stage(weights, "view", telling(figures)), 0)
    pooled = np.hstack([views.mean(1), views.max(1)])[:, None]
    return np.asarray(_stage(weights, "verdict", pooled).mean((0, 1)))


def log_odds(scored: Floats) -> float:
    """Of any fault against a sound valve."""
    return float(np.logaddexp.reduce(scored[1:-1]) - scored[0])


def fault_of(scored: Floats) -> Fault:
    """The likeliest fault."""
    return FAULTS[int(scored[1:-1].argmax())]


def likeliest_valve(described: Description, scored: Floats, op: Floats) -> Floats:
    """The best candidate of the likeliest kind. Where none fits well, the networks size it."""
    kind = fault_of(scored)
    family = {"backlash": _SLACK, "coarse_actuator": _STEPS}.get(kind, ~_STEPS)
    valve = described.valves[np.where(family, described.merits, -np.inf).argmax()]
    size = min(op.std() * np.exp(scored[-1]), np.ptp(op))
    factor = 1 if described.gain > _PLAIN_GAIN else size / valve[:2].max()
    return np.asarray(valve * (factor, factor, 1))


def evidence(described: Description, scored: Floats) -> float:
    """The networks' log odds, weighed with the best candidate's fit."""
    odds = log_odds(scored) + _PER_GAIN * min(max(described.gain, 0), _MOST_GAIN)
    if described.lead > _PLAIN_GAIN and described.play > _WIDE and described.reversals >= _OFTEN:
        return max(odds, _PLAIN_ODDS)
    blurred = described.reversals > _UNRESOLVED * described.samples and described.gain < 0
    return min(odds, 0.0) if blurred else odds
