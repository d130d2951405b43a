"""What the report, the tables and the tags show of the benchmark that gave a verdict."""

import numpy as np
import pytest

from loopwright.assessment.curves import thinning
from loopwright.cli.league import describe_league
from loopwright.cli.output import describe_result
from loopwright.domain.plots import Plots
from loopwright.domain.recording import Recording
from loopwright.plugin import Report
from loopwright.report import figures, wording
from loopwright.report.page import Entry, write_report
from loopwright.report.ranking import worst_first
from tests.gateway.report.results import CALM, DRUM, PLOTS, STOPPED, advised, judged, result
from tests.gateway.report.test_page import Page


def page_of(tmp_path, *results):
    write_report(path := tmp_path / "report.html", [Entry(each, PLOTS) for each in results])
    return Page(path.read_text())


@pytest.mark.parametrize(
    ("loop", "phrases"),
    [
        (CALM, ["Judged by Tolerance", "Tolerance ±0.5", "Within tolerance 99 % of the time"]),
        (CALM, ["Extended Harris 0.31 at a horizon of 30 s", "Performance 0.97", "Kind Flow"]),
        (DRUM, ["Judged by Smoothest outflow", "Band ±25", "Band used 40 %", "(surge)"]),
    ],
)
def test_report_and_terminal_show_the_benchmark_and_its_evidence(tmp_path, loop, phrases):
    terminal = " ".join(" ".join(describe_result(loop.model_dump())).split())
    for text in (page_of(tmp_path, loop).text, terminal):
        assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_low_index_is_not_held_against_a_loop_that_does_its_job(tmp_path):
    page = page_of(tmp_path, CALM, DRUM)
    assert "by tuning" not in page.text
    assert "is the oscillation" not in page.text
    assert not [classes for classes in page.values("class") if "low" in classes.split()]
    assert "0.97 Performance" in page.text
    assert "0.97 performance" in "\n".join(describe_league([CALM, DRUM]))

    page = page_of(tmp_path, CALM, advised())
    assert "75 to 85 % by tuning" in page.text
    assert "gauge low" in page.values("class")


def test_a_loop_without_an_index_ranks_by_its_performance_and_a_stopped_one_last():
    poor, poorer = (
        judged(name, "degraded", "predictability", performance=value)
        for name, value in (("poor", 0.6), ("poorer", 0.1))
    )
    loops = [STOPPED, CALM, result("unsure", "unknown"), poor, advised("indexed", 0.3), poorer]
    order = ["poorer", "indexed", "poor", "unsure", CALM.loop, STOPPED.loop]
    assert [each.loop for each in worst_first(loops)] == order


def test_a_stopped_loop_is_counted_apart(tmp_path):
    text = page_of(tmp_path, STOPPED, CALM, DRUM).text
    assert "All 2 loops perform well. Another is out of service." in text
    assert "0 ■ Fault" in text
    assert "0 ○ Unknown" in text
    assert "1 ◌ Out of service" in text
    assert wording.headline([STOPPED]) == "This loop is out of service."
    assert "out of service" in describe_league([STOPPED, CALM])[-1]


def test_the_trend_has_the_tolerance_the_further_signals_and_the_stops():
    level, running = np.full(10, 50.0), np.arange(10) < 6
    recording = Recording(2.0, level, level, level, position=level - 1, feedforward=level / 10)
    stops = tuple(thinning.spans(~running, "out_of_service", 2.0))
    plots = Plots(start=None, trends=thinning.trends(recording, stops))
    traces = {each["name"]: each for each in figures.recipes(CALM, plots)["trends"]()["data"]}
    assert (set(traces[""]["y"]), set(traces["Tolerance"]["y"])) == ({49.5}, {50.5})
    assert traces["Valve position"]["yaxis"] == traces["Output"]["yaxis"]
    assert set(traces["Feedforward"]["y"]) == {5}
    assert traces["Unused: out of service"]["x"] == [12, 12, 20, 20, None]


def test_the_tags_have_them_and_are_empty_for_a_result_of_an_earlier_release():
    wanted = {"basis": "tolerance", "kind": "flow", "purpose": "regulate", "tolerance": 0.5}
    wanted |= {"performance": 0.97, "within_tolerance": 0.99, "horizon": 30}
    assert Report(CALM, "live").tags().items() >= wanted.items()
    earlier = Report(advised(), "live").tags()
    assert {earlier[name] for name in wanted} == {"", None}
