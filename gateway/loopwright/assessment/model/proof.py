"""Proves a loop's model by its response to an outside signal, and widens the ensemble to all that
the proof leaves open.

Under feedback, a fit to all of the data rests on the assumed form of the disturbance. It is kept
only if the response bears it out, and is otherwise replaced by what the response alone shows.
Times are seconds, and evidence is in natural logarithms.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from loopwright.assessment.model.excitation import Excitation, excitation_of
from loopwright.assessment.model.modelling import Modelled, Modeller, Proven
from loopwright.assessment.model.operating_range import Survey, survey
from loopwright.assessment.signals.screen import Screened, output_span, texture_of
from loopwright.assessment.signals.segments import Segment
from loopwright.domain.job import Job
from loopwright.domain.thresholds import COMPRESSED
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.ensemble import POSTERIOR_SAMPLES, Ensemble
from loopwright_models.identify.instrumental import Process
from loopwright_models.identify.response import Response, pilot_of, response_of, ultimate_spread
from loopwright_models.plant.approximation import fopdt_approximation, ultimate
from loopwright_models.plant.model import Model
from loopwright_models.plant.transfer import TransferFunction

# Judgement, set on the trials.
_PROVEN = 12.0  # evidence on unseen data; records without any response stay below 5
_WIDEST_SPREAD = 25.0  # of the ultimate gain; beyond it the prior decides, and not the data
_UNEXPLAINED = 0.15  # of the response's power
_DOUBTED, _HARDEST = 12, 4  # processes that the gains must bear: at random, and of the least margin
# Samples in half an ultimate period. With fewer the model is coarse, and with more it is slow.
_COARSE, _AIMED_AT, _FINE = 3, 16, 60
_FEWEST_SAMPLES = 150  # that decimation must leave


def _half_period(process: TransferFunction) -> float:
    return math.pi / ultimate(process)[1]


def _resampled(process: TransferFunction, ratio: float) -> TransferFunction:
    """Roughly the same process, with samples that are so many times as long."""
    fopdt = fopdt_approximation(process)
    lag = max(fopdt.time_constant / ratio, 0.01)
    slope = fopdt.slope * ratio if math.isinf(lag) else fopdt.gain / (1 + lag)
    return Process(slope, fopdt.dead_time / ratio, lag, 0.0, 0.0, 0.0).transfer_function()


@dataclass(frozen=True)
class Prover:
    """`segments` are the window's, and `span` is that of the output."""

    modeller: Modeller
    segments: list[Segment]
    span: float
    rng: np.random.Generator

    def _knowledge(self, stage: int, factor: int) -> Knowledge:
        """A master's gains act through its slave, and so say little of its own stage."""
        known = self.modeller.knowledge(stage, factor)
        return known if stage == self.modeller.stages[-1] else replace(known, controller=None)

    def _pilots(
        self, excitation: Excitation, guesses: list[TransferFunction]
    ) -> list[TransferFunction] | None:
        pilots, pieces = [], excitation.pieces()
        for stage, guess in enumerate(guesses if pieces else ()):
            knowledge = self._knowledge(stage, excitation.factor)
            pilot = pilot_of(excitation.experiments(stage, pieces), knowledge, guess, self.rng)
            if pilot is None:
                return None
            pilots.append(pilot)
        return pilots or None

    def _at_best_rate(
        self, excitation: Excitation, fitted: Model
    ) -> tuple[Excitation, list[TransferFunction] | None]:
        """The rate of the first fit may suit a process that is not there."""
        finest = min(self.modeller.scan_factor, excitation.factor)
        coarsest = max(finest, max(each.segment.size for each in excitation.stretches) // _FEWEST_SAMPLES)
        guesses = [stage.process for stage in fitted.stages]
        pilots = self._pilots(excitation, guesses) if excitation.factor <= coarsest else None
        if excitation.factor > finest and (not pilots or _half_period(pilots[0]) < _COARSE):
            guesses = [_resampled(each, finest / excitation.factor) for each in pilots or guesses]
            excitation = excitation.at(finest)
            pilots = self._pilots(excitation, guesses)
        if pilots and (quickest := min(map(_half_period, pilots))) > _FINE:
            factor = min(round(excitation.factor * quickest / _AIMED_AT), coarsest)
            guesses = [_resampled(each, factor / excitation.factor) for each in pilots]
            excitation = excitation.at(factor)
            pilots = self._pilots(excitation, guesses)
        return excitation, pilots

    def proved(
        self, fitted: Modelled, excitation: Excitation, earlier: Excitation | None
    ) -> Modelled:
        """`earlier` is from before a change of plant, which may be one of the operating point."""
        excitation, pilots = self._at_best_rate(excitation, fitted.ensemble.central)
        if pilots is None:
            return replace(fitted, unproven="weak_response")
        pieces, factor = excitation.pieces(), excitation.factor
        knowledge = [self._knowledge(stage, factor) for stage in self.modeller.stages]
        responses = [
            response_of(excitation.experiments(stage, pieces), knowledge[stage], pilot, self.rng)
            for stage, pilot in enumerate(pilots)
        ]
        seen = survey(
            excitation,
            earlier and earlier.at(factor),
            responses[-1],
            knowledge[-1],
            self.span,
            self.rng,
        )
        evidence = min(
            each.evidence(known, self.rng) for each, known in zip(responses, knowledge, strict=True)
        )
        spread = max(ultimate_spread(each.plausible.processes[::3]) for each in responses)
        responses[-1] = seen.main
        if evidence > _PROVEN and max(each.unexplained for each in responses) > _UNEXPLAINED:
            return replace(fitted, unproven="no_model_fits")
        if evidence < _PROVEN or spread > _WIDEST_SPREAD:
            return replace(fitted, unproven="weak_response")
        modelled = fitted
        if not self._bears_out(fitted, responses, excitation):
            modelled = self._from_response(fitted, responses, factor)
        step, shown = excitation.sample_time * factor, responses[0].shown
        worked = seen.worked(self.segments, self.modeller, factor)
        proven = Proven(
            source=excitation.source,
            times=excitation.times[[0, -1]],
            moves=excitation.times.size,
            periods=2 * math.pi * step / (shown[[-1, 0]] if shown.size else np.full(2, np.nan)),
            evidence=evidence,
            spread=spread,
            tested=seen.tested,
            worked=worked,
            by_opening=seen.by_opening(step),
        )
        ensemble = _widened(modelled.ensemble, responses, seen, worked, excitation.update / factor)
        return replace(modelled, ensemble=ensemble, proven=proven, unproven=None)

    def _bears_out(
        self, fitted: Modelled, responses: list[Response], excitation: Excitation
    ) -> bool:
        """Whether the fit to all of the data may stay. It knows the disturbance better."""
        stages = zip(responses, fitted.ensemble.central.stages, strict=True)
        usable = fitted.factor == excitation.factor and excitation.update == 1 and fitted.decisive
        return usable and not any(response.refutes(stage.process) for response, stage in stages)

    def _from_response(self, fitted: Modelled, responses: list[Response], factor: int) -> Modelled:
        """The response's own processes, with a disturbance that is fitted around the likeliest."""
        segments = self.modeller.since(self.segments, fitted.changed_at)
        held = self.modeller.around([each.process for each in responses], segments, factor)
        draws = zip(*(each.plausible.processes for each in responses), strict=True)
        pairs = zip(held.ensemble.posterior_samples, draws, strict=False)
        samples = tuple(_with_processes(model, processes) for model, processes in pairs)
        return replace(
            held,
            ensemble=replace(held.ensemble, posterior_samples=samples[:POSTERIOR_SAMPLES]),
            used_kept=fitted.used_kept,
            changed_at=fitted.changed_at,
            findings=fitted.findings,
        )


def prove(
    job: Job,
    screened: Screened,
    modeller: Modeller,
    fitted: Modelled,
    segments: list[Segment],
    kept: list[Segment],
) -> Modelled:
    """The fit with its proof, or with the reason why it has none."""
    seen, changed_at = texture_of(job.recording, screened), fitted.changed_at
    update = max(seen.straight, seen.held)
    terms = modeller.sample_time, fitted.factor, update if update > COMPRESSED else 1.0
    usable = [*kept, *segments] if changed_at is None else modeller.since(segments, changed_at)
    if not segments or (excitation := excitation_of(usable, *terms)) is None:
        return fitted
    earlier = None
    if changed_at is not None:
        earlier = excitation_of(modeller.before(segments, changed_at), *terms)
    span = output_span(modeller.at_valve, np.concatenate([each.opening for each in segments]))
    prover = Prover(modeller, segments, span, np.random.default_rng(job.seed))
    return prover.proved(fitted, excitation, earlier)


def _with_processes(model: Model, processes: tuple[Process, ...]) -> Model:
    stages = [
        replace(stage, process=process.transfer_function())
        for stage, process in zip(model.stages, processes, strict=True)
    ]
    return replace(model, outer=stages[0], inner=model.inner and stages[-1])


def _doubted(response: Response) -> list[Process]:
    processes = response.doubted.processes
    margins = np.array([ultimate(each.transfer_function())[0] for each in processes])
    margins *= response.process.sign  # no gains suit both signs
    order = [at for at in np.argsort(margins).tolist() if margins[at] > 0]
    hardest = [processes[order[len(order) * rank // 100]] for rank in range(1, _HARDEST + 1)]
    return hardest + [
        processes[order[at]]
        for at in np.linspace(len(order) // 20, len(order) - 1, _DOUBTED).astype(int)
    ]


def _widened(
    ensemble: Ensemble,
    responses: list[Response],
    seen: Survey,
    worked: tuple[float, float],
    update: float,
) -> Ensemble:
    """With the processes that the proof leaves open, and those of the other openings worked."""
    likeliest = tuple(each.likeliest for each in responses)
    harder = list(zip(*map(_doubted, responses), strict=True))
    if update > 1:  # a straight line to the next value starts before the response does
        late = likeliest[0]._replace(dead_time=likeliest[0].dead_time + update / 2)
        harder.append((late, *likeliest[1:]))
    added = (_with_processes(ensemble.central, processes) for processes in harder)
    elsewhere = tuple(_with_processes(ensemble.central, (*likeliest[:-1], each)) for each in seen.hardest(worked))
    return replace(ensemble, stressed=(*ensemble.stressed, *added), elsewhere=elsewhere)
