"""`discover --list` and `--merge`, against node-opcua."""

import csv
import io
import itertools
from types import SimpleNamespace

import pytest

from loopwright.config.load import load_config
from tests.gateway.discovery.plant import HOSTILE, PIDE, PLANT, SIGNALS, TreeServer, deltav

OPTIONS = ("--security", "none", "--watch", 0)
TEXTS = {"=A1": '=HYPERLINK("x")', "1E5": "-5 °C;=A1, {kind}", "SEP1": "#N/A", "B{tag}": "@x"}


def module(description):
    return deltav({"ACTUAL": "Auto"}) | {"DESC": description}


def unit(name):
    """A master with a slave that shares its output's node, and two other loops."""
    slave = module("Fuel")
    slave["PID1"] = slave["PID1"] | {"CAS_IN": {"$links": [f"s={name}.Crude.TIC-1.PID1.OUT"]}}
    crude = {"TIC-1": module("Heater"), "FIC-2": slave, "PIC-3": module("Overhead")}
    return {"Crude": crude, "Gas": {"LIC-4": module("Drum")}}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    odd = {name: SIGNALS | {"$description": text} for name, text in TEXTS.items()}
    tree = {"Mixed": PLANT | {"Odd": {HOSTILE: SIGNALS, "Ids": PLANT["Odd"]["Ids"], **odd}}}
    server = TreeServer(tmp_path_factory.mktemp("server"))
    try:
        server.units = map("U{}".format, itertools.count())
        yield server.start({"urn:plant": tree | {f"U{n}": unit(f"U{n}") for n in range(9)}})
    finally:
        server.stop()


@pytest.fixture
def site(server, command, tmp_path):
    """A unit of its own on the server, drafted."""
    root, config, listed = next(server.units), tmp_path / "plant.toml", tmp_path / "loops.csv"
    arguments = ("discover", server.endpoint, *OPTIONS, "--root", root, "-o", config)
    assert not command(*arguments, "--list", listed).error

    def merge(*options):
        done = command("discover", "--merge", config, "--watch", 0, *options)
        assert not done.error
        return [line.split(None, 1) for line in done.out.splitlines()]

    return SimpleNamespace(root=root, config=config, list=listed, merge=merge, arguments=arguments)


def loops_of(config):
    return {loop.name: loop for loop in load_config(config).loops}


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig")), restval=""))


def rows_of_german(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()[1:], delimiter=";"))


def save_in_german(path, rows):
    """With semicolons, decimal commas and a code page, a title, and no last line break."""
    text = io.StringIO()
    sheet = csv.writer(text, delimiter=";")
    sheet.writerows([["Regelkreise"], list(rows[0])])
    for row in rows:
        cells = ({"FALSE": "FALSCH"}.get(cell, cell) for cell in row.values())
        sheet.writerow(c.replace(".", ",") if c.replace(".", "").isdigit() else c for c in cells)
    path.write_bytes(text.getvalue().rstrip().encode("cp1252"))


def test_the_list_gives_the_loops_of_the_long_form_and_no_formula(server, command, tmp_path):
    long, config, listed = (tmp_path / name for name in ("long.toml", "plant.toml", "loops.csv"))
    arguments = ("discover", server.endpoint, "--security", "none", "--root", "Mixed")
    assert not command(*arguments, "-o", long).error
    assert not command(*arguments, "-o", config, "--list", listed, "--watch", 0).error
    loops, drafted = loops_of(config), {x.tags.pv: x for x in load_config(long).loops}
    assert len(loops) == len(drafted)
    for loop in loops.values():
        same = drafted[loop.tags.pv]
        assert (loop.tags, loop.unsettled) == (same.tags, same.unsettled)
        assert loop.controller.build() == same.controller.build()
    assert {name: loops[name].description for name in TEXTS} == TEXTS
    assert load_config(config).console.port == 8080

    for separator in ",;":
        cells = csv.reader(io.StringIO(listed.read_text("utf-8-sig")), delimiter=separator)
        assert not [c for row in cells for c in row if c.startswith(("=", "+", "-", "@"))]
    [unusable] = [row for row in rows_of(listed) if row["enabled"]]
    assert (unusable["name"], "BadSensorFailure" in unusable["notes"]) == ("FIC52", True)
    save_in_german(listed, rows_of(listed))
    assert loops_of(config) == loops


def test_a_unit_takes_one_template_and_a_row_a_loop(site, command):
    columns = ("name", "area", "description", "kind", "controller.pv_span", "sample_time")
    assert [[row[key] for key in (*columns, "inner_loop")] for row in rows_of(site.list)] == [
        ["FIC-2", "Crude", "Fuel", "flow", "30", "1", ""],
        ["PIC-3", "Crude", "Overhead", "pressure", "30", "1", ""],
        ["TIC-1", "Crude", "Heater", "temperature", "30", "2", "FIC-2"],
        ["LIC-4", "Gas", "Drum", "level", "30", "5", ""],
    ]
    assert site.config.read_text().count("[templates.") == 1
    assert loops_of(site.config)["TIC-1"].unsettled == ("cascade",)  # its scale was not seen
    assert "--merge to add to it" in command(*site.arguments, "--list", site.list).error


def test_a_merge_only_adds(site, server):
    rows = [row | {"unsettled": ""} for row in rows_of(site.list) if row["name"] != "PIC-3"]
    rows[0] |= {"description": "Brennstoff, süd", "sample_time": "0.5", "controller.pv_span": "35"}
    rows[2] |= {"name": "Drum", "former_name": "LIC-4", "area": "Gas plant"}
    rows = [row | {"write_back": "FALSE" * bool(row["inner_loop"])} for row in rows]
    save_in_german(site.list, rows)
    site.config.write_text(site.config.read_text() + "threshold = 0.5\nwrite_back = true # mine")
    before = site.list.read_bytes(), site.config.read_text(), loops_of(site.config)
    assert site.merge() == []
    assert site.list.read_bytes() == before[0]

    new = {"FIC-5": module("Flare"), "PIC-6": PIDE | {"PVEUMax": 6.125}, "Drum": module("Other")}
    server.ask(add={f"{site.root}.Gas": new})
    told = site.merge("--dry-run")
    assert site.list.read_bytes() == before[0]
    assert site.merge() == told
    assert [(kind, text.partition(":")[0]) for kind, text in told] == [
        *(("added", "Drum (2)"), ("added", "FIC-5"), ("added", "PIC-6"))
    ]
    loops = loops_of(site.config)
    assert {name: loops[name] for name in before[2]} == before[2]
    assert site.config.read_text().startswith(before[1])
    assert before[0].decode("cp1252").split("\r\n", 2)[2] in site.list.read_bytes().decode()
    assert (loops["FIC-5"].threshold, loops["FIC-5"].write_back) == (0.5, False)
    assert loops["FIC-5"].area == "Gas plant"
    assert loops["PIC-6"].controller.pv_span == 1.125
    assert site.merge() == []


def test_changes_are_told_until_they_are_taken_over(site, server):
    crude = f"{site.root}.Crude"
    server.ask(set={f"{crude}.FIC-2.PID1.PV_SCALE.EU100": 60, f"{crude}.FIC-2.PID1.GAIN.CV": 9})
    server.ask(remove=[f"{crude}.PIC-3", f"{site.root}.Gas.LIC-4.PID1.RATE"])
    server.ask(add={crude: {"PIC-30": module("Overhead")}})
    told = {text.partition(": ")[0]: (kind, text) for kind, text in site.merge()}
    assert {name: kind for name, (kind, _) in told.items()} == {
        "PIC-30": "added",
        "FIC-2": "changed",
        "LIC-4": "changed",
        "PIC-3": "vanished",
    }
    assert "controller.pv_span is 50 on the server, and 30 here" in told["FIC-2"][1]
    assert "If PIC-30 has replaced it" in told["PIC-3"][1]
    assert loops_of(site.config)["FIC-2"].controller.pv_span == 30
    assert len(site.merge()) == 3

    rows = [row for row in rows_of(site.list) if row["name"] not in ("PIC-3", "LIC-4")]
    rows[0] |= {"controller.pv_span": "50"}
    rows[1] |= {"name": "Heater"}
    save_in_german(site.list, rows)
    [(kind, text)] = site.merge()
    assert (kind, "as TIC-1, make that its former_name" in text) == ("note", True)


def test_a_block_that_is_renamed_under_the_same_node_ids_is_the_same_loop(site, server):
    block = {name: {"$value": 1, "$id": f"i={n}"} for n, name in enumerate(SIGNALS, 900)}
    server.ask(add={f"{site.root}.Gas": {"FIC-7": block}})
    assert [kind for kind, _ in site.merge()] == ["added"]
    server.ask(remove=[f"{site.root}.Gas.FIC-7"])
    server.ask(add={f"{site.root}.Gas": {"FIC-8": block}})
    told = [["changed", 'FIC-7: name is "FIC-8" on the server, and "FIC-7" here']]
    assert site.merge() == site.merge() == told
    renamed = {"FIC-7": {"name": "FIC-8", "former_name": "FIC-7"}}
    save_in_german(site.list, [row | renamed.get(row["name"], {}) for row in rows_of(site.list)])
    assert site.merge() == []


def test_a_server_that_renumbers_its_nodes_keeps_its_loops(site, server):
    gas = f"{site.root}.Gas"

    def build(*names):
        ids = itertools.count(800)
        blocks = {n: {s: {"$value": 1, "$id": f"i={next(ids)}"} for s in SIGNALS} for n in names}
        server.ask(add={gas: blocks})

    def told():
        return {(kind, text.partition(":")[0]) for kind, text in site.merge()}

    build("FIC-10", "FIC-11", "FIC-12")
    assert len(told()) == 3
    rows = [row for row in rows_of(site.list) if row["name"] != "FIC-12"]
    save_in_german(site.list, [*rows[:-1], rows[-1] | {"name": "Mine", "former_name": "FIC-11"}])
    server.ask(remove=[f"{gas}.FIC-{n}" for n in (10, 11, 12)])
    build("FIC-11", "FIC-12", "FIC-13")
    lasting = {("note", "connections.dcs"), ("changed", "Mine"), ("vanished", "FIC-10")}
    assert told() == lasting | {("added", "FIC-13")}
    assert told() == lasting

    moved = {f"tags.{r}": f"nsu=urn:plant;i={n}" for n, r in enumerate(("sp", "pv", "op"), 800)}
    rows = [row | moved if row["name"] == "Mine" else row for row in rows_of_german(site.list)]
    save_in_german(site.list, [row for row in rows if row["name"] != "FIC-10"])
    assert told() == told() == set()


def test_a_part_of_the_server_leaves_the_other_loops_alone(site, server):
    assert site.merge("--root", f"{site.root}/Gas") == []
    server.ask(add={f"{site.root}.Crude": {"FIC-9": module("Wash")}})
    assert [kind for kind, _ in site.merge()] == ["added"]


def test_a_configuration_written_by_hand_gets_a_list(server, command, tmp_path):
    root, config = next(server.units), tmp_path / "plant.toml"
    master, slave = (f"ns=2;s={root}.Crude.{name}.PID1" for name in ("TIC-1", "FIC-2"))
    config.write_text(
        f'version = 1\n[connections.plc]\nplugin = "opcua"\nendpoint = "{server.endpoint}"\n'
        'security = "none"\n[[loops]]\nname = "Furnace"\nconnection = "plc"\nsample_time = 1\n'
        f'tags = {{ pv = "{master}.PV.CV", inner_pv = "{slave}.PV.CV", op = "{slave}.OUT.CV" }}'
    )
    done = command("discover", server.endpoint, "--merge", config, "--root", root, "--watch", 0)
    assert "2 added, 0 changed, 0 vanished" in done.told
    assert {n: x.connection for n, x in loops_of(config).items()} == dict.fromkeys(
        ("Furnace", "PIC-3", "LIC-4"), "plc"
    )


def test_a_second_server_with_the_same_tags_must_be_named(site, server, command):
    twin = ("discover", f"{server.endpoint}/twin", *OPTIONS, "--root", site.root)
    assert "name it with --connection" in command(*twin, "--merge", site.config).error
    assert not command(*twin, "--merge", "-o", site.config, "--connection", "second").error
    assert loops_of(site.config)["TIC-1 (2)"].inner_loop == "FIC-2 (2)"


def test_nothing_is_written_that_would_not_load(site, server, command):
    server.ask(add={f"{site.root}.Gas": {"FIC-5": module("Flare")}})
    site.config.write_text(site.config.read_text() + 'tags.running = "nsu=urn:plant;s={pump}"')
    site.list.write_text("name,template,tag,pump,sample_time,controller.pv_span,controller.op_span")
    with site.list.open("a") as file:
        file.write("\nA,deltav,a,P1,1,1,1")
    files = {path: path.read_bytes() for path in site.config.parent.glob("*.*")}
    error = command("discover", "--merge", site.config, "--watch", 0).error
    assert "nothing was written" in error
    assert "loops.csv: row 3, column 'pump': is empty" in error
    assert {path: path.read_bytes() for path in site.config.parent.glob("*.*")} == files


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("opc.tcp://127.0.0.1:1 --list a.csv", "--list: also give --output"),
        ("opc.tcp://127.0.0.1:1 -o a.toml --list a.xlsx", "end its name with .csv"),
        ("opc.tcp://127.0.0.1:1 --watch 1", "--watch: has no meaning without --list"),
        ("opc.tcp://127.0.0.1:1 --listen 1", "--listen: has no meaning for OPC UA"),
        ("opc.tcp://127.0.0.1:1 --merge", "--merge: name the configuration"),
        ("opc.tcp://127.0.0.1:1 a.toml", "CONFIG: has no meaning without --merge"),
        ("--merge a.toml", "a.toml: there is no such file"),
        ("--merge a.toml --force", "--force: has no meaning with --merge"),
        ("mqtt://127.0.0.1:1/plant", "give any topic with --root"),
        ("mqtt://me:secret@127.0.0.1:1", "a login does not belong in it"),
        ("mqtts://127.0.0.1:1 --security none", "--security: mqtts:// is encrypted"),
        ("", "ENDPOINT: write it as"),
    ],
)
def test_bad_options(command, tmp_path, monkeypatch, arguments, said):
    monkeypatch.chdir(tmp_path)
    assert said in command("discover", *arguments.split()).error
