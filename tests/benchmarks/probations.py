"""Right and wrong rollbacks: `python -m tests.benchmarks.probations [RETUNES] [SEED] [BLIND]`.

Each case takes a sluggish loop, writes what the agent offers, and runs the real probation on real
assessments, once for each upset. The window is 2,000 samples, and is assessed every 50.
With a BLIND of 1, only the quick check watches, and has no setpoint.
"""

import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from loopwright.assessment.decide.evidence import gather
from loopwright.assessment.pipeline import assess_loop
from loopwright.config.schema import LoopSettings
from loopwright.demo.loop import REST, SimulatedLoop
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.writing import Writing
from loopwright.retune.offers import make_offer
from loopwright.retune.probation import judge
from loopwright.retune.quick_check import OscillationWatch
from loopwright_models import Algorithm, Model, Stage, TransferFunction
from loopwright_models.control.pid import from_k_gains
from loopwright_models.design.closed_loop import ClosedLoop
from loopwright_models.search.evaluator import Structure
from tests.benchmarks.trial_cases import Name
from tests.support.recordings import CASCADE, SINGLE, gain_tags, simulated_variance, true_variance

WINDOW, INTERVAL, LEAD = 2000, 50, 2200
PROBATIONS = 500, 300  # samples: the default for this window, and the shortest default
HARMLESS = ("none", "step before", "step during", "manual", "gap in a step")
HARMFUL = ("wrong model", "barely unstable", "barely unstable outside")
BEYOND = 1.01  # times the gain at which the loop becomes unstable
WORSE = 10  # times the old variance, under the wrong model
UNITS = {"demo-single": SINGLE, "demo-cascade": CASCADE, "first-order": None}  # None is drawn
# The kinds that a run takes in turn. A change here changes the runs that the manual reports.
ROTATION = ("demo-single", "demo-cascade", "first-order", "first-order")


def retune_names(count, first_seed):
    seeds = range(first_seed, first_seed + count)
    return [Name(ROTATION[seed % len(ROTATION)], seed) for seed in seeds]


def draw_unit(name):
    """The demo's two plants, and first-order ones. Steps are 8 to 40 standard deviations."""
    rng, unit = np.random.default_rng(name.seed), UNITS[name.kind]
    if unit is None:
        lag, delay = rng.uniform(3, 40), int(rng.integers(1, 12))
        pole, gain = np.exp(-1 / lag), lag / (delay + 1) * rng.uniform(0.04, 0.12)
        process = TransferFunction((1 - pole,), (1.0, -pole), delay)
        disturbance = TransferFunction((1.0,), (1.0, -rng.uniform(0.99, 0.999)))
        model = Model(1.0, Stage(process, disturbance, 1e-4))
        unit = replace(SINGLE, model=model, gains=(gain * (1 + 1 / lag), -gain, 0.0))
    return replace(unit, step=rng.uniform(8, 40) * true_variance(unit.model, unit.gains) ** 0.5)


class Retune:
    """A loop with a setpoint step every 400 samples, the last of them 600 samples ago.

    Its probations take `length` samples.
    """

    def __init__(self, name, length):
        self.unit = unit = draw_unit(name)
        self.plant, self.rows = SimulatedLoop(unit.model, unit.gains, name.seed), []
        self.memory = self.warm = None
        tags = {role: role for role in self.plant.settings | self.plant.signals}
        self.step = step = unit.model.sample_time
        keys = {"window": WINDOW * step, "retuning": {"probation": length * step}}
        self.loop = LoopSettings(name="A", connection="c", sample_time=step, tags=tags, **keys)
        for count in range(LEAD):
            if 0 < count <= LEAD - 600 and not count % 400:
                self.move_setpoint()
            self.run(1)

    def move_setpoint(self):
        settings = self.plant.settings
        settings["sp"] = REST + self.unit.step * (settings["sp"] == REST)

    def run(self, samples):
        self.rows += [self.plant.settings | self.plant.step() for _ in range(samples)]

    def assess(self, hold=None):
        rows, roles = self.rows[-WINDOW:], gain_tags(self.unit)
        columns = {role: np.array([row[role] for row in rows]) for role in rows[0]}
        recording = Recording(
            self.step,
            gains={role: columns.pop(role) for role in roles},
            automatic=columns.pop("mode") == 1,
            start=1.7e9 + len(self.rows) * self.step,
            **columns,
        )
        job = Job("A", recording, memory=self.memory, warm=self.warm)
        job = replace(
            job, writing=Writing(recording.last_gains(), self.loop.retuning.max_step, hold)
        )
        outcome = assess_loop(job)
        self.memory, self.warm = outcome.memory, outcome.warm
        return outcome.result, gather(job, outcome.result)

    def spoil(self, gains):
        """Raise the valve's effect until these gains do harm."""
        limit = WORSE * true_variance(self.unit.model, self.unit.gains)
        for effect in np.geomspace(1.2, 30, 100):
            if simulated_variance(self.unit.model, gains, 3000, effect) > limit:
                self.plant.effect = effect
                return
        raise ValueError("no effect of the valve makes these gains do harm")

    def tip_over(self, gains, outside):
        """Raise the gain of the stage at the valve, or of the outer one, to just past stability."""
        model = self.unit.model

        def stable(factor):
            name = "inner" if model.inner and not outside else "outer"
            stage = getattr(model, name)
            process = replace(stage.process, num=tuple(factor * b for b in stage.process.num))
            stronger = replace(model, **{name: replace(stage, process=process)})
            return ClosedLoop(
                stronger, controllers, Structure((Algorithm(),) * len(controllers))
            ).stable

        controllers = from_k_gains(gains, self.step, cascade=bool(model.inner))
        factor = BEYOND * next(f for f in np.geomspace(1, 100, 1500) if not stable(f))
        if outside:
            process = self.plant._outer._process
            process._num = [factor * b for b in process._num]
        else:
            self.plant.effect = factor

    def probation(self, offer, upset, at, blind=False):
        """The outcome, its reason, and the samples served. The upset is `at` samples from now.

        If `blind`, it has no setpoint and no assessment, and is given three times its length.
        """
        settings, guard, served = self.plant.settings, OscillationWatch(offer.before), 0
        if upset == "step before":
            self.move_setpoint()
            self.run(at // 4)
        elif upset == "wrong model":
            self.spoil([offer.new[role] for role in gain_tags(self.unit)])
        elif upset in HARMFUL:
            self.tip_over([offer.new[role] for role in gain_tags(self.unit)], "outside" in upset)
        settings.update(offer.new)
        for count in range(100 * WINDOW):
            if count == at and upset in ("step during", "manual", "gap in a step"):
                self.move_setpoint()
            settings["mode"] = float(upset != "manual" or not at - 20 <= count < at + 20)
            self.run(1)
            row = self.rows[-1]
            if upset == "gap in a step" and at - 2 <= count < at + 5:
                row["pv"] = np.nan
            elif settings["mode"]:
                served += 1
                sp = np.nan if blind else row["sp"]
                if guard.oscillates(sp, row["pv"], row.get("inner_pv", np.nan)):
                    return "failed", "the loop swings widely", served
            if blind and served * self.step >= 3 * self.loop.probation_time:
                return "kept", "nothing was seen", served
            if not blind and (count + at) % INTERVAL == 0:
                evidence = self.assess("on_probation")[1]
                if ruling := judge(self.loop, offer, evidence, served * self.step):
                    return *ruling, served
        raise AssertionError("a probation must end")


def endings(name, upsets=HARMLESS + HARMFUL, blind=False, gains=None):
    """By upset, for the offer or for `gains`. Empty if they would not lower the true variance."""
    length = PROBATIONS[name.seed // 4 % 2]
    retune = Retune(name, length)
    offer, unit = make_offer(retune.loop, *retune.assess(), 0.0), retune.unit
    if isinstance(offer, str):
        return {}
    offer.new.update(gains or {})
    new = [offer.new[role] for role in gain_tags(unit)]
    if true_variance(unit.model, new) > true_variance(unit.model, unit.gains):
        return {}
    at = int(np.random.default_rng([name.seed, 1]).integers(0.9 * length))
    upsets = [each for each in upsets if unit.model.inner or "outside" not in each]
    return {upset: deepcopy(retune).probation(offer, upset, at, blind) for upset in upsets}


def main(retunes=100, first_seed=0, blind=False):
    names, seen = retune_names(retunes, first_seed), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for name, ended in zip(names, pool.map(partial(endings, blind=blind), names), strict=True):
            for upset, (outcome, why, served) in ended.items():
                seen[upset].append((outcome, served))
                if outcome != ("failed" if upset in HARMFUL else "kept"):
                    print(f"{name}, {upset}: {outcome} after {served} samples: {why}", flush=True)
    for upset, ends in seen.items():
        outcomes, served = zip(*ends, strict=True)
        median, slow = np.quantile(served, [0.5, 0.9])
        print(f"{upset}: {dict(Counter(outcomes))}; samples: median {median:g}, 90 % {slow:.0f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
