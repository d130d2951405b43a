import asyncio
import re
import shutil
from functools import reduce

import pytest

from loopwright.config.load import load_config
from loopwright.demo.plant import NAMESPACE, Plant
from loopwright_opcua.simulator import SimulatedDcs
from tests.gateway.discovery.plant import HOSTILE, PLANT, SIGNALS, TreeServer, flat
from tests.support.waiting import eventually, free_port

OPEN = ("--security", "none")
DEEP = reduce(lambda tree, level: {f"L{level}": tree}, range(45), {"DEEP1": SIGNALS})
WIDE = {
    f"Wide{n}": {f"T{i}": 0 for i in range(1010)} | flat(f"WIDE{n}", ".", SIGNALS) for n in (1, 2)
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    trees = {"urn:plant": PLANT | DEEP | WIDE, "urn:a;b%20": {"Other": {"PIC10": SIGNALS}}}
    server = TreeServer(tmp_path_factory.mktemp("server"))
    try:
        yield server.start(trees, limit=40, unstated=25, password="hunter2")
    finally:
        server.stop()


@pytest.fixture(scope="module")
def drafted(server, command, tmp_path_factory):
    path = tmp_path_factory.mktemp("drafted") / "plant.toml"
    server.ask(services=None)
    done = command("discover", server.endpoint, *OPEN, "-o", path)
    assert not done.error
    done.path, done.text, done.services = path, path.read_text(), server.ask(services=None)
    done.loops = {loop.name: loop for loop in load_config(path).loops}
    return done


def members(loop, stem):
    prefix = f"nsu=urn:plant;s={stem}"
    return {role: address.removeprefix(prefix) for role, address in loop.tags.by_role().items()}


def notes(drafted, name):
    [part] = [part for part in drafted.text.split("\n\n") if f'name = "{name}"' in part]
    return part


def test_it_only_reads_and_its_output_passes_check(drafted, command):
    session = {"GetEndpoints", "CreateSession", "ActivateSession", "CloseSession"}
    used = {name for name in drafted.services if "SecureChannel" not in name} - session
    assert used == {"Browse", "BrowseNext", "Read"}
    assert not any(loop.write_back for loop in drafted.loops.values())
    done = command("check", drafted.path, "--wait", 60)
    assert not done.error, done.out
    assert f"{len(drafted.loops)} loop(s): {len(drafted.loops) - 1} fine, 1 with warn" in done.out


@pytest.mark.parametrize(
    ("name", "stem", "expected", "controller"),
    [
        (
            "PID_1",
            "PLC.PID_1.",
            "Outputs.ScaledInput Inputs.Setpoint Outputs.Output Outputs.State "
            + " ".join(f"Static.Retain.CtrlParams.{gain}" for gain in ("Gain", "Ti", "Td")),
            {"preset": "siemens_pid_compact", "filter_ratio": 0.25, "op_limits": (10, 90)},
        ),
        (
            "Logix.PIC10",
            "Logix.PIC10.",
            "PV SP CV Auto PGain IGain DGain",
            {"preset": "rockwell_pide_dependent", "pv_span": 20, "op_span": 100},
        ),
        ("PIC11", "Logix.PIC11.", "PV SP CV Auto PGain IGain DGain", {"auto_when": "either"}),
        (
            "FIC12",
            "Logix.FIC12.",
            "PV SP OUT SWM KP KI KD",
            {"preset": "rockwell_pid_independent", "pv_span": 10, "scan": 0.5, "auto_modes": (0,)},
        ),
        (
            "FIC-20.PID1",
            "DeltaV.FIC-20.PID1.",
            "PV.CV SP.CV OUT.CV MODE.ACTUAL GAIN.CV RESET.CV RATE.CV",
            {"preset": "deltav_series", "pv_span": 30},
        ),
        (
            "TIC30.PIDA",
            "Experion.TIC30.PIDA.",
            "PV SP OP MODE K T1 T2",
            {"preset": "honeywell_experion", "pv_span": 200},
        ),
        ("LIC40", "Centum.FCS0101.LIC40.", "PV SV MV MODE P I D", {"preset": "yokogawa_centum"}),
        (
            "FIC50",
            "Channel1.Device1.FIC50_",
            "PV SP OP Man Kp Ti",
            {"form": "standard", "auto_modes": (0,)},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value.endswith((".", "_")) else "",
)
def test_vendors_blocks(drafted, name, stem, expected, controller):
    loop = drafted.loops[name]
    roles = ("pv", "sp", "op", "mode", "proportional", "integral", "derivative")
    found = members(loop, stem)
    assert found.pop("second_mode", None) == ("CasRat" if "PIC1" in name else None)
    assert found == dict(zip(roles, expected.split(), strict=False))
    assert {key: getattr(loop.controller, key) for key in controller} == controller


def test_a_target_mode_and_staged_gains_are_left_out_aloud(drafted):
    assert drafted.loops["FIC-21.PID1"].tags.mode is None
    assert "MODE.TARGET is only the target mode" in notes(drafted, "FIC-21.PID1")
    assert not drafted.loops["PID_2"].gain_tags
    assert drafted.loops["PID_2"].controller.is_automatic(3)
    assert "CtrlParamsBackUp.Gain is staged" in notes(drafted, "PID_2")
    assert "not the target" in notes(drafted, "FIC50")


def test_gains_in_percent_are_left_out_until_the_span_is_known(drafted):
    assert not drafted.loops["TIC31.PIDA"].gain_tags
    assert "without controller.pv_span" in notes(drafted, "TIC31.PIDA")
    assert "# tags.integral = " in notes(drafted, "TIC31.PIDA")


def test_near_misses_and_unusable_loops_are_comments(drafted):
    assert len(drafted.loops) == 16  # each once, although a circle leads to some again
    assert "BadSensorFailure" in notes(drafted, "FIC52")
    assert "FIC52" not in drafted.loops
    misses = drafted.text.partition("# Near misses")[2]
    assert "FIC51: no output" in misses
    assert "FIC-20/AO1: it has no gains" in misses


def test_names_stay_text_and_every_kind_of_node_id_is_spelt(drafted):
    [odd] = [loop for name, loop in drafted.loops.items() if "°" in name]
    assert odd.tags.pv == f"nsu=urn:plant;s=Odd.{HOSTILE}.PV"
    assert all(line.isprintable() for line in drafted.text.split("\n"))
    assert list(drafted.loops["Ids"].tags.by_role().values()) == [
        "nsu=urn:plant;g=72962b91-fa75-4ae6-8d28-b404dc7daf63",
        "nsu=urn:plant;i=7",
        "nsu=urn:plant;b=AAEC",
    ]
    assert drafted.loops["Ids"].pv_unit == "°C"
    assert drafted.loops["Other.PIC10"].tags.pv == "nsu=urn:a%3Bb%2520;s=Other.PIC10.PV"


def test_long_lists_are_followed_and_a_deep_branch_can_be_resumed(drafted, server, command):
    assert {"WIDE1", "WIDE2"} <= drafted.loops.keys()
    [node] = re.findall(r"\((nsu=\S+)\): 40 levels deep", drafted.text)
    assert 'name = "DEEP1"' in command("discover", server.endpoint, *OPEN, "--root", node).out


def test_roots_and_limits(server, command):
    def discover(*options):
        return command("discover", server.endpoint, *OPEN, *options)

    done = discover("--root", "Objects/Logix/FIC12", "--root", "Centum", "--sample-time", 2.5)
    assert re.findall(r'name = "(.*)"', done.out) == ["LIC40", "FIC12"]
    assert "sample_time = 2.5" in done.out
    assert "sample_time is a guess" not in done.out
    assert "it has 'PIC10'" in discover("--root", "Logix/PIC99").error
    assert "no node" in discover("--root", "nsu=urn:none;i=1").error
    assert "more than 100 nodes; browse a part" in discover("--max-nodes", 100).error
    assert "no usable PID block" in discover("--root", "DeltaV/FIC-20/AO1").error


def test_a_file_is_replaced_only_when_asked(server, command, tmp_path):
    (path := tmp_path / "plant.toml").write_text("mine")
    arguments = ("discover", server.endpoint, *OPEN, "-o", path)
    assert "--force" in command(*arguments).error
    assert command(*arguments, "--force", "--root", "Nowhere").error
    assert path.read_text() == "mine"
    assert not command(*arguments, "--force", "--root", "Centum").error
    assert len(load_config(path).loops) == 1


def test_it_is_secure_by_default_and_says_how_to_get_trust(server, command, tmp_path, monkeypatch):
    path, pki = tmp_path / "plant.toml", tmp_path / "state" / "pki"
    arguments = ("discover", server.endpoint, "--root", "Centum", "-o", path)
    arguments += ("--username", "agent", "--password-env", "DCS_PASSWORD")
    assert "is not set" in command(*arguments).error
    monkeypatch.setenv("DCS_PASSWORD", "wrong")
    done = command(*arguments)
    assert "--security none" in done.told
    shutil.move(*re.search(r"move (\S+) into (\S+)", done.error).groups())
    own = pki / "client" / "certificate.der"
    done = command(*arguments)
    assert str(own) in done.error
    assert "each side to trust the other" in done.told
    server.ask(trust=str(own))
    assert "refuses the login" in command(*arguments).error
    assert not path.exists()

    monkeypatch.setenv("DCS_PASSWORD", "hunter2")
    assert not command(*arguments).error
    assert "hunter2" not in path.read_text()
    assert 'security = "encrypt"' in path.read_text()
    assert not command("check", path, "--wait", 60).error


def test_bad_options_name_themselves(command):
    endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
    assert command("discover", "plc").error.startswith("ENDPOINT: write it as")
    assert command("discover", endpoint, "--security", "off").error.startswith("--security: must")
    assert "check the endpoint" in command("discover", endpoint, *OPEN).error


async def test_a_security_mode_that_is_not_offered_names_the_option(command, tmp_path):
    dcs, endpoint = SimulatedDcs(), f"opc.tcp://127.0.0.1:{free_port()}"
    await dcs.open(endpoint, NAMESPACE, {"A.PV": 0.0}, ())
    try:
        done = await asyncio.to_thread(command, "discover", endpoint, "--state-dir", tmp_path)
    finally:
        await dcs.close()
    assert done.error == (
        f'{endpoint} does not offer security = "encrypt"; enable it there '
        '(Basic256Sha256 or newer), or give --security "none"'
    )
    assert "trust" not in done.told


async def test_the_demo_plant(command, tmp_path):
    plant, endpoint, path = Plant(1), f"opc.tcp://127.0.0.1:{free_port()}", tmp_path / "a.toml"
    running = asyncio.create_task(plant.run(SimulatedDcs(), endpoint))
    try:
        await eventually(plant.up.is_set)
        await asyncio.to_thread(command, "discover", endpoint, *OPEN, "-o", path)
        assert not (await asyncio.to_thread(command, "check", path, "--wait", 60)).error
    finally:
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
    found = {loop.name: loop.tags.by_role() for loop in load_config(path).loops}
    own_form = {"proportional": "GAIN", "integral": "TI", "derivative": "TD"}
    assert found == {
        (name := unit.name.replace("-", "")): {
            role: f"nsu={NAMESPACE};s={name}.{own_form.get(role, role.upper())}"
            for role in loop.signals | loop.settings
        }
        for unit, loop in plant.loops.items()
    }
    assert "k-gains refer to sample_time" in path.read_text()
    assert "Near misses" not in path.read_text()
