"""Joins a cascade's master to the loop that its `inner_loop` names.

The master takes that loop's tags and controller as its inner ones. The slave stays a loop too.
"""

from collections.abc import Mapping, Sequence

from loopwright.config.entry import Entry, Problem, Table
from loopwright.config.schema import Tags
from loopwright.domain.controller import ControllerSettings, valid_controller
from loopwright.domain.recording import (
    INNER_OWN_FORM_ROLES,
    OWN_FORM_ROLES,
    SINGLE_K_ROLES,
    SWITCHES,
)
from loopwright.files.read_options import Note
from loopwright.files.validation import nearest

_INNER_KEYS = ("process", "pv_unit")
_TUNING_ROLES = (*OWN_FORM_ROLES, *INNER_OWN_FORM_ROLES, *SWITCHES)
_MAX_NAMES_TO_COMPARE = 20  # looking for a misspelt name is slow among thousands of loops


def join_cascades(
    loops: Sequence[tuple[Entry, Table]], note: Note
) -> tuple[list[tuple[Entry, Table]], list[Problem]]:
    """The loops with their masters joined. Their tables are filled in, but not yet validated."""
    by_name = {
        name: table
        for key in ("former_name", "name")
        for _, table in loops
        if isinstance(name := table.get(key), str)
    }
    joined: list[tuple[Entry, Table]] = []
    problems: list[Problem] = []
    masters: dict[int, list[object]] = {}
    for entry, table in loops:
        wanted = table.get("inner_loop")
        if not isinstance(wanted, str) or table.get("enabled") is False:
            joined.append((entry, table))
        elif (slave := by_name.get(wanted)) is None or slave is table:
            others = by_name.keys() - {wanted} if len(problems) < _MAX_NAMES_TO_COMPARE else ()
            match = nearest(wanted, sorted(others))
            remedy = f"did you mean {match}?" if match else "name the slave, or leave it out"
            problems.append(entry.problem("inner_loop", f"no other loop has this name; {remedy}"))
        elif by_name.get(str(slave.get("inner_loop"))) is table:
            remedy = "each of the two names the other; keep the key on the master only"
            problems.append(entry.problem("inner_loop", remedy))
        elif slave.get("enabled") is False:
            note(f"{entry.where('inner_loop')}: that loop is not enabled, so this one stands alone")
            joined.append((entry, _alone(table)))
        else:
            try:
                joined.append((entry, _joined(table, slave)))
            except ValueError as error:
                problems.append(entry.problem("inner_loop", str(error)))
            masters.setdefault(id(slave), []).append(table.get("name"))
    # A slave of several masters, as behind a selector, has no one master to consent to a test.
    named = {by_id: names[0] for by_id, names in masters.items() if len(names) == 1}
    originals = {id(entry): id(table) for entry, table in loops}
    return [(e, _with_master(t, named.get(originals[id(e)]))) for e, t in joined], problems


def _part(table: Table, key: str) -> Table:
    """A table within it. Anything else there is reported when its own loop is validated."""
    return part if isinstance(part := table.get(key), dict) else {}


def _outer(tags: Mapping[str, object]) -> Table:
    return {role: address for role, address in tags.items() if not role.startswith("inner_")}


def _alone(master: Table) -> Table:
    return master | {"tags": _outer(_part(master, "tags"))}


def _with_master(slave: Table, master: object) -> Table:
    testing = slave.get("testing", {})
    if not (isinstance(master, str) and isinstance(testing, dict)):
        return slave
    return slave | {"testing": {"master": master} | testing}


def _joined(master: Table, slave: Table) -> Table:
    theirs = _part(slave, "tags")
    if slave.get("connection") != master.get("connection"):
        raise ValueError("the slave is on another connection; leave this out, to assess each alone")
    if "inner_pv" in theirs or not {"pv", "op"} <= theirs.keys():
        raise ValueError("the slave needs tags.pv and tags.op, and no tags.inner_pv; mend it")
    tags = {f"inner_{r}": at for r, at in theirs.items() if f"inner_{r}" in Tags.model_fields}
    tags |= {role: theirs[role] for role in ("position", "running") if role in theirs}
    tags |= _part(master, "tags") | {"op": theirs["op"]}
    # The master's feedforward is added to the slave's setpoint, and not to the valve's signal.
    left_out = {"feedforward", *SINGLE_K_ROLES}
    if not {"proportional", "inner_proportional"} <= tags.keys():  # half a set is of no use
        left_out |= {*_TUNING_ROLES}
    table = {f"inner_{key}": slave[key] for key in _INNER_KEYS if key in slave} | master
    table["tags"] = {role: address for role, address in tags.items() if role not in left_out}
    if inner := valid_controller(slave.get("controller", {})):
        own = _part(master, "inner_controller")
        table["inner_controller"] = inner.as_slave().model_dump(exclude_none=True) | own
    table.pop("op_unit", None)
    table |= {"op_unit": slave["op_unit"]} if "op_unit" in slave else {}
    doubts = [master.get("unsettled", []), slave.get("unsettled", [])]
    if all(isinstance(each, list) for each in doubts):
        table["unsettled"] = doubts[0] + [code for code in doubts[1] if code not in doubts[0]]
    scale, outer = master.get("inner_scale", 1), valid_controller(master.get("controller", {}))
    if outer and isinstance(scale, int | float) and 0 < scale != 1:
        table["controller"] = _rescaled(outer, scale)
    return table


def _rescaled(controller: ControllerSettings, scale: float) -> Table:
    """The master's controller with its output in the units of the slave's setpoint."""
    keys = controller.model_dump(exclude_none=True, exclude={"op_limits"})
    if controller.op_span:
        return keys | {"op_span": controller.op_span * scale}
    form = controller.build()
    terms = OWN_FORM_ROLES if form.form == "parallel" else OWN_FORM_ROLES[:1]
    return keys | {f"{t}_scale": size * scale for t, size in zip(terms, form.scales, strict=False)}
