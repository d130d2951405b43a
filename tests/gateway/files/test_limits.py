"""Small files that would unpack to gigabytes."""

import gzip

import pytest

from loopwright.errors import InputError
from loopwright.files import binary
from tests.benchmarks.fuzz_reader import long_texts, long_texts_in_parquet, stray_cell
from tests.support.layouts import PLAIN, PV


@pytest.mark.parametrize("bomb", [stray_cell, long_texts])
def test_a_sheet_that_takes_too_much_memory_costs_only_itself(exports, bomb):
    assert exports.one(bomb(beside=PLAIN)).pv.tolist() == PV
    assert "sheet 'Bomb' is skipped: it takes far more memory" in exports.notes


def test_a_workbook_is_held_to_its_allowance_of_text(exports, monkeypatch):
    monkeypatch.setattr(binary, "_TEXT", (100, 0))
    with pytest.raises(InputError, match="columns of long texts"):
        exports.one(stray_cell("E40"))


def test_parquet_that_takes_too_much_memory_is_refused(exports):
    with pytest.raises(InputError, match="more memory or time than a Parquet file"):
        exports.one(long_texts_in_parquet())


def test_a_line_without_an_end(exports):
    with pytest.raises(InputError, match="line 2 has more than 1,000,000 characters"):
        exports.one(gzip.compress(b"time pv\n" + b"1" * 2_000_000))
