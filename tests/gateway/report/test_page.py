import base64
import hashlib
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.findings import Finding
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.result import MultiStage
from loopwright.errors import InputError
from loopwright.report.page import MOST_PLOTTED, Entry, write_report
from tests.gateway.report.results import ADVICE, CURRENT, MODEL, PLOTS, advised, result


class Page(HTMLParser):
    """What a browser would make of a report: its tags, its scripts and its words."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.scripts, self.figures, self._words, self._open = [], [], [], [], None
        self.feed(html)
        self.text = " ".join(" ".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        self._open = (tag, dict(attrs))
        self.tags.append(self._open)

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        tag, attributes = self._open or ("", {})
        if tag == "script" and attributes:
            self.figures.append(json.loads(data))
        elif tag == "script":
            self.scripts.append(data)
        elif tag != "style":
            self._words.append(data)

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


@pytest.fixture
def report(tmp_path):
    def write(*entries, problems=()):
        write_report(tmp_path / "report.html", entries, problems)
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return write


def test_a_loop_with_advice_shows_its_own_form_first_and_all_its_plots(report):
    entry = Entry(advised(gains_source="recovered"), PLOTS, "a.csv", ("dates are day first",))
    page = report(entry)
    for words in (
        "Attainable index 0.20 (90 % interval 0.15 to 0.25)",
        "threshold 0.65",
        "Gain 2.04 pv/op (1.9 to 2.2)",
        "Proportional, %/% 0.123 1234.5 Integral, min 2.5 0.25 Derivative, s off off",
        "Gain margin, factor no limit 2.5",
        "estimated from the data",
        "dates are day first",
    ):
        assert words in page.text
    assert page.text.index("standard form") < page.text.index("As k-gains")
    assert len(page.figures) == 5


def test_the_page_needs_no_other_file_and_runs_only_its_own_scripts(report):
    page = report(Entry(advised(), PLOTS), Entry(advised("B"), None))
    policy = next(each for each in page.values("content") if "default-src" in each)
    digests = [base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in page.scripts]
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    assert policy.startswith(f"default-src 'none'; script-src {allowed};")
    assert "plotly.js" in page.scripts[0][:100]
    assert page.values("src") == []
    assert set(page.values("href")) == {"data:,", *(f"#{name}" for name in page.values("id"))}


def test_markup_stays_text(report):
    markup = '</script><img src=x onerror="alert(1)"><a href="x">%{y}</a><!--'
    advice = ADVICE.model_copy(update={"reason": markup, "id": markup})
    odd = advised(markup, reason=markup, recommendation=advice)
    odd = odd.model_copy(update={"findings": (Finding(kind=markup, detail=markup + "."),)})
    page = report(Entry(odd, PLOTS, markup, (markup,)), Entry(odd, None), problems=[markup])
    assert "img" not in dict(page.tags)
    assert len(page.scripts) == 2
    assert page.text.count(markup) > 10
    assert "alert" not in json.dumps(page.figures)


def test_a_file_name_that_is_not_text_is_still_shown(report):
    assert r"caf\udce9.csv" in report(Entry(advised(), None, "caf\udce9.csv")).text


def test_a_sticking_valve_withholds_what_rests_on_the_model(report):
    sticky = result("A", "degraded", "stiction", index=0.95, model=MODEL, present=CURRENT)
    page = report(Entry(sticky, PLOTS), Entry(result("B", "good"), None))
    assert "No index: a sticking valve" in page.text
    assert "No gains are recommended: the valve sticks" in page.text
    assert not any(figure in page.text for figure in ("0.95", "2.04", "Predicted by"))
    assert len(page.figures) == 2


def test_further_gain_sets_and_an_unstable_present_one(report):
    rule = {"setpoint_move": 2, "settled_band": 0.5, "hold_time": 600}
    stages = MultiStage(tracking=CURRENT, regulating=CURRENT, **rule)
    advice = ADVICE.model_copy(update={"multi_stage": stages})
    unstable = CURRENT.model_copy(update={"iae": None, "ms": None, "controller": None})
    text = report(Entry(advised(recommendation=advice, present=unstable), PLOTS)).text
    assert "Current Recommended Tracking Regulating" in text
    assert "Proportional, %/% not in this form 1234.5" in text
    assert "Ms unstable 1.70" in text
    assert "once 10 min have passed" in text


NOISE = np.random.default_rng(0).standard_normal(200)


@pytest.mark.parametrize(
    ("signals", "why"),
    [
        ({"pv": 0 * NOISE, "op": NOISE, "sp": NOISE}, "the measurement does not move"),
        ({"pv": np.nan * NOISE, "op": NOISE}, "most samples are missing or bad"),
        ({"pv": NOISE, "sp": 0 * NOISE}, "the controller's output was not recorded"),
        ({"pv": NOISE[:5], "op": NOISE[:5]}, "no setpoint was recorded"),
        ({"pv": NOISE[:1], "op": NOISE[:1]}, "the measurement does not move"),
    ],
)
def test_what_poor_data_cannot_give_says_why(report, signals, why):
    outcome = assess_loop(Job("A", Recording(1.0, **signals), with_plots=True))
    page = report(Entry(outcome.result, outcome.plots))
    assert f"No index: {why}." in page.text
    assert all(f"No {part}" in page.text for part in ("model", "plot:", "gains are recommended:"))
    assert not {"None", "nan", "inf"} & set(page.text.split())


def test_every_loop_of_a_large_plant_is_there_and_the_worst_have_plots(report):
    entries = [Entry(advised(f"L{n}", 0.6 - n / 1000), PLOTS) for n in range(300)]
    page = report(*entries)
    assert len(page.values("id")) == 300
    assert len(page.figures) == 5 * MOST_PLOTTED
    assert f"The worst {MOST_PLOTTED} loops have plots" in page.text
    assert page.text.index("1. L299") < page.text.index("Plots left out")


def test_a_report_of_no_loops_names_the_problems(report):
    page = report(problems=["a.csv: it is empty"])
    assert "No loop could be assessed." in page.text
    assert "a.csv: it is empty" in page.text
    assert page.scripts == []


@pytest.mark.parametrize("name", ["absent/report.html", "."])
def test_a_path_that_cannot_be_written_is_named(tmp_path, name):
    with pytest.raises(InputError, match="name ") as refusal:
        write_report(tmp_path / name, [])
    assert str(refusal.value).startswith(str(tmp_path / name))
    assert list(tmp_path.iterdir()) == []


def test_a_full_disk_leaves_the_earlier_report(tmp_path, monkeypatch):
    def fill(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(InputError, match="No space left"):
        write_report(path, [])
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
