from tests.benchmarks import fuzz_reader
from tests.support.waiting import PATIENCE


def test_the_fuzzer_tallies_its_files_and_fails_past_a_limit(capsys, monkeypatch):
    monkeypatch.setattr(fuzz_reader, "SECONDS", PATIENCE)
    assert fuzz_reader.main(["--files", "40", "--no-bombs"]) == 0
    read, _, refused, *_ = capsys.readouterr().out.split()
    assert (int(read) + int(refused), int(read) > 0, int(refused) > 0) == (40, True, True)
    monkeypatch.setattr(fuzz_reader, "BYTES", 1)
    assert fuzz_reader.main(["--files", "1", "--no-bombs"]) == 1
    assert "too much memory" in capsys.readouterr().out
