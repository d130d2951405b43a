import pytest

from loopwright.config.json_schema import json_schema
from loopwright.config.load import load_config
from loopwright.errors import InputError
from loopwright.files.toml_file import load_settings
from tests.support.agent import table, write_config

SHARED = """
connections.plant = { plugin = "mqtt" }
[[loop_lists]]
file = "loops.csv"
template = "pid"
[templates.pid]
connection = "plant"
sample_time = 1
purpose = "tight"
"""


def load(folder, rows, pv="{name}/pv"):
    (folder / "loops.csv").write_text(rows)
    tags = table("templates.pid.tags", pv=pv, op="{name}/op", running="unit/running")
    return load_config(write_config(folder, SHARED + tags)).loops


def test_a_list_overrides_its_template(tmp_path):
    rows = "name,Kind,Purpose,Tolerance,tags.position\nD1,Level,Surge,20.5,D1/stem\nF2,,,,\n"
    drum, flow = load(tmp_path, rows)
    given = drum.assessment()
    assert (given.kind, given.purpose, given.tolerance) == ("level", "surge", 20.5)
    assert (drum.tags.position, drum.tags.running) == ("D1/stem", "unit/running")
    assert (flow.kind, flow.purpose, flow.tolerance) == (None, "tight", None)


def test_a_placeholder_called_kind_stays_one(tmp_path):
    [loop] = load(tmp_path, "name,kind\n101,FIC\n", pv="{kind}{name}/pv")
    assert (loop.tags.pv, loop.kind) == ("FIC101/pv", None)


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [("kind", "speed", "flow"), ("purpose", "buffer", "surge"), ("tolerance", -1, "1e-12")],
)
def test_a_wrong_value_is_named_with_its_remedy(tmp_path, key, value, remedy):
    with pytest.raises(InputError, match=f"loops.csv: row 2, column '{key}'.*{remedy}"):
        load(tmp_path, f"name,{key}\nA,{value}\n")
    (path := tmp_path / "aims.toml").write_text(f"version = 1\n{key} = {value!r}\n")
    with pytest.raises(InputError, match=f"aims.toml: {key}.*{remedy}"):
        load_settings(path)


def test_an_editor_can_explain_the_keys():
    tables = json_schema(print)["definitions"]
    keys = tables["LoopSettings"]["properties"] | tables["Tags"]["properties"]
    for key in ("kind", "purpose", "tolerance", "running", "position", "feedforward"):
        assert keys[key]["description"]
