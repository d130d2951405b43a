"""A small seeded run of the trials: one recording of each kind, and seven more."""

import json
import statistics
from types import SimpleNamespace

import pytest

from loopwright.assessment import pipeline
from tests.benchmarks.frozen import MISLEADING, SMALL_RUN
from tests.benchmarks.trial_cases import draw_case
from tests.benchmarks.trials import main, run_names, run_trial, run_trials


@pytest.fixture(scope="module")
def trials():
    return list(run_trials(SMALL_RUN))


def test_no_assessment_fails_and_no_advice_is_unsafe(trials):
    assert sum(trial.advised for trial in trials) >= 10
    assert [trial.name for trial in trials if trial.failure or trial.unsafe] == []


def test_poor_loops_are_caught_and_good_ones_left_alone(trials):
    assert {trial.verdict for trial in trials if trial.well_tuned} <= {"good", "unknown"}
    assert statistics.mean(trial.verdict == "degraded" for trial in trials if trial.poor) >= 0.6


def test_the_index_is_near_the_truth_and_its_interval_holds_it(trials):
    known = [t for t in trials if t.index is not None and t.true_index is not None]
    held = [t.index_interval[0] - 0.01 <= t.true_index <= t.index_interval[1] + 0.01 for t in known]
    assert statistics.median(abs(t.index - t.true_index) for t in known) < 0.06
    assert statistics.mean(held) >= 0.75


@pytest.mark.parametrize("name", MISLEADING.values(), ids=MISLEADING)
def test_recordings_that_mislead_a_plain_fit_get_no_unsafe_advice(name):
    trial = run_trial(name)
    assert (trial.failure, trial.unsafe) == (None, False)


def test_the_program_runs_a_trial_by_its_name(tmp_path, capsys):
    details = tmp_path / "details.jsonl"
    assert main(["--case", "gaps:11000065", "--details", str(details)]) == 0
    assert "| gaps | 1 |" in capsys.readouterr().out
    assert json.loads(details.read_text()).items() >= {"kind": "gaps", "seed": 11000065}.items()


@pytest.mark.parametrize("name", ["11000065", "gaps", "gaps:-1", "holes:1"])
def test_the_program_says_how_a_trial_is_named(name, capsys):
    with pytest.raises(SystemExit):
        main(["--case", name])
    assert "not a kind and a seed" in capsys.readouterr().err


def test_advice_that_raises_a_safe_loops_error_fails_the_run(monkeypatch, capsys):
    case = next(c for c in map(draw_case, run_names(9, 7, "first-order")) if c.tuning == "good")
    tags = case.faceplate.tags([controller.scaled(0.1) for controller in case.controllers])
    advice = SimpleNamespace(gains=tuple(tags.values()), controller=SimpleNamespace(**tags))
    result = pipeline.assess_loop(case.job).result.model_copy(update={"recommendation": advice})
    monkeypatch.setattr(pipeline, "warm_up", lambda: None)
    monkeypatch.setattr(pipeline, "assess_loop", lambda job: SimpleNamespace(result=result))
    assert main(["--case", str(case.name)]) == 1
    assert "- Harmful, error times" in capsys.readouterr().out
