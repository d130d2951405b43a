import pytest

from loopwright.config.load import load_config
from loopwright.errors import InputError
from tests.support.agent import write_config

SHARED = """
connections.dcs = { plugin = "mqtt" }
loop_lists = [{ file = "loops.csv", template = "pid" }]
[templates.bare]
connection = "dcs"
sample_time = 1
tags = { pv = "{name}/pv", sp = "{name}/sp", op = "{name}/op", mode = "{name}/mode" }
[templates.pid]
template = "bare"
tags = { proportional = "{name}/p", integral = "{name}/i" }
controller = { preset = "deltav_standard", pv_span = 200, op_span = 100 }
[templates.plc]
template = "pid"
without = ["controller"]
controller = { preset = "siemens_pid_compact" }
"""


def load(folder, rows):
    (folder / "loops.csv").write_text(rows)
    return {loop.name: loop for loop in load_config(write_config(folder, SHARED)).loops}


def test_a_master_takes_its_slaves_tags_and_the_slave_stays(tmp_path):
    rows = "name,inner_loop,controller.pv_span,pv_unit,op_unit,unsettled\nT,F,,K,t/h,form\n"
    master, slave = load(tmp_path, rows + "F,,40,t/h,%,mode|form").values()
    ends = {"pv": "pv", "sp": "sp", "mode": "mode", "proportional": "p", "integral": "i"}
    outer = {role: f"T/{end}" for role, end in ends.items()}
    inner = {f"inner_{role}": f"F/{end}" for role, end in ends.items()}
    assert master.tags.by_role() == outer | inner | {"op": "F/op"}
    assert (master.controller.pv_span, master.inner_controller.pv_span) == (200, 40)
    assert (master.pv_unit, master.inner_pv_unit, master.op_unit) == ("K", "t/h", "%")
    assert master.unsettled == ("form", "mode")
    assert (slave.cascade, slave.testing.master) == (False, "T")


def test_a_slave_in_auto_has_left_its_cascade(tmp_path):
    master, slave = load(tmp_path, "name,inner_loop\nT,F\nF,").values()
    assert [master.inner_controller.is_automatic(mode) for mode in ("Cas", "Auto")] == [True, False]
    assert slave.controller.is_automatic("Auto")


@pytest.mark.parametrize(("template", "unscaled"), [("pid", 100 / 200), ("plc", 1)])
def test_the_masters_gain_is_scaled_to_the_slaves_setpoint(tmp_path, template, unscaled):
    rows = f"name,template,inner_loop,inner_scale,controller.pv_span\nT,{template},F,0.4,200\nF"
    form = load(tmp_path, rows)["T"].controller.build()
    assert form.span_ratio * form.scales[0] == pytest.approx(0.4 * unscaled)
    assert form.scales[1:] == (1, 1)


def test_three_levels_half_a_set_of_gains_and_a_renamed_slave(tmp_path):
    rows = "name,template,inner_loop,former_name\nA,,T\nT,,F\nF2,bare,,F"
    top, middle, _ = load(tmp_path, rows).values()
    assert (top.tags.op, top.tags.inner_proportional) == ("T/op", "T/p")
    assert (middle.tags.op, middle.gain_tags, middle.testing.master) == ("F2/op", {}, "A")


def test_a_loop_that_is_not_enabled_is_left_out_and_frees_its_master(tmp_path):
    loops = load(tmp_path, "name,inner_loop,enabled,sample_time\nT,F\nF,,no,-1")
    assert [(name, loop.tags.op) for name, loop in loops.items()] == [("T", "T/op")]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("name,inner_loop\nT,FIC1\nFIC-1,", "row 2, column 'inner_loop': .*did you mean FIC-1"),
        ("name,inner_loop\nT,T", "no other loop has this name"),
        ("name,inner_loop\nT,F\nF,T", "each of the two names the other"),
        ("name,inner_loop,write_back,unsettled\nT,F,yes\nF,,,mode", "row 2.*while a doubt stands"),
        ("name,inner_loop,connection\nT,F,\nF,,plc", "the slave is on another connection"),
        ("name,enabled\nT,no", "no loop is enabled"),
        ("name,former_name\nT,F\nF,", "row 2, column 'former_name': loop 'F' has this name"),
        ("name,former_name\nT,X\nF,X", "row 3, column 'former_name': loop 'T'"),
    ],
)
def test_errors(tmp_path, rows, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, rows)
