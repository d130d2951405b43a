"""Units of physical loops through which an oscillation spreads, with the truth about its source.

What passes from loop to loop is the process's own movement, without the sensor's noise.
"""

import math
from dataclasses import dataclass, field, replace

import numba
import numpy as np
from scipy.signal import lfilter, periodogram

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.fleet.blame import spreads_of, with_spread
from loopwright.fleet.sources import find_sources
from tests.benchmarks.physical import between, course_of, draw, drift, simulate

CAUSES = (
    "valve",
    "ringing",
    "rolling",
    "slave",
    "master",
    "machine",
    "unlogged_valve",
    "unlogged_ringing",
)
"""`slave` is a sticking valve in a cascade, and `master` a cascade whose outer gain is too high."""
SAMPLES, START = 2000, 1.7e9
_KINDS = ("flow", "pressure", "level", "temperature")


@dataclass
class Unit:
    """`sources` has each shaken loop's source, which is None where that is outside the loops."""

    step: int
    jobs: list[Job] = field(default_factory=list)
    sources: dict[str, str | None] = field(default_factory=dict)
    parents: dict[str, str] = field(default_factory=dict)
    """The victim that shakes each victim further down."""

    def add(self, letter, pv, op, sp):
        name = f"{letter}IC-{101 + len(self.jobs)}"
        logged = (each[:: self.step].round(3) for each in (pv, op, sp))
        self.jobs.append(Job(name, Recording(float(self.step), *logged, start=START)))
        return name


def _share_near(values, period):
    frequency, power = periodogram(values)
    return power[np.abs(frequency * period - 1) < 0.2].sum() / power.sum()


def _period(values):
    frequency, power = periodogram(values)
    return 1 / frequency[8 + np.argmax(np.convolve(power, np.ones(5), "same")[8:])]


def _run(loop, course):
    """The letter and signals of the loop at every scan, and the process's own movement."""
    log = simulate(replace(loop, log_step=1), course, tags=False)
    sensed = lfilter([0, 0.4], [1, -0.6], loop.noise * course.noise)
    return [(loop.tag[0], log.pv, log.op, log.sp)], log.pv - sensed


def _critical(loop, tuned):
    """The first of the tunings `tuned(1)`, `tuned(1.02)`, ... that has hardly any margin."""
    z = np.exp(1j * np.geomspace(1e-4, 2, 1500))
    minor, pole = math.exp(-1 / loop.minor_lag), math.exp(-1 / loop.lag)
    process = abs(loop.gain) * z ** -(loop.dead_time + 2) * (1 - minor) / (1 - minor / z)
    process *= 0.4 / (1 - 0.6 / z) / (1 - 1 / z if loop.integrates else (1 - pole / z) / (1 - pole))
    for factor in 1.02 ** np.arange(400):
        each = tuned(factor)
        if np.abs(1 + process * each.kc * (1 + 1 / each.ti / (z - 1))).min() < 0.1:
            break
    return each


def _faulty(rng, cause, seconds):
    loop = draw(rng, "level" if cause == "rolling" else rng.choice(_KINDS))
    sound = loop
    if cause.endswith("valve"):
        band = between(rng, 1, 5)
        loop = replace(loop, load=loop.load / 4, band=band, slip=band * rng.uniform(0.4, 1))
    elif cause == "rolling":
        loop = _critical(loop, lambda by: replace(sound, kc=sound.kc / 3, ti=sound.ti / by))
    else:
        loop = _critical(loop, lambda by: replace(sound, kc=sound.kc * by, curve=1.0))
    return _run(loop, course_of(rng, loop, seconds))


@numba.njit
def _cascade_scans(load, noise, kc, ti, reset, band, lag, dead_time):
    out = np.zeros((4, load.size))  # the temperature, the flow's setpoint, the flow, the output
    heat = flow = stem = outer = inner = 0.0
    for now in range(load.size):
        seen, measured = heat + 0.03 * noise[0, now], flow + 0.1 * noise[1, now]
        outer -= kc * seen / ti
        asked = outer - kc * seen
        inner += reset * (asked - measured)
        output = inner + 0.3 * (asked - measured)
        if abs(output - stem) > band:
            stem = output - 0.2 * math.copysign(band, output - stem)
        flow += (stem - flow) / 4
        out[:, now] = seen, asked, measured, output
        heat += (out[2, max(0, now - dead_time)] + load[now] - heat) / lag
    return out + 50


def _cascade(rng, cause, seconds):
    lag, dead_time = between(rng, 100, 400), int(between(rng, 10, 60))
    kc, band = lag / (dead_time + 18) / 2.5, between(rng, 1.5, 4)
    reset, load = between(rng, 0.01, 0.06), 0.5
    if cause == "master":
        kc, reset, band, load = kc * between(rng, 3, 5), 0.08, 0.0, 2.0
    load, noise = load * drift(rng, seconds, lag), rng.standard_normal((2, seconds))
    pv, asked, flow, op = _cascade_scans(load, noise, kc, lag, reset, band, lag, dead_time)
    loops = [("T", pv, 2 * asked - 40, np.full(seconds, 50.0)), ("F", flow, op, asked)]
    return loops[:: 1 if cause == "master" else -1], pv - 0.03 * noise[0]


def _origin(rng, cause, step):
    """The loops in which it starts, the source first; what they pass on; and the period."""
    seconds = step * SAMPLES
    if cause == "machine":
        period = step * between(rng, 10, 100)
        turns = np.cumsum(1 + 0.03 * drift(rng, seconds, 20 * period)) / period
        return [], np.sin(2 * np.pi * turns) * (1 + 0.1 * drift(rng, seconds, 20 * period)), period
    while True:
        loops, moved = (_cascade if cause in ("slave", "master") else _faulty)(rng, cause, seconds)
        _, pv, op, _ = loops[0]
        period = _period(pv[::step])
        clear = min(_share_near(pv[::step], period), 1.5 * _share_near(moved[::step], period)) > 0.5
        if clear and 8 < period < 120 and pv.std() > 0.1 and op.min() > 0 and op.max() < 100:
            return loops * (not cause.startswith("unlogged")), moved, period * step


def _sound(rng, seconds, upstream=None, period=None):
    while True:
        loop = draw(rng, rng.choice(_KINDS))
        course = course_of(rng, replace(loop, load=loop.load / 2), seconds)
        if upstream is not None:
            pole = math.exp(-1 / (period * between(rng, 0.02, 0.3)))
            late = np.r_[np.zeros(int(period * between(rng, 0.01, 0.25))), 1 - pole]
            felt = lfilter(late, [1, -pole], upstream - upstream.mean())
            course.load += rng.choice([-1, 1]) * between(rng, 0.7, 4) * felt / felt.std()
        (signals,), moved = _run(loop, course)
        if upstream is None or _share_near(signals[1], period) > 0.3:
            return signals, moved


def make_unit(rng, causes, *, victims=4, bystanders=3):
    """One oscillation for each of the causes, each with victims of its own."""
    unit = Unit(int(rng.choice([2, 5, 10])))
    for cause in causes:
        loops, moved, period = _origin(rng, cause, unit.step)
        names, upstream = [unit.add(*signals) for signals in loops], [moved]
        source = names[0] if names else None
        for _ in range(victims):
            parent = rng.integers(len(upstream))
            signals, moved = _sound(rng, moved.size, upstream[parent], period)
            names.append(unit.add(*signals))
            if parent:
                unit.parents[names[-1]] = names[len(loops) + parent - 1]
            upstream.append(moved)
        unit.sources |= dict.fromkeys(names, source)
    for _ in range(bystanders):
        unit.add(*_sound(rng, unit.step * SAMPLES)[0])
    return unit


def compared(outcomes):
    """The groups, and the results by loop, as `loopwright assess` would give them."""
    groups = find_sources(each.signature for each in outcomes if each.signature)
    spreads = spreads_of(groups)
    results = (with_spread(each.result, spreads.get(each.result.loop)) for each in outcomes)
    return groups, {result.loop: result for result in results}


def assessed(jobs):
    return compared([assess_loop(job) for job in jobs])
