from tests.benchmarks import commissioning
from tests.benchmarks.commissioning_plant import make_loops
from tests.support.waiting import PATIENCE


def test_a_small_plant_of_four_vendors_is_commissioned(tmp_path, monkeypatch):
    monkeypatch.setattr(commissioning, "KEPT", 150)
    monkeypatch.setattr(commissioning, "ENOUGH", 120)
    loops = make_loops(7, cascades=2, seed=1)
    loops[3].is_linked, loops[5].mode = False, "manual"
    figures, failures = commissioning.commission(tmp_path, loops, PATIENCE, "--watch", 12)
    assert figures["Edits by hand"] <= commissioning.MOST_EDITS
    assert {title: names for title, names in failures.items() if names} == {}
