from tests.benchmarks.commissioning import MOST_EDITS, commission
from tests.benchmarks.commissioning_plant import make_loops
from tests.support.waiting import PATIENCE


def test_a_small_plant_of_four_vendors_is_commissioned(tmp_path):
    loops = make_loops(9, cascades=4, seed=1)
    loops[-1].mode = "manual"
    figures, failures = commission(tmp_path, loops, PATIENCE)
    assert figures["Edits by hand"] <= MOST_EDITS
    assert {title: names for title, names in failures.items() if names} == {}
