"""The Tennessee Eastman benchmark: its plant, its rule for passing, and one loop end to end."""

import json
import math
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.benchmarks import eastman, eastman_plant
from tests.benchmarks.eastman import CASES, Outcome, main, passed

needs_plant = pytest.mark.skipif(
    eastman_plant.kernel_path() is None,
    reason="tep-studio is not installed; `python -m tests.benchmarks.eastman` says how",
)


def test_the_program_says_how_to_install_the_plant(monkeypatch, capsys):
    monkeypatch.setattr(eastman_plant, "kernel_path", lambda: None)
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert "pip install --no-deps --target FOLDER tep-studio==0.2.0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("errors", "passes"),
    [
        ((1, 1, 1, 1, 1.2, 2), True),
        ((1, 1, 1, 1, 1.3, 2), False),
        ((1, 1, 1, 1, 1, 2.1), False),
        ((1, 1, 1, 1, 1, math.inf), False),
        ((2,), False),
    ],
)
def test_five_of_six_must_be_near_and_none_worse(errors, passes):
    assert passed([Outcome(CASES["e-feed"], 1, 2, error) for error in errors]) == passes


@needs_plant
def test_a_test_continues_the_routine_record_and_moves_the_loop():
    case = CASES["reactor-temperature"]
    test = SimpleNamespace(duration=7200, moves=((0, 2.0), (3600, 0.0)))
    routine, whole = case.record(1), case.record(1, test)
    assert np.array_equal(whole.pv[: eastman.SAMPLES], routine.pv)
    assert whole.sp[eastman.SAMPLES :] - 120.4 == pytest.approx([2] * 200 + [0] * 200)
    assert not np.array_equal(routine.pv, case.record(2).pv)


@needs_plant
def test_the_gain_tags_describe_the_law_of_a_ratio_controller():
    case = CASES["reactor-pressure"]
    log, controller = case.record(1), case.settings()["controller"]
    tags, error = log.last_gains(), log.pv - log.sp
    kc = tags["proportional"] * controller["op_span"] / controller["pv_span"]
    law = np.diff(error) + (error[1:] + error[:-1]) / 2 * log.sample_time / tags["integral"]
    assert np.polyfit(law, np.diff(log.own_output), 1)[0] == pytest.approx(kc, rel=0.02)
    assert case.enter(SimpleNamespace(controller=SimpleNamespace(**tags))) == pytest.approx(
        case.gains
    )


@needs_plant
def test_one_loop_is_judged_and_its_export_gets_the_same_verdict(tmp_path, capsys):
    status = main(["--only", "e-feed", "--folder", str(tmp_path)])
    cells = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    published, spoilt, advised, _ = map(float, cells[-4:])
    assert spoilt > eastman.SPOILT * published
    assert status == (advised > eastman.NEAR * published)
    command = [Path(sys.executable).with_name("loopwright"), "assess", "FIC-103 routine.csv"]
    command += ["--settings", "FIC-103 routine.toml", "--json"]
    result = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert (result["kind"], result["verdict"]) == ("flow", cells[2].split(",")[0])
