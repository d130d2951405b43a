"""Weighs the evidence on where a shared oscillation starts.

Each sign adds to a loop's log odds of being the source, against a source outside all the loops.
The weights are judgement, and docs/oscillations.md explains each sign.

References: Thornhill and Horch (2007), Advances and new directions in plant-wide disturbance
detection and diagnosis, Control Engineering Practice 15(10). Thornhill (2005), Finding the source
of nonlinearity in a process with plant-wide oscillation, IEEE Transactions on Control Systems
Technology 13(3).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from loopwright.fleet.grouping import Seen
from loopwright_models.arrays import Floats
from loopwright_models.diagnose.causality import granger
from loopwright_models.diagnose.phasor import coherence, onset, phasor, swell

WEIGHTS = {
    "valve": 3.5,
    "rings": 3.0,
    "rolls": 3.0,
    "stops_in_manual": 3.0,
    "leads": 2.5,
    "began_first": 2.0,
    "unseen": 1.5,
    "amplifies": 1.0,
    "harmonics": 0.5,
    "purest": 0.5,
    "goes_on_in_manual": -8.0,
    "follows": -8.0,
    "daily": -6.0,
    "steady": -5.0,
    "damps": -4.0,
    "too_quick": -3.0,
    "began_later": -3.0,
    "driven": -3.0,
    "distorted": -2.0,
}

# All of these are judgement.
_RESOLVED = 6  # samples in a period; fewer show neither a shape nor a lead
_HEAT, _QUALIFIED = 12, 3  # loops that are compared pair by pair, and those that go on
_LAGS = 4, 12  # the fewest and most values of the past in a prediction, for half a period
_PREDICTS = 0.15  # a gain in prediction that is plainly more than a cleaner sensor gives
_UNPREDICTED = 0.3, 0.7  # what others add to a loop, over what it adds to one of them
_TONE = 0.14, 0.24  # swells of a machine's oscillation, and of ringing over few periods
_OWN_MOVEMENT = 1.3  # the measurement's amplitude over the setpoint's
_INTEGRAL = 40.0  # degrees of lag in the controller
_LEEWAY = 1.5  # on the phase lag that a kind of process can give
_LOCKED, _DISTORTED = 0.3, 0.05  # a harmonic's coherence, and its share of the amplitude
_BY_CHANCE = 1e-4  # for a third harmonic to count as a sign of a valve
_ENOUGH_PERIODS = 8, 24  # for prediction to count at all, and in full
_DAY, _DAILY = 86_400.0, 0.08  # seconds, and the tolerance on that period
_NEARLY_PUREST = 0.85  # of the largest share
_LATER = 1.0  # periods between two onsets


@dataclass
class Case:
    """`signs` holds, by key of `WEIGHTS`, how far each applies, from 0 to 1."""

    seen: Seen
    signs: dict[str, float] = field(default_factory=dict)
    predicted_by: dict[Seen, float] = field(default_factory=dict)
    """How much more each of some loops predicts this one than the reverse."""

    @property
    def odds(self) -> float:
        """The log odds of being the source."""
        return sum(WEIGHTS[code] * how_far for code, how_far in self.signs.items())

    def reasons(self, *, against: bool = False) -> list[str]:
        """The signs that clearly apply, weightiest first."""
        clear = [c for c, far in self.signs.items() if far > 0.5 and (WEIGHTS[c] < 0) == against]
        return sorted(clear, key=lambda code: -abs(WEIGHTS[code]))


def weigh(group: list[Seen]) -> list[Case]:
    """Every loop's case, likeliest first."""
    period = group[0].swing.period
    masters = {seen.master for seen in group if seen.master}
    steady = 1 - _between(swell(group[0].wave), *_TONE)
    untuned = {"steady": steady, "daily": float(abs(period / _DAY - 1) < _DAILY)}
    cases = [Case(seen, _own_signs(seen, period, untuned, seen in masters)) for seen in group]
    # A slave that only follows adds nothing to its master, and would flatter it.
    active = [c for c in cases if "unseen" not in c.signs and "follows" not in c.signs]
    if len(active) > 1:
        purest = max(active, key=lambda case: case.seen.swing.share)
        purest.signs["purest"] = 1.0
        for case in active:  # a sound level acts by its integral too, on a swing that is slow
            if case.seen.swing.share < _NEARLY_PUREST * purest.seen.swing.share:
                case.signs.pop("rolls", None)
        _compare_harmonics(active)
        _compare_onsets(active, period)
        _compare_predictions(active, period)
    return sorted(cases, key=_likeliest_first)


def _likeliest_first(case: Case) -> tuple[float, float, str]:
    """Among equals a quick loop comes first, as a slow log hides its faults best."""
    signature = case.seen.signature
    return -case.odds, signature.dead_time or math.inf, signature.loop


def _between(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)


def _own_signs(
    seen: Seen, period: float, untuned: dict[str, float], is_master: bool
) -> dict[str, float]:
    """`untuned` are the signs that no loop's tuning starts the oscillation."""
    signature, swing = seen.signature, seen.swing
    if swing.in_manual == "goes_on":
        return {"goes_on_in_manual": 1.0}
    signs = {"stops_in_manual": 1.0} if swing.in_manual == "stops" else {}
    if not seen.direct or period < _RESOLVED * signature.sample_time:
        harmonic = swing.period < period and period >= _RESOLVED * signature.sample_time
        return signs | {"follows" if harmonic else "unseen": 1.0}
    if swing.amplification and swing.amplification > _OWN_MOVEMENT:
        signs["amplifies"] = 1.0
    # A master takes the dead band in its slave's valve for its own.
    if signature.valve and seen.main and not is_master:
        return signs | {"valve": 1.0}
    if swing.sp and "amplifies" not in signs:
        return {"follows": 1.0}
    if signature.tuning and (seen.main or signature.tuning == "damps"):
        return signs | {signature.tuning: 1.0}
    if not signature.at_limits:  # which would keep an unstable loop steady
        signs |= untuned
    if signature.kind == "level" and rolls(seen):
        return signs | {"rolls": 1.0}
    return signs | {"too_quick": float(not _can_ring(seen, period))}


def rolls(seen: Seen) -> bool:
    """Whether integral action, and not the gain, would be what makes this loop ring."""
    return (seen.swing.controller_lag or 0.0) > _INTEGRAL


def _can_ring(seen: Seen, period: float) -> bool:
    """To ring, process and controller together must lag by nearly half a period."""
    dead_time, controller_lag = seen.signature.dead_time, seen.swing.controller_lag
    if dead_time is None or controller_lag is None:
        return True
    main_lag = 0.0 if seen.signature.kind == "flow" else 90.0
    return controller_lag + main_lag + _LEEWAY * 360 * dead_time / period > 180


def _compare_harmonics(cases: list[Case]) -> None:
    """A quick loop passes on harmonics better than the fundamental, so their size is a weak sign.

    Any curved valve makes a second harmonic. A third one needs friction, or a limit.
    """
    distortions, third = [], False
    for seen in (case.seen for case in cases):
        swing, locked = seen.swing, 0.0
        for order in range(2, min(int(swing.period / swing.pv.step / 2.2), 3) + 1):
            wave = phasor(swing.pv, swing.period, order)
            found = coherence(wave, seen.wave.harmonic(order), least=_LOCKED)
            locked += found.share * wave.power
            third |= order == 3 and found.chance < _BY_CHANCE
        distortions.append(math.sqrt(locked / seen.wave.power))
    cases[int(np.argmax(distortions))].signs["harmonics"] = float(max(distortions) > _DISTORTED)
    for case in cases:
        if third and not {"valve", "rings"} & case.signs.keys():
            case.signs["distorted"] = float(not case.seen.signature.at_limits)


def _compare_onsets(cases: list[Case], period: float) -> None:
    began = [(time, case) for case in cases if (time := onset(case.seen.wave)) is not None]
    if len(began) < max(2, len(cases) / 2):
        return
    first, second = sorted(time for time, _ in began)[:2]
    for time, case in began:
        if time > first + _LATER * period:
            case.signs["began_later"] = _between((time - first) / period, _LATER, 4 * _LATER)
        elif second > first + _LATER * period:
            case.signs["began_first"] = 1.0


def _compare_predictions(cases: list[Case], period: float) -> None:
    """A large group goes in heats, whose likeliest loops meet again."""
    if len(cases) > _HEAT:
        count, qualified = math.ceil(len(cases) / _HEAT), []
        for heat in (cases[first::count] for first in range(count)):
            _compare_predictions(heat, period)
            heat.sort(key=lambda case: -case.odds)
            qualified += heat[:_QUALIFIED]
            for case in heat:
                case.signs.pop("leads", None)
        _compare_predictions(qualified, period)
        return
    gained, periods = _gains_in_prediction([case.seen for case in cases], period)
    trust = _between(periods, *_ENOUGH_PERIODS)
    for at, case in enumerate(cases):
        ahead = gained[:, at] - gained[at]
        case.predicted_by |= {
            other.seen: by for other, by in zip(cases, ahead, strict=True) if by > 0
        }
        driven = _between(max(case.predicted_by.values(), default=0.0), 0.0, 2 * _PREDICTS)
        taken, given = gained[:, at].max(), gained[at].max()
        leads = _between(given, _PREDICTS / 2, _PREDICTS)
        leads *= 1 - _between(taken / (given or 1.0), *_UNPREDICTED)
        case.signs |= {"driven": trust * driven, "leads": trust * leads * (1 - driven)}


def _gains_in_prediction(group: list[Seen], period: float) -> tuple[Floats, float]:
    """Granger's measure for each pair, and the number of periods that all the loops cover."""
    traces = [seen.swing.pv for seen in group]
    coarsest = max(traces, key=lambda trace: trace.step)
    times, step = coarsest.times, coarsest.step
    times = times[(max(t.start for t in traces) <= times) & (times <= min(t.end for t in traces))]
    order = int(np.clip(period / step / 2, *_LAGS))
    gained = granger(np.array([trace.means(times, step) for trace in traces]), order)
    for at, seen in enumerate(group):  # master and slave are one circuit, in which neither leads
        if seen.master in group:
            gained[at, group.index(seen.master)] = gained[group.index(seen.master), at] = 0.0
    return gained, times.size * step / period
