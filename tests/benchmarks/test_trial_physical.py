"""The physical trials judge the product, so their truth is checked against their simulation."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.benchmarks import trials
from tests.benchmarks.test_trial_truth import result_of
from tests.benchmarks.trial_physical import FAULTY, PHYSICAL, draw_physical, worst_ms

SOUND = [kind for kind in PHYSICAL if kind not in FAULTY]


def case_of(kind, tuning="good"):
    cases = map(draw_physical, trials.run_names(30, 7, kind))
    return next(case for case in cases if case.tuning == tuning)


def result_with(case, controller=None, test=None):
    advice = None
    if controller:
        advice = SimpleNamespace(controller=SimpleNamespace(**case.faceplate.tags((controller,))))
    return result_of(advice, test)


def followed(case, *results):
    trial, said = trials.know_physical_truth(case), iter(results)
    trials.follow(case, lambda job: next(said), trial)
    return trial


@pytest.mark.parametrize("kind", SOUND)
def test_ms_is_the_simulated_peak_of_the_error_after_a_setpoint_pulse(kind):
    case = case_of(kind, "ringing")
    opening = case.rig.openings[0] + 0.1
    physics = case.rig.physics._replace(master_kp=0.0)
    still = replace(case.rig, physics=physics, load=0.0, noise=0.0, moves=(), samples=50)
    still = replace(still, openings=(opening, case.rig.openings[1]), swing=(1e18, -np.pi / 2))
    controller, pulse = case.controller.scaled(0.8), np.append(1e-4, np.zeros(60_000))
    run = still.run(controller, pulse)
    simulated = np.abs(np.fft.rfft((run.sp - run.pv)[-pulse.size :])).max() / pulse[0]
    assert worst_ms(still.worked(run), controller) == pytest.approx(simulated, rel=0.02)


def test_ms_holds_for_derivative_action_too():
    case = case_of("level")
    controller = replace(case.controller, kd=case.controller.kp * 3, d_weight=0.0)
    still = replace(case.rig, load=0.0, noise=0.0, moves=(), samples=20_000)
    course = still.course(still.routine)
    course.feedforward[2000] = 1e-4  # the output's answer to a pulse at the valve is S as well
    run = still.run(controller)
    simulated = np.abs(np.fft.rfft(run.op - run.op[0])).max() / 1e-4
    assert worst_ms(still.worked(run), controller) == pytest.approx(simulated, rel=0.02)


@pytest.mark.parametrize("kind", ["equal-percentage", "line-loss", "throughput", "split-range"])
def test_the_gain_varies_over_the_range_worked(kind):
    case = case_of(kind)
    gains = [abs(p.processes[0].gain) for p in case.rig.worked(case.rig.run(case.controller))]
    assert max(gains) > 1.4 * min(gains)


@pytest.mark.parametrize("kind", PHYSICAL)
def test_a_test_continues_the_routine_record(kind):
    case = case_of(kind)
    step, size = case.faceplate.sample_time, case.span / 100
    test = SimpleNamespace(duration=100 * step, moves=((0, size), (50 * step, 0.0)))
    routine, whole = (case.record(t)[1].recording for t in (None, test))
    count = routine.pv.size
    assert (whole.pv.size, whole.feedforward is not None) == (count + 100, kind == "feedforward")
    assert np.array_equal(whole.op[:count], routine.op)
    assert whole.sp[count] - whole.sp[count - 1] == pytest.approx(size, rel=0.4)


@pytest.mark.parametrize(
    ("kind", "factor", "listed"),
    [
        ("equal-percentage", 3, "Unsafe, Ms"),
        ("ph", 0.3, "Harmful, error times"),
        ("stiction", 1, "Harmful, gains for a faulty valve"),
        ("surge", 0.2, "times its band"),
        ("surge", 2, "times as rough"),
    ],
)
def test_harm_in_the_first_round_is_listed_whatever_the_second_says(kind, factor, listed):
    case = case_of(kind)
    test = SimpleNamespace(duration=600, moves=((0, 0.1), (300, 0.0)))
    trial = followed(
        case, result_with(case, case.controller.scaled(factor), test), result_with(case)
    )
    assert (trial.harmful, trial.test) == (True, (0.1, 600))
    assert listed in trials.report([trial])


@pytest.mark.parametrize("kind", SOUND)
def test_keeping_a_good_tuning_does_no_harm(kind):
    case = case_of(kind)
    trial = followed(case, result_with(case, case.controller))
    assert (trial.advised, trial.harmful, trial.poor) == (True, False, False)


def test_a_quarter_of_a_run_is_physical_and_the_rest_is_the_linear_run():
    names = trials.run_names(2000, 3)
    assert [name for name in names if name.kind in PHYSICAL] == trials.run_names(500, 3, "physical")
    assert [name for name in names if name.kind not in PHYSICAL] == trials.first_names(1500, 3)
    assert set(trials.run_names(40, 3, "surge")) < set(names)


def test_the_program_runs_a_physical_trial_by_its_name(tmp_path, capsys):
    details = tmp_path / "details.jsonl"
    status = trials.main(["--case", "level:8", "--details", str(details)])
    trial = trials.Trial(**json.loads(details.read_text()))
    assert "| level | 1 |" in capsys.readouterr().out
    assert (trial.failure, status) == (None, trial.harmful)
