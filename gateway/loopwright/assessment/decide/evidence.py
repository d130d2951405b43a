"""Measures how a loop does under its current tuning, for the probation that follows a retune.

The probation compares this evidence from before and after the change. Variances are in the
measurement's units squared, and periods in seconds.
"""

import math

import numpy as np

from loopwright.assessment.signals.control_error import control_error
from loopwright.assessment.signals.screen import Screened, bridged, screen
from loopwright.domain.decision import FEWEST_JUDGED
from loopwright.domain.job import Evidence, Job
from loopwright.domain.recording import Recording
from loopwright.domain.result import Result
from loopwright_models.diagnose.oscillation import find_oscillation

# Judgement, all four: a bad retune must be caught soon, and a good one not undone by chance.
_SAMPLES_PER_INDEPENDENT = 20  # assumed where the setpoint never rests
_DOMINANT = 0.5  # an oscillation's share of the variance
_FEWEST_PERIODS = 8  # of an oscillation in the inner loop
_CALMING = 0.5  # the last quarter's mean square over the whole's


def gather(job: Job, result: Result) -> Evidence:
    """The figures of the time in automatic since the gains last changed."""
    (recording, filled), settings = bridged(job.recording), job.settings
    at_valve = settings.inner_controller if result.cascade else settings.controller
    screened = screen(recording, at_valve.output_limits, filled)
    if recording.sp is None or not screened.current:
        return Evidence(gains=recording.last_gains())
    errors = np.concatenate([(recording.sp - screened.pv)[part] for part in screened.current])
    at_rest = control_error(recording.sp, screened, screened.current, None)
    scatter = math.sqrt(2 * _SAMPLES_PER_INDEPENDENT / errors.size)
    mean_square, lately = (float(np.mean(e**2)) for e in (errors, errors[-errors.size // 4 :]))
    kinds = {finding.kind for finding in result.findings}
    dominant = (result.symptoms.oscillation_strength or 0.0) > _DOMINANT
    period = result.symptoms.oscillation_period
    # A tolerance excuses a loop as it is, but not a retune that has made it worse.
    excused = result.decision is not None and result.decision.basis not in (
        "index",
        "low_robustness",
    )
    near_best = (result.attainable_index or 0.0) >= settings.threshold
    unwell = result.verdict == "degraded"
    if dominant and excused and result.verdict == "good" and at_rest:
        found = find_oscillation(at_rest.segments)
        unwell = found is not None and found.sustained
    evidence = Evidence(
        gains=recording.last_gains(),
        samples=errors.size,
        variance=result.variance or None,
        scatter=at_rest.relative_error if at_rest and at_rest.variance else scatter,
        mean_square=mean_square,
        calming=lately < _CALMING * mean_square,
        good=result.verdict == "good" and (near_best or not excused),
        oscillating=dominant and unwell and "external_disturbance" not in kinds,
        low_robustness=bool(kinds & {"aggressive", "too_much_integral"}),
        disobeyed="gain_mismatch" in kinds,
        period=period if dominant else None,
        periods=(period,) if period else (),
    )
    return evidence.model_copy(update=_of_inner_loop(recording, screened, evidence))


def _of_inner_loop(recording: Recording, screened: Screened, outer: Evidence) -> dict[str, object]:
    if recording.inner_pv is None:
        return {}
    parts = [recording.inner_pv[part] for part in screened.current]
    # Differenced, or the responses to setpoint moves would drown a quick oscillation.
    oscillation = find_oscillation([np.diff(part) for part in parts])
    period = oscillation.period * recording.sample_time if oscillation else None
    # The question is asked at every assessment, and a few periods of noise can look regular.
    seen = oscillation and sum(map(len, parts)) >= max(
        FEWEST_JUDGED, _FEWEST_PERIODS * oscillation.period
    )
    return {
        "inner_variance": float(np.concatenate([part - part.mean() for part in parts]).var()),
        "inner_period": period if oscillation and seen and oscillation.sustained else None,
        "periods": (*outer.periods, period) if period else outer.periods,
    }
