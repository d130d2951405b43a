"""Names, areas, descriptions, kinds and links, on trees of many shapes."""

import pytest

from loopwright.discovery.browser import Survey, Variable
from loopwright.discovery.inventory import Wishes, take_stock
from loopwright.discovery.search import search
from loopwright.plugin import Reading


class Tree:
    """Stands for a server. Each block gets three signals; an address is a path with > in it."""

    def __init__(self, blocks, values=(), told=()):
        signals = {f"{b}{end}": 1.0 for b in blocks.split() for end in (">SP", ">PV", ">OP")}
        self.values, self.told, self.wires = signals | dict(values), dict(told), {}

    async def survey(self, *_):
        paths = [tuple(name.split(">")) for name in self.values]
        folders = {path[:end] for path in paths for end in range(1, len(path))} - {*paths}
        variables, folders = ([Variable(p, ">".join(p)) for p in each] for each in (paths, folders))
        return Survey(variables, [], folders)

    async def read(self, addresses):
        return {at: Reading(at, self.values[at], 0) for at in addresses if at in self.values}

    async def descriptions(self, addresses):
        return {address: self.told[address] for address in addresses if address in self.told}

    async def links(self, addresses):
        return {address: self.wires[address] for address in addresses if address in self.wires}


async def stock(tree, **wishes):
    findings = await search(tree, [], 1000, id)
    loops = await take_stock(tree, findings, Wishes(**wishes), id)
    return {loop.keys["name"]: loop.keys for loop in loops}


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ("DA>MODULES>Crude>FIC-1>PID1 DA>MODULES>Gas>TIC-2>PID1", "Crude:FIC-1 Gas:TIC-2"),
        ("Site>North>U1>FIC1>FLOW_CTL Site>South>U2>PIC2>PIDA", "North:FIC1 South:PIC2"),
        ("East>Area_1>PLC3>FIC1_DB West>Area_2>PLC4>PID_TIC2", "Area_1:FIC1 Area_2:TIC2"),
        ("DeltaV>Crude>FIC1 Rockwell>PLC1>Program:Main>Gas>FIC2", "Crude:FIC1 Gas:FIC2"),
        ("Channel1>Device1>Mill.1.FIC1 Channel1>Device1>Kiln.FIC2", "Kiln:FIC2 Mill:FIC1"),
        ("Unit.1>FIC1 Unit.2>FIC2", "Unit.1:FIC1 Unit.2:FIC2"),
        ("PLC1>PID_1 PLC1>PID_2 PLC2>Oven>PID", "PLC1:PID_1 PLC1:PID_2 PLC2:Oven"),
        ("A>Loops>FIC1>PID1 B>Loops>FIC1>PID1", "A:A.FIC1 B:B.FIC1"),
        ("Plant>Boiler>TIC1>PID1 Plant>Boiler>TIC1>PID2", "Boiler:TIC1.PID1 Boiler:TIC1.PID2"),
        ("Site>FCC1>Feed Site>FCC1>Air Site>HDS>Fuel", "FCC1:Air FCC1:Feed HDS:Fuel"),
        ("FIC1", "None:FIC1"),
    ],
)
async def test_areas_and_names(blocks, expected):
    loops = await stock(Tree(blocks))
    assert " ".join(f"{keys.get('area')}:{name}" for name, keys in loops.items()) == expected


async def test_an_area_is_chosen_by_its_level_or_stated_by_the_block():
    blocks = "X>Crude>F1 Y>Gas>F2"
    assert (await stock(Tree(blocks), area_level=2))["F1"]["area"] == "Crude"
    stated = {"X>Crude>F1>Cfg_Area": "Desalter", "Y>Gas>F2>Cfg_Area": "Flare"}
    assert (await stock(Tree(blocks, stated)))["F1"]["area"] == "Desalter"
    assert (await stock(Tree(blocks, dict.fromkeys(stated, "area01"))))["F1"]["area"] == "X"


async def test_a_description_is_the_loops_own_and_not_its_types_or_its_areas():
    told = {f"A>F{n}": "PID block" for n in range(1, 5)} | {"A": "Crude unit"}
    told |= {"A>F2>PV": "Reflux", "A>F3>PV": "Process value"}
    loops = await stock(Tree("A>F1 A>F2 A>F3 A>F4", {"A>F1>DESC": " Feed\tline "}, told))
    assert [keys.get("description") for keys in loops.values()] == [
        "Feed line",
        "Reflux",
        None,
        None,
    ]


async def test_the_kind_sets_the_timing():
    values = {"Oven>PV>EngineeringUnits": "degC", "Oven>PV>EURange": 300.0}
    values |= {"Drum>Description": "Drum level", "AIC1>Unit": "07"}
    loops = await stock(Tree("AIC1 Drum FIC1 Oven Speed", values))
    assert [(keys["kind"], keys["sample_time"]) for keys in loops.values()] == [
        *(("analysis", 30), ("level", 5), ("flow", 1), ("temperature", 10), ("other", 1))
    ]
    assert (loops["Oven"]["pv_unit"], loops["Oven"]["controller.pv_span"]) == ("degC", 300)
    assert "pv_unit" not in loops["AIC1"]
    assert (await stock(Tree("AIC1"), sample_time=2.5))["AIC1"]["sample_time"] == 2.5


@pytest.mark.parametrize(
    ("member", "text", "paired"),
    [
        ("A>FIC1>PID1>CAS_IN>REF", "//TIC1/PID1/OUT", True),
        ("A>FIC1>PID1>SP_Source", "TIC1_OP", True),
        ("A>FIC1>CascadeMaster", "TIC1", True),
        ("A>FIC1>PID1>CAS_IN", "ns=2;s=A.TIC1.PID1.OUT", True),
        ("A>TIC1>PID1>OUT_DEST", "FIC1.PID1.CAS_IN", True),
        ("A>TIC1>PID1>BKCAL_IN>SRC", "FIC1/PID1/BKCAL_OUT", True),
        ("A>TIC1>Cfg_InnerLoopName", "FIC1", True),
        ("A>FIC1>PID1>IN>SOURCE", "TIC1/PID1/OUT", False),
        ("A>TIC1>Source", "TIC1", False),
        ("A>FIC1>CascadePartner", "TIC1", False),
        ("A>FIC1>PID1>SP_Source", "TIC1/PID1/PV", False),
        ("A>FIC1>PID1>SP_Source", "TIC10/PID1/OUT", False),
        ("A>FIC1>PID1>SP_Source", "Operator", False),
    ],
)
async def test_a_member_may_name_the_other_block(member, text, paired):
    loops = await stock(Tree("A>TIC1>PID1 A>FIC1>PID1 B>TIC1>PID1", {member: text}))
    pairs = {name: keys["inner_loop"] for name, keys in loops.items() if "inner_loop" in keys}
    assert pairs == ({"A.TIC1": "FIC1"} if paired else {})


async def test_the_mode_tells_which_of_two_linked_blocks_leads():
    tree = Tree("A>TIC1 A>FIC1", {"A>FIC1>MODE": "CAS", "A>FIC1>SP": 7.0})
    tree.wires = {"A>FIC1": ["A>TIC1"]}
    loops = await stock(tree)
    assert (loops["TIC1"]["inner_loop"], "inner_loop" in loops["FIC1"]) == ("FIC1", False)


async def test_a_link_within_a_module_and_a_master_of_two_slaves():
    links = {"TIC1>PID2>CAS_IN>REF": "PID1/OUT", "F1>Master": "P1", "F2>Master": "P1"}
    loops = await stock(Tree("TIC1>PID1 TIC1>PID2 P1 F1 F2", links))
    assert loops["TIC1.PID1"]["inner_loop"] == "TIC1.PID2"
    assert "inner_loop" not in loops["P1"]
