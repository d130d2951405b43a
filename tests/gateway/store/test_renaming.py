from contextlib import closing

import pytest

from loopwright.plugin import Event
from loopwright.store import audit, records
from loopwright.store.database import open_database
from loopwright.store.renaming import rename


@pytest.fixture
def database(tmp_path):
    with closing(open_database(tmp_path)) as opened:
        yield opened


def test_records_stay_sound_or_damaged_and_the_new_names_own_are_kept(database):
    old = {("A", "retuning"): "[1]", ("A", "testing"): "[2]", ("A", "alarms"): "[3]"}
    records.save(database, old | {("B", "alarms"): "[4]"})
    database.execute("UPDATE records SET content = '[5]' WHERE kind = 'testing'")
    rename({"B": "A"}, database)
    kept = records.load(database)
    assert [kept["B", kind] for kind in ("retuning", "testing", "alarms")] == ["[1]", None, "[4]"]


def test_a_later_loop_of_the_old_name_has_events_of_its_own(database):
    def written(loop, why):
        event = Event(loop=loop, kind="retune", action="write", outcome="written", why=why)
        audit.append(database, event)

    records.save(database, {("A", "retuning"): "{}"})
    written("A", "before")
    rename({"B": "A"}, database)
    written("A", "another loop")
    written("B", "after")
    assert [each.why for each in audit.changes_of_gains(database, "B", 0)] == ["before", "after"]
    assert [each.why for each in audit.latest(database, 9, "B")] == [
        *("after", "it was called A", "before")
    ]
