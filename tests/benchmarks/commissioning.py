"""Commissions a plant on node-opcua with `discover`, `check` and `run`, and judges the outcome.

    python -m tests.benchmarks.commissioning [--loops 400] [--cascades 20] [--keep FOLDER]

The target is a result for every loop after at most ten edits by hand, with every mode and tuning
read as the server means it. The loops run in real time, and the agent fills its windows from the
server's history.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from loopwright.config.load import load_config
from loopwright.config.paired_tags import mode_state
from loopwright.domain.recording import OWN_FORM_ROLES
from loopwright.store.database import FILE_NAME, open_database
from loopwright.store.history import last_result
from tests.benchmarks.commissioning_plant import build, make_loops
from tests.gateway.discovery.plant import TreeServer
from tests.support.agent import COMMAND
from tests.support.node_server import node_id
from tests.support.waiting import free_port

MOST_EDITS = 10
KEPT = 400  # stored values of each loop
ENOUGH = 300  # samples in a result


def edits_by_hand():
    """Each is a line of the configuration, and what an engineer makes of it."""
    deltav = 'controller.preset = "deltav_standard"'
    return [
        ("port = 8080", f"port = {free_port()}"),
        (deltav, f"{deltav}\ncontroller.auto_modes = [16, 32]"),
        (deltav, f"{deltav}\ncontroller.cascade_modes = [32]"),
    ]


def timed(*arguments):
    began = time.monotonic()
    done = subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return time.monotonic() - began


def results_of(config, names, patience):
    """Runs the agent until each loop has a result of enough samples."""
    state, results, end = config.parent / "state", {}, time.monotonic() + patience
    with (config.parent / "agent.log").open("w") as log:
        agent = subprocess.Popen([COMMAND, "run", config], stderr=log)
    try:
        while len(results) < len(names) and time.monotonic() < end and agent.poll() is None:
            time.sleep(0.5 + len(names) / 100)
            if (state / FILE_NAME).exists():
                with closing(open_database(state)) as database:
                    new = {name: last_result(name, database) for name in names - results.keys()}
                results |= {name: r for name, r in new.items() if r and r.samples >= ENOUGH}
    finally:
        agent.terminate()
        agent.wait()
    return results


def has_labels(loop, settings):
    found = settings.area, settings.description, settings.kind, settings.pv_unit
    return (*found, settings.controller.pv_span) == (
        *(loop.area, loop.description, loop.kind, loop.unit, loop.span),
    )


def reads_modes(loop, settings):
    """Every mode that the block can be in, and for a master every mode of its slave."""

    def counted(role, block):
        states = (
            mode_state(settings, role, {node_id(block.stem + tag): v for tag, v in tags.items()})
            for tags in block.modes.values()
        )
        return [mode for mode, state in zip(block.modes, states, strict=True) if state != 0]

    if counted("mode", loop) != ["auto", "cascade"]:
        return False
    if (slave := loop.slave) is None:
        return True
    following = [mode for mode, tags in slave.modes.items() if tags == slave.modes["cascade"]]
    return settings.cascade and counted("inner_mode", slave) == following


def has_mode(loop, result):
    """The one sample between the history and the live data may have no mode."""
    return abs(result.symptoms.manual_share - (loop.mode == "manual")) < 2 / ENOUGH


def reads_tuning(loop, settings):
    """The values of its gain tags, as its settings take them, are the gains that it runs on."""
    parts = [("", loop, loop.slave.span if loop.slave else 100)]
    for prefix, block, op_span in parts + [("inner_", loop.slave, 100)] * bool(loop.slave):
        values = [block.gains.get(settings.gain_tags.get(prefix + r)) for r in OWN_FORM_ROLES]
        if None in values:
            return False
        pid = getattr(settings, f"{prefix}controller").build().to_pid(*values, 1)
        if not np.allclose((pid.kp, pid.ki, pid.kd), block.parallel_gains(op_span), rtol=1e-6):
            return False
    return True


def has_tuning(loop, result):
    """The result's k-gains come from the tags, and are right. A loop in manual shows none."""
    if loop.mode == "manual":
        return result.gains is None

    def k_gains(each, op_span):
        kp, ki, kd = each.parallel_gains(op_span)
        step = result.sample_time
        return [kp + ki * step + kd / step, -kp - 2 * kd / step, kd / step]

    expected = k_gains(loop, 100)
    if loop.slave:
        expected = k_gains(loop, loop.slave.span)[:2] + k_gains(loop.slave, 100)[:2]
    if result.gains_source != "tags" or len(result.gains) != len(expected):
        return False
    return np.allclose(result.gains, expected, rtol=1e-4, atol=1e-9)


def commission(folder, loops, patience, *options):
    """The figures, and for each check the loops that fail it."""
    tree, running = build(loops, KEPT)
    server, config = TreeServer(folder), folder / "plant.toml"
    try:
        server.start({"urn:plant": tree}, limit=1000, loops=running)
        options += ("--security", "none", "--output", config, "--list", folder / "loops.csv")
        figures = {"discover, s": timed("discover", server.endpoint, *options)}
        text = config.read_text()
        figures["Lines of the configuration"] = len(text.splitlines())
        for line, edited in (edits := edits_by_hand()):
            assert text.count(line) == 1, line
            text = text.replace(line, edited)
        config.write_text(text)
        figures["Edits by hand"] = len(edits)
        figures["check, s"] = timed("check", config, "--wait", 60)
        settings, began = {each.name: each for each in load_config(config).loops}, time.monotonic()
        results = results_of(config, set(settings), patience)
        figures["run, s until the last result"] = time.monotonic() - began
    finally:
        server.stop()
    checks = {
        "Area, description, kind, unit and span": (settings, has_labels),
        "Slave, or none": (settings, lambda x, s: s.inner_loop == (x.slave and x.slave.name)),
        "Every value of the mode": (settings, reads_modes),
        "The values of the gain tags": (settings, reads_tuning),
        "A result": (results, lambda loop, result: result.cascade == bool(loop.slave)),
        "Its time in manual": (results, has_mode),
        "Its gains": (results, has_tuning),
    }
    failures = {
        title: [x.name for x in loops if x.name not in found or not is_right(x, found[x.name])]
        for title, (found, is_right) in checks.items()
    }
    return figures, failures | {"No other loop": [*settings.keys() - {x.name for x in loops}]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=400)
    parser.add_argument("--cascades", type=int, default=20, help="each takes two of the loops")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=13, help="for the agent, at the most")
    parser.add_argument("--keep", type=Path, help="an empty folder for the files")
    arguments = parser.parse_args()
    loops, load = make_loops(arguments.loops, arguments.cascades, arguments.seed), os.getloadavg()
    with tempfile.TemporaryDirectory() as folder:
        figures, failures = commission(
            arguments.keep or Path(folder), loops, 60 * arguments.minutes
        )
    for title, figure in figures.items():
        print(f"{title:<42}{figure:.0f}")
    for title, names in failures.items():
        print(f"{title:<42}{len(loops) - len(names)} of {len(loops)} right", *names[:8])
    print(f"Load on {os.cpu_count()} cores: {load[0]:.1f} before, {os.getloadavg()[0]:.1f} after.")
    return int(figures["Edits by hand"] > MOST_EDITS or any(failures.values()))


if __name__ == "__main__":
    sys.exit(main())
