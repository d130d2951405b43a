"""A wide family of simulated loops with sound and faulty valves, for training the classifier.

Each loop draws its process, tuning, loads, setpoint, sensor and historian at random. It is run
first with a perfect valve, which gives the scale for every fault and limit of the second run.
The scene `odd` has every oddity often. In the others these are rarer, records are longer and faults
clearer, as in most of a plant, and four of them fix some traits of a common kind of loop.
Times are in scans of the controller, and the process has a gain of 1. The labels are the
simulation's own.
"""

import math
from collections import namedtuple
from dataclasses import dataclass

import numba
import numpy as np

from loopwright_models.signals import filtered

Process = namedtuple(
    "Process",
    "valve_lag lag second_lag delay integrates zero ring filter hold falling",
    defaults=(0.0, 0.0, 0.0, 0.01, 1.0, 1.0),
)
Law = namedtuple(
    "Law",
    "kp ki kd master master_lag manual update gap squared schedule",
    defaults=(0.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0),
)
Valve = namedtuple(
    "Valve",
    "band jump scatter restarts creep step low high rate seat curve kink bend resolution",
    defaults=(0.0,) * 6 + (-math.inf, math.inf, math.inf, -math.inf) + (0.0,) * 4,
)
COMMON = {"curved", "upsets", "drift", "quiet", "slides", "master", "derivative", "no setpoint"}
COMMON |= {"periodic load", "sticking neighbour", "coloured noise", "noisy master", "interpolated"}
# The factor by which each scene makes a trait more likely
SCENES = {
    "odd": {},
    "plain": {},
    # Many clean periods of an oscillation, whatever its cause
    "cycling": {"constant": 3, "periodic load": 2, "ringing": 2, "rolling": 2, "upsets": 0.4},
    # A noisy flow whose setpoint is trimmed now and then, so that a stem slips only a few times
    "trimmed": {"flow": 15, "stepped": 8, "sluggish": 3, "quiet": 3.4, "periodic load": 0.2},
    # A unit that changes its rate, and so moves a curved valve to another gain
    "shifting": {"drift": 6, "curved": 2.4, "flow": 2, "constant": 2, "periodic load": 0.3}
    | {"upsets": 1.5, "error deadband": 5, "slight play": 4},
    # A slave whose master is as quick as it is
    "slave": {"constant": 0.3, "stepped": 0.1, "follower": 2, "swinging": 3, "master": 4}
    | {"noisy master": 2, "p_only": 3, "slight play": 8, "periodic load": 0.4},
}
SHIFT = np.exp(-1j * np.geomspace(2e-4, np.pi, 300))


@dataclass(frozen=True)
class Loop:
    """`kind` is "sound" or the valve's fault. `traits` name all that was drawn besides."""

    kind: str
    band: float
    op: np.ndarray
    pv: np.ndarray
    sp: np.ndarray | None
    position: np.ndarray
    traits: frozenset[str]


class Dice:
    """Random draws, which remember the traits that came up."""

    def __init__(self, seed, scene="odd"):
        self.scene, self.plain = scene, scene != "odd"
        self.rng, self.traits = np.random.default_rng(seed), set()
        self.uniform, self.normal = self.rng.uniform, self.rng.standard_normal

    def between(self, low, high):
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def sign(self):
        return 1.0 if self.uniform() < 0.5 else -1.0

    def has(self, trait, chance):
        chance *= 0.3 if self.plain and trait not in COMMON else 1
        if found := self.uniform() < chance * SCENES[self.scene].get(trait, 1):
            self.traits.add(trait)
        return found

    def pick(self, **weights):
        weights = {name: n * SCENES[self.scene].get(name, 1) for name, n in weights.items()}
        at = np.searchsorted(np.cumsum([*weights.values()]), self.uniform(0, sum(weights.values())))
        self.traits.add(trait := [*weights][at])
        return trait


@numba.njit(cache=True)
def run(process, law, valve, sp, load, upset, noise, added, chance):
    """The output, measurement, setpoint and valve position at every scan."""
    out, pipe = np.zeros((4, sp.size)), np.zeros(int(process.delay) + 1)
    lags = np.array([process.valve_lag, process.lag, process.second_lag, process.filter])
    quick = 1 - np.exp(-1 / lags)
    stem = position = first = second = speed = seen = held = integral = slope = last = 0.0
    outer = outer_sum = way = last_op = 0.0
    scatter, moving = 1.0, False
    for n in range(sp.size):
        outer += (held - outer) / law.master_lag
        outer_sum += outer / law.master_lag / 2
        target = sp[n] - law.master * (outer + outer_sum)
        error = target - held
        error *= 0.0 if abs(error) < law.gap else 1.0
        if law.squared:
            error *= min(0.25 + abs(error) / law.squared, 1.2)
        factor = law.schedule if last_op > 0 else 1.0
        slope += 0.3 * (held - last - slope)
        last = held
        integral = min(max(integral + factor * law.ki * error, valve.low), valve.high)
        op = added[n] + (0 if law.manual else factor * law.kp * error + integral - law.kd * slope)
        op = last_op if n % int(law.update) else min(max(op, valve.low), valve.high)

        sliding = scatter * (valve.band - valve.jump) / 2
        if valve.step:
            stem = valve.step * (math.floor(op / valve.step + chance[0]) + 0.5 - chance[0])
        elif moving and (op - last_op) * way > valve.restarts:
            stem = op - way * sliding  # a stem that slides goes on until the output slows down
        else:
            moving = abs(op - stem) > sliding + scatter * valve.jump
            if moving:
                way = 1.0 if op > stem else -1.0
                stem = op - way * sliding
                if valve.jump:
                    scatter = math.exp(valve.scatter * chance[n])
        last_op = op
        move = quick[0] * (stem + valve.creep * (op - stem) - position)
        position += min(max(move, -valve.rate), valve.rate)
        flow = math.expm1(min(valve.curve * position, 3)) / valve.curve if valve.curve else position
        flow = max(flow, valve.seat)
        pipe[n % pipe.size] = flow - valve.kink * max(flow, 0.0) + load[n]

        inflow, before = pipe[(n + 1) % pipe.size], second
        change = inflow / process.lag if process.integrates else quick[1] * (inflow - first)
        first += change * (process.falling if change < 0 else 1.0)
        speed = process.ring * speed + (1 - process.ring) * quick[2] * (first - second)
        second += speed
        value = second + process.zero * (second - before) + upset[n]
        if valve.bend:
            value = 0.3 * value + 0.7 * math.tanh(valve.bend * value + 0.5) / valve.bend
        seen += quick[3] * (value + noise[n] - seen)
        if n % int(process.hold) == 0:
            held = round(seen / valve.resolution) * valve.resolution if valve.resolution else seen
        out[0, n], out[1, n], out[2, n], out[3, n] = op, held, target, position
    return out


def lagged(values, lag):
    pole = math.exp(-1 / lag)
    return filtered([1 - pole], [1, -pole], values)


def unit(values):
    return (values - values.mean()) / (values.std() + 1e-12)


def wander(dice, scans, time):
    coarse = max(1, int(time / 40))  # slow noise needs few draws
    values = lagged(dice.normal(scans // coarse + 200), time / coarse)
    values = lagged(values, time / coarse * dice.between(0.01, 1))[198:]
    return unit(np.interp(np.arange(scans) / coarse, np.arange(values.size), values))


def steps(dice, scans, count):
    moves = np.zeros(scans)
    if dice.uniform() < 0.3:
        at = (np.arange(1, count + 1) * scans) // (count + 1)
    else:
        at = dice.rng.integers(scans // 20, scans, count)
    sizes = dice.normal(count)
    if dice.uniform() < 0.4:
        sizes = np.sign(sizes)
    moves[at] = np.diff(sizes, prepend=0) if dice.uniform() < 0.5 else sizes
    return np.cumsum(moves)


def neighbour(dice, scans, period):
    """The measurement of another loop, which hunts on a sticking valve with about this period."""
    count, none = int(40 * scans / period) + 202, np.zeros(int(40 * scans / period) + 202)
    lag, level = dice.between(0.3, 15), dice.uniform() < 0.25
    process = Process(dice.between(0.2, 1.5), lag, 0.1, float(dice.uniform() < 0.5), float(level))
    kp = lag / dice.between(4, 12)
    law = Law(kp, kp / (dice.between(10, 30) if level else min(lag, 12)))
    valve = Valve(1.0, dice.uniform(0.25, 1), dice.between(0.01, 0.15), math.inf)
    load = 0.3 + dice.between(0.01, 0.4) * wander(dice, count, dice.between(20, 400))
    noise = dice.between(0.002, 0.1) * dice.normal(count)
    pv = run(process, law, valve, none, load, none, noise, none, dice.normal(count))[1, 200:]
    pv = np.interp(np.arange(scans) * 40 / period, np.arange(pv.size), pv - pv.mean())
    return dice.sign() * unit(
        lagged(pv, period * dice.between(0.02 if dice.plain else 0.005, 0.25))
    )


def periodic(dice, scans, period):
    """What a machine, a sequence or another loop's oscillation passes on."""
    if dice.has("sticking neighbour", 0.4):
        return neighbour(dice, scans, period)
    speed = 1 + dice.between(0.003, 0.25) * wander(dice, scans, period * dice.between(0.5, 5))
    phase = (np.cumsum(speed) / period + dice.uniform()) % 1
    shape = dice.pick(sine=5, square=2.5, saw=1, pulses=0.6, relaxation=1.5)
    if shape == "sine":
        swell = 1 + dice.between(0.01, 0.4) * wander(dice, scans, 3 * period)
        return unit(np.sin(2 * np.pi * phase) * swell)
    if shape == "saw":
        wave = np.interp(phase, [0, dice.uniform(0.05, 0.95), 1], [0, 1, 0])
    else:
        wave = 1.0 * (phase < (0.15 if shape == "pulses" else dice.uniform(0.35, 0.65)))
    if shape == "relaxation":
        wave = lagged(wave - wave.mean(), period * dice.between(0.1, 1))
    return dice.sign() * unit(lagged(wave - wave.mean(), period * dice.between(0.01, 0.2)))


def draw_process(dice):
    """The process, its effective dead time, and the scans to a sample."""
    kind = dice.pick(flow=4.5, lagging=3, level=2.5)
    samples = dice.between(0.13, 8) if kind == "flow" else dice.between(0.35, 14)
    if dice.scene in ("cycling", "slave"):
        samples = dice.between(0.2, 5)
    every = math.ceil(dice.uniform(0.8, 3.5) / samples)
    small = samples * every
    valve_lag, second, delay, smoothing = small * dice.rng.dirichlet([1.2, 0.8, 1, 0.7]) + 0.01
    lag = small * (dice.between(0.2, 2.5) if kind == "flow" else dice.between(2, 30))
    zero = second * dice.uniform(-1.5, 1.5) * dice.has("zero", 0.06)
    ring = math.exp(-1 / (second * dice.between(0.5, 3))) * dice.has("underdamped", 0.04)
    hold = every * int(dice.between(2, 12)) if dice.has("analyser", 0.03) else 1
    numbers = valve_lag, lag, second, round(delay), kind == "level", zero, ring, smoothing, hold
    falling = dice.between(0.2, 1) if kind != "level" and dice.has("coasts", 0.05) else 1
    return Process(*map(float, numbers), float(falling)), small + 1 + hold / 2 + abs(zero), every


def response(process):
    def lag(time):
        pole = math.exp(-1 / time)
        return (1 - pole) / (1 - pole * SHIFT)

    quick = 1 - math.exp(-1 / process.second_lag)
    speed = (1 - process.ring) * quick / (1 - process.ring * SHIFT)
    second = speed / (1 - SHIFT + speed * SHIFT) * (1 + process.zero * (1 - SHIFT))
    first = 1 / process.lag / (1 - SHIFT) if process.integrates else lag(process.lag)
    delay = SHIFT ** (process.delay + 1 + (process.hold - 1) / 2)
    return first * second * lag(process.valve_lag) * lag(process.filter) * delay


def gain_margin(loop):
    crossing = (loop.imag[1:] * loop.imag[:-1] <= 0) & (loop.real[1:] < 0)
    return 1 / np.abs(loop[1:][crossing]).max(initial=1e-3)


def draw_law(dice, process, dead_time, faulty):
    """A controller, and about how long its loop takes to respond."""
    time = dead_time * dice.between(1.6, 7)
    lag = process.lag + (0 if process.integrates else 0.3 * dead_time)
    kp = lag / time
    ki = kp / (4 * time if process.integrates else min(lag, 4 * time)) * dice.between(0.5, 1.6)
    kp *= dice.between(0.5 if process.integrates else 0.3, 1.5)
    kd = kp * dead_time * dice.uniform(0.1, 0.6) * dice.has("derivative", 0.1)
    rare = 0.3 if faulty else 1
    tuning = dice.pick(
        tuned=5, sluggish=2, ringing=1.5 * rare, rolling=rare, unstable=0.4 * rare, p_only=0.4
    )
    plant = response(process)
    if tuning == "sluggish":
        slower = dice.between(2, 10)
        kp, kd, ki, time = kp / slower, kd / slower, ki / slower / dice.between(1, 6), time * slower
    elif tuning == "rolling":
        kp, kd = kp / dice.between(1, 8), 0.0
        ki = gain_margin(plant / (1 - SHIFT) / (1 + kp * plant)) * dice.uniform(0.25, 0.95)
    elif tuning == "p_only":
        ki = 0.0
    elif tuning != "tuned":
        derivative = kd * 0.3 * (1 - SHIFT) / (1 - 0.7 * SHIFT)
        margin = gain_margin(plant * (kp + ki / (1 - SHIFT) + derivative))
        margin *= 1 - dice.between(0.01, 0.35)
        kp, ki, kd = kp * margin, ki * margin, kd * margin
    master = dice.between(0.3, 6) * dice.has("master", 0.1)
    manual = dice.has("manual", 0.08)
    master_lag = time * dice.between(2, 15) * max(1, master / 2)
    if dice.scene == "slave":
        master_lag *= dice.between(0.15, 1)
    return Law(*map(float, (kp, ki, kd, master, master_lag, manual))), time


def draw_load(dice, scans, time, faulty):
    load = wander(dice, scans, time * dice.between(1, 60))
    load += dice.between(0.03, 1) * wander(dice, scans, time * dice.between(0.2, 4))
    if dice.has("random walk", 0.15):
        load = unit(np.cumsum(dice.normal(scans)))
    if dice.has("gusts", 0.12):
        load *= np.exp(0.6 * wander(dice, scans, time * dice.between(3, 30)))
    if dice.has("upsets", 0.35):
        upsets = steps(dice, scans, int(dice.between(1, 25)))
        load += dice.between(0.3, 3 if faulty else 15) * lagged(
            upsets, time * dice.between(0.01, 2)
        )
    if dice.has("drift", 0.12):
        start = dice.uniform(-0.3, 0.8)
        ramp = np.clip((np.arange(scans) / scans - start) / dice.between(0.05, 1.5), 0, 1)
        load += dice.sign() * dice.between(2, 40) * (ramp - ramp[0])
    if dice.has("periodic load", 0.04 if faulty else 0.22 if dice.plain else 0.3):
        size = dice.between(0.3, 2) if faulty else dice.between(0.7, 40)
        load += size * periodic(dice, scans, max(8, time * dice.between(1 + dice.plain, 30)))
    return unit(load)


def draw_setpoint(dice, scans, time, every):
    time *= 0.3 if dice.scene == "slave" else 1
    kind = dice.pick(constant=4.5, stepped=3, follower=2, swinging=0.5 + 0.4 * dice.plain)
    if kind == "constant":
        return np.zeros(scans)
    if kind == "stepped":
        sp = steps(dice, scans, int(dice.between(1, 7 if dice.scene == "trimmed" else 14)))
        return lagged(sp, time * dice.between(0.2, 4)) if dice.has("ramped", 0.15) else sp
    if kind == "swinging":
        return periodic(dice, scans, time * dice.between(2, 40))
    sp = wander(dice, scans, time * dice.between(0.4, 80))
    sp += dice.between(0.005, 0.2) * dice.normal(scans) * dice.has("noisy master", 0.3)
    hold = every * int(dice.between(2, 100)) if dice.has("slow master", 0.2) else 1
    return sp[np.arange(scans) // hold * hold]


def draw_noise(dice, scans, every):
    noise = dice.normal(scans)
    if dice.has("heavy tails", 0.15):
        noise *= np.exp(0.5 * dice.normal(scans))
    if dice.has("coloured noise", 0.3):
        noise = unit(lagged(noise, every * dice.between(0.3, 4)))
    if dice.has("pulsation", 0.08):
        noise += dice.between(0.5, 4) * np.sin(np.arange(scans) / every / dice.between(0.4, 3))
    return noise


def draw_valve(dice, kind, size, op, every):
    """`size` is the output's spread with a perfect valve."""
    valve, spread = Valve(restarts=math.inf), size
    if dice.scene in ("cycling", "trimmed") and kind != "sound":
        size *= dice.between(1.5, 5)
    elif dice.scene == "slave" and kind == "stiction":
        size *= dice.between(0.25, 1)
    if kind == "coarse_actuator":
        valve = valve._replace(step=size * dice.between(0.8, 25))
    elif kind == "backlash":
        valve = valve._replace(band=size * dice.between(0.25, 4))
    elif kind == "stiction":
        band = size * dice.between(0.25, 15)
        jump = band * (1 if dice.uniform() < 0.15 else dice.between(0.1, 1.25))
        valve = valve._replace(band=band, jump=jump, scatter=dice.between(0.01, 0.35))
        if dice.has("slides", 0.4):
            valve = valve._replace(restarts=band / every * dice.between(1e-4, 0.05))
    elif dice.has("slight play", 0.15):
        valve = valve._replace(band=np.diff(op[::every]).std() * dice.between(0.02, 0.3))
    if kind != "sound" and dice.has("creeps", 0.25):
        valve = valve._replace(creep=dice.between(0.02, 0.25))
    size = max(spread, valve.band / 2, valve.step / 2)
    if dice.has("curved", 0.35):
        valve = valve._replace(curve=dice.sign() * dice.between(0.02, 0.5) / size)
    elif dice.has("split range", 0.04):
        valve = valve._replace(kink=dice.uniform(0.3, 0.8))
    if dice.has("rate limit", 0.04):
        valve = valve._replace(rate=np.abs(np.diff(op)).max() * dice.between(0.1, 1) + size / 300)
    if dice.has("saturates", 0.08):
        valve = valve._replace(high=op.mean() + size * dice.uniform(-1, 2))
    if kind == "sound" and dice.has("dead zone", 0.04):
        valve = valve._replace(seat=op.min() + size * dice.between(0.1, 1))
    return valve


@numba.njit(cache=True)
def on_change(values, deadband):
    """The samples that a historian with this deadband keeps."""
    kept, last = np.zeros(values.size, np.bool_), np.inf
    for n in range(values.size):
        if abs(values[n] - last) > deadband:
            kept[n], last = True, values[n]
    return kept


def logged(dice, signals):
    """The output and the measurement as a historian gives them back."""
    time = np.arange(signals.shape[1])
    if dice.has("interpolated", 0.15):
        share = (time * dice.between(0.002, 0.2)) % 1
        signals[:, 1:] += share[1:] * (signals[:, :-1] - signals[:, 1:])
    if dice.has("skewed", 0.08):
        which = int(dice.uniform() < 0.5)
        signals[which, 1:] = signals[which, :-1].copy()
    on_deadband, compressed = dice.has("on change", 0.08), dice.has("compressed", 0.04)
    for name, values in zip(("op", "pv"), signals, strict=False):
        size = values.std() + 1e-12
        if (on_deadband or compressed) and dice.uniform() < 0.75:
            kept = np.flatnonzero(on_change(values, size * dice.between(0.03, 0.7)))
            if compressed:
                values[:] = np.interp(time, kept, values[kept])
            else:
                values[:] = values[kept[np.searchsorted(kept, time, "right") - 1]]
        if dice.has(f"rounded {name}", 0.12):
            step = size * dice.between(0.02, 0.6)
            values[:] = np.round(values / step) * step
    return signals


def attempt(dice, kind, count):
    faulty = kind != "sound"
    process, dead_time, every = draw_process(dice)
    law, time = draw_law(dice, process, dead_time, faulty)
    warm = 0 if dice.has("start-up", 0.08) else min(count // 2, 200)
    scans = (count + warm) * every
    if (
        scans < {"odd": 10, "trimmed": 12, "cycling": 50}.get(dice.scene, 20) * time
        or scans > 35_000
    ):
        return None
    none, load = np.zeros(scans), draw_load(dice, scans, time, faulty)
    load -= load[0] if warm else load[0] + dice.sign() * dice.between(0.1, 20)
    upset, added = none, none
    if dice.has("load at the sensor", 0.25):
        load, upset = none, lagged(load, dead_time * dice.between(0.05, 5))
    elif dice.has("feedforward", 0.05):
        measured = wander(dice, scans, time * dice.between(1, 30)) * dice.between(0.5, 4)
        load, added = load + measured, -dice.uniform(0.5, 1.1) * measured
    # A level moves less than its load by the controller's gain.
    reach = 1 / max(law.kp, 1) if dice.uniform() < 0.5 else 1.0
    sp = draw_setpoint(dice, scans, time, every) * dice.between(0.3, 25) * reach
    noise = draw_noise(dice, scans, every) * dice.between(0.004, 2) / max(law.kp, 1)
    if dice.scene == "cycling":
        noise *= dice.between(0.1, 1)
    elif dice.scene == "trimmed":
        noise *= (sp.std() or 1) * dice.between(0.03, 1) / noise.std()
    if dice.has("quiet", 0.25):
        calm = dice.between(0.05, 0.5)
        load, upset, added = calm * load, calm * upset, calm * added
    if law.manual:
        moves = steps(dice, scans, int(dice.between(2, 16 if faulty else 150)))
        added, sp = dice.between(3, 100) * moves, none
        if dice.has("staircase", 0.2):
            stairs = np.arange(scans) // (scans * dice.between(0.04, 0.2))
            added = dice.between(3, 100) * (stairs % dice.rng.integers(3, 10))
        elif dice.has("random test", 0.15):
            added = dice.between(3, 100) * wander(dice, scans, time * dice.between(0.05, 5))
    course = sp, load, upset, noise, added, dice.normal(scans)
    op, pv, sp, _ = run(process, law, Valve(restarts=math.inf), *course)[:, warm * every :]
    if not 1e-6 < op.std() < 500:
        return None
    valve, error = draw_valve(dice, kind, op.std(), op, every), (sp - pv).std()
    if "unstable" in dice.traits:
        more, limit = dice.between(1.3, 6), op.std() * dice.between(0.5, 10)
        law = law._replace(kp=law.kp * more, ki=law.ki * more, kd=law.kd * more)
        valve = valve._replace(low=-limit, high=limit * dice.between(0.5, 2))
    law = law._replace(
        gap=error * dice.between(0.2, 1.5) * dice.has("error deadband", 0.05),
        squared=error * dice.between(1, 4) * dice.has("error squared", 0.02),
        update=float(every * int(dice.between(2, 30))) if dice.has("slow scan", 0.04) else 1.0,
        schedule=dice.between(0.25, 1) if dice.has("scheduled", 0.03) else 1.0,
    )
    valve = valve._replace(
        bend=dice.between(0.3, 1.5) / (pv.std() + 1e-9) * dice.has("titration", 0.03),
        resolution=error * dice.between(0.1, 2) * dice.has("coarse sensor", 0.06),
    )
    if dice.has("spikes", 0.05):
        for at in dice.rng.integers(0, scans, int(dice.between(1, 6))):
            noise[at : at + int(every * dice.between(1, 8))] += dice.normal() * 20 * error
    signals = run(process, law, Valve(*map(float, valve)), *course)[:, warm * every :]
    signals = signals.reshape(4, count, every)
    signals = signals.mean(2) if dice.has("averaged", 0.15) else signals[..., 0].copy()
    band, spread = valve.step or valve.band, signals[0].std()
    at_limit = np.mean(signals[0] >= valve.high)
    if not (1e-6 < spread < 1e4 and signals[1].std() > 1e-9) or at_limit > (
        0.6 if faulty else 0.95
    ):
        return None
    # A stem that never lets go, or a fault that is lost in the output's swings, teaches nothing.
    if faulty and (np.ptp(signals[3]) < band * (0.1 + valve.creep) or band < 0.17 * spread):
        return None
    # Nor does one that leaves the measurement as it was.
    least = (0.45 if kind == "backlash" else 1.0) if dice.plain else 0.35
    least *= min(error, 0.2 * pv.std()) if dice.scene == "slave" else error
    if faulty and not law.manual and (signals[1] - pv[::every]).std() < least:
        return None
    position = signals[3].copy()
    op, pv, sp = logged(dice, signals[:3])
    known = not (law.manual or dice.has("no setpoint", 0.15))
    if not (np.ptp(op) and np.ptp(pv)):
        return None
    return Loop(kind, band, op, pv, sp if known else None, position, frozenset(dice.traits))


def draw_loop(seed, scene="odd"):
    dice = Dice(seed, scene)
    plain = dice.plain
    kind = dice.pick(
        sound=56 - 6 * plain, stiction=25 + 4 * plain, backlash=14, coarse_actuator=5 + 2 * plain
    )
    count = int(dice.between(100, 600) if dice.uniform() < 0.2 else dice.between(500, 4000))
    if scene == "cycling":
        count = int(dice.between(400, 5000))
    elif scene == "trimmed":
        count = int(dice.between(300, 2000))
    while True:
        dice.traits.clear()
        with np.errstate(all="ignore"):
            if loop := attempt(dice, kind, count):
                return loop
