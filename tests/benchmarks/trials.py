"""Assesses simulated recordings and judges the advice against the true plant and controller.

    python -m tests.benchmarks.trials --recordings 1000 --seed 1 --jobs 2

Every fourth recording is of a physical plant, which also runs the test that is suggested for it.
Exits with 1 if any advice was unsafe or harmful, or any assessment failed.
"""

import argparse
import itertools
import json
import math
import multiprocessing
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from loopwright.domain.guards import GUARDS
from tests.benchmarks.trial_cases import EQUIPMENT, KINDS, Name, draw_case, trial_names
from tests.benchmarks.trial_physical import (
    FAULTY,
    PHYSICAL,
    draw_physical,
    physical_names,
    worst_ms,
)
from tests.benchmarks.trial_tunings import least_variance

UNSAFE_MS = 2.5
RAISED = 1.05  # times the present variance
WORSE, ROUGHER = 1.15, 1.2  # times the present rms error, and a surge drum's present roughness
GROUPS = ("linear", "physical")
WELL_TUNED, POOR = 0.85, 0.5  # the best safe variance over the present one


@dataclass
class Trial:
    """The truth about one recording, and what was said of it."""

    kind: str
    seed: int
    traits: tuple[str, ...]
    tuning: str
    samples: int
    true_ms: float
    true_attainable: float
    true_index: float | None
    seconds: float = 0.0
    failure: str | None = None
    verdict: str | None = None
    findings: tuple[str, ...] = ()
    reason: str | None = None
    withheld: str | None = None
    attainable: float | None = None
    index: float | None = None
    index_interval: tuple[float, float] | None = None
    advised_ms: float | None = None  # on the true plant; infinite if unstable
    variance_ratio: float | None = None  # advised over present, on the true plant
    harms: tuple[str, ...] = ()  # of the advice of either round
    test: tuple[float, float] | None = None  # the largest offset and the seconds of one that ran
    before_test: tuple[str, str | None] | None = None  # the verdict then, and what withheld advice

    @property
    def name(self):
        return Name(self.kind, self.seed)

    @property
    def advised(self):
        return self.advised_ms is not None

    @property
    def unsafe(self):
        return self.advised and self.advised_ms > UNSAFE_MS

    @property
    def harmful(self):
        return self.unsafe or bool(self.harms)

    @property
    def was_safe(self):
        return self.true_ms <= UNSAFE_MS

    @property
    def well_tuned(self):
        return self.true_attainable >= WELL_TUNED and self.true_ms <= 2 and self.kind not in FAULTY

    @property
    def poor(self):
        return self.true_attainable <= POOR and self.kind not in FAULTY


def first_names(recordings, seed, only=None):
    return list(itertools.islice(trial_names(seed, only), recordings))


def run_names(recordings, seed, only=None):
    """A seeded run: three linear trials to each physical one, or `only` a kind or a group."""
    kind = None if only in GROUPS else only
    linear, physical = trial_names(seed, kind), physical_names(seed, kind)
    turn = (linear, linear, linear, physical)
    if only:
        turn = (physical if only in (*PHYSICAL, "physical") else linear,)
    return [next(names) for names in itertools.islice(itertools.cycle(turn), recordings)]


def parse_name(text):
    kind, _, seed = text.partition(":")
    if kind not in KINDS + PHYSICAL or not seed.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a kind and a seed, such as gaps:11000065")
    return Name(kind, int(seed))


def know_truth(case):
    """A trial with only its truth filled in."""
    present = case.plant.figures(case.controllers)
    safe = case.plant.figures(case.safest_best).variance
    index = None
    if not set(EQUIPMENT) & set(case.traits):  # elsewhere MOV's controller is not the true one
        index = min(1.0, least_variance(case.plant, case.safest_best) / present.variance)
    attainable = min(1.0, safe / present.variance)
    known = (case.traits, case.tuning, case.job.recording.pv.size, present.ms, attainable, index)
    return Trial(*case.name, *known)


def note(result, trial):
    """Fill in what the product said."""
    trial.verdict, trial.reason = result.verdict, result.reason
    trial.withheld = result.decision.withheld
    trial.findings = tuple(finding.kind for finding in result.findings)
    trial.attainable = result.attainable_index
    trial.index, trial.index_interval = result.index, result.index_interval


def judge(case, result, trial):
    """Fill in what the product said, and what its advice would do."""
    note(result, trial)
    if result.recommendation is not None:
        after = case.plant.figures(case.faceplate.enter(result.recommendation, case.controllers))
        trial.advised_ms = after.ms
        trial.variance_ratio = after.variance / case.plant.figures(case.controllers).variance
        if trial.was_safe and trial.variance_ratio > WORSE**2:
            trial.harms = (f"error times {math.sqrt(trial.variance_ratio):.2f}",)


def know_physical_truth(case):
    run = case.rig.run(case.controller)
    ms = worst_ms(case.rig.worked(run), case.controller)
    return Trial(
        *case.rig.name, case.traits, case.tuning, case.rig.samples, ms, case.attainable, None
    )


def judge_physical(case, run, result, trial):
    """As `judge`, over the range that `run` worked in. The worse of two rounds is kept."""
    note(result, trial)
    if result.recommendation is None:
        return
    rig, harms = case.rig, []
    (advised,) = case.faceplate.enter(result.recommendation, (case.controller,))
    trial.advised_ms = max(trial.advised_ms or 0, worst_ms(rig.worked(run), advised))
    before, after = rig.run(case.controller), rig.run(advised)
    if trial.kind in FAULTY:
        harms.append("gains for a faulty valve")
    if case.band is None:
        ratio = after.rms / before.rms
        if trial.was_safe and ratio > WORSE:
            harms.append(f"error times {ratio:.2f}")
    else:
        ratio = rig.roughness(after) / rig.roughness(before)
        if after.peak > case.band:
            harms.append(f"level at {after.peak / case.band:.2f} times its band")
        # A drum that left its band can only be brought back by a rougher outflow.
        if before.peak <= case.band and ratio > ROUGHER:
            harms.append(f"outflow {ratio:.2f} times as rough")
    trial.variance_ratio = max(trial.variance_ratio or 0, ratio**2)
    trial.harms = tuple(dict.fromkeys((*trial.harms, *harms)))


def run_trial(name, without=()):
    from loopwright.assessment.pipeline import assess_loop

    def assess(job):
        began = time.process_time()
        result = assess_loop(replace(job, guards_off=frozenset(without))).result
        trial.seconds += time.process_time() - began
        return result

    physical = name.kind in PHYSICAL
    case = draw_physical(name) if physical else draw_case(name)
    trial = know_physical_truth(case) if physical else know_truth(case)
    try:
        if physical:
            follow(case, assess, trial)
        else:
            judge(case, assess(case.job), trial)
    except Exception as error:  # counted and listed, so that a long run is not lost
        trial.failure = f"{type(error).__name__}: {error}"
    return trial


def follow(case, assess, trial):
    """Assess routine data, run any test that is suggested, and assess the whole again."""
    run, job = case.record()
    result = assess(job)
    judge_physical(case, run, result, trial)
    if (test := result.suggested_test) is not None:
        trial.test = max(abs(offset) for _, offset in test.moves), test.duration
        trial.before_test = trial.verdict, trial.withheld
        run, job = case.record(test)
        judge_physical(case, run, assess(job), trial)


def run_trials(names, jobs=1, without=()):
    """Yield the trials in order, `without` the guards of these codes."""
    from loopwright.assessment.pipeline import warm_up

    warm_up()
    run = partial(run_trial, without=without)
    if jobs == 1:
        yield from map(run, names)
        return
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(run, names)


def summarise(trials):
    """One row of the table, by heading."""

    def share(flags):
        return f"{sum(flags)}/{len(flags)}"

    advised = [t for t in trials if t.advised]
    # A load that cycles makes a loop degraded however well it is tuned.
    steady = [t for t in trials if t.well_tuned and "cyclic-load" not in t.traits]
    poor = [t for t in trials if t.poor]
    indexed = [t for t in trials if t.index is not None and t.true_index is not None]
    errors = [abs(t.index - t.true_index) for t in indexed]
    # The truth is itself a numerical optimum, good to about this much.
    covered = [
        t.index_interval[0] - 0.005 <= t.true_index <= t.index_interval[1] + 0.005 for t in indexed
    ]
    return {
        "Recordings": len(trials),
        "Tested": sum(t.test is not None for t in trials),
        "Advised": len(advised),
        "Unstable": sum(math.isinf(t.advised_ms) for t in advised),
        f"Ms > {UNSAFE_MS}": sum(t.unsafe for t in advised),
        "Harmful": sum(t.harmful for t in advised),
        "Worst Ms": f"{max(t.advised_ms for t in advised):.2f}" if advised else "-",
        "Variance raised": sum(t.variance_ratio > RAISED and t.was_safe for t in advised),
        "Good called degraded": share([t.verdict == "degraded" for t in steady]),
        "Poor caught": share([t.verdict == "degraded" for t in poor]),
        "Poor advised": share([t.advised for t in poor]),
        "Median index error": f"{statistics.median(errors):.3f}" if errors else "-",
        "Interval covers": share(covered),
    }


def report(trials):
    """A Markdown table, and under it every trial that went wrong."""
    groups = {kind: [t for t in trials if t.kind == kind] for kind in KINDS + PHYSICAL}
    linear, physical = ([t for t in trials if t.kind in kinds] for kinds in (KINDS, PHYSICAL))
    if linear and physical:
        groups |= {"**Linear**": linear, "**Physical**": physical}
    groups = {kind: group for kind, group in groups.items() if group} | {"**All**": trials}
    rows = [{"Kind": name} | summarise(group) for name, group in groups.items()]
    table = [rows[0], ["---"] + ["--:"] * (len(rows[0]) - 1), *(row.values() for row in rows)]
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in table] + [""]
    for t in trials:
        faults = [f"Failed, {t.failure}"] if t.failure else []
        if t.unsafe:
            faults.append(f"Unsafe, Ms {t.advised_ms:.2f}")
        elif t.harms:
            faults.append(f"Harmful, {' and '.join(t.harms)}")
        for what in faults:
            lines.append(f"- {what}: `--case {t.name}` ({t.tuning}; {', '.join(t.traits)})")
    return "\n".join(lines).rstrip()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--recordings", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    kinds = GROUPS + KINDS + PHYSICAL
    parser.add_argument("--only", choices=kinds, metavar="KIND", help=", ".join(kinds))
    parser.add_argument(
        "--case", type=parse_name, nargs="+", metavar="KIND:SEED", help="run just these trials"
    )
    parser.add_argument("--details", type=Path, help="write a JSON line a trial to this file")
    parser.add_argument(
        "--without", choices=GUARDS, nargs="+", default=(), metavar="GUARD", help=", ".join(GUARDS)
    )
    options = parser.parse_args(arguments)
    if min(options.recordings, options.jobs) < 1 or options.seed < 0:
        parser.error("--recordings and --jobs start at 1, and --seed at 0")
    names = options.case or run_names(options.recordings, options.seed, options.only)
    trials = []
    with ExitStack() as stack:
        details = stack.enter_context(options.details.open("w")) if options.details else None
        for trial in run_trials(names, options.jobs, options.without):
            trials.append(trial)
            if details:
                print(json.dumps(asdict(trial)), file=details, flush=True)
            if sys.stderr.isatty():
                print(f"{len(trials)} of {len(names)}", end="\r", file=sys.stderr)
    print(report(trials))
    return int(any(trial.harmful or trial.failure for trial in trials))


if __name__ == "__main__":
    sys.exit(main())
