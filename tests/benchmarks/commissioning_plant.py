"""A plant of four vendors' blocks in five areas, and the truth about each of its loops.

A loop's tuning is drawn in the units of its signals. Each vendor's function spells it as that
vendor's block would, without any of Loopwright's conversions.
"""

import random
from dataclasses import dataclass, field
from functools import reduce
from itertools import cycle
from operator import getitem

from tests.support.node_server import node_id

AREAS = ("Crude", "Vacuum", "Reformer", "Hydrotreater", "Utilities")
# The tag's letter, the unit, the process's lag and the seconds between stored values.
KINDS = {
    "flow": ("F", "m3/h", 5, 1),
    "pressure": ("P", "kPa", 12, 1),
    "level": ("L", "%", 80, 5),
    "temperature": ("T", "°C", 200, 10),
}
ORDER = ("temperature", "flow", "level", "flow", "pressure")
MODES = ("manual", "auto", "cascade")


@dataclass
class Loop:
    name: str
    area: str
    kind: str
    low: float
    span: float
    percent_gain: float
    ti: float
    td: float
    mode: str = "auto"
    slave: "Loop | None" = None
    master: "Loop | None" = None
    is_linked: bool = False
    # What its vendor's function fills in.
    op_span: float = 100.0
    op_low: float = 0.0
    filter_ratio: float = 0.0
    stem: str = ""
    modes: dict = field(default_factory=dict)
    """For each of its modes, the values of its mode tags by their names."""
    gains: dict = field(default_factory=dict)
    """The values of its gain tags by their addresses."""

    @property
    def description(self):
        return f"{self.area} {self.kind} {self.name[-3:]}"

    @property
    def unit(self):
        return KINDS[self.kind][1]

    def parallel_gains(self, op_span):
        kp = self.percent_gain * op_span / self.span
        return kp, kp / self.ti, kp * self.td


def deltav(loop):
    """The mode is a number, whose meaning the server does not give."""
    if loop.slave:
        loop.op_low, loop.op_span = loop.slave.low, loop.slave.span
    loop.filter_ratio = 0.125
    loop.modes = {m: {"MODE.ACTUAL": code} for m, code in zip(MODES, (8, 16, 32), strict=True)}
    values = {"SP": 0, "PV": 0, "OUT": 0, "GAIN": loop.percent_gain, "RESET": loop.ti}
    block = {name: {"CV": value, "ST": 128} for name, value in (values | {"RATE": loop.td}).items()}
    block |= {
        "FORM": {"CV": 0, "CVS": "Standard"},
        "MODE": {"ACTUAL": loop.modes[loop.mode]["MODE.ACTUAL"], "TARGET": 16},
        "PV_SCALE": {"EU0": loop.low, "EU100": loop.low + loop.span, "UNITS": loop.unit},
        "OUT_SCALE": {"EU0": loop.op_low, "EU100": loop.op_low + loop.op_span},
    }
    if loop.is_linked:
        block["CAS_IN"] = {"CV": 0, "REF": f"//{loop.master.name}/PID1/OUT"}
    module = {"DESC": loop.description, "PID1": block, "AI1": {"PV": {"CV": 1}, "OUT": {"CV": 1}}}
    names = "SP.CV PV.CV OUT.CV GAIN.CV RESET.CV RATE.CV"
    return ("DeltaV", "MODULES", loop.area, loop.name), module, "PID1.", names


def pide(loop):
    """Independent gains in minutes, or every other loop dependent ones."""
    dependent, gain = int(loop.name[-1]) % 2 == 1, loop.percent_gain
    loop.modes = {m: {"Auto": m == "auto", "CasRat": m == "cascade"} for m in MODES}
    block = {"SP": 0, "PV": 0, "CV": 0, "CVEU": 0, "SPProg": 0, "SPCascade": 0, "PGain": gain}
    block |= {
        "IGain": loop.ti / 60 if dependent else gain / (loop.ti / 60),
        "DGain": loop.td / 60 * (1 if dependent else gain),
        "DependIndepend": dependent,
        "PVEUMin": loop.low,
        "PVEUMax": loop.low + loop.span,
        "Manual": loop.mode == "manual",
        "EU": loop.unit,
        "$description": loop.description,
        **loop.modes[loop.mode],
    }
    if loop.is_linked:
        block["SPCascade"] = {"$value": 0, "$wires": [f"s={loop.master.stem}CVEU"]}
    place = ("Logix", f"PLC{AREAS.index(loop.area) + 1}", loop.area, loop.name)
    return place, block, "", "SP PV CV PGain IGain DGain"


def pid_compact(loop):
    """The gain is in percent for each unit of the measurement. There is no cascade mode."""
    loop.filter_ratio = 0.2
    loop.modes = {m: {"Outputs.State": 4 if m == "manual" else 3} for m in MODES}
    pv = {"$value": 0, "$unit": loop.unit, "$range": [loop.low, loop.low + loop.span]}
    gains = {"Gain": loop.parallel_gains(100)[0], "Ti": loop.ti, "Td": loop.td, "TdFiltRatio": 0.2}
    block = {
        "$description": loop.description,
        "Inputs": {"Setpoint": 0, "Input": 0, "ManualValue": 0},
        "Outputs": {"ScaledInput": pv, "Output": 0, "State": 4 if loop.mode == "manual" else 3},
        "InOuts": {"Mode": 3},
        "Static": {
            "Retain": {"CtrlParams": gains | {"PWeighting": 1, "DWeighting": 0, "Cycle": 1}}
        },
    }
    names = "Inputs.Setpoint Outputs.ScaledInput Outputs.Output "
    names += " ".join(f"Static.Retain.CtrlParams.{gain}" for gain in ("Gain", "Ti", "Td"))
    return ("S7-1500", "DataBlocksInstance", loop.area, f"{loop.name}_DB"), block, "", names


def experion(loop):
    """Times are minutes. Without derivative action, its series form is the standard one."""
    loop.td = 0
    loop.modes = {m: {"MODE": word} for m, word in zip(MODES, ("MAN", "AUTO", "CAS"), strict=True)}
    block = {"SP": 0, "PV": 0, "OP": 0, "K": loop.percent_gain, "T1": loop.ti / 60, "T2": 0}
    block |= {"PVEULO": loop.low, "PVEUHI": loop.low + loop.span, "CTLEQN": "EQB"}
    module = {"DESC": loop.description, "EUDESC": loop.unit, "PIDA": block | loop.modes[loop.mode]}
    return ("Experion", "Assets", loop.area, loop.name), module, "PIDA.", "SP PV OP K T1 T2"


VENDORS = (deltav, pide, pid_compact, experion)


def make_loops(count, cascades, seed):
    """The cascades come first, each master before its slave, and go through the vendors."""
    draw, loops = random.Random(seed), []
    for n, kind in zip(range(count), cycle(ORDER)):
        is_master, is_slave = (n < 2 * cascades and n % 2 == place for place in (0, 1))
        kind = ("temperature", "level")[n // 8 % 2] if is_master else "flow" if is_slave else kind
        letter, _, lag, _ = KINDS[kind]
        loop = Loop(
            f"{letter}IC-{1001 + n}",
            AREAS[(n // 2 + n // 40) % len(AREAS)],
            kind,
            low=draw.choice((0.0, 50.0)) * (kind == "temperature"),
            span=100.0 if kind == "level" else draw.choice((40.0, 250.0, 600.0)),
            percent_gain=round(draw.uniform(0.4, 1.2), 2),
            ti=round(lag * draw.uniform(0.8, 1.6), 1),
            td=12.0 * (kind == "temperature" and not is_master and draw.random() < 0.5),
        )
        if is_slave:
            loop.mode, loop.master, loops[-1].slave = "cascade", loops[-1], loop
            loop.is_linked = n // 8 % 2 == 0 and vendor_of(n) in (deltav, pide)
        elif not is_master and n % 7 == 0:
            loop.mode = "manual"
        loops.append(loop)
    return loops


def vendor_of(place):
    return VENDORS[place // 2 % len(VENDORS)]


def build(loops, kept):
    """The tree and the running loops for tree_server.js. `kept` values of each are on record."""
    tree, running = {}, []
    for n, loop in enumerate(loops):
        place, node, block, names = vendor_of(n)(loop)
        folder = tree
        for name in place[:-1]:
            folder = folder.setdefault(name, {})
        folder[place[-1]], loop.stem = node, f"{'.'.join(place)}.{block}"
        sp, pv, op, *gains = (loop.stem + name for name in names.split())
        loop.gains = {node_id(name): reduce(getitem, name.split("."), tree) for name in gains}
        kp, ki, kd = loop.parallel_gains(loop.op_span)
        _, _, lag, every = KINDS[loop.kind]
        every = 1 if loop.slave else every
        keys = {"sp": sp, "pv": pv, "op": op, "kp": kp, "ki": ki, "kd": kd, "lag": lag}
        keys |= {"constants": gains + [loop.stem + name for name in loop.modes["auto"]]}
        keys |= {"sp0": loop.low + 0.4 * loop.span, "op0": loop.op_low + 0.4 * loop.op_span}
        keys |= {"gain": loop.span / loop.op_span, "noise": 0.005 * loop.span}
        keys |= {"filter": loop.filter_ratio * loop.td, "automatic": loop.mode != "manual"}
        keys |= {"every": every, "kept": kept * (2 if loop.slave or loop.master else 1)}
        if loop.slave:
            scale = loop.slave.span / loop.op_span
            keys |= {"slave": n + 1, "scale": scale, "offset": loop.slave.low - scale * loop.op_low}
        running.append(keys)
    return tree, running
