"""A controller in node-opcua or behind mosquitto, and an agent that is killed while it tests it."""

import json
import threading

from tests.support.agent import loop_table, table, write_config
from tests.support.kills import FORKS
from tests.support.mosquitto import Subscriber
from tests.support.node_server import node_id
from tests.support.quick_agent import main, plan
from tests.support.rig import command
from tests.support.waiting import wait_for

PLAN = plan(hold=0.2, count=4)
VALUES = {"sp": 50.3, "bias": 0.0, "pv": 50.0, "op": 40.0, "mode": 1.0}
TAGS = {tag: ["Float", value] for tag, value in VALUES.items()}


class OnServer:
    address = staticmethod(node_id)

    def __init__(self, server):
        self._server = server
        keys = {"endpoint": server.endpoint, "security": "none"}
        self.table = table("connections.plant", plugin="opcua", **keys)

    def set(self, tag, value):
        self._server.ask(set=[(tag, value)])

    def get(self, tag):
        return float(self._server.ask(get=tag))


class OnBroker(Subscriber):
    """Takes orders on `set/<tag>` or on the tag's own topic, and retains what it reports."""

    address = staticmethod(str)

    def __init__(self, port):
        self._values, self._turn = dict(VALUES), threading.Lock()
        super().__init__(port, "#")
        self.table = table("connections.plant", plugin="mqtt", port=port)
        self.send(VALUES.items(), retain=True)

    def _keep(self, _client, _data, message):
        if message.topic.startswith("set/"):
            self.set(message.topic.removeprefix("set/"), float(message.payload))
        elif message.topic in ("sp", "bias"):
            self._values[message.topic] = float(message.payload)

    def set(self, tag, value):
        with self._turn:
            self._values[tag] = value
            self._client.publish(tag, value, retain=tag != "pv")

    def get(self, tag):
        return self._values[tag]


class Victim:
    """`testing` names tags of the controller. Commands go over MQTT."""

    def __init__(self, folder, controller, port, client, **testing):
        self.controller, self._client, self.process = controller, client, None
        at = controller.address
        tags = {role: at(role) for role in ("sp", "pv", "op", "mode")}
        keys = {"sample_time": 0.1, "interval": 0.2, "max_silence": 600, "allow_test": True}
        self._config = write_config(
            folder,
            controller.table
            + table("outputs.broker", plugin="mqtt", port=port, accept_commands=True)
            + loop_table("A", tags, **keys)
            + table("loops.testing", pv_limits=[0, 1000], **{k: at(v) for k, v in testing.items()}),
        )
        self._done = threading.Event()
        self._scan = threading.Thread(target=self._measure)
        self._scan.start()

    def _measure(self):
        count = 0
        while not self._done.wait(0.1):
            self.controller.set("pv", 50 + (count := count + 1) % 7 / 100)

    @property
    def status(self):
        return json.loads(self._client.latest.get("loopwright/A/test") or "{}")

    @property
    def held(self):
        """The setpoint and the bias, to the digits of a Float."""
        return tuple(round(self.controller.get(tag), 4) for tag in ("sp", "bias"))

    def start(self, step=0):
        """Returns once the agent has dealt with whatever it found, and a test may start."""
        self._client.latest.pop("loopwright/A/test", None)
        self.process = FORKS.Process(target=main, args=(self._config, step, PLAN))
        self.process.start()
        wait_for(lambda: self._client.latest.get("loopwright/status") == "online")
        wait_for(lambda: self.status.get("state") in ("idle", "ready"), lambda: self.status)
        wait_for(lambda: self.status["id"] and not self.status["interlock"], lambda: self.status)

    def approve(self):
        self._client.send([("loopwright/A/command", command("test", id=PLAN.id))])

    def kill(self):
        self.process.kill()
        self.process.join()
        wait_for(lambda: self._client.latest["loopwright/status"] == "offline")

    def stop(self):
        self._done.set()
        self._scan.join()
        if self.process:
            self.process.kill()
            self.process.join()
