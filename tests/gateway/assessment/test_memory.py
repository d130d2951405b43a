import json
from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.model.memory import Memory, recall
from loopwright.assessment.signals.segments import Segment
from tests.gateway.assessment.loops import PLANT, advised, kinds, outcome, record, with_gain

MONDAY, WEEK = 1.7e9, 7 * 86400.0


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
    signals = np.arange(120.0).reshape(3, 40)
    stored = Memory(1.0, (Segment(MONDAY, signals),)).to_bytes()
    np.testing.assert_array_equal(recall(stored, 1.0, 3).segments[0].signals, signals)
    for foreign in (recall(stored, 2.0, 3), recall(stored, 1.0, 4), recall(stored[:-9], 1.0, 3)):
        assert foreign.segments == ()
