"""Diagnoses what is wrong with a loop besides its tuning, without a process model.

It looks for oscillation, a sticking or shut valve, compressed or coarse data, offset and valve
wear. The signal tests are in `loopwright_models.diagnose`; this module chooses their data and makes
findings of their answers. Symptoms are in engineering units, periods in seconds, and wear per hour.

References: Jelali and Huang, editors, Detection and Diagnosis of Stiction in Control Loops (2010).
Thornhill, Choudhury and Shah (2004), The impact of compression on data-driven process analyses,
Journal of Process Control 14.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopwright.assessment.diagnose.duty import HORIZONS, Duty, duty_of
from loopwright.assessment.diagnose.log_rate import rate_needed
from loopwright.assessment.diagnose.measures import Measures, measure
from loopwright.assessment.diagnose.valve import ValveFault, find_valve_fault, gain_by_opening
from loopwright.assessment.signals.control_error import ControlError
from loopwright.assessment.signals.current_tuning import CurrentTuning
from loopwright.assessment.signals.screen import Screened, texture_of
from loopwright.domain.decision import Decision, roughly
from loopwright.domain.findings import Finding
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.result import Symptoms
from loopwright.domain.thresholds import COMPRESSED, MOSTLY, NO_RESONANCE
from loopwright_models.diagnose.dead_band import PlayState
from loopwright_models.diagnose.oscillation import (
    Oscillation,
    find_oscillation,
    independent_samples,
)

# Resolution over the standard deviation. Judgement: rounding adds step**2 / 12 to the variance,
# which is a twelfth of it here.
_COARSE = 1.0
_NEARLY_WHOLE = 0.95  # of a record, for its gaps to be bridged. Judgement: longer ones distort it

# Ringing that is too irregular for an oscillation. Judgement: this damping ratio leaves half a
# swing after one period, and with so many swings chance does not give it.
_RINGING, _SWINGS = 0.12, 10
_SAME_PERIOD = 0.25  # relative; the autocorrelation gives a period in whole samples

# An offset. Judgement: it must be large, certain and lasting, or a slow drift would pass for one.
_OFFSET = 0.6  # of the root mean square error
_STANDARD_ERRORS = 4  # of the mean
_LASTING = 0.4  # of the mean, in each quarter of the record
_HARDLY_EVER = 0.05  # share of the time at a limit, beyond which that explains an offset

# Valve wear. Judgement: an output that follows white noise reverses at two samples in three, which
# matters only if the moves are large too.
_RESTLESS_REVERSALS = 0.45  # of the samples
_RESTLESS_MOVE = 0.02  # of the output's range, per sample

_SAMPLES_A_HORIZON = 3
_ENOUGH_VALUES = 60  # of the output. Judgement: with fewer, no law would show even if it held
_UNEXPLAINED = (
    "No PID law explains the output, so something else moves it too, such as a feedforward, an "
    "override or a gain schedule. Record any feedforward, and log faster if the loop is quick."
)

_HOUR = 3600.0


@dataclass(frozen=True)
class Diagnosis:
    """`overriding` is the decision where valve or sensor spoil any model, and so the index.

    `rate_needed` is the sample time that would show the loop, where the log is too slow for it.
    """

    symptoms: Symptoms
    findings: list[Finding]
    duty: Duty
    measures: Measures | None
    oscillation: Oscillation | None
    overriding: Decision | None
    rate_needed: float | None
    swing_period: float | None
    """In seconds, of the error's swing through zero, however well it is damped."""
    ringing_period: float | None
    """The same, if it is barely damped and not the setpoint's own."""
    valve_in_doubt: bool
    """The valve may have slack, though the signs are too weak to blame it."""
    unexplained: bool
    """The loop is in automatic, and no PID law explains its output."""
    valve_by_position: bool = False
    """The valve's measured position shows its fault."""

    @property
    def compressed(self) -> bool:
        """Whether the overriding decision is about the log, and not about the valve."""
        return self.overriding is not None and self.overriding.basis in ("interpolated", "held")

    @property
    def performance(self) -> float | None:
        """The result's figure. Neither an oscillation nor what a slow log hides is unavoidable."""
        if self.measures is None:
            return None
        unavoidable = None if self.rate_needed else self.symptoms.extended_harris
        if unavoidable and self.oscillation and self.oscillation.sustained:
            unavoidable = min(unavoidable, 1 - self.oscillation.strength)
        return self.measures.performance(self.duty, unavoidable)

    def has(self, kind: str) -> bool:
        """Whether there is a finding of this kind."""
        return any(finding.kind == kind for finding in self.findings)


@dataclass(frozen=True)
class Observed:
    """What a detector may look at."""

    recording: Recording
    screened: Screened
    error: ControlError | None
    symptoms: Symptoms


Detector = Callable[[Observed], str | None]
"""Gives a finding's detail, or None if there is no such finding."""
DETECTORS: dict[str, Detector] = {}


def detects(kind: str) -> Callable[[Detector], Detector]:
    """Makes a function the detector of this kind of finding."""
    return lambda detector: DETECTORS.setdefault(kind, detector)


def diagnose(
    job: Job,
    screened: Screened,
    current: CurrentTuning,
    error: ControlError | None,
    *,
    baseline: float | None = None,
    valve_was_sound: bool = False,
    play: PlayState | None = None,
) -> Diagnosis:
    """Run every test. `baseline` is the typical size of the error while the loop was good.

    With `valve_was_sound`, from a warm start, stiction is looked for only if the loop oscillates.
    `play` is what the valve's reversals have shown under a proven model.
    """
    recording, step = job.recording, job.recording.sample_time
    duty = duty_of(job, screened)
    measures = measure(job, screened, current, duty)
    # Without a model, a follower has no error at rest.
    own = None if not measures or _is_driven(recording, screened, measures) else measures
    oscillation = _oscillation(recording, screened, error, own)
    findings, overriding = _sensor(recording, screened)
    swings = oscillation is not None
    fault = find_valve_fault(
        recording,
        screened,
        current.signs[-1],
        search=swings or not valve_was_sound,
        oscillating=swings,
        play=play,
    )
    in_doubt = fault is not None and not fault.certain
    if fault := None if in_doubt else fault:
        if fault.hunting and measures and not (own or oscillation):
            # A master answers its slave's hunting, so the setpoint's oscillation is no excuse.
            oscillation = find_oscillation(measures.errors)
        overriding = _valve(recording, fault, oscillation, duty, measures)
        if fault.kind == "no_response":
            findings.insert(0, Finding(kind="no_response", detail=overriding.reason()))
        else:
            findings.insert(0, Finding(kind="stiction", detail=overriding.reason()))
    travel, reversals = _wear(recording, screened)
    slack = fault and fault.kind not in ("no_flow", "no_response")
    symptoms = Symptoms(
        oscillation_period=oscillation and oscillation.period * step,
        oscillation_strength=oscillation and oscillation.strength,
        stiction_size=fault.travel if fault and slack else None,
        offset=float(np.concatenate(error.segments).mean()) if error else None,
        travel_per_hour=travel,
        reversals_per_hour=reversals,
        **{f"{kind}_share": share for kind, share in screened.shares.items()},
        **(measures.symptoms(duty, baseline) if measures else {}),
    )
    observed = Observed(recording, screened, error, symptoms)
    for kind, detector in DETECTORS.items():
        if detail := detector(observed):
            findings.append(Finding(kind=kind, detail=detail))
    rate = rate_needed(job, screened, current, duty, measures) if measures else None
    unexplained = _is_unexplained(recording, screened, current)
    # A sparse log hides the law of a quick controller, and is then no sign of anything else.
    sparse = _SAMPLES_A_HORIZON * step > HORIZONS.get(duty.kind, math.inf)
    if unexplained and not (rate or overriding or sparse):
        findings.append(Finding(kind="unexplained_output", detail=_UNEXPLAINED))
    swing = own.decay.period if own else None
    rings = own and swing and own.decay.damping < _RINGING and own.samples > _SWINGS * swing
    period = swing and swing * step
    return Diagnosis(
        symptoms,
        findings,
        duty,
        measures,
        oscillation,
        overriding,
        rate,
        period,
        period if rings else None,
        in_doubt,
        unexplained,
        bool(fault and fault.by_position),
    )


def _is_unexplained(recording: Recording, screened: Screened, current: CurrentTuning) -> bool:
    output = recording.controller_output
    if current.seen_to_act or recording.sp is None or output is None:
        return False
    free = np.concatenate([[], *(output[p][~screened.saturated[p]] for p in screened.current)])
    free = free[np.isfinite(free)]
    # A controller that scans more slowly than the log holds its output, and shows no law either.
    lively = np.unique(free).size > _ENOUGH_VALUES and np.mean(np.diff(free) != 0) > MOSTLY
    return bool(lively and screened.saturated_share < MOSTLY)


def _is_driven(recording: Recording, screened: Screened, measures: Measures) -> bool:
    """Whether the error swings with the setpoint's own oscillation, and without a resonance."""
    sp, period = recording.sp, measures.decay.period
    if sp is None or period is None:
        return False
    asked = find_oscillation([sp[part] for part in screened.current])
    if asked is None or not math.isclose(asked.period, period, rel_tol=_SAME_PERIOD):
        return False
    swing = find_oscillation(measures.errors)
    return swing is None or swing.amplitude < NO_RESONANCE * asked.amplitude


def _oscillation(
    recording: Recording, screened: Screened, error: ControlError | None, measures: Measures | None
) -> Oscillation | None:
    if error and (found := find_oscillation(error.segments)):
        return found
    parts, sp = screened.controlled, recording.sp
    if error is None and sp is not None and any(np.ptp(sp[part]) for part in parts):
        return find_oscillation(measures.errors) if measures else None
    if not parts or (error and sp is not None and any(np.ptp(sp[part]) for part in parts)):
        return None
    deviation = screened.pv if sp is None else screened.pv - sp
    used = np.concatenate([np.arange(part.start, part.stop) for part in parts])
    if used.size < _NEARLY_WHOLE * (used[-1] - used[0]):
        return find_oscillation([deviation[part] for part in parts])
    # A slow oscillation shows only across short gaps and spells at a limit, which cannot feign one.
    return find_oscillation([np.interp(np.arange(used[0], used[-1]), used, deviation[used])])


def _valve(
    recording: Recording,
    fault: ValveFault,
    oscillation: Oscillation | None,
    duty: Duty,
    measures: Measures | None,
) -> Decision:
    """A faulty valve makes the loop degraded if it hunts, or is seen to miss its tolerance."""
    misses = bool(measures and not duty.tight and duty.tolerance and not measures.keeps(duty))
    decision = Decision(
        verdict="degraded" if oscillation or fault.hunting or misses else "unknown",
        basis="stiction",
        figures={"travel": fault.travel},
        unit=recording.units.known("op"),
    )
    if fault.kind == "no_flow":
        return decision.but(verdict="unknown", basis="no_flow", remedy="check_seat")
    if fault.kind == "no_response":
        return decision.but(verdict="degraded", basis="no_response", remedy="check_response")
    remedy = "check_actuator" if fault.kind == "coarse_actuator" else "service_valve"
    return decision.but(valve=fault.kind, remedy=remedy)


def _sensor(recording: Recording, screened: Screened) -> tuple[list[Finding], Decision | None]:
    """Findings, and any overriding decision."""
    seen = texture_of(recording, screened)
    if max(seen.straight, seen.held) > COMPRESSED:
        decision = Decision(
            verdict="unknown",
            basis="interpolated" if seen.straight > seen.held else "held",
            remedy="record_uncompressed",
            figures={"interval": max(seen.straight, seen.held) * recording.sample_time},
        )
        return [Finding(kind="compressed", detail=decision.reason())], decision
    longest = screened.longest
    if longest and seen.step > _COARSE * recording.pv[longest].std():
        size = roughly(seen.step) + recording.units.suffix("pv")
        detail = (
            f"The measurement moves in steps of {size}, which hide most of "
            "what it does: narrow the transmitter's range, or record more digits."
        )
        return [Finding(kind="quantised", detail=detail)], None
    return [], None


def _wear(recording: Recording, screened: Screened) -> tuple[float | None, float | None]:
    """The output's travel and reversals an hour."""
    if recording.op is None or not screened.controlled:
        return None, None
    moves = np.concatenate([np.diff(recording.op[part]) for part in screened.controlled])
    reversals = np.count_nonzero(np.diff(np.sign(moves[moves != 0]))) / moves.size
    an_hour = _HOUR / recording.sample_time
    return float(np.abs(moves).mean()) * an_hour, reversals * an_hour


@detects("offset")
def _offset(seen: Observed) -> str | None:
    error, mean = seen.error, seen.symptoms.offset
    if error is None or not mean or seen.screened.saturated_share >= _HARDLY_EVER:
        return None
    spread = math.sqrt(max(error.variance - mean**2, 0.0))
    # The mean of a slow signal is less certain than its variance.
    certain = abs(mean) > _STANDARD_ERRORS * spread * math.sqrt(
        2 / independent_samples(error.segments)
    )
    quarters = np.array_split(np.concatenate(error.segments), 4)
    lasting = all(part.mean() / mean > _LASTING for part in quarters)
    if not (certain and lasting and abs(mean) > _OFFSET * math.sqrt(error.variance)):
        return None
    size = roughly(abs(mean)) + seen.recording.units.suffix("pv")
    return (
        f"The measurement stays about {size} {'below' if mean > 0 else 'above'} its "
        "setpoint: check that integral action is on, and that nothing holds the output back."
    )


@detects("nonlinear")
def _nonlinear(seen: Observed) -> str | None:
    # Slack makes small steps look weak.
    if seen.symptoms.stiction_size or not (found := gain_by_opening(seen.recording, seen.screened)):
        return None
    unit = seen.recording.units.suffix("op")
    low, high = (
        f"{roughly(gain)} at an output of {roughly(at)}{unit}"
        for gain, at in ((found.low_gain, found.low_opening), (found.high_gain, found.high_opening))
    )
    return (
        f"The process gain is {low}, and {high}, so no one tuning suits both: add a characteriser "
        "or a gain schedule if the loop works over that range."
    )


@detects("valve_travel")
def _valve_travel(seen: Observed) -> str | None:
    op, an_hour = seen.recording.op, _HOUR / seen.recording.sample_time
    travel, reversals = seen.symptoms.travel_per_hour, seen.symptoms.reversals_per_hour
    if op is None or not (travel and reversals):
        return None
    in_percent = all(op[p].min() >= 0 and op[p].max() <= 100 for p in seen.screened.controlled)
    restless = reversals > _RESTLESS_REVERSALS * an_hour and travel > 100 * _RESTLESS_MOVE * an_hour
    if not (in_percent and restless):
        return None
    return (
        f"The output travels {travel:,.0f} % and reverses {reversals:,.0f} times an hour, which "
        "wears a valve: filter the measurement, or use less derivative."
    )
