"""An edge node and a host application whose payloads are those of npm's sparkplug-payload."""

import json
import subprocess
import threading
import time

from tests.support.mosquitto import Subscriber
from tests.support.node_server import node_command

REBIRTH = "Node Control/Rebirth"


def metric(name, value, kind="Double", **more):
    return {"name": name, "type": kind, "value": value, **more}


def values(payload):
    return {each.get("name"): each["value"] for each in payload.get("metrics", ())}


def _milliseconds():
    return round(time.time() * 1000)


class Tahu:
    def __init__(self):
        command = node_command("sparkplug.js", package="sparkplug-payload")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, text=True, **pipes)
        self._turn = threading.Lock()

    def encode(self, metrics, **fields):
        payload = {"timestamp": _milliseconds(), "metrics": metrics, **fields}
        return bytes.fromhex(self._ask(encode=payload))

    def decode(self, content):
        return self._ask(decode=content.hex())

    def _ask(self, **request):
        with self._turn:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())

    def stop(self):
        self._process.kill()
        self._process.communicate()


class EdgeNode(Subscriber):
    """Plant/PLC. `devices` holds each one's metrics, and "" the node's own. It uses aliases."""

    def __init__(self, port, tahu, devices, login=None):
        self._tahu, self._turn = tahu, threading.RLock()
        self.devices = {"": {}} | {
            device: {each["name"]: dict(each) for each in metrics}
            for device, metrics in devices.items()
        }
        self.bd_seq = self.seq = self.asked = 0
        self.commands, self.answers, self.obeys = [], True, True
        self._aliases = {}
        super().__init__(port, "spBv1.0/Plant/+/PLC/#", login)

    @staticmethod
    def address(name, device="TIC"):
        return f"Plant/PLC/{device}#{name}" if device else f"Plant/PLC#{name}"

    @staticmethod
    def topic(kind, device=""):
        return f"spBv1.0/Plant/D{kind}/PLC/{device}" if device else f"spBv1.0/Plant/N{kind}/PLC"

    def emit(self, kind, device, metrics):
        with self._turn:
            self._client.publish(self.topic(kind, device), self._tahu.encode(metrics, seq=self.seq))
            self.seq = (self.seq + 1) % 256

    def be_born(self):
        """Each birth deals the aliases out anew."""
        with self._turn:
            names = [(device, name) for device, each in self.devices.items() for name in each]
            names = names[::-1] if list(self._aliases) == names else names
            self.seq, self._aliases = 0, {name: alias for alias, name in enumerate(names)}
            for device, metrics in self.devices.items():
                own = [metric("bdSeq", self.bd_seq, "Int64"), metric(REBIRTH, False, "Boolean")]
                born = [m | {"alias": self._aliases[device, name]} for name, m in metrics.items()]
                self.emit("BIRTH", device, born if device else own + born)

    def die(self, bd_seq):
        self.send([(self.topic("DEATH"), self._tahu.encode([metric("bdSeq", bd_seq, "Int64")]))])

    def set(self, name, value, device="TIC", **more):
        with self._turn:
            held = self.devices[device][name]
            if not more:
                held["value"] = value
            if self._aliases:
                data = {"alias": self._aliases[device, name], "type": held["type"], "value": value}
                self.emit("DATA", device, [data | more])

    def get(self, name, device="TIC"):
        return self.devices[device][name]["value"]

    def _keep(self, _client, _data, message):
        _, _, kind, _, *device = message.topic.split("/")
        if kind[1:] != "CMD":
            return
        payload, device = self._tahu.decode(message.payload), "".join(device)
        if values(payload).get(REBIRTH):
            self.asked += 1
            if self.answers:
                self.be_born()
            return
        self.commands.append((message.topic, payload))
        names = {alias: name for (owner, name), alias in self._aliases.items() if owner == device}
        for each in payload["metrics"] if self.obeys else ():
            self.set(names[each["alias"]], each["value"], device)


class Host(Subscriber):
    """Hears Loopwright/Agent. With a `name`, it says in its STATE that it is online."""

    def __init__(self, port, tahu, name=None, **options):
        self._tahu, self._name, self.heard = tahu, name, []
        super().__init__(port, "spBv1.0/Loopwright/#", **options)

    def state(self, online, stamp=None):
        state = json.dumps({"online": online, "timestamp": stamp or _milliseconds()})
        self._client.publish(f"spBv1.0/STATE/{self._name}", state, 1, retain=True)

    def command(self, device, metrics, retain=False):
        topic = f"DCMD/Agent/{device}" if device else "NCMD/Agent"
        self.send([(f"spBv1.0/Loopwright/{topic}", self._tahu.encode(metrics))], retain)

    def of(self, kind, device=""):
        return [
            each for each in list(self.heard) if (each["kind"], each["device"]) == (kind, device)
        ]

    def metrics(self, device, name):
        """Every one of that name that came in a birth or as data."""
        heard = [each for each in list(self.heard) if each["device"] == device]
        return [m for each in heard for m in each.get("metrics", ()) if m["name"] == name]

    def present(self, device, name):
        current = [m["value"] for m in self.metrics(device, name) if not m.get("isHistorical")]
        return current[-1] if current else None

    def _listen(self, topic):
        super()._listen(topic)
        if self._name:
            self.state(True)

    def _keep(self, _client, _data, message):
        _, _, kind, _, *device = message.topic.split("/")
        if kind[1:] != "CMD":
            about = {"kind": kind, "device": "".join(device), "qos": message.qos}
            self.heard.append(self._tahu.decode(message.payload) | about)
