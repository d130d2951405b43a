"""Drafts a loop from a function block: its tags, its controller, and notes for the engineer."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from pydantic import ValidationError

from loopwright.config.schema import Tags
from loopwright.discovery import families
from loopwright.discovery.blocks import Members, number_in
from loopwright.discovery.families import INNER, SIGNALS_ONLY, Family
from loopwright.discovery.modes import BIT_WORDS, CLEAR, choose_mode
from loopwright.discovery.vendors import Described
from loopwright.domain.controller import ControllerSettings, plain_mode, valid_controller
from loopwright.domain.doubts import Doubt
from loopwright.domain.presets import PRESETS
from loopwright.plugin import Reading

# Characters, within what the configuration takes for an address and a unit.
_MAX_ADDRESS = 990
MAX_UNIT = 20
# The controller keys without which the gains' values cannot be interpreted.
_ESSENTIAL_KEYS = (
    *("preset", "form", "pv_span", "op_span"),
    *("integral_unit", "derivative_unit", "proportional_scale"),
)
_KEYS_WITHOUT_GAINS = ("pv_span", "op_limits")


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
    unknown_code: float | None = None
    """Its mode, if that is a number whose meaning is in doubt."""

    def doubt(self, code: Doubt, why: str) -> None:
        """Mark something as unsure."""
        self.notes.append(why)
        if code not in self.unsettled:
            self.unsettled.append(code)

    @property
    def full_controller(self) -> dict[str, object]:
        """Its controller keys, with those of its family."""
        return {**self.family.shared, **self.controller}

    @property
    def follows(self) -> bool | None:
        """Whether it takes its setpoint from a master now; None if its mode cannot tell."""
        mode, second = self.tags.get("mode"), self.tags.get("second_mode")
        if self.controller.get("auto_when") == "either" and second and second.value is not None:
            return plain_mode(second.value) not in CLEAR
        is_word = mode and isinstance(word := plain_mode(mode.value), str) and word not in BIT_WORDS
        if mode and (is_word or "cascade_modes" in self.controller):
            return self._modes().follows(mode.value)
        return None

    def as_slave(self) -> "Draft":
        """With only those modes as normal in which it follows a master, where that is known."""
        keys = dict(self.controller)
        if keys.get("auto_when") == "either":
            keys["auto_when"] = "second"
        elif self.follows is not None:
            keys["auto_modes"] = list(self._modes().following_modes)
        return replace(self, controller=keys)

    def _modes(self) -> ControllerSettings:
        keys = {"cascade_modes": self.controller.get("cascade_modes")}
        return ControllerSettings.model_validate(keys)


def signals_of(block: Members, family: Family) -> dict[str, list[Reading]]:
    """The candidates for each signal that the block has."""
    found = {role: block.analog(*names) for role, names in family.signals.items()}
    if block.analog(INNER["inner_pv"]):
        for role in ("inner_sp", "inner_pv", "op"):
            found[role] = block.analog(INNER[role]) or found.get(role, [])
    return {role: readings for role, readings in found.items() if readings}


def draft_loop(block: Members, family: Family, codes: Collection[float]) -> Draft:
    """The loop of a block that has all three signals. `codes` are the modes of its whole make."""
    draft, described = Draft(block.block.stem, family.label, family), family.own(block)
    for role, (chosen, *others) in signals_of(block, family).items():
        draft.tags[role] = chosen
        if others and not family.is_vendors:
            draft.doubt("signals", f"{role} could also be {others[0].address}")
    if "inner_pv" in draft.tags:
        draft.doubt("cascade", "taken for a cascade; op must be the inner controller's output")
    _choose_gains(draft, block, described)
    _choose_mode(draft, block, family, described, codes)
    for role, names in families.UNITS.items():
        unit = block.text(*names).strip()
        if 0 < len(unit) <= MAX_UNIT and unit.isprintable():
            draft.units[f"{role}_unit"] = unit
    draft.faults = [f"{role}: {why}" for role, r in draft.tags.items() if (why := _fault(role, r))]
    return draft


def _fault(role: str, reading: Reading) -> str:
    if len(reading.address) > _MAX_ADDRESS:
        return "its address is too long"
    if reading.value is None:
        return reading.problem
    return "" if role.endswith("mode") or number_in(reading) is not None else "not a finite number"


def _choose_mode(
    draft: Draft, block: Members, family: Family, described: Described, codes: Collection[float]
) -> None:
    preset = described.keys.get("preset") or family.shared.get("preset")
    modes = next((keys.get("auto_modes") for name, keys in PRESETS.items() if name == preset), None)
    known = ControllerSettings.model_validate({"auto_modes": modes})
    choice = choose_mode(block, family, known, codes)
    if choice.tags and draft.family is not family and isinstance(modes, tuple):
        draft.controller["auto_modes"] = list(modes)  # the preset went with the gains
    draft.tags |= choice.tags
    draft.unknown_code = choice.unknown_code
    draft.controller |= choice.keys
    for why in (*choice.doubts, *(why for code, why in described.doubts if code == "mode")):
        draft.doubt("mode", why)
    if "inner_pv" in draft.tags and (inner := block.all(INNER["inner_mode"])):
        draft.tags["inner_mode"] = inner[0]
        draft.doubt("mode", "inner_mode must be the actual mode; set inner_controller.auto_modes")
    controller = valid_controller(draft.full_controller)
    values = [reading.value for reading in choice.tags.values()]
    if controller and values and None not in values:
        needs = any if controller.mode_rule == "either" else all
        if not needs(map(controller.is_automatic, values)):
            draft.notes.append(
                "the present mode does not count as automatic, so the loop is not assessed now; "
                "unless it is in manual, correct controller.auto_modes"
            )


def _choose_gains(draft: Draft, block: Members, described: Described) -> None:
    family, own = draft.family, described.keys
    found = {role: block.analog(*names) for role, names in family.gains.items()}
    gains = {role: readings[0] for role, readings in found.items() if readings}
    essential = {key: own[key] for key in _ESSENTIAL_KEYS if key in own}
    unknown = [key for key, value in essential.items() if value is None]
    if not gains:
        if staged := block.all(*families.STAGED_GAINS):
            draft.notes.append(f"no gains, as {staged[0].address} is staged and may not be active")
        why = ""
    elif faults := [f"{role}: {f}" for role, r in gains.items() if (f := _fault(role, r))]:
        why = faults[0]
    elif not _is_valid_set(draft.tags | gains):
        why = "they are no whole set for this kind of loop"
    elif unknown or not valid_controller({**family.shared, **essential}):
        keys = " and ".join(f"controller.{key}" for key in unknown or essential)
        why = f"they mean nothing without {keys}, which the server does not give"
    elif not (why := described.unusable):
        draft.tags |= gains
        draft.controller |= essential
        _add_details(draft, {k: v for k, v in own.items() if v is not None and k not in essential})
        _add_switches(draft, block)
        _doubt_gains(draft, block, described, found)
        return
    if why:
        draft.unused_gains = gains
        form = ", ".join(
            f"{key} {value}" for key, value in {**family.shared, **essential}.items() if value
        )
        draft.doubt("gains", f"the gains are left out: {why}{form and f'. Likely: {form}'}")
    draft.family = SIGNALS_ONLY
    _add_details(draft, {key: own[key] for key in _KEYS_WITHOUT_GAINS if own.get(key)})


def _add_switches(draft: Draft, block: Members) -> None:
    for role, names in families.SWITCHES.items():
        bits = [r for r in block.all(*names) if plain_mode(r.value) in (0, 1, None)]
        if bits and role in draft.tags:
            draft.tags[f"{role}_switch"] = bits[0]
            if names[0] not in block:
                draft.doubt("structure", f"{bits[0].address} is taken to switch the {role} term")


def _doubt_gains(
    draft: Draft, block: Members, described: Described, gains: dict[str, list[Reading]]
) -> None:
    for code, why in described.doubts:
        if code != "mode":
            draft.doubt(code, why)
    for name in draft.family.numbers:
        if name in block and block.number(name) is None:
            why = f"{block.all(name)[0].address} is left out, as it holds no number"
            draft.doubt("structure", why)
    if band := block.number(*families.DEAD_BANDS):
        draft.doubt("structure", f"it has a dead band of {band:g}, which advice does not allow for")
    filters = block.all("td") if "tv" in block else []
    for role, readings in () if draft.family.is_vendors else gains.items():
        if others := [reading for reading in readings[1:] if reading not in filters]:
            draft.doubt("gains", f"{role} could also be {others[0].address}")
    if any((number_in(reading) or 0) < 0 for reading in gains.get("proportional", [])[:1]):
        _add_details(draft, {"signed_gains": True})
    controller = valid_controller(draft.full_controller)
    if controller and controller.open_keys:
        keys = ", ".join(controller.open_keys)
        draft.doubt("structure", f"the server does not show {keys}; the data stand in for each")


def _add_details(draft: Draft, details: dict[str, object]) -> None:
    if valid_controller({**draft.full_controller, **details}):
        draft.controller |= details
        return
    for key, value in details.items():
        if valid_controller({**draft.full_controller, key: value}):
            draft.controller[key] = value
        else:
            why = f"controller.{key} is left out, as the block's {value} is no fit"
            draft.doubt("structure", why)


def _is_valid_set(tags: dict[str, Reading]) -> bool:
    try:
        Tags.model_validate(dict.fromkeys(tags, "an address"))
    except ValidationError:
        return False
    return True
