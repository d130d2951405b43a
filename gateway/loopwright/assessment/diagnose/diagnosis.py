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

from loopwright.assessment.diagnose.valve import ValveFault, find_valve_fault
from loopwright.assessment.signals.control_error import ControlError
from loopwright.assessment.signals.screen import Screened
from loopwright.domain.decision import Decision, roughly
from loopwright.domain.findings import Finding
from loopwright.domain.recording import Recording
from loopwright.domain.result import Symptoms
from loopwright_models.diagnose.oscillation import (
    Oscillation,
    find_oscillation,
    independent_samples,
)
from loopwright_models.diagnose.sensor import texture

_COMPRESSED = 3.0  # samples for each real one; the highest factor that Thornhill and others accept
# Resolution over the standard deviation. Judgement: rounding adds step**2 / 12 to the variance,
# which is a twelfth of it here.
_COARSE = 1.0
_NEARLY_WHOLE = 0.95  # of a record, for its gaps to be bridged. Judgement: longer ones distort it

# An offset. Judgement: it must be large, certain and lasting, or a slow drift would pass for one.
_OFFSET = 0.6  # of the root mean square error
_STANDARD_ERRORS = 4  # of the mean
_LASTING = 0.4  # of the mean, in each quarter of the record
_HARDLY_EVER = 0.05  # share of the time at a limit, beyond which that explains an offset

# Valve wear. Judgement: an output that follows white noise reverses at two samples in three, which
# matters only if the moves are large too.
_RESTLESS_REVERSALS = 0.45  # of the samples
_RESTLESS_MOVE = 0.02  # of the output's range, per sample

_HOUR = 3600.0


@dataclass(frozen=True)
class Diagnosis:
    """`overriding` is the decision where valve or sensor spoil any model, and so the index."""

    symptoms: Symptoms
    findings: list[Finding]
    oscillation: Oscillation | None = None
    overriding: Decision | None = None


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
    recording: Recording,
    screened: Screened,
    error: ControlError | None,
    sign: float | None,
    *,
    valve_was_sound: bool = False,
) -> Diagnosis:
    """Run every test. `sign` is that of the process at the valve, if it is known.

    With `valve_was_sound`, from a warm start, stiction is looked for only if the loop oscillates.
    """
    oscillation = _oscillation(recording, screened, error)
    findings, overriding, held = _sensor(recording, screened)
    # A measurement that is held between jumps looks just like a sticking valve.
    beyond_suspicion = held or (valve_was_sound and oscillation is None)
    fault = find_valve_fault(recording, screened, sign, search=not beyond_suspicion)
    if fault:
        valve = _valve(recording, fault, oscillation)
        findings.insert(0, Finding(kind="stiction", detail=valve.reason()))
        overriding = valve
    travel, reversals = _wear(recording, screened)
    symptoms = Symptoms(
        oscillation_period=oscillation and oscillation.period * recording.sample_time,
        oscillation_strength=oscillation and oscillation.strength,
        stiction_size=fault.travel if fault and fault.kind != "no_flow" else None,
        offset=float(np.concatenate(error.segments).mean()) if error else None,
        travel_per_hour=travel,
        reversals_per_hour=reversals,
        **{f"{kind}_share": share for kind, share in screened.shares.items()},
    )
    observed = Observed(recording, screened, error, symptoms)
    for kind, detector in DETECTORS.items():
        if detail := detector(observed):
            findings.append(Finding(kind=kind, detail=detail))
    return Diagnosis(symptoms, findings, oscillation, overriding)


def _longest(parts: list[slice], count: int = 1) -> list[slice]:
    return sorted(parts, key=lambda part: part.start - part.stop)[:count]


def _oscillation(
    recording: Recording, screened: Screened, error: ControlError | None
) -> Oscillation | None:
    if error and (found := find_oscillation(error.segments)):
        return found
    parts, sp = screened.controlled, recording.sp
    if not parts or (error and sp is not None and any(np.ptp(sp[part]) for part in parts)):
        return None
    deviation = screened.pv if sp is None else screened.pv - sp
    used = np.concatenate([np.arange(part.start, part.stop) for part in parts])
    if used.size < _NEARLY_WHOLE * (used[-1] - used[0]):
        return find_oscillation([deviation[part] for part in parts])
    # A slow oscillation shows only across short gaps and spells at a limit, which cannot feign one.
    return find_oscillation([np.interp(np.arange(used[0], used[-1]), used, deviation[used])])


def _valve(recording: Recording, fault: ValveFault, oscillation: Oscillation | None) -> Decision:
    unit, figures = recording.units.known("op"), {"travel": fault.travel}
    if fault.kind == "no_flow":
        return Decision(
            verdict="unknown", basis="no_flow", remedy="check_seat", figures=figures, unit=unit
        )
    return Decision(
        verdict="degraded" if oscillation or fault.hunting else "unknown",
        basis="stiction",
        remedy="service_valve",
        figures=figures,
        unit=unit,
    )


def _sensor(
    recording: Recording, screened: Screened
) -> tuple[list[Finding], Decision | None, bool]:
    """Findings, any overriding decision, and whether the measurement is held between jumps."""
    for part in _longest(screened.segments):
        pv = recording.pv[part]
        seen = texture(pv)
        if max(seen.straight, seen.held) > _COMPRESSED:
            decision = Decision(
                verdict="unknown",
                basis="interpolated" if seen.straight > seen.held else "held",
                remedy="record_uncompressed",
                figures={"interval": max(seen.straight, seen.held) * recording.sample_time},
            )
            finding = Finding(kind="compressed", detail=decision.reason())
            return [finding], decision, seen.held > _COMPRESSED
        if seen.step > _COARSE * pv.std():
            size = roughly(seen.step) + recording.units.suffix("pv")
            detail = (
                f"The measurement moves in steps of {size}, which hide most of "
                "what it does: narrow the transmitter's range, or record more digits."
            )
            return [Finding(kind="quantised", detail=detail)], None, False
    return [], None, False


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
