"""Trials on physical plants, which are not linear, and whose simulation can go on through a test.

Signals are in percent of span and time is in scans, until they are logged.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numba
import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.settings import AssessmentSettings
from tests.benchmarks.trial_cases import Name
from tests.benchmarks.trial_faceplate import Faceplate
from tests.benchmarks.trial_loop import Controller, Disturbance, Plant, Process

# Each kind, and the first letters that its tag may have. The order decides what a seed draws.
_LETTERS = {
    "equal-percentage": "FPT",
    "line-loss": "FPT",
    "throughput": "TA",
    "split-range": "PT",
    "ph": "A",
    "feedforward": "PTL",
    "hidden-feedforward": "PTL",
    "follower": "FP",
    "level": "L",
    "surge": "L",
    "stiction": "FPTL",
    "backlash": "FPTL",
}
PHYSICAL = tuple(_LETTERS)
FAULTY = ("stiction", "backlash")
# By letter: seconds between logged samples; then lag and dead time, in those samples.
_PACES = {
    "F": ((1, 2), (1.5, 6), (0.5, 2)),
    "P": ((2, 5), (4, 25), (0.5, 3)),
    "T": ((10, 30), (6, 30), (1, 6)),
    "A": ((5, 10), (4, 20), (2, 8)),
    "L": ((5, 15), (20, 120), (0.5, 3)),
}
_OPENINGS = np.linspace(0, 100, 201)
_ALGORITHM = Controller(1.0, filter_ratio=0.1, d_weight=0.0)
_LEAD_IN = 200  # samples before the log starts
_LONGEST_TEST = 20  # times the routine record


class Point(Process):
    """The loop linearised at one operating point, with its lags stepped as `_run` steps them."""

    def response(self, shift):
        whole, part = divmod(self.dead_time, 1)
        total = self.gain * np.exp((whole + 1) * np.log(shift)) * (1 - part + part * shift)
        for pole in np.exp(-1 / np.array(self.lags)):
            total = total * (1 - pole) / (1 - pole * shift)
        return total / (1 - shift) if self.integrating else total


class Physics(NamedTuple):
    """`lag` and `dead_time` hold at full throughput. A level fills at `gain / lag` a scan."""

    gain: float
    lag: float
    minor_lag: float
    dead_time: float
    sensor_lag: float
    integrating: bool = False
    buffer: float = 1e6  # the width of a titration curve's steep part
    neutral: float = 0.0  # where that part lies
    band: float = 0.0
    slip: float = 0.0
    master_lag: float = 1.0
    master_kp: float = 0.0


class Course(NamedTuple):
    """What a loop meets at every scan."""

    sp: np.ndarray
    load: np.ndarray
    feedforward: np.ndarray
    rate: np.ndarray
    master_load: np.ndarray
    noise: np.ndarray


class Run(NamedTuple):
    sp: np.ndarray
    pv: np.ndarray
    op: np.ndarray
    stem: np.ndarray
    state: np.ndarray

    @property
    def rms(self):
        return math.sqrt(np.mean((self.sp - self.pv) ** 2))

    @property
    def peak(self):
        return float(np.abs(self.sp - self.pv).max())


@numba.njit
def _titrate(p, state):
    return p.buffer * (
        np.arcsinh((state - p.neutral) / p.buffer) + np.arcsinh(p.neutral / p.buffer)
    )


@numba.njit
def _run(p, curve, course, start, kp, ki, d_pole, d_gain):
    rows, flows = np.empty((5, course.sp.size)), np.zeros(course.sp.size)
    own = stem = start
    minor = state = seen = last_seen = last_terms = derivative = 0.0
    outer = outer_lagged = master = 0.0
    for now in range(course.sp.size):
        master -= p.master_kp * outer_lagged / p.master_lag
        sp = course.sp[now] + master - p.master_kp * outer_lagged
        derivative = d_pole * derivative - d_gain * (seen - last_seen)
        terms = kp * (sp - seen) + derivative
        op = own + terms - last_terms + ki * (sp - seen) + course.feedforward[now]
        op = min(max(op, 0.0), 100.0)
        own, last_terms, last_seen = op - course.feedforward[now], terms, seen
        if abs(op - stem) > (p.band + p.slip) / 2:
            stem = op - math.copysign((p.band - p.slip) / 2, op - stem)
        rows[0, now], rows[1, now], rows[2, now] = sp, seen, op
        rows[3, now], rows[4, now] = stem, state

        rate, cell = course.rate[now], min(int(2 * stem), curve.size - 2)
        passed = curve[cell] + (2 * stem - cell) * (curve[cell + 1] - curve[cell])
        flows[now] = (passed + course.load[now]) / rate
        then = max(now - p.dead_time / rate, 0.0)
        early = int(then)
        felt = flows[early] + (then - early) * (flows[min(early + 1, now)] - flows[early])
        minor += (felt - minor) * -math.expm1(-1 / p.minor_lag)
        state += minor / p.lag if p.integrating else (minor - state) * -math.expm1(-rate / p.lag)
        true = p.gain * _titrate(p, state)
        sensed = min(max(true + course.noise[now], -50.0), 50.0)
        seen += (sensed - seen) * -math.expm1(-1 / p.sensor_lag)
        outer += (true + course.master_load[now] - outer) / p.master_lag
        outer_lagged += (outer - outer_lagged) * min(1.0, 5 / p.master_lag)
    return rows


@dataclass(frozen=True)
class Rig:
    """A plant and all that befalls it. A longer run begins with the very same course."""

    name: Name
    physics: Physics
    curve: np.ndarray
    scans: int
    samples: int
    openings: tuple[float, float]
    """The valve's openings at the two ends of the slow swing in demand."""
    swing: tuple[float, float]
    """That swing's period and phase."""
    load: float
    load_time: float
    noise: float
    feedforward: float
    """The share of a measured load that is fed forward."""
    moves: tuple[tuple[int, float], ...] = ()
    courses: dict = field(default_factory=dict, init=False, repr=False)

    @property
    def routine(self):
        """The scans before any test."""
        return (_LEAD_IN + self.samples) * self.scans

    def slope(self, opening):
        cell = np.clip(np.asarray(2 * opening).astype(int), 0, self.curve.size - 2)
        return 2 * np.diff(self.curve)[cell]

    def opening(self, scans):
        period, phase = self.swing
        swing = np.tanh(2.5 * np.sin(2 * np.pi * scans / period + phase))
        return np.interp(swing, (-1, 1), self.openings)

    def course(self, count):
        if count not in self.courses:
            self.courses[count] = self._draw_course(count)
        return self.courses[count]

    def _draw_course(self, count):
        def white(stream):
            return np.random.default_rng((self.name.seed, stream)).standard_normal(count)

        def smooth(stream, time):
            pole, quick = math.exp(-1 / time), math.exp(-4 / time)
            power = (1 + pole * quick) / (1 - pole * quick) / (1 - pole**2) / (1 - quick**2)
            return lfilter([power**-0.5], [1, -pole - quick, pole * quick], white(stream))

        p, opening = self.physics, self.opening(np.arange(count))
        load = self.load * (0.85 * smooth(1, 5 * self.load_time) + 0.5 * smooth(2, self.load_time))
        measured = 1.5 * self.load * smooth(3, 2 * self.load_time) * bool(self.feedforward)
        load += np.concatenate([np.zeros(self.scans), measured[: -self.scans]])
        # Loads shrink with the valve's slope, so that they keep its flat end off the stop.
        load *= np.interp(opening, _OPENINGS, uniform_filter1d(self.slope(_OPENINGS), 41))
        load -= np.interp(opening, _OPENINGS, self.curve)
        rate = opening / self.openings[1] if self.name.kind == "throughput" else np.ones(count)
        sp = np.zeros(count)
        for at, value in self.moves:
            sp[at:] = value
        master_load = abs(p.gain) * self.load * smooth(4, 2 * p.master_lag)
        noise = self.noise * white(5)
        return Course(sp, load, -self.feedforward * measured, rate, master_load, noise)

    def run(self, controller, offsets=()):
        """The logged part of routine running, then of a test with these offsets a scan."""
        course = self.course(self.routine + len(offsets))
        course = course._replace(sp=course.sp + np.concatenate([np.zeros(self.routine), offsets]))
        law = controller.kp, controller.ki, *controller.derivative[:2]
        rows = _run(self.physics, self.curve, course, float(self.opening(0)), *map(float, law))
        return Run(*rows[:, _LEAD_IN * self.scans :])

    def point(self, opening=50.0, rate=1.0, state=0.0):
        p = self.physics
        gain = p.gain * self.slope(opening) / rate / math.hypot(1, (state - p.neutral) / p.buffer)
        lags = p.minor_lag, p.sensor_lag
        if p.integrating:
            return Point(gain / p.lag, lags, p.dead_time, integrating=True)
        return Point(gain, (p.lag / rate, *lags), p.dead_time / rate)

    def worked(self, run):
        """Linear plants from the 5th to the 95th percentile of a run's slow operating point."""
        p = self.physics
        if self.name.kind == "throughput":
            key, values = "rate", self.opening(_LEAD_IN * self.scans + np.arange(run.pv.size))
            values = values / self.openings[1]
        else:
            key, values = ("state", run.state) if self.name.kind == "ph" else ("opening", run.stem)
            values = uniform_filter1d(values, int(10 * (p.dead_time + p.minor_lag + p.sensor_lag)))
        low, high = np.percentile(values, (5, 95))
        places = [*np.linspace(low, high, 5), *[np.clip(p.neutral, low, high)] * (key == "state")]
        points = {self.point(**{key: place}) for place in places}
        return [Plant((point,), (Disturbance(0.0, 1.0, drifting=False),)) for point in points]

    def roughness(self, run):
        """Of the outflow: the rms of its change from one logged sample to the next."""
        return float(np.diff(run.stem[:: self.scans]).std())


def worst_ms(plants, controller):
    return max(plant.figures((controller,)).ms for plant in plants)


@dataclass(frozen=True)
class PhysicalCase:
    rig: Rig
    traits: tuple[str, ...]
    tuning: str
    controller: Controller
    attainable: float
    """The mean square error under the best safe PI over the present one. For a surge drum, the
    same of the outflow's roughness under a good tuning; or 0 if the level leaves its band."""
    band: float | None
    """A surge drum's."""
    faceplate: Faceplate
    tag: str
    span: float
    settings: AssessmentSettings

    def record(self, test=None):
        """The run, and the job that holds its log: routine data, then any test."""
        rig, step = self.rig, self.faceplate.sample_time
        offsets = ()
        if test is not None:
            if not 0 < test.duration <= _LONGEST_TEST * rig.samples * step:
                raise ValueError(f"nobody would run a test of {test.duration:g} s")
            count = math.ceil(test.duration / step) * rig.scans
            offsets = offsets_of(test, count, step / rig.scans) * 100 / self.span
        run = rig.run(self.controller, offsets)
        every = slice(None, None, rig.scans)
        pv, sp = ((50 + signal[every]).round(3) * self.span / 100 for signal in (run.pv, run.sp))
        tags = self.faceplate.tags((self.controller,))
        further = {"gains": {role: np.full(pv.size, value) for role, value in tags.items()}}
        if rig.name.kind == "feedforward":
            fed = rig.course(rig.routine + len(offsets)).feedforward[_LEAD_IN * rig.scans :]
            further["feedforward"] = fed[every].round(3)
        recording = Recording(step, pv, run.op[every].round(3), sp, start=1.7e9, **further)
        return run, Job(self.tag, recording, self.settings)


def offsets_of(test, count, scan):
    """A test's offset from the setpoint at each of `count` scans of `scan` seconds."""
    offsets = np.zeros(count)
    for seconds, offset in test.moves:
        offsets[round(seconds / scan) :] = offset
    return offsets


def physical_names(run, only=None):
    """The physical trials of a seeded run, without end; or `only` those of one kind."""
    for seed, kind in zip(itertools.count(run * 1_000_000), itertools.cycle(PHYSICAL)):
        if only in (None, kind):
            yield Name(kind, seed)


def draw_physical(name):
    rng = np.random.default_rng(name.seed)
    letter = str(rng.choice(list(_LETTERS[name.kind])))
    tuning = str(rng.choice(["good", "sluggish", "ringing"]))
    moves = (
        "no-moves" if name.kind == "follower" else str(rng.choice(["no-moves", "trims", "steps"]))
    )
    rig = _draw_rig(rng, name, letter)
    rig = replace(rig, moves=_draw_moves(rng, rig, moves))

    plants = rig.worked(rig.run(_by_rule(rig, 0.3)))
    if name.kind == "surge":
        good, band = _surge_tuning(rng, rig)
        safe = [good]
    else:
        rule = _by_rule(rig, 1.0)
        safe = [_at_ms(plants, replace(rule, ki=rule.ki * f), 1.8) for f in (0.25, 0.5, 1, 2, 4)]
        safe = [controller for controller in safe if worst_ms(plants, controller) < 1.9]
        good, band = min(safe, key=lambda c: rig.run(c).rms).scaled(rng.uniform(0.85, 1)), None
        safe += [good, good.scaled(0.5)]
    controller = _mistune(rng, rig, plants, good, tuning)
    usual = rig.run(good).rms
    if name.kind in FAULTY:
        rig = _wear_valve(rng, rig, good)

    span = 14.0 if name.kind == "ph" else 100.0 if letter == "L" else rng.choice([10.0, 100, 400])
    step, unit = float(rng.choice(_PACES[letter][0])), float(rng.choice([1, 60]))
    faceplate = Faceplate(step, rig.scans, _ALGORITHM, unit)
    keys = {"controller": faceplate.settings() | {"pv_span": span, "op_limits": (0, 100)}}
    if band:
        keys |= {"purpose": "surge", "tolerance": band}
    elif rng.random() < 0.6:  # the default tolerance would excuse many a poor loop
        keys["tolerance"] = rng.uniform(2, 3) * usual * span / 100
    tag, attainable = f"{letter}IC-101", _attainable(rig, controller, safe, band)
    known = (name.kind, tag, moves), tuning, controller, attainable, band, faceplate, tag, span
    return PhysicalCase(rig, *known, AssessmentSettings(**keys))


def _between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _draw_rig(rng, name, letter):
    scans, samples = int(rng.choice([2, 4, 5])), int(rng.uniform(1000, 2500))
    lag, dead_time = (_between(rng, *limits) * scans for limits in _PACES[letter][1:])
    gain = _between(rng, 0.6, 2.5) * (1 if letter == "F" else float(rng.choice([-1, 1])))
    minor_lag = _between(rng, 0.5, 2) * scans if letter == "L" else lag * rng.uniform(0.05, 0.35)
    p = Physics(gain, lag, minor_lag, dead_time, _between(rng, 0.3, 1.5) * scans, letter == "L")
    time = dead_time + minor_lag + p.sensor_lag
    load, load_time = _between(rng, 1, 4), time * _between(rng, 0.5, 8)
    if name.kind == "ph":
        buffer = _between(rng, 1.5, 5)
        p = p._replace(gain=1.5 * gain, buffer=buffer, neutral=buffer * rng.uniform(-2, 2))
    if name.kind == "follower":
        p = p._replace(master_lag=(lag + time) * rng.uniform(4, 10), master_kp=rng.uniform(0.7, 2))
    if name.kind == "surge":
        p, load = p._replace(gain=-abs(gain), lag=lag * abs(gain)), _between(rng, 3, 8)
    curve, openings = _draw_valve(rng, name.kind)
    swing = samples * scans * rng.uniform(0.7, 1.6), rng.uniform(0, 2 * np.pi)
    noise = _between(rng, 0.03, 0.25) * (2 if letter in "FL" else 1)
    fed = rng.uniform(0.6, 1.1) if "feedforward" in name.kind else 0.0
    return Rig(name, p, curve, scans, samples, openings, swing, load, load_time, noise, fed)


def _draw_valve(rng, kind):
    """The flow at each opening, with a slope of 1 in mid-range; and its working openings."""
    share, low, high = _OPENINGS / 100, rng.uniform(25, 40), rng.uniform(60, 78)
    curve = share
    if kind == "equal-percentage":
        curve = _between(rng, 10, 50) ** share
    elif kind == "line-loss":
        authority = _between(rng, 0.1, 0.4)
        curve, low, high = (
            share / np.sqrt(authority + (1 - authority) * share**2),
            low - 8,
            high - 8,
        )
    elif kind == "split-range":
        ratio = _between(rng, 2, 5) ** rng.choice([-1, 1])
        curve = np.where(share < 0.5, 1, ratio) * (share - 0.5)
    elif kind != "throughput":
        low = high = rng.uniform(40, 60)
    return curve / (curve[101] - curve[99]), (low, high)


def _draw_moves(rng, rig, moves):
    if moves == "no-moves":
        return ()
    p, count = rig.physics, int(rng.integers(2, 6))
    size = _between(rng, *((0.4, 1.5) if moves == "trims" else (3, 8)))
    times = _LEAD_IN + rig.samples * (np.arange(count) + rng.uniform(0.2, 0.7, count)) / count
    levels = size * rng.uniform(0.4, 1, count) * (-1.0) ** (np.arange(count) + rng.integers(2))
    if not p.integrating:  # sized at the valve, so that it has the room
        levels = p.gain * _titrate.py_func(p, levels * rig.slope(np.array(rig.openings)).min())
    return tuple(zip((times * rig.scans).astype(int).tolist(), levels.tolist(), strict=True))


def _by_rule(rig, factor):
    """Skogestad's PI for mid-range, with its gain times a factor."""
    p = rig.physics
    delay = p.dead_time + p.minor_lag + p.sensor_lag
    kp = factor * p.lag / (2 * delay * p.gain)
    reset = 8 * delay / factor if p.integrating else min(p.lag + delay / 3, 8 * delay)
    return replace(_ALGORITHM, kp=kp, ki=kp / reset)


def _at_ms(plants, controller, ms):
    """The controller with about the highest gain that keeps this peak sensitivity."""
    low = 4.0
    while low > 0.01 and worst_ms(plants, controller.scaled(low)) > ms:
        low /= 1.6
    high = 1.6 * low
    for _ in range(6):
        middle = math.sqrt(low * high)
        low, high = (
            (low, middle) if worst_ms(plants, controller.scaled(middle)) > ms else (middle, high)
        )
    return controller.scaled(low)


def _surge_tuning(rng, rig):
    """A critically damped averaging PI, and a band that it keeps with some reserve."""
    kp = -min(_between(rng, 0.6, 1.5), abs(_by_rule(rig, 0.4).kp))
    while True:
        good = replace(_ALGORITHM, kp=kp, ki=kp**2 * rig.physics.gain / rig.physics.lag / 4)
        band = rig.run(good).peak * rng.uniform(1.2, 1.6)
        if band < 45:
            return good, band
        kp *= 1.3


def _mistune(rng, rig, plants, good, tuning):
    if tuning == "good":
        return good
    if tuning == "sluggish":
        factor = _between(rng, 0.12, 0.4)
        slower = factor if rig.physics.integrating else _between(rng, 0.4, 1)
        slow = replace(good, kp=good.kp * factor, ki=good.ki * factor * slower)
        while rig.run(slow).peak > 40 and abs(slow.kp) < 0.7 * abs(
            good.kp
        ):  # off the sensor's scale
            slow = slow.scaled(1.3)
        return slow
    ms = rng.uniform(3.5, 8)
    if rng.random() < 0.5:
        return _at_ms(plants, good if rig.name.kind != "surge" else _by_rule(rig, 1.0), ms)
    rolling = good.scaled(0.5)  # too much integral action for its gain
    while worst_ms(plants, faster := replace(rolling, ki=rolling.ki * 1.1)) < ms:
        rolling = faster
    return rolling


def _wear_valve(rng, rig, good):
    """The rig with a fault that raises a good tuning's error by half, or with the largest fault."""
    slip = rng.uniform(0.3, 1) if rig.name.kind == "stiction" else 0.0
    sound = rig.run(good).rms
    for band in rng.uniform(2, 4) * 1.3 ** np.arange(7):
        worn = replace(rig, physics=rig.physics._replace(band=band, slip=slip * band))
        if worn.run(good).rms > 1.5 * sound:
            break
    return worn


def _attainable(rig, controller, safe, band):
    present = rig.run(controller)
    if band and present.peak > band:
        return 0.0
    cost = rig.roughness if band else lambda run: run.rms
    return min(1.0, min(cost(rig.run(other)) for other in safe) / cost(present)) ** 2
