"""kill -9 at random moments of tests: `python -m tests.benchmarks.killed_tests [ROUNDS] [SEED]`.

The rounds are shared among five routes. In a quarter of them an operator moves the setpoint just
before the kill, and in another quarter while the agent is dead.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from tests.benchmarks.kills import wait_until
from tests.support.killed_test import PLAN, TAGS, OnBroker, OnServer, Victim
from tests.support.mosquitto import Broker, Subscriber
from tests.support.node_server import NodeServer

ROUTES = {
    "OPC UA, bias": {"bias_tag": "bias"},
    "OPC UA, setpoint": {"setpoint_tag": "sp"},
    "MQTT, bias": {"bias_tag": "set/bias", "read_back_tag": "bias"},
    "MQTT, setpoint": {"setpoint_tag": "set/sp"},
    "MQTT, setpoint on one topic": {"setpoint_tag": "sp"},
}


def one_round(victim, chance):
    """What the round showed, as words to count."""
    setpoint, operator = victim.held[0], chance.choice(["", "", "before", "after"])
    theirs = round(chance.uniform(40, 60), 2)
    victim.approve()
    wait_until(lambda: victim.status["state"] == "running", 30)
    assert victim.status["state"] == "running", victim.status
    time.sleep(chance.uniform(0, PLAN.duration))
    if operator == "before":
        victim.controller.set("sp", theirs)
        time.sleep(chance.uniform(0, 0.1))
    victim.kill()
    left = victim.held
    if operator == "after":
        victim.controller.set("sp", theirs)
    victim.start()
    wanted = theirs if operator else setpoint
    seen = {
        "kills": True,
        "with an offset in": left[1] != 0 or left[0] not in (setpoint, theirs),
        "with an operator's setpoint": operator,
        "OFFSETS LEFT": victim.held[1] != 0 or (not operator and victim.held[0] != wanted),
        "SETPOINTS OVERWRITTEN": operator and victim.held[0] != wanted,
    }
    return {words: int(bool(happened)) for words, happened in seen.items()}


def run(route, rounds, chance):
    with ExitStack() as stack:

        def kept(thing):
            stack.callback(thing.stop)
            return thing

        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port = kept(Broker(folder)).start().port
        if route.startswith("MQTT"):
            controller = kept(OnBroker(port))
        else:
            controller = OnServer(kept(NodeServer(folder)).start(TAGS))
        victim = kept(Victim(folder, controller, port, kept(Subscriber(port)), **ROUTES[route]))
        victim.start()
        tally = Counter()
        for _ in range(rounds):
            tally.update(one_round(victim, chance))
        return tally


def main(rounds=100, seed=1):
    chance, total = random.Random(seed), Counter()
    for route in (*ROUTES, "All"):
        tally = run(route, rounds // len(ROUTES), chance) if route in ROUTES else total
        print(f"{route}: {', '.join(f'{n} {words}' for words, n in tally.items())}", flush=True)
        total.update(tally)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
