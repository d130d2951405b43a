import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from loopwright.assessment.model.memory import Memory, recall
from loopwright.assessment.signals.segments import Segment
from tests.benchmarks.trial_loop import Controller
from tests.gateway.assessment.loops import (
    CASCADE,
    PLANT,
    advised,
    kinds,
    outcome,
    record,
    with_gain,
)

MONDAY, WEEK = 1.7e9, 7 * 86400.0
STORED = Path(__file__).with_name("stored")  # as commit 86d343e wrote them


@pytest.fixture(scope="module")
def stepped():
    return outcome(record(start=MONDAY, step=20))


def test_last_weeks_steps_still_serve(stepped):
    quiet = record(start=MONDAY + WEEK, count=600, step=0, seed=2)
    alone, helped = outcome(quiet).result, outcome(quiet, memory=stepped.memory).result
    assert alone.recommendation is None
    assert helped.verdict == "degraded"
    assert PLANT.figures(advised(helped)).ms < 2.1


def test_a_memory_stored_without_a_baseline_opens_whole(stepped):
    header, arrays = stepped.memory.split(b"\n", 1)
    earlier = {key: value for key, value in json.loads(header).items() if "good" not in key}
    memory = recall(json.dumps(earlier).encode() + b"\n" + arrays, 1.0, 3)
    assert (memory.baseline, memory.to_bytes()) == (None, stepped.memory)
    assert memory.segments


def test_a_recommendation_keeps_its_id_as_the_window_slides():
    whole, memory, ids = record(count=3100, step=20), None, set()
    for first in (0, 200, 400, 600):
        window = {role: getattr(whole, role)[first : first + 2500] for role in ("sp", "pv", "op")}
        latest = outcome(replace(whole, **window, start=MONDAY + first), memory=memory)
        memory = latest.memory
        ids.add(latest.result.recommendation.id)
    assert len(ids) == 1


def test_a_changed_plant_is_noticed_and_gets_new_advice(stepped):
    plant = with_gain(PLANT, 3)
    later = record(plant, start=MONDAY + WEEK, step=20, seed=2)
    changed = outcome(later, memory=stepped.memory)
    assert "plant_changed" in kinds(changed.result)
    assert changed.result.recommendation.id != stepped.result.recommendation.id
    assert plant.figures(advised(changed.result)).ms < 2.1
    assert all(segment.start >= later.start for segment in recall(changed.memory, 1.0, 3).segments)


def test_a_memory_survives_storage_and_a_foreign_one_is_dropped():
    rows = np.arange(200.0).reshape(5, 40)
    stored = Memory(1.0, (Segment(MONDAY, rows[:3], *rows[3:], "manual"),)).to_bytes()
    [kept] = recall(stored, 1.0, 3).segments
    np.testing.assert_array_equal(np.vstack([kept.signals, kept.setpoint, kept.opening]), rows)
    assert kept.mode == "manual"
    for foreign in (recall(stored, 2.0, 3), recall(stored, 1.0, 4), recall(stored[:-9], 1.0, 3)):
        assert foreign.segments == ()


@pytest.mark.parametrize(("name", "signals"), [("single", 3), ("cascade", 4)])
def test_a_memory_of_format_1_opens_whole(name, signals):
    stored = (STORED / f"memory_1_{name}.bin").read_bytes()
    source = io.BytesIO(stored)
    header = json.loads(source.readline())
    memory = recall(recall(stored, 1.0, signals).to_bytes(), 1.0, signals)
    assert [each.start for each in memory.segments] == header["starts"] != []
    assert memory.offer.id == header["offer"][0]
    for segment in memory.segments:
        np.testing.assert_array_equal(segment.signals, np.load(source))


def test_steps_that_were_kept_in_format_1_still_prove_the_model():
    quiet = record(start=MONDAY + WEEK, count=600, step=0, seed=2)
    result = outcome(quiet, memory=(STORED / "memory_1_single.bin").read_bytes()).result
    assert result.proof.age > WEEK - 1400
    assert PLANT.figures(advised(result)).ms < 2.1


def test_a_cascades_kept_steps_prove_its_model_a_week_later():
    current = (Controller(0.25, 0.01), Controller(-0.3, 0.0))
    memory = outcome(record(CASCADE, current, start=MONDAY, step=40)).memory
    quiet = record(CASCADE, current, start=MONDAY + WEEK, count=600, step=0, seed=2)
    result = outcome(quiet, memory=memory).result
    assert result.proof.source == "setpoint"
    assert CASCADE.figures(advised(result)).ms < 2.1
