"""False and missed alarms on physical loops.

    python -m tests.benchmarks.unit_month --seed 1 --jobs 2

Real assessments, with kept memory and warm starts, feed the real alarm at its default settings.
The agent is told the tag, the spans, the gains and which levels are surge drums, but has neither a
mode nor a running tag.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from loopwright.alarm.panel import Panel, PanelRecord
from loopwright.assessment.pipeline import assess_loop
from loopwright.config.schema import LoopSettings
from loopwright.domain.job import Job
from tests.benchmarks import physical
from tests.benchmarks.physical import DAY

SOUND = (
    "flow",
    "temperature",
    "slave",
    "level",
    "pressure",
    "flow",
    "drum",
    "temperature",
    "slave",
    "level",
)


HARMFUL = {"level": 4.0, "drum": 0.0}  # root mean square errors, where not 1 % of span


def ringing(loop):
    """The gain at which the loop has a gain margin of 0.9, at the middle of its valve."""
    s = 1j * np.geomspace(1e-4, 3, 4000)
    process = abs(loop.gain) / (s if loop.integrates else 1 + loop.lag * s)
    process *= np.exp(-(loop.dead_time + 0.5) * s) / (1 + loop.minor_lag * s) / (1 + 1.5 * s)
    response = process * (1 + 1 / (loop.ti * s))
    phase = np.unwrap(np.angle(response * s * s)) - np.pi
    return {"kc": 1 / abs(response[np.flatnonzero(phase > -np.pi)[-1]]) / 0.9}


def sticking(loop):
    return {"band": 4.0, "slip": 2.5}


def detuned(loop):
    return {"kc": loop.kc / 10, "ti": loop.ti * 5}


FAILURES = (
    ("flow", "the valve sticks", sticking),
    ("pressure", "the valve sticks", sticking),
    ("flow", "the valve seizes", lambda loop: {"band": 300.0}),
    ("slave", "the gain is raised", ringing),
    ("temperature", "the gain is raised", ringing),
    ("slave", "it is detuned", detuned),
    ("temperature", "it is detuned", detuned),
    ("level", "it rolls", lambda loop: {"kc": loop.kc / 12, "ti": loop.ti / 2}),
    ("drum", "it is tightened", lambda loop: {"kc": 8.0, "ti": loop.ti / 4}),
    ("pressure", "the sensor dies", lambda loop: {"dead": 1}),
)


def watch(loop, recording, pause):
    """The end of each window in seconds, its result, and whether that raised the alarm.

    Windows are `pause` of a window apart, and a sixteenth while the on-delay counts.
    """
    tags, size = {"pv": "p", "op": "o"}, loop.window // loop.log_step
    settings = LoopSettings(
        name=loop.tag, connection="c", sample_time=loop.log_step, window=loop.window, tags=tags
    )
    events, memory, warm, end = [], None, None, size
    panel = Panel(
        settings, PanelRecord(), lambda: 0.0, lambda _, event: events.append(event.outcome)
    )
    while end <= recording.pv.size:
        window = physical.part(recording, end - size, end)
        outcome = assess_loop(Job(loop.tag, window, loop.settings(), memory=memory, warm=warm))
        memory, warm = outcome.memory, outcome.warm
        events.clear()
        panel.rule.assessed(outcome.result)
        yield end * loop.log_step, outcome.result, "unacknowledged" in events
        counting = (
            0 < panel.rule.count < settings.alarm.on_delay and not outcome.result.decision.now
        )
        end += size // 16 if counting else round(pause * size)


def sound(seed, days, pause, number):
    """The count of each verdict, and the reasons of any alarms."""
    rng = np.random.default_rng((seed, number))
    kind = SOUND[number % len(SOUND)]
    loop = physical.draw(rng, kind)
    course = physical.with_operations(rng, loop, physical.course_of(rng, loop, days * DAY))
    verdicts, alarms = Counter(), []
    for end, result, raised in watch(loop, physical.simulate(loop, course), pause):
        verdicts[result.verdict] += 1
        alarms += [f"at {end} s: {result.reason}"] * raised
    return kind, verdicts, alarms


def failing(seed, number):
    """What goes wrong after three windows, and how many more pass until the alarm."""
    kind, what, fault = FAILURES[number % len(FAILURES)]
    rng = np.random.default_rng((seed, 1000 + number))
    harmful = False
    while not harmful:  # a loop that meets no load does not go bad
        loop = physical.draw(rng, kind)
        onset, course = 3 * loop.window, physical.course_of(rng, loop, 6 * loop.window)
        course.faults = {name: (onset, value) for name, value in fault(loop).items()}
        recording = physical.simulate(loop, course)
        error = (recording.sp - recording.pv)[onset // loop.log_step :]
        harmful = np.sqrt(np.mean(error**2)) > HARMFUL.get(kind, 1.0)
        harmful |= "dead" in course.faults
    for end, result, raised in watch(loop, recording, 1 / 8):
        if raised:
            return f"{kind}, {what}", (end - onset) / loop.window, result.reason
    return f"{kind}, {what}", None, result.reason


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"seed": 1, "loops": 20, "days": 30, "failing": 10, "jobs": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--pause", type=float, default=0.5, help="between windows, in windows")
    options = parser.parse_args(arguments)
    with ProcessPoolExecutor(options.jobs) as pool:
        in_time = 0
        for what, windows, reason in pool.map(
            partial(failing, options.seed), range(options.failing)
        ):
            in_time += windows is not None and 0 <= windows <= 2
            print(
                f"{what}: windows until the alarm: {windows and round(windows, 2)}. {reason}",
                flush=True,
            )
        total, raised = Counter(), 0
        run = partial(sound, options.seed, options.days, options.pause)
        for number, (kind, verdicts, alarms) in enumerate(pool.map(run, range(options.loops))):
            total, raised = total + verdicts, raised + len(alarms)
            print(f"{number} {kind}: {dict(verdicts)}", *alarms, sep="\n    ", flush=True)
    print(f"{in_time} of {options.failing} loops that go bad alarm within two windows.")
    print(f"{options.loops} sound loops in {options.days} days: {raised} alarms, {dict(total)}")


if __name__ == "__main__":
    main()
