"""Discovery of MQTT topics and Sparkplug births, on mosquitto."""

import json
import threading
from contextlib import contextmanager

import pytest

from loopwright.config.load import load_config
from tests.support.mosquitto import Subscriber
from tests.support.sparkplug import EdgeNode, Tahu, metric

LISTEN = ("--listen", 0.5, "--watch", 0)


@pytest.fixture
def files(tmp_path):
    return "-o", tmp_path / "plant.toml", "--list", tmp_path / "loops.csv"


def loops_of(files):
    return {loop.name: loop for loop in load_config(files[1]).loops}


def retain(client, messages):
    texts = ((t, m if isinstance(m, str) else json.dumps(m)) for t, m in messages.items())
    client.send(texts, retain=True)


@contextmanager
def repeating(send):
    def repeat():
        while not done.wait(0.05):
            send()

    done = threading.Event()
    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_topics_and_fields_become_loops_and_later_ones_are_merged(broker, tidy, command, files):
    client, url = tidy(Subscriber(broker.port, "#")), f"mqtt://127.0.0.1:{broker.port}"
    sent = {"ts": 1_800_000_000_000, "q": True}
    messages = {f"site/mill/FIC1/{end}": "5.5" for end in ("sp", "pv", "op", "sp/set")}
    messages |= {"site/mill/FIC1/manual": "false", "site/mill/FIC1/description": "Slurry"}
    messages |= {
        f"site/kiln/TIC2_{end}": {"v": 9, "unit": "°C"} | sent for end in ("SP", "PV", "CV")
    }
    messages |= {
        "site/kiln/plc": {"PIC3": {"sp": 1, "pv": 1, "out": 2, "man": False, "kp": 1, "ti": 9}}
    }
    retain(client, messages | {"site/list": [1], "site/junk": "{", "spBv1.0/G/NDATA/N": "x"})
    assert not command("discover", url, *LISTEN, *files).error
    loops = loops_of(files)
    assert {name: (x.area, x.tags.pv, x.tags.mode) for name, x in loops.items()} == {
        "FIC1": ("mill", "site/mill/FIC1/pv", "site/mill/FIC1/manual"),
        "TIC2": ("kiln", "site/kiln/TIC2_PV", None),
        "PIC3": ("kiln", "site/kiln/plc#PIC3.pv", "site/kiln/plc#PIC3.man"),
    }
    assert (loops["FIC1"].description, loops["TIC2"].pv_unit) == ("Slurry", "°C")
    settings = load_config(files[1]).connections["broker"].settings
    assert (settings.value_field, settings.timestamp_field, settings.quality_field) == (
        "v",
        "ts",
        "q",
    )
    gaps = files[1].read_text().partition("Not looked into")[2]
    assert all(words in gaps for words in ("JSON array", "not valid JSON", "give sparkplug://"))
    assert "3 loop(s): 3 fine" in command("check", files[1], "--wait", 60).out

    retain(client, {f"site/mill/LIC4/{end}": "1" for end in ("sp", "pv", "op")})
    retain(client, {"site/kiln/plc": ""})
    told = command("discover", "--merge", files[1], *LISTEN).out.splitlines()
    assert [line.split()[:2] for line in told] == [["added", "LIC4:"], ["vanished", "PIC3:"]]
    assert set(client.latest) == {*messages, "site/list", "site/junk", "spBv1.0/G/NDATA/N"} | {
        f"site/mill/LIC4/{end}" for end in ("sp", "pv", "op")
    }
    assert "more than 3 tags" in command("discover", url, "--max-nodes", 3).error
    assert "is no topic" in command("discover", url, "--root", "a/#/b").error
    assert 'name = "FIC1"' in command("discover", url, "--root", "+/mill", "--listen", 0.2).out


def test_a_node_that_is_heard_is_asked_once_for_its_births(broker, tidy, command, files):
    def told(**values):
        kinds = {str: "String", float: "Double"}
        return {"properties": {k: {"type": kinds[type(v)], "value": v} for k, v in values.items()}}

    pv = metric("PV", 60, **told(engUnit="°C", engLow=-50.0, engHigh=150.0, Documentation="Oven"))
    members = [metric("SP", 60), pv, metric("OP", 30), metric("Man", False, "Boolean")]
    instance = {"isDefinition": False, "templateRef": "PID", "metrics": members}
    devices = {
        "Bakery": [metric("TIC-1", instance, "Template"), metric("Count", 1)],
        "Dairy": [metric(f"Loops/FIC-2/{end}", 1) for end in ("SP", "PV", "OUT")],
    }
    node, url = (
        tidy(EdgeNode(broker.port, tidy(Tahu()), devices)),
        f"sparkplug://127.0.0.1:{broker.port}",
    )
    node.be_born()
    with repeating(lambda: node.set("Count", 2, "Bakery")):
        assert not command("discover", url, *LISTEN, *files).error
    assert (node.asked, node.commands) == (1, [])
    oven, flow = loops_of(files).values()
    assert (oven.name, oven.area, oven.description) == ("TIC-1", "Bakery", "Oven")
    assert (oven.pv_unit, oven.controller.pv_span) == ("°C", 200)
    assert (oven.tags.mode, flow.tags.op) == (
        "Plant/PLC/Bakery#TIC-1/Man",
        "Plant/PLC/Dairy#Loops/FIC-2/OUT",
    )
    assert "2 loop(s): 2 fine" in command("check", files[1], "--wait", 60).out

    roots = ("--root", "Plant/PLC", "--root", "Plant/Silent")
    drafted = command("discover", url, *roots, "--listen", 0.5, "--timeout", 0.2).out
    assert 'name = "TIC-1"' in drafted
    assert "Plant/Silent: it does not answer" in drafted


def test_live_messages_show_partial_updates_and_a_period(broker, tidy, command, files):
    client = tidy(Subscriber(broker.port, "none"))
    retain(client, {"FIC1": {"sp": 5}, "FIC2": {"sp": 1, "pv": 1, "op": 1}})
    with repeating(lambda: client.send([("FIC1", '{"pv": 4, "op": 30}')])):
        assert not command("discover", f"mqtt://127.0.0.1:{broker.port}", *LISTEN, *files).error
    assert load_config(files[1]).connections["broker"].settings.partial_updates
    rows = files[3].read_text().splitlines()[1:]
    assert ["pv was not heard twice" in row for row in rows] == [False, True]
