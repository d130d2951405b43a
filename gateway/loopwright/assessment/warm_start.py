"""What lets a live loop's next assessment skip the fit and the searches.

The ensemble, and the figures that follow from it alone, serve again for as long as the newer data
bear it out. All that is measured is worked out afresh each time.
"""

import hashlib
import pickle
import random
import zlib
from dataclasses import dataclass, replace

import numpy as np

from loopwright.assessment.job import Job
from loopwright.assessment.memory import Piece
from loopwright.assessment.modelling import Modelled, enough
from loopwright.assessment.pieces import stretches_of
from loopwright.assessment.present import Present
from loopwright.assessment.screen import Screened
from loopwright_models.notes import Notes

_RENEWALS = 0.12, 0.24  # of the window; somewhere between, a fit is due whatever the data say
_SAME_GAINS = 0.02  # the scatter of recovered gains from one window to the next


@dataclass(frozen=True)
class WarmStart:
    """`terms` sum up what the figures depend on besides the data, which ended at `until`."""

    terms: bytes
    until: float
    samples: int
    present: Present
    modelled: Modelled
    notes: Notes
    valve_sound: bool = False

    def to_bytes(self) -> bytes:
        """For this run of this version only: it is never stored."""
        return zlib.compress(pickle.dumps(self), 1)


def _terms(job: Job, screened: Screened, present: Present) -> bytes:
    loop = job.settings, job.model, job.seed, job.recording.sample_time, job.writing is None
    seen = present.signs, present.source, present.lag, present.between_samples
    return hashlib.sha256(repr((loop, seen, bool(screened.present))).encode()).digest()


def _end_of(pieces: list[Piece], sample_time: float) -> float:
    return pieces[-1].start + pieces[-1].size * sample_time


def begin(
    job: Job, screened: Screened, present: Present, modelled: Modelled, pieces: list[Piece]
) -> WarmStart | None:
    """None unless the ensemble comes from a live loop's data, and from all of them."""
    if job.recording.start is None or not modelled.witnesses or modelled.changed_at is not None:
        return None
    witnesses = tuple(
        witness.having_seen(stretches_of(pieces, stage, modelled.factor))
        for stage, witness in enumerate(modelled.witnesses)
    )
    until, samples = _end_of(pieces, job.recording.sample_time), sum(p.size for p in pieces)
    modelled = replace(modelled, witnesses=witnesses)
    return WarmStart(_terms(job, screened, present), until, samples, present, modelled, Notes())


def _same_controllers(now: Present, then: Present, sample_time: float) -> bool:
    if now.source != "recovered" or now.controllers is None or then.controllers is None:
        return (now.controllers, now.algorithms) == (then.controllers, then.algorithms)
    # Figures that may be near 0 are offset, so that they can be compared relatively.
    figures = [
        [
            (
                *(pid.kp, pid.ki, pid.kd + pid.kp * sample_time),
                *(0.1 + law.filter_ratio, 1 + law.p_weight, 1 + law.d_weight),
            )
            for pid, law in zip(controllers, algorithms, strict=True)
        ]
        for controllers, algorithms in (
            (now.controllers, now.algorithms),
            (then.controllers, then.algorithms),
        )
    ]
    return np.allclose(figures[0], figures[1], rtol=_SAME_GAINS, atol=0)


def _most_renewal(loop: str) -> float:
    """Each loop's own, or all that started together would be fitted in the same interval."""
    return random.Random(loop.encode(errors="replace")).uniform(*_RENEWALS)


def resume(job: Job, screened: Screened, present: Present, pieces: list[Piece]) -> WarmStart | None:
    """The job's warm start, if it still holds."""
    if job.warm is None or job.recording.start is None:
        return None
    warm: WarmStart = pickle.loads(zlib.decompress(job.warm))
    step, factor = job.recording.sample_time, warm.modelled.factor
    if warm.terms != _terms(job, screened, present) or not enough(pieces, factor):
        return None
    if not _same_controllers(present, warm.present, step):
        return None
    new = sum(min(max(p.size - round((warm.until - p.start) / step), 0), p.size) for p in pieces)
    old = sum(piece.size for piece in pieces) - new
    gone_back = _end_of(pieces, step) < warm.until - step / 2
    if gone_back or max(new, abs(old - warm.samples)) > _most_renewal(job.name) * warm.samples:
        return None
    holds = all(
        witness.stands_by(stretches_of(pieces, stage, factor), new // factor)
        for stage, witness in enumerate(warm.modelled.witnesses)
    )
    return warm if holds else None
