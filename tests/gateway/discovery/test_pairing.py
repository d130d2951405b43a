"""Cascades that only the data show."""

import numpy as np
import pytest

from tests.gateway.discovery.test_labels import Tree, stock

POLLS = 40


class Moving(Tree):
    """Each poll of the signals gives their next values."""

    def __init__(self, series, values=()):
        blocks = " ".join({name.rpartition(">")[0]: None for name in series})
        super().__init__(blocks, {name: each[0] for name, each in series.items()} | dict(values))
        self.series, self.polls = series, 0

    async def read(self, addresses):
        if addresses and addresses != sorted(addresses):
            self.values |= {name: each[self.polls] for name, each in self.series.items()}
            self.polls += 1
        return await super().read(addresses)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    async def at_once(_):
        pass

    monkeypatch.setattr("loopwright.discovery.pairing.asyncio.sleep", at_once)


def outputs(loops, seed=0):
    walks = 50 + np.random.default_rng(seed).normal(0, 0.2, (loops, POLLS)).cumsum(axis=1)
    return {f"A>L{n}>OP": walk for n, walk in enumerate(walks)}


async def pairs(tree):
    loops = await stock(tree, watch=30)
    return {n: keys for n, keys in loops.items() if "inner_loop" in keys}


def late(signal, polls):
    return signal[np.maximum(np.arange(POLLS) - polls, 0)]


@pytest.mark.parametrize(
    ("copy", "scale", "is_quick"),
    [
        (lambda op: op, None, True),
        (lambda op: np.round(20 + 3 * late(op, 2), 2), 3, True),
        (lambda op: 7 + 0.45 * late(op, np.arange(POLLS) % 5 == 0), 0.45, False),
    ],
    ids=["as it is", "over the range, late and rounded", "on another scale, now and then late"],
)
async def test_a_setpoint_that_copies_an_output(copy, scale, is_quick):
    series = outputs(60)
    scaled = {"A>L1>PVEUMin": 20.0, "A>L1>PVEUMax": 320.0}
    tree = Moving(series | {"A>L1>SP": copy(series["A>L7>OP"])}, scaled)
    [(master, keys)] = (await pairs(tree)).items()
    assert (master, keys["inner_loop"], keys.get("inner_scale")) == ("L7", "L1", scale)
    assert "cascade" in keys["unsettled"]
    assert (tree.polls < 10) == is_quick


async def test_setpoints_that_move_by_themselves_find_no_master():
    series, ramp = outputs(100), 0.1 * np.arange(POLLS)
    series |= {name.replace("OP", "SP"): walk for name, walk in outputs(50, seed=1).items()}
    series |= {"A>L60>SP": 300 + ramp, "A>L61>OP": 20 + 2 * ramp, "A>L62>OP": 70 + 3 * ramp}
    assert await pairs(Moving(series)) == {}


async def test_one_ramp_is_no_proof_of_a_scale():
    ramp = 0.1 * np.arange(POLLS)
    assert await pairs(Moving(outputs(5) | {"A>L0>SP": 300 + ramp, "A>L1>OP": 20 + 2 * ramp})) == {}


@pytest.mark.parametrize(
    ("values", "master"),
    [
        ({"A>F>SP": 45.0, "A>T>OP": 45.0, "A>F>MODE": "Cas"}, "T"),
        ({"A>F>SP": 45.0, "A>T>OP": 45.0, "B>P>OP": 45.0, "A>F>MODE": "Cas"}, "T"),
        ({"A>F>SP": 41.38215, "B>P>OP": 41.38215}, "P"),
        ({"A>F>SP": 45.0, "A>T>OP": 45.0}, None),
        ({"A>F>SP": 41.38215, "A>T>OP": 41.38215, "A>F>MODE": "Auto"}, None),
        ({"A>F>SP": 45.0, "A>T>OP": 45.0, "A>L>OP": 45.0, "A>F>MODE": "Cas"}, None),
    ],
)
async def test_a_plant_at_rest(values, master):
    assert list(await pairs(Tree("A>F A>T A>L B>P", values))) == [master] * bool(master)


async def test_a_slave_that_a_program_drives_follows_in_auto():
    series = outputs(3)
    tree = Moving(series | {"A>L1>SP": series["A>L0>OP"]}, {"A>L1>MODE": "AUTO"})
    assert (await pairs(tree))["L0"]["inner_controller.auto_modes"] == ["AUTO"]
