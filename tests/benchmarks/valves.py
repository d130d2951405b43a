"""Scores the stiction finding on simulated loops, and on labelled plant records.

    python -m tests.benchmarks.valves --loops 600 --seed 1 [--friction VALVE | --wide]

The simulated valve is Kano's, whose band changes from slip to slip, or with `--friction` a balance
of forces. The classifier was trained on neither. `--wide` draws fresh loops of the training's kind.
"""

import argparse
import csv
import json
import math
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from loopwright.assessment.diagnose.valve import find_valve_fault, gain_by_opening
from loopwright.assessment.signals.screen import screen
from loopwright.domain.recording import Recording
from loopwright_models.diagnose.oscillation import find_oscillation
from tests.benchmarks.valve_friction import VALVES
from tests.benchmarks.valve_loops import SCENES, draw_loop

DATA = Path(__file__).parents[3] / "shared" / "data"
FAULTY = ("stiction", "backlash")
SOUND = ("noise", "high gain", "sine load", "square load", "upsets", "saturation", "error deadband")
CURVED = {"curved", "split range", "titration", "dead zone"}


def between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def lagged(values, lag):
    pole = math.exp(-1 / lag)
    return lfilter([1 - pole], [1, -pole], values)


def sticky_valve(rng, band, jump):
    """Is sent the output, and answers with the stem's position."""
    stem = stopped_at = last = 0.0
    direction, moving, size = 1, False, band
    while True:
        op = yield stem
        if moving and (op - last) * direction <= 0:
            moving, stopped_at, size = False, last, band * math.exp(0.08 * rng.standard_normal())
        if not moving and (op - stopped_at) * -direction > size:
            direction, moving = -direction, True
        moving = moving or (op - stopped_at) * direction > jump
        stem, last = op - direction * (band - jump) / 2 if moving else stem, op


def ultimate_factor(lag, delay, integrating, kp, ki):
    shift = np.exp(-1j * np.geomspace(1e-3, np.pi, 2000))
    pole = math.exp(-1 / lag)
    process = 1 / lag / (1 - shift) if integrating else (1 - pole) / (1 - pole * shift)
    loop = shift**delay * process * (kp + ki / (1 - shift))
    return 1 / np.abs(loop[np.flatnonzero(np.unwrap(np.angle(loop)) > -np.pi)[-1]])


def draw_load(rng, kind, count, lag, time):
    load = lagged(lagged(rng.standard_normal(count), lag), time * between(rng, 2, 50))
    load *= between(rng, 0.02, 0.25) / load.std()
    phase = 2 * np.pi * np.arange(count) / (time * between(rng, 4, 30))
    if kind == "sine load":
        load += np.sin(phase)
    elif kind == "square load":
        load += lagged(np.sign(np.sin(phase)), lag)
    elif kind == "upsets":
        load += lagged(np.cumsum((rng.random(count) < 8 / count) * rng.standard_normal(count)), lag)
    return load


def simulate(kind, seed, process=None, *, friction=None):
    """A PI loop on a flow, a slow or a level process. A faulty valve has a band of 1."""
    rng = np.random.default_rng(seed)
    process = process or rng.choice(["flow", "flow", "slow", "level"])
    scans, flow, level = int(rng.choice([1, 2, 5])), process == "flow", process == "level"
    lag = scans * (between(rng, 0.3, 3) if flow else between(rng, 4, 20))
    delay = 1 + int(scans * between(rng, 0.3, 2 if flow else 5))
    time = delay * (1 + between(rng, 1.5, 8 if flow else 3))
    kp = lag / time
    ki = kp / (4 * time if level else min(lag, 4 * time))
    if kind in ("high gain", "saturation", "error deadband"):
        factor = 1.1 if kind == "saturation" else rng.uniform(0.8, 0.97)
        factor *= ultimate_factor(lag, delay, level, kp, ki)
        kp, ki = kp * factor, ki * factor
    count = scans * int(between(rng, 900, 2400))
    load = draw_load(rng, kind, count, lag, time) + rng.normal(0, between(rng, 0.003, 0.05), count)
    sp = np.cumsum((rng.random(count) < rng.choice([0, 2]) / count) * rng.standard_normal(count))
    valve = sticky_valve(rng, 1.0, rng.choice([0.15, 0.4, 1.0]) * (kind == "stiction"))
    if friction:
        valve = VALVES[friction](rng, 1.0 if kind in FAULTY else 0.005)
    stems, rows, state, integral = [next(valve)] * delay, [], 0.0, 0.0
    limit, pole = 2.0 if kind == "saturation" else math.inf, math.exp(-1 / lag)
    if friction:
        limit = min(limit, 10.0)  # the actuator's own lag makes some ringing loops unstable
    for setpoint, disturbance in zip(sp.tolist(), load.tolist(), strict=True):
        inflow = stems[-delay]
        state = state + inflow / lag if level else pole * state + (1 - pole) * inflow
        error = setpoint - state - disturbance
        error *= kind != "error deadband" or abs(error) > 0.1
        integral = min(max(integral + ki * error, -limit), limit)
        op = min(max(kp * error + integral, -limit), limit)
        stems.append(valve.send(op) if friction or kind in FAULTY else op)
        rows.append((state + disturbance, op, setpoint))
    return Recording(1.0, *(np.array(rows)[100 * scans :: scans].T + 50))


def valve_fault(recording, sign=None):
    error = recording.pv if recording.sp is None else recording.pv - recording.sp
    oscillating = find_oscillation([error[np.isfinite(error)]]) is not None
    fault = find_valve_fault(recording, screen(recording, None), sign, oscillating=oscillating)
    return fault if fault and fault.certain else None


def stiction_size(recording):
    fault = valve_fault(recording, 1.0)
    return fault and fault.travel


def score_simulations(loops, seed, friction):
    print("| Simulated loop | Loops | Fault found | Median size, true 1 |")
    print("| --- | --: | --: | --: |")
    kinds = ("stiction", *SOUND) if friction else FAULTY + SOUND
    shares = {}
    for number, kind in enumerate(kinds):
        seeds = range(number, loops, len(kinds))
        sizes = [stiction_size(simulate(kind, (seed, n), friction=friction)) for n in seeds]
        found = [size for size in sizes if size]
        size = f"{np.median(found):.2f}" if found and kind in FAULTY else ""
        shares[kind] = len(found) / len(sizes)
        print(f"| {kind} | {len(sizes)} | {100 * shares[kind]:.0f} % | {size} |")
    faulty, sound = (np.mean([shares[k] for k in kinds if k in own]) for own in (FAULTY, SOUND))
    print(f"Faulty {faulty:.3f}, sound {sound:.3f}, balanced {(faulty + 1 - sound) / 2:.3f}")


def score_wide(loops, seed):
    """With and without a position, which has noise of 1 % of the output's spread."""
    rows, rng = defaultdict(list), np.random.default_rng(seed)
    for number in range(loops):
        loop = draw_loop((0, seed, number), [*SCENES][number % len(SCENES)])
        opening = 50 - loop.op.mean() * (scale := 3 / loop.op.std())
        op, position = opening + scale * loop.op, opening + scale * loop.position
        sp = None if loop.sp is None else 50 + loop.sp
        recording = Recording(1.0, 50 + loop.pv, op, sp)
        measured = replace(recording, position=position + rng.normal(0, 0.03, op.size))
        faults = valve_fault(recording), valve_fault(measured)
        straight = loop.kind == "sound" and not loop.traits & CURVED
        curved = straight and gain_by_opening(recording, screen(recording, None))
        named = [fault and fault.kind == loop.kind for fault in faults]
        rows[loop.kind].append(
            [bool(x) for x in (faults[0], named[0], faults[1], named[1], curved)]
        )
    print("| Valve | Loops | Found | Named | Found with position | Named | Wrongly curved |")
    print("| --- |" + " --: |" * 6)
    for kind, flags in sorted(rows.items()):
        shares = " | ".join(f"{100 * share:.1f} %" for share in np.mean(flags, axis=0))
        print(f"| {kind} | {len(flags)} | {shares} |")


def score_records():
    """Each valve counts once: by the share of its records judged right, and by their majority."""
    with (DATA / "stiction_labels.csv").open() as file:
        labels = list(csv.DictReader(file))
    files = [str(DATA / "stiction" / row["file"]) for row in labels]
    command = [str(Path(sys.executable).with_name("loopwright")), "assess", *files, "--json"]
    lines = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    found = defaultdict(list)
    for row, line in zip(labels, lines, strict=True):
        kinds = [finding["kind"] for finding in json.loads(line)["findings"]]
        found[row["stiction"] == "1", row["valve"]].append(
            "stiction" in kinds or "no_response" in kinds
        )
    shares = {key: np.mean(flags) for key, flags in found.items()}
    for name, vote in (("share of records", float), ("half or more", lambda share: share >= 0.5)):
        sticky, sound = (
            np.mean([vote(share) for (label, _), share in shares.items() if label == wanted])
            for wanted in (True, False)
        )
        accuracy = (sticky + 1 - sound) / 2
        print(f"By {name}: sticky {sticky:.2f}, sound {sound:.2f}, balanced {accuracy:.3f}")
    print("Not wholly right:", {v: round(s, 2) for (label, v), s in shares.items() if s != label})


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--loops", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--friction", choices=VALVES)
    parser.add_argument("--wide", action="store_true")
    options = parser.parse_args(arguments)
    if options.wide:
        score_wide(options.loops, options.seed)
    elif options.loops:
        score_simulations(options.loops, options.seed, options.friction)
    if options.wide or options.friction:
        return
    if DATA.is_dir():
        score_records()
    else:
        print(f"Left out: the plant records, as there is no {DATA}.")


if __name__ == "__main__":
    main()
