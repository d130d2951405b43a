"""Oscillations that spread through simulated units, and what each loop's result then says."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.result import Recommendation
from loopwright.domain.triage import action_of, has, main_finding
from loopwright.fleet.blame import with_spread
from loopwright.report.page import Entry, write_report
from loopwright.report.ranking import ranked, worst_first
from tests.benchmarks import sources
from tests.benchmarks.shaken_unit import START, assessed, compared, make_unit

TIMES = np.arange(2400.0)


@cache
def shaken(*causes):
    unit = make_unit(np.random.default_rng(3), causes, victims=2, bystanders=1)
    return unit, [assess_loop(job) for job in unit.jobs]


def wandering(seed, period):
    """The angle of an oscillation whose period wanders."""
    speed = lfilter([0.01], [1, -0.99], np.random.default_rng(seed).standard_normal(TIMES.size))
    return 2 * np.pi * np.cumsum(1 + speed) / period


def loop(name, pv, every=1, start=START, **more):
    """Without an output, so that only the measurements can say anything."""
    pv = pv + np.random.default_rng(list(name.encode())).normal(0, 0.1, pv.size)
    recording = Recording(every, pv[::every], sp=0 * pv[::every], start=start, **more)
    return Job(name, recording)


def members(groups):
    return sorted(sorted(member.loop for member in group.members) for group in groups)


@pytest.mark.parametrize(
    ("cause", "finding"),
    [
        ("valve", "stiction"),
        ("ringing", "aggressive"),
        ("rolling", "too_much_integral"),
        ("slave", "stiction"),
        ("master", "aggressive"),
    ],
)
def test_the_source_is_named_and_its_victims_are_not_blamed(cause, finding):
    unit, outcomes = shaken(cause)
    results = compared(outcomes)[1]
    assert {n: r.cycle_source for n, r in results.items() if r.spread} == unit.sources
    source, *victims = (results[name] for name in unit.sources)
    assert source.decision.finding == finding
    assert not has(source, "external_disturbance")
    for victim in victims:
        assert not any(has(victim, kind) for kind in ("stiction", "aggressive", "sluggish"))
        assert victim.suggested_test is None
        if victim.verdict == "degraded":
            assert main_finding(victim) == f"Shaken by {source.loop}"
            assert (action_of(victim), victim.model) == ("mend_source", None)
    order = [result.loop for result in worst_first(results.values())]
    first = order.index(source.loop)
    assert set(order[first : first + len(unit.sources)]) == unit.sources.keys()


def test_a_slave_is_found_from_the_data():
    unit, outcomes = shaken("master")
    master, slave = list(unit.sources)[:2]
    spread = compared(outcomes)[1][slave].spread
    assert (spread.via, spread.slave) == (master, True)


def test_a_machine_is_outside_and_one_loop_stands_for_the_rest():
    unit, outcomes = shaken("machine")
    (group,), results = compared(outcomes)
    assert members([group]) == [sorted(unit.sources)]
    assert not any(result.cycle_source for result in results.values())
    assert group.spread.conclusion().startswith("It seems to start outside these loops, as ")
    assert {member.spread.lead for member in group.members} < unit.sources.keys()


def test_two_oscillations_at_once_have_a_source_each():
    unit, outcomes = shaken("valve", "ringing")
    results = compared(outcomes)[1]
    assert {n: r.cycle_source for n, r in results.items() if r.spread} == unit.sources


def test_a_victim_loses_its_gains_and_a_lone_faulty_loop_is_its_own_source():
    unit, outcomes = shaken("valve")
    spread = compared(outcomes)[1][outcomes[1].result.loop].spread
    advice = Recommendation(gains=(1, -1, 0), id="", reason="", weight=0, rho=0, worst_ms=1)
    victim = with_spread(outcomes[1].result.model_copy(update={"recommendation": advice}), spread)
    assert (victim.recommendation, victim.decision.withheld) == (None, "shaken")
    assert outcomes[0].result.cycle_source == unit.jobs[0].name


def test_a_like_period_is_no_link_and_neither_is_a_copy():
    one, other = (np.sin(wandering(seed, 30)) for seed in (0, 1))
    jobs = [loop("A", one), loop("B", other), loop("C", one, start=START + 86_400)]
    assert assessed([*jobs, replace(jobs[0], name="D")])[0] == []


@pytest.mark.parametrize(
    ("cause", "one_file", "linked"),
    [("valve", True, True), ("valve", False, False), ("slave", False, True)],
)
def test_files_without_time_stamps_are_one_export_only_if_a_cascade_joins_them(
    cause, one_file, linked
):
    outcomes = []
    for job in shaken(cause)[0].jobs[:3]:
        outcome = assess_loop(replace(job, recording=replace(job.recording, start=None)))
        signature = replace(outcome.signature, origin="" if one_file else job.name)
        outcomes.append(replace(outcome, signature=signature))
    assert [group.spread.loops for group in compared(outcomes)[0]] == [3] * linked


def test_a_harmonic_and_an_alias_go_with_their_oscillation():
    angle = wandering(0, 48)
    jobs = [loop("A", np.sin(angle)), loop("B", np.sin(3 * angle)), loop("C", np.cos(angle))]
    assert members(assessed(jobs)[0]) == [["A", "B", "C"]]
    angle = 2 * np.pi * TIMES / 6.7 + wandering(0, 100) - 2 * np.pi * TIMES / 100
    (group,), results = assessed([loop("A", np.sin(angle)), loop("B", np.cos(angle), every=6)])
    assert group.spread.period == pytest.approx(6.7, rel=0.02)
    assert results["A"].cycle_source is None


def test_a_slow_log_blames_nobody():
    angle = wandering(0, 40)
    (group,), _ = assessed([loop(f"L{n}", np.sin(angle - n), every=10) for n in range(4)])
    assert (group.spread.answer, group.spread.evidence) == ("unclear", ("unseen",))


def test_setpoints_that_step_together_are_no_oscillation():
    sp = np.where(TIMES % 200 < 100, 0.0, 1.0)
    jobs = [loop(f"L{lag}", lfilter([1 / lag], [1, 1 / lag - 1], sp)) for lag in (20, 40)]
    jobs = [replace(job, recording=replace(job.recording, sp=sp)) for job in jobs]
    assert assessed(jobs)[0] == []


def test_the_loop_that_began_first_is_suspected():
    angle = wandering(0, 30)
    jobs = [loop(n, np.sin(angle) * (began < TIMES)) for n, began in (("A", 900), ("B", 700))]
    spread = assessed(jobs)[0][0].spread
    assert (spread.suspects, "began_first" in spread.evidence) == (("B",), True)


def test_an_oscillation_that_goes_on_in_manual_clears_the_loop():
    unit, outcomes = shaken("ringing")
    recording = unit.jobs[0].recording
    automatic = np.arange(recording.pv.size) < 1200
    op = np.where(automatic, recording.op, 50.0)
    held = replace(unit.jobs[0], recording=replace(recording, automatic=automatic, op=op))
    results = compared([assess_loop(held), *outcomes[1:]])[1]
    assert results[held.name].spread.role == "victim"


def test_a_source_has_its_victims_losses_added_to_its_own():
    loops = [("other", None, (0, False, -0.8)), ("victim", "source", (0, False, -0.6))]
    loops += [("source", None, (0, False, -0.5)), ("calm", "source", (2, True, -0.1))]
    assert [loops[at][0] for at in ranked(loops)] == ["source", "victim", "calm", "other"]


def test_the_report_draws_the_path_and_keeps_names_as_text(tmp_path):
    unit, _ = shaken("valve")
    groups, results = assessed([replace(job, name=f"<i>{job.name}") for job in unit.jobs])
    write_report(tmp_path / "r.html", [Entry(r, None) for r in results.values()], (), groups)
    page = (tmp_path / "r.html").read_text()
    assert page.count('class="spectrum"') == len(unit.sources)
    assert f"It starts in &lt;i&gt;{unit.jobs[0].name}, as the valve there sticks" in page
    assert "<i>" not in page


def test_the_benchmark_scores_a_unit_and_a_large_group_has_one_source():
    unit, outcomes = shaken("ringing")
    count = sources.score(unit, compared(outcomes)[1])
    assert (count["right"], count["blamed"], count["linked"]) == (1, 0, 2)
    signatures = [each.signature for each in outcomes[:3]]
    victims = sources.plant_of([signatures[1:]], 40, one_group=True)
    (source,) = sources.plant_of([signatures[:1]], 1, one_group=True)
    (group,) = sources.compare([*victims, source], frozenset())
    assert (group.spread.loops, group.spread.source) == (41, f"{unit.jobs[0].name}-0")


def test_an_oscillating_setpoint_does_not_hide_a_slaves_own_oscillation():
    slave, master = (each.result.symptoms for each in shaken("slave")[1][:2])
    assert slave.oscillation_period == pytest.approx(master.oscillation_period, rel=0.1)
