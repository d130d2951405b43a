import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from loopwright import load_model
from loopwright.assessment.model.summary import model_summary
from loopwright.cli import batch
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.files.model_file import model_text
from tests.gateway.cli.test_assess import record
from tests.models.cases import AIR, IMMERSION


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(batch, "cores", lambda: 1)


def plant(path):
    """A quiet loop, and two that cycle together."""
    time = np.arange(600)
    noise = np.random.default_rng(0).normal(0, 0.05, (3, time.size))
    pvs = noise + np.outer([0, 1, 2], np.sin(time / 5))
    table = np.c_[time, *(signal for pv in pvs for signal in (0 * pv + 50, pv + 50))]
    tags = ("A1", "[red]B2\x1b", "C3")
    header = ",".join(["time", *(f"{tag}.{role}" for tag in tags for role in ("SP", "PV"))])
    np.savetxt(path, table, delimiter=",", header=header, comments="")


def test_several_loops_are_ranked_and_json_keeps_their_order(command):
    plant("unit.csv")
    ran = command("assess unit.csv")
    assert ran.words.startswith("Loop Verdict Judged by Score Main finding Next action")
    assert ran.out.index("[red]B2\\x1b") < ran.out.index("A1")
    assert "\x1b" not in ran.out + ran.err
    assert "unit.csv: A1: time = 'time', sp = 'A1.SP', pv = 'A1.PV'; every 1 s" in ran.err
    results = command("assess unit.csv --json").objects
    shared = [any(f["kind"] == "shared_cycle" for f in r["findings"]) for r in results]
    assert (results[0]["loop"], shared) == ("A1", [False, True, True])


def test_a_folder_with_other_files_and_a_report(command):
    Path("unit").mkdir()
    record("unit/a.csv", samples=20)
    record("unit/b.csv", samples=20)
    Path("unit/notes.txt").write_text("Exported on Monday.\n")
    Path("unit/photo.png").write_bytes(b"\x89PNG")
    ran = command("assess unit none.csv --details --report out.html --save-model models")
    assert ran.status == 2
    assert "a: unknown" in ran.out
    for expected in ("'photo.png'", "skipped unit/notes.txt", "b: no model is saved"):
        assert expected in ran.err
    assert "there is no such file" in Path("out.html").read_text()


def test_files_that_join_into_one_loop_save_one_model(command):
    record("loop.csv")
    table = np.genfromtxt("loop.csv", delimiter=",", names=True)
    for role in ("sp", "pv", "op"):
        part = np.c_[table["time"], table[role]]
        np.savetxt(f"{role}.csv", part, delimiter=",", header=f"time,TIC1.{role}", comments="")
    assert command("assess sp.csv pv.csv op.csv --save-model one.toml").status == 0
    assert "[process]" in Path("one.toml").read_text()


def test_a_saved_model_serves_as_the_model(command):
    record("loop.csv")
    (found,) = command("assess loop.csv --json --save-model models").objects
    (loaded,) = command("assess loop.csv --json --model models/loop.toml").objects
    assert loaded["model"]["source"] == "loaded"
    assert loaded["model"]["gain"] == pytest.approx(found["model"]["gain"])


@pytest.mark.parametrize("model", [AIR, IMMERSION])
def test_a_model_is_read_back_as_it_was(tmp_path, model):
    path = tmp_path / "model.toml"
    path.write_text(model_text(model_summary(model, [], True, model.sample_time)))
    assert load_model(path) == model


class Fatal:
    """Ends the worker that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_dead_worker_costs_only_its_own_loop(monkeypatch):
    monkeypatch.setattr(batch, "cores", lambda: 2)
    jobs = [Fatal(), Job("sound", Recording(1.0, np.ones(5)))]
    (_, dead), (_, sound) = batch.assess_tasks(SimpleNamespace(job=job) for job in jobs)
    assert isinstance(dead, batch.KilledError)
    assert sound.result.loop == "sound"


def test_the_kind_comes_from_the_tag_in_the_headers_unless_options_say_otherwise(command):
    def aims(line):
        return [(r["loop"], r["kind"], r["purpose"], r["tolerance"]) for r in command(line).objects]

    rows = "".join(f"{n},500,{500 + n % 3},40\n" for n in range(30))
    Path("export.csv").write_text("time,2111FIC401.SV,2111FIC401.PV,2111FIC401.MV\n" + rows)
    Path("unit.csv").write_text(
        "time,TIC-1/PID1/SP,TIC-1/PID1/PV,PDIC7.SP,PDIC7.PV\n0,1,1,1,1\n1,1,2,1,2"
    )
    Path("aims.toml").write_text('version = 1\npurpose = "tight"\ntolerance = 3\n')
    assert [each[:2] for each in aims("assess export.csv unit.csv --json")] == [
        ("export", "flow"),
        ("TIC-1", "temperature"),
        ("PDIC7", "pressure"),
    ]
    line = "assess export.csv --json --settings aims.toml"
    assert aims(line) == [("export", "flow", "tight", 3)]
    options = " --kind level --purpose surge --tolerance 20"
    assert aims(line + options) == [("export", "level", "surge", 20)]
    refused = command("assess export.csv --tolerance 0")
    assert (refused.status, "--tolerance must lie between" in refused.err) == (2, True)
