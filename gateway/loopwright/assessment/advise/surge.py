"""Advice for a surge drum, whose gains should be the smoothest that keep its band."""

import math
from dataclasses import replace

import numpy as np

from loopwright.assessment.advise.adviser import Advice, Adviser
from loopwright.assessment.model.memory import Offer
from loopwright.assessment.model.study import Study
from loopwright.assessment.signals.screen import output_span
from loopwright.assessment.signals.segments import blocks_of, fitted_segments
from loopwright.domain.thresholds import SURGE_RESERVE
from loopwright_models.design.averaging import Drum
from loopwright_models.identify.instrumental import Process
from loopwright_models.plant.approximation import fopdt_approximation

# All of these are judgement.
_ROOM = 0.8  # of the band; the rest is for an error of the model, and for a larger upset
_NEAR = 1.15  # of that room and of the least roughness, within which an earlier offer stands
_SMOOTHER = 0.7  # of the current roughness
_AT_START = 5  # samples whose mean is the state that a replay starts from


def _drum(study: Study, band: float, slope: float | None) -> Drum:
    """At a slope in seconds, or else at the model's."""
    model, factor = study.believed.central, study.modelled.factor
    # A lag that a short test suggests must not be counted on to hold the level.
    fopdt = fopdt_approximation(model.outer.process)
    slope = fopdt.slope if slope is None else slope * model.sample_time
    process = Process(slope, fopdt.dead_time, math.inf, 0.0, 0.0, 0.0).transfer_function()
    segments = fitted_segments(study.job.recording, study.screened, study.current.lag)
    blocks = blocks_of([each for each in segments if each.mode != "manual"], factor)
    starts = (block[1:] - block[1:, :_AT_START].mean(axis=1, keepdims=True) for block in blocks)
    disturbances = [level - process.filter(op) for op, level in starts]
    span = output_span(
        study.job.settings.controller,
        np.concatenate([s.opening for s in segments] or [np.zeros(1)]),
    )
    # The reserve limits how far a drum is loosened, and is no reason to tighten one.
    held = abs(study.running[0].kp) * _ROOM * band if study.running else math.inf
    upset = min(SURGE_RESERVE * span, held)
    drum = Drum(process, model.sample_time, upset, _ROOM * band, disturbances)
    if not (study.running and study.error):
        return drum
    # A replay starts at rest, and so misses what the upsets before the record have left.
    recorded = max(float(np.abs(each).max()) for each in study.error.segments)
    return replace(drum, room=drum.room * min(1.0, drum.behaviour(study.running[0])[1] / recorded))


def advise_surge(study: Study, adviser: Adviser, band: float, earlier: Offer | None) -> Advice:
    """Gains that hold the band with a smoother outflow, or where the current ones do not."""
    # A steep drum fills quickly, and a flat one answers its valve slowly: both must hold.
    slopes = (study.summary and study.summary.slope_interval) or (None,)
    drums = [_drum(study, band, slope) for slope in slopes]
    bests = study.cache.answer(
        ("smoothest", band), lambda: [each.smoothest(study.job.seed) for each in drums]
    )
    drum, best = max(zip(drums, bests, strict=True), key=lambda pair: abs(pair[1].kp))
    form, current = adviser.forms[0], adviser.current
    least = drum.behaviour(best)[0]
    offered = earlier.controllers if earlier and adviser.still_meant(earlier) else ()
    for pid in (*offered, *form.enterable(best)):
        roughness = drum.behaviour(pid)[0]
        keeps = all(each.behaviour(pid)[1] < _NEAR * each.room for each in drums)
        if keeps and roughness < _NEAR**2 * least and adviser.is_safe((pid,)):
            break
    else:
        return Advice(withheld="no_safe_gains")
    aim = "keep the level within its band"
    if current is not None:
        now, reached, _ = drum.behaviour(current[0])
        if not (roughness < _SMOOTHER * now or reached > band or study.low_robustness):
            return Advice(withheld="no_better_gains")
        aim += f", and {adviser.effect('the valve travel', 'valve_travel', (pid,))}"
    return adviser.offered((pid,), f"These gains should {aim}.", earlier)
