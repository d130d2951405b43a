"""Damages exports of every layout, and fails if reading one crashes, hangs or takes too much.

    python -m tests.benchmarks.fuzz_reader [--seconds 600] [--seed 0] [--keep FOLDER]

It starts with small files that unpack to gigabytes, and prints what each takes. A file must be read
or refused within 10 s and 1 GB. The reader runs in a process of its own, which is watched together
with its children.
"""

import argparse
import gzip
import io
import multiprocessing
import random
import re
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import polars as pl
import psutil

from tests.support import layouts

SECONDS, BYTES = 10, 1e9
PIECES = [
    *(bytes([byte]) for byte in b',;\t"\n\r .:-/+e09#%|[(\0\xff'),
    *(b"", b"Bad", b"ON", b"NaN", b"inf", b"1e308", b"1e-320", b"-9999", b"9" * 25, b"PV", b"time"),
    *(
        b"X_Value",
        b"Name",
        b"0.Variable",
        b"Delta_X",
        b"dt=0\n",
        "٣²µ".encode(),
        b"2025-03-30 02:30",
    ),
]
OPTIONS = [
    *({"sample_time": value} for value in (1e-6, 0.5, 1, 2.5, 1e7)),
    *({"time_unit": unit, "sample_time": 1} for unit in ("ns", "d", "samples")),
    *({"columns": {role: name}} for role in ("time", "sp", "pv", "tag", "value") for name in "12"),
    *({"timezone": "Europe/Berlin"}, {"day_first": True}, {"decimal": ","}, {"sheet": "2"}),
]


def repacked(data, change):
    """The workbook with `change(name, content)` applied to each of its parts."""
    saved = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return saved.getvalue()


def _with_rows(rows, text, beside):
    """More rows on the first sheet, whose stated size stays. `text` replaces its first string."""

    def change(name, content):
        if name.endswith("sheet1.xml"):
            return content.replace(b"</sheetData>", rows.encode() + b"</sheetData>")
        return content.replace(b">time<", f">{text}<".encode())

    sheets = {"Bomb": layouts.PLAIN} | ({"Data": beside.replace("time", "t")} if beside else {})
    return repacked(layouts.workbook(**sheets), change)


def stray_cell(cell="CQ1048576", beside=""):
    row = re.sub(r"\D", "", cell)
    return _with_rows(f'<row r="{row}"><c r="{cell}"><v>1</v></c></row>', "time", beside)


def long_texts(cells=110_000, length=32_000, beside=""):
    rows = (f'<row r="{n}"><c r="E{n}" t="s"><v>0</v></c></row>' for n in range(99, 99 + cells))
    return _with_rows("".join(rows), "x" * length, beside)


def long_texts_in_parquet(rows=110_000):
    saved = io.BytesIO()
    texts = pl.Series(["x" * 32_000], dtype=pl.Categorical).new_from_index(0, rows)
    pl.DataFrame({"pv": range(rows), "remark": texts}).write_parquet(saved)
    return saved.getvalue()


BOMBS = {
    "a stray cell at CQ1048576": stray_cell,
    "a stray cell at L1048576": lambda: stray_cell("L1048576"),
    "32,000 characters in 110,000 cells": long_texts,
    "4,000 characters in 110,000 cells": lambda: long_texts(length=4000),
    "32,000 characters in 110,000 rows of Parquet": long_texts_in_parquet,
    "gzip of 1 GB": lambda: gzip.compress(bytes(10**7)) * 100,
    "gzip of one line of 240 MB": lambda: gzip.compress(b"1," * 5 * 10**6) * 24,
    "gzip of 120 million lines": lambda: gzip.compress(b"1\n" * 5 * 10**6) * 24,
    "gzip of 240 lines of 1 MB": lambda: gzip.compress(b"1" * 999_000 + b"\n") * 240,
}


def damaged_bytes(data, dice):
    for _ in range(dice.choice([1, 1, 2, 5, 20])):
        at, other = (dice.randrange(len(data) + 1) for _ in range(2))
        piece = dice.choice([*PIECES, data[other : other + 40]]) * dice.choice([1] * 30 + [5000])
        data = data[:at] + piece + data[at + dice.choice([0, 1, 1, 3, 30]) :]
    return data


def overwritten(data, dice):
    """Damage that keeps a binary file's offsets, and so reaches its counts and sizes."""
    data = bytearray(data)
    for _ in range(dice.choice([1, 2, 4])):
        at, count = dice.randrange(4, len(data) - 8), dice.choice([1, 1, 4])
        data[at : at + count] = (dice.choice([255, 127, dice.randrange(256)]) for _ in range(count))
    return bytes(data)


def damaged_lines(data, dice):
    lines = data.splitlines(keepends=True) or [b""]
    for _ in range(dice.choice([1, 2, 5])):
        at = dice.randrange(len(lines) + 1)
        span = slice(at, at + dice.choice([1, 1, 5, 1000]))
        cell = re.compile(rb"((?:[^,;\t]*[,;\t]){%d})[^,;\t\n]*" % dice.randrange(6))
        piece = dice.choice(PIECES)
        lines[span] = dice.choice(
            [
                [],
                lines[span] * 2,
                lines[span][::-1],
                [cell.sub(lambda m, piece=piece: m[1] + piece, line, 1) for line in lines[span]],
            ]
        )
    return b"".join(lines)


def uneven_log(dice):
    """Rates that change, and values that are rounded or only written when they change."""
    text, now, value, is_long = "", 0.0, 50.0, dice.random() < 0.5
    for _ in range(dice.randint(1, 4)):
        step, skips = dice.choice([0, 0.01, 1, 1, 5, 600]), dice.choice([[1], [1, 1, 2, 7]])
        for _ in range(dice.choice([1, 3, 60, 200])):
            now, value = now + step * dice.choice(skips), value + dice.choice([-1, 1])
            line = "{0},PV,{1}\n{0},OP,{2}\n" if is_long else "{0},{1},{2}\n"
            text += line.format(now, value, value // 9)
    return (("time,tag,value\n" if is_long else "time,pv,op\n") + text).encode()


def case(dice):
    """The contents of one or two files, and the options to read them with."""
    layout = dice.choice(list(layouts.LAYOUTS.values()))
    data, options = layout.data, layout.options
    if dice.random() < 0.1:
        data, options = uneven_log(dice), {}
    damage = dice.choice([damaged_bytes, damaged_lines])
    if data.startswith(b"PK") and dice.random() < 0.7:
        part = dice.choice(["sheet1.xml", "Strings.xml", "workbook.xml", "styles.xml"])
        files = [repacked(data, lambda n, c: damaged_bytes(c, dice) if n.endswith(part) else c)]
    elif data.startswith(b"PAR1"):
        files = [overwritten(data, dice)]
    elif dice.random() < 0.1:
        parts = (re.sub(role, b"x", data) for role in (rb"(?i)pv", rb"(?i)sp|op"))
        files = [damage(part, dice) if dice.random() < 0.5 else part for part in parts]
    else:
        files = [damage(data, dice)]
    return files, options | (dice.choice(OPTIONS) if dice.random() < 0.3 else {})


def serve(pipe):
    """Reads the files that it is sent, and answers "read", "refused" or with a traceback."""
    from loopwright.domain.settings import AssessmentSettings
    from loopwright.errors import InputError
    from loopwright.files.export import read_joined, read_loops
    from loopwright.files.joining import Joins
    from loopwright.files.read_options import ReadOptions

    warnings.simplefilter("error")
    pipe.send("ready")
    while True:
        paths, options = pipe.recv()
        how = ReadOptions(**options), AssessmentSettings(), lambda _: None
        try:
            joined = Joins(paths, how[0]).search(paths[0]) if paths[1:] else ()
            loops = read_joined(joined, *how) if joined else read_loops(paths[0], *how)
            pipe.send("read" if any(loop.recording for loop in loops) else "refused")
        except InputError:
            pipe.send("refused")
        except BaseException:
            pipe.send(traceback.format_exc())


class WatchedReader:
    def __init__(self, folder):
        self._folder, self._process = folder, None

    def read(self, files, options):
        """The outcome, the seconds and the most bytes in memory."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
            self._pipe.recv()
        paths = [self._folder / f"{number}.csv" for number in range(len(files))]
        for path, data in zip(paths, files, strict=True):
            path.write_bytes(data)
        began, most, outcome = time.monotonic(), 0, None
        self._pipe.send((paths, options))
        while outcome is None:
            is_done = self._pipe.poll(0.02)
            most, seconds = max(most, self._memory(is_done)), time.monotonic() - began
            if seconds > SECONDS or most > BYTES:
                outcome = "too slow" if seconds > SECONDS else "too much memory"
            elif is_done:
                try:
                    outcome = self._pipe.recv()
                except EOFError:
                    outcome = "the process died"
        if outcome not in ("read", "refused"):
            self.stop()
        return outcome, seconds, most

    def _family(self):
        with suppress(psutil.Error):
            reader = psutil.Process(self._process.pid)
            return [*reader.children(), reader]
        return []

    def _memory(self, is_done):
        with suppress(psutil.Error):
            family = [psutil.Process(self._process.pid)] if is_done else self._family()
            return sum(each.memory_info().rss for each in family)
        return 0

    def stop(self):
        for each in self._family() if self._process else ():
            with suppress(psutil.Error):
                each.kill()
        self._process = None


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--files", type=int, default=10**9, help="stop after so many")
    parser.add_argument("--no-bombs", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder for the files that fail")
    given = parser.parse_args(arguments)
    counts, slowest, largest = Counter(), 0.0, 0
    with tempfile.TemporaryDirectory() as folder:
        reader = WatchedReader(Path(folder))
        for name, bomb in {} if given.no_bombs else BOMBS.items():
            outcome, seconds, most = reader.read([data := bomb()], {})
            print(
                f"{name}, {len(data) / 1e3:.0f} kB: {outcome}, {seconds:.1f} s, {most / 1e6:.0f} MB"
            )
            counts["failed"] += outcome not in ("read", "refused")
            reader.stop()
        end = time.monotonic() + given.seconds
        for number in range(given.files):
            if time.monotonic() > end:
                break
            files, options = case(random.Random(f"{given.seed} {number}"))
            outcome, seconds, most = reader.read(files, options)
            slowest, largest = max(slowest, seconds), max(largest, most)
            if outcome not in ("read", "refused"):
                print(f"case {number} with {options}: {outcome}", flush=True)
                for part, data in enumerate(files if given.keep else ()):
                    given.keep.mkdir(parents=True, exist_ok=True)
                    (given.keep / f"{given.seed}-{number}-{part}.csv").write_bytes(data)
                outcome = "failed"
            counts[outcome] += 1
        reader.stop()
    tally = ", ".join(f"{counts[each]} {each}" for each in ("read", "refused", "failed"))
    print(f"{tally}; at most {slowest:.1f} s and {largest / 1e6:.0f} MB")
    return int(counts["failed"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
