"""A quiet, sluggish temperature loop on mosquitto or node-opcua, far faster than real time.

`retune_by_test` takes it from no gains through a test, an offer, an approval and a probation, with
`loopwright run` as its own process and real assessments.
"""

import json
import math
import random
import threading
import time
from collections import deque
from contextlib import ExitStack

from tests.support.agent import Agent, loop_table, table
from tests.support.mosquitto import Broker, Subscriber
from tests.support.node_server import NodeServer, node_id
from tests.support.recordings import stamped
from tests.support.rig import command, trail

NAME, STEP, SETPOINT = "TIC-1", 10.0, 150.0
GAIN, LAG, DELAY = 2.0, 300.0, 6
WINDOW, QUIET = 2000, 800  # samples
SAMPLES_A_SECOND = 150
TUNING = {"proportional": 0.25, "integral": 900.0}
INPUTS = {"bias": 0.0, "order": SETPOINT, **TUNING}
SCANNED = ("sp", "pv", "op")


class OnBroker:
    def __init__(self, kept, folder, broker):
        self.table = table("connections.plant", plugin="mqtt", port=broker.port)
        self._client = kept(Subscriber(broker.port, "plant/#"))
        values = {"mode": 1, "sp": SETPOINT, **TUNING}
        self._client.send([(self.address(k), v) for k, v in values.items()], retain=True)

    @staticmethod
    def address(tag):
        return f"plant/{tag}"

    def inputs(self):
        latest = self._client.latest
        return {k: float(latest.get(self.address(k), usual)) for k, usual in INPUTS.items()}

    def show(self, values, moment):
        self._client.send([(self.address(k), stamped(v, moment)) for k, v in values.items()])


class OnServer:
    address = staticmethod(node_id)

    def __init__(self, kept, folder, broker):
        tags = {k: ["Float", v] for k, v in (INPUTS | dict.fromkeys(SCANNED, SETPOINT)).items()}
        self._server = kept(NodeServer(folder)).start(tags | {"mode": 1})
        keys = {"endpoint": self._server.endpoint, "security": "none"}
        self.table = table("connections.plant", plugin="opcua", **keys)

    def inputs(self):
        return dict(zip(INPUTS, self._server.ask(values=list(INPUTS)), strict=True))

    def show(self, values, moment):
        self._server.ask(set=[(tag, value, moment) for tag, value in values.items()])


class QuietLoop:
    """PI control of a lag with dead time, under a wandering load. `errors` are the true ones."""

    def __init__(self, wire, sp_includes_bias, seed):
        self._wire, self._included, self._chance = wire, sp_includes_bias, random.Random(seed)
        self.errors, self.until, self._done = [], 0, threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        moment, noise, shown = time.time() - 1e7, self._chance.gauss, None
        state = load = integral = 0.0
        delayed, decay = deque([0.0] * DELAY), math.exp(-STEP / LAG)
        while not self._done.wait(1 / SAMPLES_A_SECOND if len(self.errors) >= QUIET else 0.001):
            if len(self.errors) >= self.until:
                continue
            given, moment = self._wire.inputs(), moment + STEP
            load = 0.995 * load + noise(0, 0.12)
            state = decay * state + (1 - decay) * GAIN * (delayed.popleft() + load)
            pv = SETPOINT + state + noise(0, 0.03)
            error = given["order"] + given["bias"] - pv
            integral += given["proportional"] * STEP / given["integral"] * error
            delayed.append(given["proportional"] * error + integral)
            values = {"pv": pv, "op": 50 + delayed[-1]}
            if (sp := given["order"] + given["bias"] * self._included) != shown:
                values["sp"] = shown = sp
            self._wire.show(values, moment)
            self.errors.append(error)

    def stop(self):
        self._done.set()
        self._thread.join()


def _tables(wire, port, by):
    tags = {role: wire.address(role) for role in (*SCANNED, "mode", *TUNING)}
    times = {"sample_time": STEP, "window": WINDOW * STEP, "interval": 200 * STEP}
    moves = {"bias_tag": "bias"} if by == "bias" else {"setpoint_tag": "order"}
    return (
        wire.table
        + table("outputs.broker", plugin="mqtt", port=port, accept_commands=True)
        + loop_table(NAME, tags, write_back=True, allow_test=True, tolerance=1.0, **times)
        + table("loops.controller", form="standard")
        + table("loops.testing", **{key: wire.address(tag) for key, tag in moves.items()})
        + table("loops.retuning", recheck=0.5)
    )


def retune_by_test(folder, protocol, by, sp_includes_bias=False, seed=0):
    """What happened, after asserting the order of events."""
    with ExitStack() as stack:

        def kept(thing):
            stack.callback(thing.stop)
            return thing

        broker = kept(Broker(folder)).start()
        hmi = kept(Subscriber(broker.port))
        wire = {"mqtt": OnBroker, "opcua": OnServer}[protocol](kept, folder, broker)
        agent = kept(Agent(folder, _tables(wire, broker.port, by)))
        loop = kept(QuietLoop(wire, sp_includes_bias, seed))

        def part(name):
            return json.loads(hmi.latest.get(f"loopwright/{NAME}/{name}") or "{}")

        def give(action, name):
            hmi.send([(f"loopwright/{NAME}/command", command(action, id=name))])
            reply = agent.wait_for(lambda: part("reply").get("action") == action and part("reply"))
            assert reply["accepted"], reply

        agent.wait_for(lambda: hmi.latest.get("loopwright/status") == "online")
        loop.until = QUIET
        agent.wait_for(lambda: part("result").get("samples", 0) >= QUIET)
        assert (part("result")["recommendation"], part("result")["proof"]) == (None, None)
        plan = agent.wait_for(lambda: part("test")["plan"])
        assert plan["id"] == part("result")["suggested_test"]["id"]
        give("test", plan["id"])
        loop.until = math.inf
        agent.wait_for(lambda: part("test")["outcome"] not in ("", "completed"))
        assert part("test")["outcome"] == "proven", part("test")
        offer = agent.wait_for(lambda: part("retune")["offer_id"])
        given = wire.inputs()
        assert (given["bias"], given["order"]) == (0, SETPOINT)
        model = part("result")["model"]
        give("approve", offer)
        approved = len(loop.errors)
        agent.wait_for(lambda: part("retune")["outcome"])
        retune, after = part("retune"), loop.errors[approved + 100 :]
        assert retune["outcome"] == "kept", retune
    moves = trail(folder, kind="test", action="move", outcome="written")
    return {
        "planned": len(plan["moves"]),
        "made": len(moves),
        "gain": model["gain"],
        "time_constant": model["time_constant"],
        "dead_time": model["dead_time"],
        "measured": retune["improvement"],
        "true": 1 - _mean_square(after) / _mean_square(loop.errors[:QUIET]),
    }


def _mean_square(errors):
    return sum(error**2 for error in errors) / len(errors)
