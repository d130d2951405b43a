"""Spoils loops of the Tennessee Eastman plant, follows the product's word, and runs its gains.

    pip install --no-deps --target FOLDER tep-studio==0.2.0    # and add FOLDER to PYTHONPATH
    python -m tests.benchmarks.eastman --seed 1

Exits with 1 if a loop ends worse than it was spoilt, or fewer than five of the six end within 1.2
times the error of the published tuning.
"""

import argparse
import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.settings import AssessmentSettings
from tests.benchmarks import eastman_plant
from tests.benchmarks.eastman_plant import HOUR, LOOPS, SCAN, Shutdown, run_plant
from tests.benchmarks.trial_physical import offsets_of

NEAR, SPOILT = 1.2, 1.5  # times the error of the published tuning
SAMPLES = 4000
_SETTLING = round(10 * HOUR / SCAN)  # scans that are neither logged nor judged
_LONGEST_TEST = 500 * HOUR


@dataclass(frozen=True)
class Spoilt:
    """A loop as its engineer knows it, with its published kc and ti times these factors."""

    name: str
    tag: str
    pv_span: float
    scans: int  # to a logged sample
    hours: float  # that the error is judged over
    spoiling: str
    kc_factor: float
    ti_factor: float
    ratio: bool = False
    """The output is a ratio, which the production index turns into a flow's setpoint."""

    @property
    def loop(self):
        return LOOPS[self.name]

    @property
    def published(self):
        return self.loop.kc, self.loop.ti

    @property
    def gains(self):
        return self.loop.kc * self.kc_factor, self.loop.ti * self.ti_factor

    @property
    def percent(self):
        """The faceplate's gain for a kc of 1."""
        return math.copysign(self.pv_span / (self.loop.high - self.loop.low), self.loop.kc)

    def settings(self, tight=False):
        low, high = (
            limit * (100 if self.ratio else 1) for limit in (self.loop.low, self.loop.high)
        )
        controller = {
            "form": "standard",
            "gain_unit": "percent",
            "integral_unit": "seconds",
            "pv_span": self.pv_span,
            "op_span": high - low,
            "op_limits": (low, high),
            "scan": SCAN,
        }
        purpose = {"purpose": "tight"} if tight else {}
        return purpose | {"controller": controller, "tuning": {"derivative": False}}

    def record(self, seed, test=None):
        """The log of routine running under the spoilt gains, and then of any test."""
        offsets = np.zeros(_SETTLING + SAMPLES * self.scans)
        if test is not None:
            if not 0 < test.duration <= _LONGEST_TEST:
                raise ValueError(f"nobody would run a test of {test.duration:g} s")
            offsets = np.append(offsets, offsets_of(test, math.ceil(test.duration / SCAN), SCAN))
        rows = run_plant(self.name, self.gains, seed, offsets)
        sp, pv, op, production = rows[:, _SETTLING :: self.scans].copy()
        kc, ti = self.gains
        tags = {"proportional": kc * self.percent, "integral": ti, "derivative": 0.0}
        further = {"gains": {role: np.full(pv.size, value) for role, value in tags.items()}}
        if self.ratio:
            op, further["feedforward"] = op * production, op * (production - 100)
        return Recording(self.scans * SCAN, pv, op, sp, **further)

    def enter(self, recommendation):
        """The kc and ti after an engineer has typed the recommendation in."""
        own = recommendation.controller
        if own.derivative:
            raise ValueError("derivative action was advised for a PI controller")
        return own.proportional / self.percent, own.integral or math.inf

    def rms_error(self, gains, seed):
        """Infinite if the plant trips."""
        count = _SETTLING + round(self.hours * HOUR / SCAN)
        try:
            sp, pv, *_ = run_plant(self.name, gains, seed, np.zeros(count))[:, _SETTLING:]
        except Shutdown:
            return math.inf
        return math.sqrt(np.mean((sp - pv) ** 2))


_ROWS = (
    Spoilt("reactor-temperature", "TIC-109", 50, 10, 100, "sluggish", 0.25, 2),
    Spoilt("separator-temperature", "TIC-111", 50, 10, 100, "ringing", 1, 0.1),
    Spoilt("reactor-pressure", "PIC-107", 1000, 40, 400, "sluggish", 0.15, 3, ratio=True),
    Spoilt("reactor-level", "LIC-108", 100, 40, 300, "sluggish", 0.3, 2),
    Spoilt("stripper-level", "LIC-115", 100, 100, 600, "rolling", 0.5, 0.25, ratio=True),
    Spoilt("e-feed", "FIC-103", 8000, 1, 50, "sluggish", 0.15, 1),
)
CASES = {case.name: case for case in _ROWS}


@dataclass
class Outcome:
    """What was said in each round, and the rms errors under the three tunings."""

    case: Spoilt
    published: float
    spoilt: float
    advised: float
    verdicts: tuple[str, ...] = ()
    test: tuple[float, float] | None = None  # its largest offset, and its seconds
    withheld: str | None = None
    gains: tuple[float, float] | None = None

    @property
    def worse(self):
        return self.advised > self.spoilt or math.isinf(self.advised)

    @property
    def near(self):
        return self.advised <= NEAR * self.published


def export(folder, name, recording, settings):
    """Write the files with which `loopwright assess` repeats an assessment."""
    columns = {"time": np.arange(recording.pv.size) * recording.sample_time}
    columns |= {role: getattr(recording, role) for role in ("sp", "pv", "op", "feedforward")}
    columns = {role: v for role, v in (columns | recording.gains).items() if v is not None}
    folder.mkdir(parents=True, exist_ok=True)
    rows, header = np.transpose(list(columns.values())), ",".join(columns)
    np.savetxt(folder / f"{name}.csv", rows, "%.12g", ",", header=header, comments="")
    lines = ["version = 1"]
    for key, value in settings.items():
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *(f"{k} = {json.dumps(v)}" for k, v in value.items())]
        else:
            lines.append(f"{key} = {json.dumps(value)}")
    (folder / f"{name}.toml").write_text("\n".join(lines) + "\n")


def follow(case, seed, folder=None, tight=False):
    """Assess a spoilt loop, run at most one test, and run the plant on the last word's gains."""
    from loopwright.assessment.pipeline import assess_loop

    published, spoilt = (case.rms_error(gains, seed) for gains in (case.published, case.gains))
    outcome, settings = Outcome(case, published, spoilt, spoilt), case.settings(tight)

    def assess(test=None):
        recording = case.record(seed, test)
        if folder:
            export(folder, f"{case.tag} {'tested' if test else 'routine'}", recording, settings)
        result = assess_loop(Job(case.tag, recording, AssessmentSettings(**settings))).result
        outcome.verdicts += (result.verdict,)
        return result

    try:
        result = assess()
        if (test := result.suggested_test) is not None:
            outcome.test = max(abs(offset) for _, offset in test.moves), test.duration
            result = assess(test)
    except Shutdown as error:
        outcome.withheld, outcome.advised = str(error), math.inf
        return outcome
    outcome.withheld = result.decision.withheld
    if result.recommendation is not None:
        outcome.gains = case.enter(result.recommendation)
        outcome.advised = case.rms_error(outcome.gains, seed)
    return outcome


def passed(outcomes):
    """None is worse, and all but one in six are near the published tuning."""
    missed = sum(not outcome.near for outcome in outcomes)
    return missed <= len(outcomes) // 6 and not any(outcome.worse for outcome in outcomes)


def _row(outcome):
    case, test = outcome.case, outcome.test

    def shown(gains):
        return f"{gains[0] * case.percent:.3g}, {gains[1]:.5g} s" if gains else "-"

    def error(value):
        return f"{value:.3g}" if math.isfinite(value) else "trips"

    return {
        "Loop": f"{case.name} ({case.tag})",
        "Spoiling": f"{case.spoiling}: Kc x {case.kc_factor:g}, Ti x {case.ti_factor:g}",
        "Verdict": ", then ".join(outcome.verdicts) or "-",
        "Test": f"{test[0]:.3g} for {test[1] / HOUR:.3g} h" if test else "-",
        "Withheld": outcome.withheld or "-",
        "Published Kc, Ti": shown(case.published),
        "Advised Kc, Ti": shown(outcome.gains),
        "Published error": error(outcome.published),
        "Spoilt error": error(outcome.spoilt),
        "Advised error": error(outcome.advised),
        "Over published": error(outcome.advised / outcome.published),
    }


def report(outcomes):
    rows = [_row(outcome) for outcome in outcomes]
    table = [rows[0], ["---"] * 5 + ["--:"] * 6, *(row.values() for row in rows)]
    lines = ["| " + " | ".join(row) + " |" for row in table]
    near, worse = sum(o.near for o in outcomes), sum(o.worse for o in outcomes)
    lines += [
        "",
        f"Within {NEAR} times the published error: {near} of {len(rows)}. Worse: {worse}.",
    ]
    for o in outcomes:
        if o.spoilt < SPOILT * o.published:
            times = o.spoilt / o.published
            lines.append(
                f"On this seed, spoiling {o.case.name} raises its error only {times:.2f} times."
            )
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=CASES, metavar="LOOP", help=", ".join(CASES))
    parser.add_argument("--folder", type=Path, help="keep the exports and settings files here")
    parser.add_argument("--tight", action="store_true", help='give each loop the purpose "tight"')
    options = parser.parse_args(arguments)
    if options.seed < 0:
        parser.error("--seed starts at 0")
    if eastman_plant.kernel_path() is None:
        parser.exit(2, eastman_plant.INSTALL + "\n")
    cases = [CASES[options.only]] if options.only else CASES.values()
    outcomes = [follow(case, options.seed, options.folder, options.tight) for case in cases]
    print(report(outcomes))
    return int(not passed(outcomes))


if __name__ == "__main__":
    sys.exit(main())
