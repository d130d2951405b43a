"""Takes stock of the loops that a search found: each with its name, labels, timing and slave."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from loopwright.config.schema import DEFAULT_WINDOW_SAMPLES
from loopwright.discovery.browser import Browser
from loopwright.discovery.draft import Draft
from loopwright.discovery.labels import Labels, read_labels
from loopwright.discovery.links import linked_pairs
from loopwright.discovery.naming import clean_names
from loopwright.discovery.pairing import Pairing, pair_cascades
from loopwright.discovery.search import Findings
from loopwright.domain.controller import ControllerSettings, valid_controller
from loopwright.domain.doubts import Doubt
from loopwright.domain.settings import Kind

Keys = dict[str, Any]
"""A loop's keys by their dotted names, such as `controller.pv_span`."""

SAMPLE_TIMES: Mapping[Kind, float] = {
    "flow": 1.0,
    "pressure": 1.0,
    "level": 5.0,
    "temperature": 10.0,
    "analysis": 30.0,
    "other": 1.0,
}
"""Seconds. Judgement: ten or more samples in the lags that are usual for the kind."""

# A cascade is sampled nearly as fast as its slave, and its window is as long as its master needs.
# Judgements, which bound the cost of its assessment.
_SLAVES_SAMPLES_A_SAMPLE, _CASCADE_WINDOW_SAMPLES = 2, 10_000
_ROUND_TIMES = (1, 2, 5, 10, 15, 20, 30, 60)
_JITTER = 1.2  # a period that was measured so much longer than a round time is that time
_SEEN = {"movement": "moves with this output", "value": "has the value of this output"}


@dataclass(frozen=True)
class Wishes:
    """What the user asked of the stock-taking. `watch` is in seconds."""

    sample_time: float | None = None
    area_level: int | None = None
    watch: float = 0.0


@dataclass
class Found:
    """A loop as the server shows it now."""

    draft: Draft
    keys: Keys
    notes: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """What it is to be called."""
        return str(self.keys["name"])

    @property
    def noted(self) -> Keys:
        """Its keys and its place, for the memo."""
        return self.keys | {"place": self.draft.stem}

    def doubt(self, code: Doubt, note: str) -> None:
        """Mark it as unsettled."""
        self.keys["unsettled"] = list(dict.fromkeys([*self.keys.get("unsettled", ()), code]))
        self.notes.append(note)


async def take_stock(
    browser: Browser, findings: Findings, wishes: Wishes, progress: Callable[[float], None]
) -> list[Found]:
    """The loops in the order of their areas and names."""
    drafts = findings.loops
    labels = await read_labels(browser, findings, wishes.area_level)
    links = await linked_pairs(browser, findings)
    pairings = await pair_cascades(browser, drafts, labels, links, wishes.watch, progress)
    names = clean_names([draft.stem for draft in drafts.values()])
    loops = {
        old: _found(name, drafts[old], labels[old], wishes.sample_time)
        for old, name in zip(drafts, names, strict=True)
    }
    slaves: dict[str, list[str]] = {}
    for name, loop in loops.items():
        if name in pairings:
            slaves.setdefault(pairings[name].master, []).append(name)
        elif loop.draft.follows:
            loop.notes.append(
                "it is in cascade mode, but no master was found; if that is in this list, put "
                "this loop's name in the master's inner_loop"
            )
    for master, (slave, *others) in slaves.items():
        if others:
            told = ", ".join(loops[each].name for each in (slave, *others))
            loops[master].notes.append(f"it stands alone, as it has several slaves: {told}")
        else:
            _pair(loops[master], loops[slave], pairings[slave], wishes.sample_time is None)
    return sorted(loops.values(), key=lambda loop: (loop.keys.get("area", ""), loop.name))


def _found(name: str, draft: Draft, labels: Labels, sample_time: float | None) -> Found:
    controller = draft.full_controller
    if (
        labels.span
        and "pv_span" not in controller
        and valid_controller(controller | {"pv_span": labels.span})
    ):
        controller["pv_span"] = labels.span
    kind = labels.kind(name)
    keys: Keys = {
        "name": name,
        "area": labels.area,
        "description": labels.description,
        "kind": kind,
        "pv_unit": labels.pv_unit,
        "op_unit": labels.op_unit,
        "sample_time": sample_time or _sample_time(kind, draft),
        "unsettled": list(draft.unsettled),
    }
    keys = {key: value for key, value in keys.items() if value}
    keys |= {f"tags.{role}": reading.address for role, reading in draft.tags.items()}
    keys |= {f"controller.{key}": value for key, value in controller.items()}
    loop = Found(draft, keys, list(draft.notes))
    if draft.faults:
        keys["enabled"] = False
        loop.notes[:0] = [f"not enabled, as a tag is unusable now. {why}" for why in draft.faults]
    loop.notes += [f"{role} is {reading.address}" for role, reading in draft.unused_gains.items()]
    if draft.tags["pv"].retained and sample_time is None:
        loop.notes.append("pv was not heard twice; sample_time must not be below its period")
    return loop


def _sample_time(kind: Kind, draft: Draft) -> float:
    """The kind's, unless the controller acts or its measurement is sent less often."""
    scan, period = draft.controller.get("scan"), draft.tags["pv"].interval / _JITTER
    sent = next((time for time in _ROUND_TIMES if time >= period), 60 * math.ceil(period / 60))
    return float(max(SAMPLE_TIMES[kind], scan if isinstance(scan, float) else 0.0, sent))


def _pair(master: Found, slave: Found, pairing: Pairing, may_time: bool) -> None:
    keys, name = master.keys, slave.name
    keys["inner_loop"] = name
    slave.notes.append(f"its master is {keys['name']}")
    if pairing.is_linked or pairing.seen is None:
        master.notes.append(f"paired with {name} by the blocks' links")
    else:
        master.doubt("cascade", f"paired with {name}, whose setpoint {_SEEN[pairing.seen]}")
    if pairing.seen is None:
        master.doubt("cascade", "inner_scale is a guess, as the slave was not seen to follow")
    keys |= {f"inner_controller.{key}": value for key, value in _following(slave, pairing).items()}
    if not math.isclose(pairing.scale, 1):
        keys["inner_scale"] = float(f"{pairing.scale:.7g}")
    own, fast = keys["sample_time"], _SLAVES_SAMPLES_A_SAMPLE * slave.keys["sample_time"]
    if may_time and fast < own:
        keys["sample_time"] = fast
        keys["window"] = min(DEFAULT_WINDOW_SAMPLES * own, _CASCADE_WINDOW_SAMPLES * fast)


def _following(slave: Found, pairing: Pairing) -> Mapping[str, object]:
    """The keys for the modes in which a slave follows, where its controller's would be wrong."""
    draft = slave.draft
    own = ControllerSettings.model_validate(draft.full_controller)
    mode = draft.tags["mode"].value if "mode" in draft.tags else None
    if draft.follows is False and pairing.seen == "movement" and own.is_automatic(mode):
        # A program hands it its setpoint, in plain automatic.
        return {"auto_when": "either"} if own.mode_rule == "either" else {"auto_modes": [mode]}
    if draft.follows is not None and isinstance(mode, str) and own.as_slave().is_automatic("auto"):
        return {"auto_modes": list(own.following_modes)}
    return {}
