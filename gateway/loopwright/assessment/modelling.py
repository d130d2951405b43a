"""From stretches of data, kept ones and any loaded model to the ensemble that advice rests on."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from loopwright.assessment.memory import Piece
from loopwright.assessment.pieces import blocks_of, stretches_of
from loopwright.assessment.present import Present
from loopwright.assessment.result import Finding
from loopwright.assessment.settings import AssessmentSettings
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.change import change_point, contradicts
from loopwright_models.identify.ensemble import Ensemble, draw_ensemble, noise_correlation
from loopwright_models.identify.estimate import fit_disturbance, identify
from loopwright_models.identify.posterior import Posterior
from loopwright_models.identify.witness import Witness
from loopwright_models.plant.model import Model, under_faster_scan

FEWEST_SAMPLES = 80
_MOST_JITTER = 1 / 3
_SLIGHT_JITTER = 0.1
_CONFOUNDING = 0.2  # a correlation
_SLOWEST_DELAY = 30  # samples; data with a longer delay are decimated
_SUPPORT_FOR_A_CHANGE = 15.0  # log odds
_DECIMATED_DELAY = 12
_LONGEST_OUTER_DELAY = 80  # a quick inner loop holds decimation back only so far


@dataclass(frozen=True)
class Modelled:
    """An ensemble at `factor` times the recording's sample time.

    `support` is the log odds that the output moves the measurement at all. `loaded` is the loaded
    model if the data bear it out. `changed_at` is a time before which the plant was another.
    """

    ensemble: Ensemble
    factor: int
    support: float
    loaded: Model | None = None
    outside_cycle: float = -math.inf  # log odds that a cycle lies in the disturbance
    instant: tuple[int, ...] = ()  # the stages that seem to answer with no dead time at all
    jitter: float = 0.0  # the share of the evidence that the process may never have felt
    witnesses: tuple[Witness, ...] = ()  # a stage each
    used_kept: bool = False
    changed_at: float | None = None
    findings: list[Finding] = field(default_factory=list)

    @property
    def misled(self) -> bool:
        """Whether the fit may show something else than the process, however well it fits.

        A disturbance that reaches both stages of a cascade shows in the inner measurement first,
        just as if that moved the outer one at once.
        """
        confounded = 0 in self.instant and abs(self.ensemble.central.correlation) > _CONFOUNDING
        return confounded or self.jitter > _MOST_JITTER


@dataclass(frozen=True)
class Modeller:
    """Identifies one loop's stages, the outer one first. `driven_period` is in samples."""

    sample_time: float
    settings: AssessmentSettings
    present: Present
    seed: int
    driven_period: float

    @property
    def _stages(self) -> range:
        return range(len(self.present.signs))

    def _knowledge(self, stage: int, factor: int) -> Knowledge:
        told = self.settings.inner_process if stage else self.settings.process
        step, controller = self.sample_time * factor, None
        if self.present.controllers is not None:
            kp, ki, _ = self.present.controllers[stage]
            controller = (abs(kp), abs(ki) * step) if kp or ki else None
        # Averaging takes up to half a sample off the dead time.
        shortest = max(0.0, told.min_dead_time / step - 0.5 * (factor > 1))
        longest = math.inf if told.max_dead_time is None else told.max_dead_time / step
        sign, driven = self.present.signs[stage], self.driven_period / factor
        return Knowledge(sign, shortest, longest, controller, driven_period=driven)

    def _identify(
        self, pieces: list[Piece], factor: int, limit: float = math.inf
    ) -> list[Posterior]:
        return [
            identify(stretches_of(pieces, stage, factor), self._knowledge(stage, factor), limit)
            for stage in self._stages
        ]

    def _at_best_rate(self, pieces: list[Piece]) -> tuple[list[Posterior], int]:
        """Identify at the controller's rate, or at a lower one if the delay is long."""
        scan = self.present.algorithms[-1].scan or self.sample_time
        coarsest = max(1, max(piece.size for piece in pieces) // FEWEST_SAMPLES)
        factor = min(max(1, round(scan / self.sample_time)), coarsest)
        posteriors = self._identify(pieces, factor, _SLOWEST_DELAY)
        if all(each.thorough for each in posteriors):
            return posteriors, factor
        delays = [factor * each.delay_quantile(0.5) for each in posteriors]
        wanted = min(max(delays) / _DECIMATED_DELAY, min(delays) / 2)
        factor = min(max(factor, round(max(wanted, max(delays) / _LONGEST_OUTER_DELAY))), coarsest)
        return self._identify(pieces, factor), factor

    def _modelled(self, posteriors: list[Posterior], factor: int, correlation: float) -> Modelled:
        step = self.sample_time * factor
        ensemble, witnesses = draw_ensemble(posteriors, step, correlation, self.seed)
        given = posteriors[0].process is not None
        support = math.inf if given else min(each.support() for each in posteriors)
        cyclic = max(each.outside_cycle for each in posteriors)
        fitted = [] if given else posteriors
        instant = tuple(at for at, each in enumerate(fitted) if each.share_at_shortest() > 0.5)
        # A controller that scans faster answers sensor noise for one scan only. The samples show
        # that as if it had lasted, and as far as the fit rests on it, the gain comes out too low.
        jitter = posteriors[-1].jitter_share() if self.present.between_samples else 0.0
        if _SLIGHT_JITTER < jitter <= _MOST_JITTER:
            ensemble = ensemble.maybe_stronger(1 / (1 - jitter))
        return Modelled(ensemble, factor, support, None, cyclic, instant, jitter, witnesses)

    def _rule_out(
        self, free: list[Posterior], pieces: list[Piece], factor: int, others: list[Posterior]
    ) -> list[bool]:
        return [
            contradicts(free[s], stretches_of(pieces, s, factor), others[s].central().process)
            for s in self._stages
        ]

    def _time_of_change(self, posteriors: list[Posterior], pieces: list[Piece]) -> float | None:
        share = max(change_point(each) / each.fitter.data.y.size for each in posteriors)
        if not share:
            return None
        times = np.concatenate([p.start + self.sample_time * np.arange(p.size) for p in pieces])
        return float(times[int(share * times.size)])

    def _since(self, pieces: list[Piece], time: float) -> list[Piece]:
        skips = [max(0, round((time - piece.start) / self.sample_time)) for piece in pieces]
        later = [
            Piece(piece.start + skip * self.sample_time, piece.signals[:, skip:])
            for piece, skip in zip(pieces, skips, strict=True)
        ]
        return [piece for piece in later if piece.lively]

    def _from_window(
        self, pieces: list[Piece], found: tuple[list[Posterior], int] | None = None
    ) -> Modelled:
        """Identify from the window alone; from its later part if the plant changed within it."""
        posteriors, factor = found or self._at_best_rate(pieces)
        changed_at = self._time_of_change(posteriors, pieces)
        if changed_at is not None and enough(later := self._since(pieces, changed_at), factor):
            since = self._identify(later, factor)
            # A quiet part is too easily fitted wrongly to overrule a lively one.
            if min(each.support() for each in since) > _SUPPORT_FOR_A_CHANGE:
                return _changed(self._modelled(since, factor, noise_correlation(since)), changed_at)
        return self._modelled(posteriors, factor, noise_correlation(posteriors))

    def identified(self, pieces: list[Piece], kept: list[Piece]) -> Modelled:
        """One fit to the window and the kept stretches, unless they show different plants."""
        if not enough(kept):
            return self._from_window(pieces)
        earlier, factor = self._at_best_rate(kept)
        if not enough(pieces, factor):
            return self._from_window(pieces)
        now = self._identify(pieces, factor)
        forwards = self._rule_out(now, pieces, factor, earlier)
        if any(forwards) and any(
            np.logical_and(forwards, self._rule_out(earlier, kept, factor, now))
        ):
            modelled = self._from_window(pieces)
            return modelled if modelled.changed_at else _changed(modelled, pieces[0].start)
        if self._time_of_change(now, pieces) is not None:
            return self._from_window(pieces, (now, factor))
        joint = []
        for stage, old, new in zip(self._stages, earlier, now, strict=True):
            weight = math.sqrt(new.central().variance / old.central().variance)
            stretches = stretches_of(pieces, stage, factor) + [
                replace(stretch, noise=old.best.theta, weight=weight)
                for stretch in stretches_of(kept, stage, factor)
            ]
            joint.append(identify(stretches, self._knowledge(stage, factor)))
        return replace(self._modelled(joint, factor, noise_correlation(now)), used_kept=True)

    def loaded(self, model: Model, pieces: list[Piece]) -> Modelled:
        """The loaded process with a fitted disturbance; a fresh model if the data rule it out."""
        factor = round(model.sample_time / self.sample_time)
        seen = under_faster_scan(model, self.present.algorithms[-1].scan or self.sample_time)
        if not enough(pieces, factor):
            return Modelled(Ensemble(seen, ()), factor, math.inf, seen)
        free = self._identify(pieces, factor)
        data = [stretches_of(pieces, stage, factor) for stage in self._stages]
        processes = [stage.process for stage in seen.stages]
        if any(map(contradicts, free, data, processes)):
            detail = (
                "The data contradict the loaded model, so one identified from them is used. "
                "Check the model file, or replace it if the plant has changed."
            )
            modelled = self._from_window(pieces, (free, factor))
            mismatch = Finding(kind="model_mismatch", detail=detail)
            return replace(modelled, findings=[*modelled.findings, mismatch])
        held = [
            fit_disturbance(d, process, like.fitter)
            for d, process, like in zip(data, processes, free, strict=True)
        ]
        return replace(self._modelled(held, factor, noise_correlation(held)), loaded=seen)


def enough(pieces: list[Piece], factor: int = 1) -> bool:
    """Whether there is enough to try a fit on."""
    return sum(block.shape[1] for block in blocks_of(pieces, factor)) >= FEWEST_SAMPLES


def _changed(modelled: Modelled, time: float) -> Modelled:
    detail = (
        "The process now responds differently than before, so earlier data were set aside. "
        "Look for a new operating point, fouling or a valve fault."
    )
    findings = [*modelled.findings, Finding(kind="plant_changed", detail=detail)]
    return replace(modelled, changed_at=time, findings=findings)
