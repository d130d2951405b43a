"""Which tag a setpoint test may write, and what it needs."""

import pytest

from loopwright.config.load import load_config
from loopwright.errors import InputError
from tests.support.agent import loop_table, table, write_config

LINK = table("connections.plant", plugin="mqtt")


def loop(name, allow=True, reads=None, **testing):
    tags = {role: f"{name}/{role}" for role in ("sp", "pv", "op", "k1", "k2")} | (reads or {})
    return loop_table(name, tags, sample_time=1, allow_test=allow) + table(
        "loops.testing", **testing
    )


B = loop("B", allow=False)


@pytest.mark.parametrize(
    ("loops", "said"),
    [
        (loop("A", bias_tag="b"), None),
        (loop("A", bias_tag="b", read_back_tag="b"), None),
        (loop("A", setpoint_tag="A/sp"), None),
        (loop("A", setpoint_tag="A/sp") + loop("B", False, {"sp": "A/sp"}), None),
        (loop("A", bias_tag="b", master="B") + loop("B", bias_tag="c"), None),
        (loop("A"), "add testing.bias_tag"),
        (loop("A", bias_tag="b", setpoint_tag="A/sp"), "not both"),
        (loop("A", bias_tag="b/+"), "testing.bias_tag"),
        (loop("A", bias_tag="A/sp"), "read as sp of loop 'A'"),
        (loop("A", setpoint_tag="A/op"), "read as op of loop 'A'"),
        (loop("A", bias_tag="A/k1"), "read as k1 of loop 'A'"),
        (loop("A", bias_tag="go", permissive="go"), "read as testing.permissive"),
        (loop("A", setpoint_tag="B/sp") + B, "read as sp of loop 'B'"),
        (loop("A", setpoint_tag="A/sp") + loop("B", False, {"op": "A/sp"}), "op of loop 'B'"),
        (loop("A", bias_tag="b") + loop("B", bias_tag="b"), "written to the same tag"),
        (loop("A", bias_tag="b", master="C") + B, "no other loop called 'C'"),
        (loop("A", bias_tag="b", master="B") + B, "set allow_test on it"),
        (loop("A", setpoint_tag="s", master="B") + B, "use bias_tag"),
        (loop("A", bias_tag="b", pv_limits=[2, 1]), "testing.pv_limits"),
    ],
    ids=lambda value: "" if "\n" in str(value) else str(value),
)
def test_a_test_writes_its_one_signal_and_no_other(tmp_path, loops, said):
    path = write_config(tmp_path, LINK + loops)
    if said is None:
        assert load_config(path).loops[0].test_tags
    else:
        with pytest.raises(InputError, match=said):
            load_config(path)


def test_a_template_and_a_list_can_give_the_keys(tmp_path):
    rows = ["name,allow_test,testing.pv_limits,testing.sp_includes_bias", "A,yes,10;90,no", "B,,,"]
    (tmp_path / "loops.csv").write_text("\n".join(rows))
    tables = (
        table("templates.pid", connection="plant", sample_time=1)
        + table("templates.pid.tags", **{role: f"{{name}}/{role}" for role in ("sp", "pv", "op")})
        + table("templates.pid.testing", bias_tag="{name}/bias", max_offset=2)
        + table("[loop_lists]", file="loops.csv", template="pid")
    )
    config = load_config(write_config(tmp_path, "tests_per_area = 2\n" + LINK + tables))
    first, second = config.loops
    assert (first.test_tags, second.test_tags) == ({"testing.bias_tag": "A/bias"}, {})
    assert (first.testing.bounds.pv, first.testing.sp_includes_bias) == ((10, 90), False)
    assert (second.testing.bounds.offset, config.tests_per_area) == (2, 2)
