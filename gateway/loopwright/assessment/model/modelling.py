"""Builds a loop's ensemble of models from the window's segments, kept ones and any loaded model.

The fitting is in `loopwright_models.identify`. This module chooses the sample rate, checks a loaded
model and earlier data against the window, and sets aside what came before a change of plant. Delays
are in samples, times in seconds, and Bayes factors are natural logarithms.

References: Ljung, System Identification: Theory for the User, 2nd edition (1999), chapter 13, for
closed-loop data and the sample rate. Kass and Raftery (1995), Bayes factors, Journal of the
American Statistical Association 90.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from loopwright.assessment.signals.current_tuning import CurrentTuning
from loopwright.assessment.signals.segments import Segment, blocks_of, has_steps, stage_segments
from loopwright.domain.controller import ControllerSettings
from loopwright.domain.findings import Finding
from loopwright.domain.guards import Unproven
from loopwright.domain.result import Interval, LocalModel, ProofSource
from loopwright.domain.settings import AssessmentSettings
from loopwright_models.arrays import Floats
from loopwright_models.diagnose.dead_band import Play
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.ensemble import Ensemble, draw_ensemble, noise_correlation
from loopwright_models.identify.estimate import fit_disturbance, identify
from loopwright_models.identify.instrumental import Process
from loopwright_models.identify.posterior import Posterior
from loopwright_models.identify.validity import ValidityCheck, change_point, contradicts
from loopwright_models.plant.model import Model, under_faster_scan
from loopwright_models.plant.transfer import TransferFunction

FEWEST_SAMPLES = 80  # for a fit. Judgement: some ten for each parameter

# Shares of the fit that rest on output noise which the process never felt. Judgement: above the
# first the ensemble allows for a higher gain, and above the second, where the gain may be half as
# high again, the fit is not used.
_SLIGHT_JITTER = 0.1
_MOST_JITTER = 1 / 3
# Correlation of a cascade's two disturbances. Judgement: well above what chance gives.
_CONFOUNDING = 0.2
NEGLIGIBLE = 0.02  # probability of the delays that the ensemble leaves out
_INSTANT = 0.5  # posterior probability of the shortest delay: more likely than not
# For the data after a change of plant. Judgement: three times Kass and Raftery's "very strong",
# since accepting a change discards all earlier data.
_LOG_BF_FOR_A_CHANGE = 15.0

# Delays in samples. Judgement: each candidate delay costs a fit, and decimation costs resolution.
_SLOWEST_DELAY = 30  # data with a longer delay are decimated
_DECIMATED_DELAY = 12  # what decimation aims at
_FEWEST_DELAY_SAMPLES = 2  # what it leaves a cascade's quicker stage
_LONGEST_OUTER_DELAY = 80  # unless the slower stage would then have more than this


@dataclass(frozen=True)
class Proven:
    """What proved a model: see `result.Proof`. `worked` is the range that the ensemble covers.

    `spread` is that of the ultimate gain, by the proof alone.
    """

    source: ProofSource
    times: Floats  # of the first and the last move
    moves: int
    periods: Floats
    evidence: float
    spread: float
    tested: Interval
    worked: Interval
    by_opening: tuple[LocalModel, ...]
    keeps_slave: bool = False
    """The proof covers a cascade's master only, so the slave's gains must stay."""
    plausible: tuple[Process, ...] = ()
    """Some of the outer stage's processes that the response leaves open."""
    play: Play | None = None
    """The valve's, where the process at the valve is proven."""


@dataclass(frozen=True)
class Modelled:
    """An ensemble at `factor` times the recording's sample time.

    `log_bayes_factor` is the evidence that the output moves the measurement at all. `loaded` is
    the loaded model if the data bear it out. `changed_at` is when the plant changed, if it did.
    """

    ensemble: Ensemble
    factor: int
    log_bayes_factor: float
    loaded: Model | None = None
    external_oscillation: float = -math.inf  # log odds that an oscillation lies in the disturbance
    instant: tuple[int, ...] = ()  # the stages that seem to answer with no dead time at all
    jitter: float = 0.0  # the share of the evidence that the process may never have felt
    validity_checks: tuple[ValidityCheck, ...] = ()  # one per stage
    used_kept: bool = False
    changed_at: float | None = None
    findings: list[Finding] = field(default_factory=list)
    proven: Proven | None = None
    unproven: Unproven | None = "unexcited"  # why not; None for a proven or a loaded model

    @property
    def misled(self) -> bool:
        """Whether the fit may show something other than the process, however well it fits.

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
    current: CurrentTuning
    seed: int
    driven_period: float

    @property
    def stages(self) -> range:
        """Their numbers."""
        return range(len(self.current.signs))

    @property
    def scan_factor(self) -> int:
        """Samples in a scan of the controller at the valve, and at least 1."""
        return max(1, round((self.current.algorithms[-1].scan or 0.0) / self.sample_time))

    @property
    def at_valve(self) -> ControllerSettings:
        """The settings of the controller that moves the valve."""
        return self.settings.inner_controller if self.stages[-1] else self.settings.controller

    def knowledge(self, stage: int, factor: int) -> Knowledge:
        """What the settings and the current tuning say of a stage."""
        told = self.settings.inner_process if stage else self.settings.process
        step, controller = self.sample_time * factor, None
        if self.current.controllers is not None:
            kp, ki, _ = self.current.controllers[stage]
            controller = (abs(kp), abs(ki) * step) if kp or ki else None
        # Averaging takes up to half a sample off the dead time.
        shortest = max(0.0, told.min_dead_time / step - 0.5 * (factor > 1))
        longest = math.inf if told.max_dead_time is None else told.max_dead_time / step
        sign, driven = self.current.signs[stage], self.driven_period / factor
        return Knowledge(sign, shortest, longest, controller, driven_period=driven)

    def _identify(
        self, segments: list[Segment], factor: int, limit: float = math.inf
    ) -> list[Posterior]:
        return [
            identify(stage_segments(segments, stage, factor), self.knowledge(stage, factor), limit)
            for stage in self.stages
        ]

    def _at_best_rate(self, segments: list[Segment]) -> tuple[list[Posterior], int]:
        """Identify at the controller's rate, or at a lower one if the delay is long."""
        coarsest = max(1, max(segment.size for segment in segments) // FEWEST_SAMPLES)
        factor = min(self.scan_factor, coarsest)
        posteriors = self._identify(segments, factor, _SLOWEST_DELAY)
        if all(each.thorough for each in posteriors):
            return posteriors, factor
        delays = [factor * each.delay_quantile(0.5) for each in posteriors]
        wanted = min(max(delays) / _DECIMATED_DELAY, min(delays) / _FEWEST_DELAY_SAMPLES)
        factor = min(max(factor, round(max(wanted, max(delays) / _LONGEST_OUTER_DELAY))), coarsest)
        return self._identify(segments, factor), factor

    def _modelled(self, posteriors: list[Posterior], factor: int, correlation: float) -> Modelled:
        step = self.sample_time * factor
        ensemble, validity_checks = draw_ensemble(posteriors, step, correlation, self.seed)
        given = posteriors[0].process is not None
        log_bayes_factor = (
            math.inf if given else min(each.log_bayes_factor() for each in posteriors)
        )
        oscillating = max(each.external_oscillation for each in posteriors)
        fitted = [] if given else posteriors
        instant = tuple(at for at, each in enumerate(fitted) if each.share_at_shortest() > _INSTANT)
        # A controller that scans faster answers sensor noise for one scan only. The samples show
        # that as if it had lasted, and as far as the fit rests on it, the gain comes out too low.
        jitter = posteriors[-1].jitter_share() if self.current.between_samples else 0.0
        if _SLIGHT_JITTER < jitter <= _MOST_JITTER:
            ensemble = ensemble.maybe_stronger(1 / (1 - jitter))
        return Modelled(
            ensemble, factor, log_bayes_factor, None, oscillating, instant, jitter, validity_checks
        )

    def _rule_out(
        self,
        free: list[Posterior],
        segments: list[Segment],
        factor: int,
        others: list[Posterior],
        certainty: float = 1.0,
    ) -> list[bool]:
        return [
            contradicts(
                free[s], stage_segments(segments, s, factor), others[s].central().process, certainty
            )
            for s in self.stages
        ]

    def _time_of_change(self, posteriors: list[Posterior], segments: list[Segment]) -> float | None:
        share = max(change_point(each) / each.fitter.data.y.size for each in posteriors)
        if not share:
            return None
        times = np.concatenate([p.start + self.sample_time * np.arange(p.size) for p in segments])
        time = float(times[int(share * times.size)])
        # Against a response to steps, a fit to the quiet time before them shows nothing.
        unseen = has_steps(self.since(segments, time)) and not has_steps(
            self.before(segments, time)
        )
        return None if unseen else time

    def since(self, segments: list[Segment], time: float | None) -> list[Segment]:
        """The data from that time on; all of them without one."""
        if time is None:
            return segments
        later = (
            each.part(slice(self._until(each, time), None), self.sample_time) for each in segments
        )
        return [segment for segment in later if segment.lively]

    def before(self, segments: list[Segment], time: float) -> list[Segment]:
        """The data up to that time."""
        earlier = (each.part(slice(self._until(each, time)), self.sample_time) for each in segments)
        return [segment for segment in earlier if segment.lively]

    def _until(self, segment: Segment, time: float) -> int:
        return max(0, round((time - segment.start) / self.sample_time))

    def around(
        self, processes: list[TransferFunction], segments: list[Segment], factor: int
    ) -> Modelled:
        """These processes, a stage each, with a fitted disturbance."""
        held = [
            fit_disturbance(stage_segments(segments, stage, factor), process)
            for stage, process in enumerate(processes)
        ]
        return self._modelled(held, factor, noise_correlation(held))

    def _from_window(
        self, segments: list[Segment], found: tuple[list[Posterior], int] | None = None
    ) -> Modelled:
        """Identify from the window alone; from its later part if the plant changed within it."""
        posteriors, factor = found or self._at_best_rate(segments)
        changed_at = self._time_of_change(posteriors, segments)
        if changed_at is not None and enough(later := self.since(segments, changed_at), factor):
            since = self._identify(later, factor)
            # A quiet part is too easily fitted wrongly to overrule a lively one.
            if min(each.log_bayes_factor() for each in since) > _LOG_BF_FOR_A_CHANGE:
                return _changed(self._modelled(since, factor, noise_correlation(since)), changed_at)
        return self._modelled(posteriors, factor, noise_correlation(posteriors))

    def identified(self, segments: list[Segment], kept: list[Segment]) -> Modelled:
        """One fit to the window and the kept segments, unless they show different plants."""
        if not enough(kept):
            return self._from_window(segments)
        earlier, factor = self._at_best_rate(kept)
        if not enough(segments, factor):
            return self._from_window(segments)
        now = self._identify(segments, factor)
        forwards = self._rule_out(now, segments, factor, earlier)
        # Kept segments are short, and must not outvote a window that has steps of its own.
        certainty = 0.5 if has_steps(segments) else 1.0
        if any(forwards) and any(
            np.logical_and(forwards, self._rule_out(earlier, kept, factor, now, certainty))
        ):
            modelled = self._from_window(segments)
            return modelled if modelled.changed_at else _changed(modelled, segments[0].start)
        if self._time_of_change(now, segments) is not None:
            return self._from_window(segments, (now, factor))
        joint = []
        for stage, old, new in zip(self.stages, earlier, now, strict=True):
            weight = math.sqrt(new.central().variance / old.central().variance)
            both = stage_segments(segments, stage, factor) + [
                replace(each, noise=old.best.theta, weight=weight)
                for each in stage_segments(kept, stage, factor)
            ]
            joint.append(identify(both, self.knowledge(stage, factor)))
        return replace(self._modelled(joint, factor, noise_correlation(now)), used_kept=True)

    def loaded(self, model: Model, segments: list[Segment]) -> Modelled:
        """The loaded process with a fitted disturbance; a fresh model if the data rule it out."""
        factor = round(model.sample_time / self.sample_time)
        seen = under_faster_scan(model, self.current.algorithms[-1].scan or self.sample_time)
        if not enough(segments, factor):
            return Modelled(Ensemble(seen, ()), factor, math.inf, seen, unproven=None)
        free = self._identify(segments, factor)
        data = [stage_segments(segments, stage, factor) for stage in self.stages]
        processes = [stage.process for stage in seen.stages]
        if any(map(contradicts, free, data, processes)):
            detail = (
                "The data contradict the loaded model, so one identified from them is used. "
                "Check the model file, or replace it if the plant has changed."
            )
            modelled = self._from_window(segments, (free, factor))
            mismatch = Finding(kind="model_mismatch", detail=detail)
            return replace(modelled, findings=[*modelled.findings, mismatch])
        held = [
            fit_disturbance(d, process, like.fitter)
            for d, process, like in zip(data, processes, free, strict=True)
        ]
        return replace(
            self._modelled(held, factor, noise_correlation(held)), loaded=seen, unproven=None
        )


def enough(segments: list[Segment], factor: int = 1) -> bool:
    """Whether there is enough to try a fit on."""
    return sum(block.shape[1] for block in blocks_of(segments, factor)) >= FEWEST_SAMPLES


def _changed(modelled: Modelled, time: float) -> Modelled:
    detail = (
        "The process now responds differently than before, so earlier data were set aside. "
        "Look for a new operating point, fouling or a valve fault."
    )
    findings = [*modelled.findings, Finding(kind="plant_changed", detail=detail)]
    return replace(modelled, changed_at=time, findings=findings)
