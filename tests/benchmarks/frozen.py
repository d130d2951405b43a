"""The simulated cases that regression tests and the manual's figures rely on, by kind and seed.

frozen.json holds a few statistics of each one's recording. After adding a case here, run
`python -m tests.benchmarks.frozen` to add its row. Rows that exist are left as they are.
"""

import json
from pathlib import Path

import numpy as np

from tests.benchmarks.probations import Retune, retune_names
from tests.benchmarks.trial_cases import ROTATION, Name, draw_case
from tests.benchmarks.trials import first_names

STATISTICS = Path(__file__).with_suffix(".json")

MISLEADING = {
    "sensor noise under a fast scan": Name("setpoint-steps", 10000017),
    "jitter and no excitation": Name("gaps", 11000065),
    "a load at the valve and no excitation": Name("no-excitation", 12000027),
    "a cycle from outside": Name("load-at-the-valve", 2000514),
    "ringing that looks like a cycle from outside": Name("rare-upsets", 21000678),
    "one disturbance in both stages of a cascade": Name("quantised", 22000547),
    "a loop at its limit that may or may not be degraded": Name("inverse-response", 23000692),
    "ringing that hides the dead time": Name("cyclic-load", 24000176),
    "derivative kicks between samples": Name("fast-scan", 5001345),
    "a cycle that passes for a response of the wrong sign": Name("cyclic-load", 5001440),
    "a cycle that passes for a quick response": Name("rare-upsets", 2000769),
    "a cycle that better gains would amplify": Name("saturating", 2000002),
    "an imagined change of plant": Name("outliers", 22000479),
}
SMALL_RUN = first_names(30, seed=7)
RETUNES = {
    "a cascade under every upset": Name("demo-cascade", 1),
    "a barely unstable inner loop": Name("demo-cascade", 33),
    "another barely unstable inner loop": Name("demo-cascade", 37),
    "an oscillation that grows slowly": Name("demo-cascade", 12085),
    "noise that looks periodic": Name("demo-cascade", 9101),
    "a single loop for the quick check": Name("first-order", 2),
    "a long transient": Name("first-order", 1106),
}


def _summary(**signals):
    figures = {"samples": signals["pv"].size}
    for role, signal in signals.items():
        figures |= {f"{role}_mean": np.nanmean(signal), f"{role}_std": np.nanstd(signal)}
    return {key: float(f"{value:.5g}") for key, value in figures.items()}


def trial_statistics(name):
    case = draw_case(name)
    recording = case.job.recording
    drawn = {"traits": " ".join((case.tuning, *case.traits)), "sample_time": recording.sample_time}
    return drawn | _summary(pv=recording.pv, op=recording.op)


def retune_statistics(name):
    rows = Retune(name, length=300).rows
    return _summary(**{role: np.array([row[role] for row in rows]) for role in ("pv", "op")})


# Of the manual's runs, one turn of the kinds; and the first loop of the alarm benchmark.
_TRIALS = [*MISLEADING.values(), *SMALL_RUN, *first_names(len(ROTATION), 52), *first_names(1, 4)]
_RETUNES = [*RETUNES.values(), *retune_names(4, 5000)]
FROZEN = {f"trial {name}": (trial_statistics, name) for name in _TRIALS}
FROZEN |= {f"retune {name}": (retune_statistics, name) for name in _RETUNES}


def main():
    rows = json.loads(STATISTICS.read_text())
    rows |= {key: measure(name) for key, (measure, name) in FROZEN.items() if key not in rows}
    lines = (f"{json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
    STATISTICS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
