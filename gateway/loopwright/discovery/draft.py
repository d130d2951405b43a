"""Drafts a loop from a function block: its tags, its controller, and notes for the engineer."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import ValidationError

from loopwright.config.schema import Tags
from loopwright.discovery import families
from loopwright.discovery.blocks import Members, number_in
from loopwright.discovery.families import INNER, SIGNALS_ONLY, Family
from loopwright.domain.controller import PRESETS, ControllerSettings
from loopwright.domain.doubts import Doubt
from loopwright.plugin import Reading

# Characters, within what the configuration takes for an address and a unit.
_MAX_ADDRESS = 990
_MAX_UNIT = 20
# The controller keys without which the gains' values cannot be interpreted.
_ESSENTIAL_KEYS = ("preset", "pv_span", "op_span")


@dataclass
class Draft:
    """A loop for review. One with `faults` would not pass `loopwright check` now."""

    stem: str
    label: str
    family: Family
    tags: dict[str, Reading] = field(default_factory=dict)
    unused_gains: dict[str, Reading] = field(default_factory=dict)
    controller: dict[str, object] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    unsettled: list[Doubt] = field(default_factory=list)
    """What blocks writing until an engineer has checked it. `notes` say why, in words."""


def signals_of(block: Members, family: Family) -> dict[str, list[Reading]]:
    """The candidates for each signal that the block has."""
    found = {role: block.analog(*names) for role, names in family.signals.items()}
    if block.analog(INNER["inner_pv"]):
        for role in ("inner_sp", "inner_pv", "op"):
            found[role] = block.analog(INNER[role]) or found.get(role, [])
    return {role: readings for role, readings in found.items() if readings}


def draft_loop(block: Members, family: Family) -> Draft:
    """The loop of a block that has a setpoint, a measurement and an output."""
    draft = Draft(block.block.stem, family.label, family)
    for role, (chosen, *others) in signals_of(block, family).items():
        draft.tags[role] = chosen
        if others:
            draft.notes.append(f"{role} could also be {others[0].address}")
    if "inner_pv" in draft.tags:
        draft.notes.append("taken for a cascade; op must be the inner controller's output")
    mode = _choose_mode(draft, block)
    _choose_gains(draft, block)
    if mode:
        _describe_mode(draft, block, mode, family)
    for role, names in families.UNITS.items():
        unit = block.text(*names).strip()
        if 0 < len(unit) <= _MAX_UNIT and unit.isprintable():
            draft.units[f"{role}_unit"] = unit
    draft.faults = [f"{role}: {why}" for role, r in draft.tags.items() if (why := _fault(role, r))]
    return draft


def _fault(role: str, reading: Reading) -> str:
    if len(reading.address) > _MAX_ADDRESS:
        return "its address is too long"
    if reading.value is None:
        return reading.problem
    return "" if role.endswith("mode") or number_in(reading) is not None else "not a finite number"


def _choose_mode(draft: Draft, block: Members) -> str | None:
    family = draft.family
    name = block.first(*family.modes)
    if name == "auto" and "casrat" in family.modes and block.number("casrat"):
        name = "casrat"  # a PIDE's Auto bit is clear while it follows another controller
    if name is None:
        target = block.all(*family.targets)
        why = f"{target[0].address} is only the target mode" if target else "none was found"
        draft.notes.append(
            f"no mode, as {why}. Add the actual mode, or time in manual may be judged as automatic"
        )
        return None
    draft.tags["mode"], *others = block.all(name)
    if others:
        draft.notes.append(f"mode could also be {others[0].address}")
    if "inner_pv" in draft.tags and (inner := block.all(INNER["inner_mode"])):
        draft.tags["inner_mode"] = inner[0]
        draft.notes.append("inner_mode must be the actual mode; set inner_controller.auto_modes")
    return name


def _describe_mode(draft: Draft, block: Members, name: str, family: Family) -> None:
    value = draft.tags["mode"].value
    if name not in family.actual_modes:
        draft.notes.append("the mode's name does not say that it is the actual one, not the target")
        if state := block.all("state"):
            draft.notes.append(f"the actual mode may be {state[0].address}")
    if name in families.MANUAL_BITS:
        draft.controller["auto_modes"] = [0]
    elif draft.family is not family and (modes := _preset_modes(family)):
        draft.controller["auto_modes"] = modes  # the preset went with the gains
    elif name in ("auto", "casrat") and "casrat" in block:
        draft.notes.append("only one of Auto and CasRat is watched; map the loop's normal mode")
    controller = _controller(dict(draft.family.shared) | draft.controller)
    if controller and value is not None and not controller.is_automatic(value):
        draft.notes.append(
            "the present mode does not count as automatic, so the loop is not assessed; if it "
            "is the normal mode, add it to controller.auto_modes"
        )


def _preset_modes(family: Family) -> list[object]:
    keys = next((k for name, k in PRESETS.items() if name == family.shared.get("preset")), {})
    modes = keys.get("auto_modes")
    return list(modes) if isinstance(modes, tuple) else []


def _choose_gains(draft: Draft, block: Members) -> None:
    family = draft.family
    found = {role: block.analog(*names) for role, names in family.gains.items()}
    gains = {role: readings[0] for role, readings in found.items() if readings}
    own = family.own(block)
    unknown = [key for key in _ESSENTIAL_KEYS if key in own and own[key] is None]
    essential = {key: own[key] for key in _ESSENTIAL_KEYS if key in own}
    if not gains:
        if staged := block.all(*families.STAGED_GAINS):
            draft.notes.append(f"no gains, as {staged[0].address} is staged and may not be active")
        why = ""
    elif faults := [f"{role}: {f}" for role, r in gains.items() if (f := _fault(role, r))]:
        why = faults[0]
    elif not _is_valid_set(draft.tags | gains):
        why = "they are no whole set for this kind of loop"
    elif unknown or not _controller({**family.shared, **essential}):
        keys = " and ".join(f"controller.{key}" for key in unknown or essential)
        why = f"they mean nothing without {keys}, which the server does not give"
    else:
        draft.tags |= gains
        draft.controller |= essential
        _add_details(draft, {k: v for k, v in own.items() if v is not None and k not in essential})
        draft.notes += _gain_caveats(block, found, essential.get("pv_span"))
        return
    if why:
        draft.unused_gains = gains
        form = ", ".join(
            f"{key} {value}" for key, value in {**family.shared, **essential}.items() if value
        )
        draft.notes.append(f"the gains are left out: {why}{form and f'. Likely: {form}'}")
    draft.family = SIGNALS_ONLY


def _gain_caveats(
    block: Members, gains: dict[str, list[Reading]], pv_span: object
) -> Iterator[str]:
    for role, readings in gains.items():
        yield from (f"{role} could also be {other.address}" for other in readings[1:2])
    if any((number_in(reading) or 0) < 0 for reading in gains.get("proportional", [])[:1]):
        yield "the gain is negative; see signed_gains in docs/controllers.md"
    if pv_span and pv_span == block.number(families.PV_RANGE):
        yield "pv_span is the range of the pv tag; the controller's own scale may differ"


def _add_details(draft: Draft, details: dict[str, object]) -> None:
    if _controller({**draft.family.shared, **draft.controller, **details}):
        draft.controller |= details
        return
    for key, value in details.items():
        if _controller({**draft.family.shared, **draft.controller, key: value}):
            draft.controller[key] = value
        else:
            draft.notes.append(f"controller.{key} is left out, as the block's {value} is no fit")


def _controller(keys: dict[str, object]) -> ControllerSettings | None:
    try:
        return ControllerSettings.model_validate(keys)
    except ValidationError:
        return None


def _is_valid_set(tags: dict[str, Reading]) -> bool:
    try:
        Tags.model_validate(dict.fromkeys(tags, "an address"))
    except ValidationError:
        return False
    return True
