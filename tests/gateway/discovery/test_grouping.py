import pytest

from loopwright.discovery.browser import Survey, Variable
from loopwright.discovery.naming import loop_names
from loopwright.discovery.search import search
from loopwright.plugin import Reading


class Tags:
    """Stands for a server. A tag's address is its path, with > between the levels."""

    def __init__(self, names, **values):
        self.values = dict.fromkeys(names.split(), 1.0) | values

    async def survey(self, *_):
        return Survey([Variable(tuple(name.split(">")), name) for name in self.values], [])

    async def read(self, addresses):
        return {address: Reading(address, self.values[address], 0) for address in addresses}


async def found(names, **values):
    return await search(Tags(names, **values), [], 1000, print)


@pytest.mark.parametrize(
    ("names", "loop"),
    [
        ("FIC1SP FIC1PV FIC1OUT", "FIC1"),
        ("SP_FIC1 PV_FIC1 OP_FIC1", "FIC1"),
        ("FIC-1/PID1/SP.CV FIC-1/PID1/PV.CV FIC-1/PID1/OUT.CV FIC-1/AI1/PV.CV", "FIC-1.PID1"),
        ("F1.PID1.SP.F_CV F1.PID1.PV.F_CV F1.PID1.OUT.F_CV", "F1.PID1"),
        ("Oven>SetPoint Oven>ProcessValue Oven>ControlOutput", "Oven"),
        ("Bath.Setpoint Bath.Input Bath.Output", "Bath"),
        ("Ofen>Sollwert Ofen>Istwert Ofen>Stellgröße", "Ofen"),
        ("A>A.SP>Value A>A.PV>Value A>A.CV>Value", "A"),
        ("Inputs>T7_SP Inputs>T7_PV Outputs>T7_CV", "T7"),
        ('"DB"."T1"."Setpoint" "DB"."T1"."ScaledInput" "DB"."T1"."Output"', "T1"),
        ("A.SP A.PV A.OP A.MAX_SP A.MAX_PV A.MAX_OP A.SP_HI A.PV_HI A.OP_HI", "A"),
    ],
)
async def test_ways_to_name_a_block(names, loop):
    loops = (await found(names)).loops
    assert list(loops) == [loop]
    assert [loops[loop].tags[role].address for role in ("sp", "pv", "op")] == names.split()[:3]


@pytest.mark.parametrize("target", ["A_TargetMode", "A_MODE_CMD", "A.MODE_BLK.TARGET"])
async def test_a_target_is_never_the_mode(target):
    [loop] = (await found(f"A_SP A_PV A_OP {target}")).loops.values()
    assert "mode" not in loop.tags
    assert f"{target} is only the target" in loop.notes[0]
    [loop] = (await found(f"A_SP A_PV A_OP A_MODE A_MODE_ACT {target}")).loops.values()
    assert loop.tags["mode"].address == "A_MODE_ACT"


async def test_a_fieldbus_mode_code_is_not_guessed_when_the_preset_is_given_up():
    [loop] = (await found("A.SP A.PV A.OUT A.GAIN A.RESET A.MODE.ACTUAL")).loops.values()
    assert loop.controller == {"auto_modes": ["auto", "cas", "rcas"]}
    assert "does not count as automatic" in loop.notes[-1]


async def test_a_switch_is_no_pid_loop():
    findings = await found("A_SP A_PV", A_OUT=True)
    assert not findings.loops
    assert findings.near_misses == ["A: no output that holds a number; it has sp A_SP, pv A_PV"]


@pytest.mark.parametrize(
    ("more", "values", "said"),
    [
        ("A_Kp", {"A_Ti": float("nan")}, "integral: not a finite number"),
        ("A_INNER_PV A_Kp A_Ti", {}, "no whole set"),
        ("A_PB A_Ti", {}, "controller.pv_span"),
    ],
)
async def test_gains_that_cannot_be_used_do_not_cost_the_loop(more, values, said):
    [loop] = (await found(f"A_SP A_PV A_OP {more}", **values)).loops.values()
    assert not loop.faults
    assert "proportional" in loop.unused_gains.keys() - loop.tags.keys()
    assert said in " ".join(loop.notes)


def test_names_are_short_and_distinct():
    stems = ["P/East/F1", "P/West/F1", "P/F2/PID1", "P/F3", "Q", "Q", "Q (2)", "", "x" * 200]
    expected = ["East.F1", "West.F1", "F2.PID1", "F3", "Q", "Q (3)", "Q (2)", "loop", "x" * 90]
    assert loop_names(stems) == expected
