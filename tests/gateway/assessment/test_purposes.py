"""Each loop is held to the benchmark of its purpose, with or without a model."""

from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.decide.evidence import gather
from loopwright.assessment.diagnose.duty import kind_of
from loopwright.assessment.model.memory import recall
from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from tests.benchmarks import physical
from tests.benchmarks.unit_month import ringing
from tests.gateway.assessment.loops import TUNED, assess, kinds, record
from tests.gateway.assessment.plants import DRUM, FLOW, HEATER, LEVEL, judge, log

SLAVE = replace(FLOW, follower=True)


def detuned(loop, **more):
    return replace(loop, kc=loop.kc / 8, ti=loop.ti * 4, **more)


def grounds(result):
    return result.verdict, result.decision.basis


def with_steps(course, count=4):
    course.sp += 8 * (np.arange(course.sp.size) * count // course.sp.size % 2)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("FIC-101", "flow"),
        ("2111LIC33102", "level"),
        ("PDIC7", "pressure"),
        ("unit3/tic_204.PID1", "temperature"),
        ("RHT.7050-342_FIC10112_0630", "flow"),
        ("AIC 5", "analysis"),
        ("FFIC-12", "flow"),
        ("LICA-3", "level"),
        ("FT-9 to TC-9", "temperature"),
        ("SIC-101", "other"),
        ("PLC1", "other"),
        ("static12", "other"),
        ("loop017", "other"),
    ],
)
def test_the_kind_comes_from_an_isa_tag(name, kind):
    assert kind_of(name) == kind


@pytest.mark.parametrize(("loop", "tolerance"), [(FLOW, 1), (HEATER, 1), (LEVEL, 5), (DRUM, 25)])
def test_a_sound_loop_is_good_without_a_test_or_advice(loop, tolerance):
    result = judge(loop)
    assert (result.verdict, result.tolerance) == ("good", tolerance)
    assert (result.suggested_step, result.recommendation, result.findings) == (None, None, ())
    assert result.performance > 0.7


@pytest.mark.parametrize(("scale", "tolerance"), [(1, 5), (0.05, None), (30, None)])
def test_a_level_needs_no_span_if_it_is_in_percent(scale, tolerance):
    plain = log(LEVEL, samples=500, tags=False)
    recording = replace(plain, pv=plain.pv * scale, sp=plain.sp * scale)
    assert assess_loop(Job("LIC-1", recording)).result.tolerance == tolerance


def test_a_span_alone_gives_the_tolerance_and_leaves_the_gains_as_they_are():
    result = assess(record(controllers=TUNED, count=600), controller={"pv_span": 400})
    assert (result.tolerance, result.present.controller.proportional) == (4, pytest.approx(1.15))


def test_a_slow_loop_with_little_to_do_is_good_unless_it_must_be_tight():
    loop = detuned(FLOW, load=0.2, noise=0.02, log_step=1)
    recording = log(loop, with_steps, samples=12_000)
    assert grounds(judge(loop, recording, tolerance=3)) == ("good", "tolerance")
    assert grounds(judge(loop, recording, tolerance=3, purpose="tight")) == ("degraded", "index")


@pytest.mark.parametrize(
    "loop", [replace(FLOW, load=4), replace(HEATER, load=5)], ids=["flow", "heater"]
)
def test_a_sluggish_loop_is_degraded_without_any_setpoint_move(loop):
    result = judge(detuned(loop))
    assert (*grounds(result), result.decision.finding) == ("degraded", "predictability", "sluggish")
    assert result.performance < 0.4
    assert result.symptoms.within_tolerance < 0.9


def test_a_noisy_loop_outside_its_tolerance_is_good_if_no_tuning_could_help():
    result = judge(replace(FLOW, noise=2.5, log_step=1))
    assert (grounds(result), result.symptoms.within_tolerance < 0.8) == (
        ("good", "predictability"),
        True,
    )


def test_a_known_long_dead_time_is_not_taken_for_sluggishness():
    belt = replace(FLOW, dead_time=60, load=6, load_time=300, noise=0.05).tuned(1)
    assert judge(belt, process={"min_dead_time": 50}).verdict != "degraded"


def test_one_change_of_rate_does_not_condemn_a_tuned_loop():
    def change(course):
        course.rate[:] = np.interp(np.arange(course.sp.size), [20_000, 26_000], [1, 0.3])

    result = judge(HEATER, log(replace(HEATER, curve=5), change), tolerance=0.4)
    assert result.symptoms.within_tolerance < 0.95
    assert result.verdict != "degraded"


def test_gains_for_the_steep_end_of_a_valve_are_not_condemned_at_its_flat_end():
    def change(course):
        course.rate[:] = np.interp(np.arange(course.sp.size), [10_000, 14_000], [1.3, 0.5])
        course.sp[40_000:50_000] += 5

    loop = replace(HEATER, curve=15).tuned()
    result = judge(loop, log(loop, change), tolerance=0.3)
    assert (result.proof is not None, result.verdict != "degraded") == (True, True)


def test_a_follower_is_detected_and_judged_by_its_lag():
    quick, slow = judge(SLAVE), judge(detuned(SLAVE))
    assert (quick.purpose, quick.verdict, slow.verdict) == ("follow", "good", "degraded")
    # The lag of a PI loop behind a ramp is Ti / (Kc K).
    assert quick.symptoms.follow_lag == pytest.approx(SLAVE.ti / SLAVE.kc, rel=0.35)
    assert slow.symptoms.follow_lag > 5 * quick.symptoms.follow_lag


@pytest.mark.parametrize("loop", [replace(FLOW, log_step=1), HEATER], ids=["flow", "heater"])
def test_too_much_gain_is_named(loop):
    result = judge(replace(loop, kc=0.9 * ringing(loop)["kc"], load=8), tolerance=0.1)
    assert (result.verdict, result.decision.finding) == ("degraded", "aggressive")


@pytest.mark.parametrize("change", [None, with_steps], ids=["routine", "steps"])
def test_a_rolling_level_is_told_to_lengthen_its_integral_time(change):
    loop = replace(DRUM, kc=0.5, ti=120, load=15, surge=False)
    result = judge(loop, log(loop, change))
    assert (result.verdict, result.decision.finding) == ("degraded", "too_much_integral")
    assert "aggressive" not in kinds(result)
    if advice := result.recommendation:
        assert advice.controller.proportional * advice.controller.integral > 5 * loop.kc * loop.ti


def test_a_surge_drum_gets_no_gains_even_after_a_step():
    result = judge(DRUM, log(DRUM, with_steps))
    assert (*grounds(result), result.recommendation) == ("good", "smoothness", None)
    assert result.decision.benchmark() == "Smoothest outflow within the band"


def test_a_drum_that_is_held_tightly_is_degraded_and_so_is_one_that_overflows_its_band():
    tight, loose = judge(replace(DRUM, kc=8, ti=500)), judge(DRUM, tolerance=3)
    assert (*grounds(tight), tight.decision.finding) == ("degraded", "smoothness", "too_tight")
    assert grounds(loose) == ("degraded", "band")


def test_tightening_a_level_of_unknown_purpose_says_what_it_costs_downstream():
    loop = replace(DRUM, surge=False)
    result = judge(loop, log(loop, lambda course: with_steps(course, 24)), tolerance=1)
    assert "downstream" in result.recommendation.reason


def test_a_drum_without_a_band_asks_for_one():
    plain = log(DRUM, samples=500, tags=False)
    result = assess(replace(plain, pv=plain.pv * 40, sp=plain.sp * 40), purpose="surge")
    assert (result.verdict, result.decision.action) == ("unknown", "set_band")


def test_proportional_control_has_an_offset_and_needs_no_step():
    rng, pv, op = np.random.default_rng(1), np.full(1200, 20.0), np.zeros(1200)
    for now in range(1199):
        op[now] = 20 + 0.5 * (60 - pv[now])
        pv[now + 1] = pv[now] + (op[now] - pv[now]) / 30 + rng.normal(0, 0.02)
    result = assess(Recording(1.0, pv[:-1], op[:-1], np.full(1199, 60.0)))
    assert (*grounds(result), result.decision.remedy) == ("degraded", "offset", "add_integral")
    assert (result.suggested_step, result.present.iae) == (None, None)
    assert result.symptoms.offset == pytest.approx(26.7, abs=0.3)


def test_a_proportional_loop_with_a_model_shows_no_iae():
    result = assess(record(controllers=(replace(TUNED[0], ki=0.0, kd=0.0),), step=0))
    assert result.present.iae is None


def test_an_output_that_bangs_between_its_limits_has_too_much_gain():
    result = judge(replace(HEATER, kc=300, log_step=5))
    assert (*grounds(result), result.decision.finding) == ("degraded", "bang_bang", "aggressive")
    assert "saturation" not in kinds(result)


@pytest.mark.parametrize("tags", [True, False], ids=["tags", "no tags"])
@pytest.mark.parametrize(
    "loop",
    [
        replace(FLOW, log_step=60, kc=FLOW.kc / 4, load_time=20),
        replace(FLOW, log_step=60, band=1.5, slip=1.5),
        replace(FLOW, log_step=60),
    ],
    ids=["sluggish", "sticking", "sound"],
)
def test_a_log_too_slow_for_the_loop_is_never_good(loop, tags):
    result = judge(loop, log(loop, samples=1000, tags=tags))
    assert ("slow_log" in kinds(result), result.verdict != "good") == (True, True)
    assert (result.index, result.recommendation) == (None, None)
    assert "every 2 s or faster" in " ".join(each.detail for each in result.findings)


def test_an_aliased_oscillation_is_given_no_period_and_no_cause():
    loop = replace(FLOW, kc=ringing(FLOW)["kc"], log_step=1)
    period = judge(loop).symptoms.oscillation_period
    slow = replace(loop, log_step=round(period) - 1, load=6)
    result = judge(slow, log(slow, samples=1500))
    assert result.decision.finding == "slow_log"
    assert not kinds(result) & {"oscillation", "external_disturbance", "gain_mismatch"}
    assert result.symptoms.oscillation_period is None


def test_a_slow_controller_logged_at_its_own_scan_is_not_a_slow_log():
    assert "slow_log" not in kinds(
        assess(replace(record(controllers=TUNED), sample_time=120.0), kind="flow")
    )


def test_no_benchmark_lies_above_the_variance():
    whole = record(controllers=TUNED, step=0, count=20_000)
    for every in (1, 8, 40):
        result = assess(Recording(1.0, whole.pv[::every], whole.op[::every], whole.sp[::every]))
        assert max(result.mv or 0, result.mov or 0) <= result.variance


def test_a_smooth_load_does_not_make_a_calm_loop_look_unstable():
    loop = replace(HEATER, kc=HEATER.kc / 3, ti=HEATER.ti * 4, load_time=300, noise=0.003)
    results = [assess(log(loop, samples=2000, seed=seed, tags=False)) for seed in range(4)]
    assert not any("aggressive" in kinds(result) for result in results)


def test_a_live_loop_learns_its_baseline_and_is_held_to_it():
    loop, memory = replace(FLOW, log_step=60, noise=0.2), None
    sound = log(replace(loop, log_step=10), samples=2000)
    for first in range(0, 2000, 500):
        job = Job(
            loop.tag, physical.part(sound, first, first + 500), loop.settings(), memory=memory
        )
        memory = assess_loop(job).memory
    assert recall(memory, 10.0, 3).baseline == pytest.approx(np.std(sound.sp - sound.pv), rel=0.2)
    worse = log(replace(loop, log_step=10, noise=2.0), samples=500)
    assert grounds(judge(loop, worse)) == ("unknown", "slow_log")
    assert grounds(judge(loop, worse, memory)) == ("degraded", "baseline")


def test_a_tolerance_does_not_excuse_a_retune_on_probation():
    recording = log(FLOW)
    recording.pv[:] += 0.6 * np.sin(np.arange(3000) / 5)
    job = Job(FLOW.tag, recording, FLOW.settings(tolerance=5))
    result = assess_loop(job).result
    evidence = gather(job, result.model_copy(update={"findings": (), "attainable_index": 0.3}))
    assert (result.verdict, evidence.good, evidence.oscillating) == ("good", False, True)
