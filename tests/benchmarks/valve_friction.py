"""Pneumatic valves as balances of forces, on which the classifier is tested but never trained.

In the first, a positioner fills the actuator, whose force works against a spring, viscous drag and
the packing's friction. The stem rests until the force exceeds the static friction, which falls
towards the sliding friction as it gathers speed. Forces are in units of travel, and times in scans.
"""

import math

SUBSTEPS = 20


def friction_valve(rng, band):
    """Is sent the output, and answers with the stem's position. `band` is its deadband."""
    gain = rng.uniform(3, 15)
    filling, drag = gain * rng.uniform(0.3, 1), rng.uniform(0.15, 0.4)
    reset = rng.choice([0, 1]) * gain / rng.uniform(100, 1000)
    static = band * (gain + 1) / 2
    sliding, stribeck = static * rng.uniform(0.6, 0.95), band * rng.uniform(0.05, 0.5)
    stem = speed = force = integral = 0.0
    packing = 1.0
    while True:
        op = yield stem
        for _ in range(SUBSTEPS):
            integral += reset * (op - stem) / SUBSTEPS
            force += (op + gain * (op - stem) + integral - force) / filling / SUBSTEPS
            net = force - stem
            friction = packing * (sliding + (static - sliding) * math.exp(-abs(speed) / stribeck))
            if abs(net) > friction:
                speed = (net - math.copysign(friction, net)) / drag
                stem += speed / SUBSTEPS
            elif speed:
                speed, packing = 0.0, math.exp(0.05 * rng.standard_normal())


def ageing_valve(rng, band):
    """A valve without a positioner, whose packing grips harder the longer the stem has rested.

    The packing gives a little before it lets go, and is worn unevenly along the stroke.
    """
    sliding = band * rng.uniform(0.15, 0.45)
    ageing, give, quickness = rng.uniform(2, 30), rng.uniform(0, 0.1), rng.uniform(0.4, 1)
    wear, phase = rng.uniform(0, 0.25), rng.uniform(0, 2 * math.pi)
    stem = rested = force = 0.0
    while True:
        op = yield stem + give * force
        worn, force = 1 + wear * math.sin(stem + phase), op - stem
        grip = sliding + (band - 2 * sliding) * -math.expm1(-rested / ageing)
        if abs(force) > worn * grip:
            stem += quickness * (force - math.copysign(worn * sliding, force))
            rested, force = 0.0, op - stem
        else:
            rested += 1


VALVES = {"friction": friction_valve, "ageing": ageing_valve}
