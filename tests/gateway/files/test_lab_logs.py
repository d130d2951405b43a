"""Logs as a serial terminal, a script or an oscilloscope leaves them."""

import bz2
import gzip
import io
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from loopwright.domain.settings import AssessmentSettings
from loopwright.errors import InputError
from loopwright.files import binary, formats
from loopwright.files.export import read_joined
from loopwright.files.read_options import ReadOptions

COUNT = 240
START = datetime(2025, 3, 17, 9, tzinfo=UTC)
SP = [50.0 + 4 * (k // 60 % 2) for k in range(COUNT)]
PV, OP = np.random.default_rng(1).normal([[50], [40]], 1, (2, COUNT)).round(2).tolist()
NUMBERED = {"time": "1", "sp": "2", "pv": "3", "op": "4"}
HEADER = "time,sp,pv,op\n"


def rows(form, times=None, pv=PV):
    """The form for each sample, with its number `k`, seconds `t`, moment `at` and `clock`."""
    times = [k / 2 for k in range(COUNT)] if times is None else times
    return "".join(
        form.format(k=k, t=t, at=at, clock=f"{at:%T.%f}"[:-3], sp=SP[k], pv=pv[k], op=OP[k]) + "\n"
        for k, t in enumerate(times)
        for at in [START + timedelta(seconds=t)]
    )


def tektronix():
    settings = ["Record Length,240", "Sample Interval,0.5", ",", "Source,{}", "Pt Fmt,Y"]
    blocks = [
        [
            f"{(settings[k] if k < 5 else ',').format(name)},,{k / 2 - 9},{v[k]},"
            for k in range(COUNT)
        ]
        for name, v in (("CH1", SP), ("CH2", PV), ("CH3", OP))
    ]
    return "\n".join(map("".join, zip(*blocks, strict=True)))


LOGS = {
    "labels": (
        "Kp=2.0 Ki=0.5\n" + rows("Setpoint:{sp},Input:{pv},Output:{op}"),
        {"sample_time": 0.5, "columns": {"pv": "Input"}},
    ),
    "labels with units": (rows("t={t}s | SP = {sp} C | PV = {pv} C | OP = {op}%"), {}),
    "a label a line": (rows(">sp:{sp}\n>pv:{pv}\n>op:{op}"), {"sample_time": 0.5}),
    "logging": (rows("\x1b[32m{clock} INFO pid: sp={sp} pv={pv} op={op}\x1b[0m"), {}),
    "json": (rows('{{"time": {t}, "pid": {{"sp": {sp}, "pv": {pv}, "op": {op}}}}}'), {}),
    "remarks": ("time,sp,pv,op,note\n" + rows("{t},{sp},{pv},{op},Kp=2 Ki=3"), {}),
    "arrow": ("08:59:59.9 -> sp\tpv\top\n" + rows("{clock} -> {sp}\t{pv}\t{op}"), {}),
    "empty cells at both ends": (
        "08:59:59.9 -> a\tsp\tpv\top\tb\n" + rows("{clock} -> \t{sp}\t{pv}\t{op}\t"),
        {},
    ),
    "brackets": ("sp,pv,op\n" + rows("[{clock}] {sp},{pv},{op}"), {}),
    "tab and list": (rows("{clock}\t{sp},{pv},{op}"), {"columns": NUMBERED}),
    "bytes": (rows("b'{t},{sp},{pv},{op}\\r\\n'"), {"columns": NUMBERED}),
    "lists": ("['time', 'sp', 'pv', 'op']\n" + rows("[{t}, {sp}, {pv}, {op}]"), {}),
    "boot noise": (b"\xff\0\xfe\nrst:0x1\n" + (HEADER + rows("{t},{sp},{pv},{op}")).encode(), {}),
    "tab at the end": (rows("  {t:e}  {sp:e}  {pv:e}  {op:e}\t"), {"columns": NUMBERED}),
    "numbers in a title": ("* test 1 of 3\n" + rows("{t} {sp} {pv} {op}"), {"columns": NUMBERED}),
    "spare names": ("# time,set point,pv,control output,P,I\n" + rows("{t},{sp},{pv},{op}"), {}),
    "legend in a line": ("% 1: time; 2: sp; 3: pv; 4: op\n" + rows("{t} {sp} {pv} {op}"), {}),
    "remark after a row": (HEADER + rows("{t},{sp},{pv},{op}").replace("\n", " # up\n", 1), {}),
    "row names": ("time sp pv op\n" + rows('"{k}" {t} {sp} {pv} {op}'), {}),
    "timer": ("t_s,sp,pv,op\n" + rows("{t},{sp},{pv},{op}"), {}),
    "overflow": (
        "millis,sp,pv,op\n" + rows("{t},{sp},{pv},{op}", [500 * k % 2**16 for k in range(COUNT)]),
        {},
    ),
    "clock in parts": ("hour,min,sec,sp,pv,op\n" + rows("{at:%H,%M,%S.%f},{sp},{pv},{op}"), {}),
    "rate in a comment": ("# fs = 2 Hz\nsp,pv,op\n" + rows("{sp},{pv},{op}"), {}),
    "step above each channel": (
        "waveform\tsp\tpv\top\ndelta t\t0.5\t0.5\t0.5\n" + rows("\t{sp}\t{pv}\t{op}"),
        {},
    ),
    "tektronix": (tektronix(), {"columns": {"sp": "CH1", "pv": "CH2", "op": "CH3"}}),
}


@pytest.mark.parametrize("name", LOGS)
def test_every_log_gives_the_same_recording(exports, name):
    content, options = LOGS[name]
    recording = exports.one(content, **options)
    assert [each.tolist() for each in (recording.sp, recording.pv, recording.op)] == [SP, PV, OP]
    assert (recording.sample_time, recording.start) == (0.5, None)


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("year,month,day,hour,minute,second", "{at:%y,%m,%d,%H,%M,%S}"),
        ("time", "{at:%Y-%m-%d_%H-%M-%S}"),
        ("last_updated_ts", "1742202{k:03}"),
    ],
)
def test_dates_in_other_spellings(exports, header, stamp):
    recording = exports.one(f"{header},sp,pv\n" + rows(stamp + ",{sp},{pv}", range(COUNT)))
    assert (recording.sample_time, recording.start) == (1, START.timestamp())


def test_an_unreadable_time_is_shown(exports):
    with pytest.raises(InputError, match="line 2, 'T#0ms': not a time"):
        exports.one(HEADER + rows("T#{k}ms,{sp},{pv},{op}"))


def test_a_setpoint_of_one_is_not_the_index(exports):
    text = "Unnamed: 0,t,y,u\n" + rows("{k},{t},{pv},{op}")
    assert set(exports.one(text, columns={"sp": "1", "pv": "3", "op": "4"}).sp) == {1}


@pytest.mark.parametrize("step", [0.213, 0.83, 1.37, 1.77])
def test_rounded_stamps_open_no_gaps_and_cost_no_rows(exports, step):
    times = [k * step for k in range(COUNT)]
    text = "time,pv\n" + rows("{at:%T},{pv}", times)
    recording = exports.one(text)
    assert recording.sample_time == pytest.approx(step, rel=0.02)
    assert recording.pv.tolist() == PV


@pytest.mark.parametrize(
    ("form", "pace", "is_ramp", "options"),
    [
        ("{t}", 4.5, True, {}),
        ("{t:.1f}", 4.5, False, {}),
        ("{t}", 4.5, False, {"sample_time": 1}),
        ("{t}", 4, False, {}),
        ("{t:.1f}", 2, False, {"sample_time": 1}),
    ],
    ids=["the signal shows it", "the clock is finer", "the user says so", "a fixed count", "many"],
)
def test_rows_that_are_missing_at_an_even_pace_stay_gaps(exports, form, pace, is_ramp, options):
    times = [k + int(k / pace) for k in range(COUNT)]
    text = "time,pv\n" + rows(form + ",{pv}", times, times if is_ramp else PV)
    recording = exports.one(text, **options)
    assert (recording.sample_time, np.isnan(recording.pv).sum()) == (1, times[-1] + 1 - COUNT)


def test_a_change_of_rate_is_no_rounded_clock(exports):
    times = [*range(120), *range(120, 360, 2)]
    assert exports.one("time,pv\n" + rows("{t},{pv}", times)).sample_time == 2


def test_rows_that_arrive_in_bursts_take_the_given_step(exports):
    times = [k // 8 * 0.8 + k % 8 * 0.0004 for k in range(COUNT)]
    text = "time,pv\n" + rows("{clock},{pv}", times)
    assert exports.one(text, sample_time=0.1).pv.tolist() == PV


def test_a_sample_time_near_a_multiple_takes_that(exports):
    text = "time,pv\n" + rows("{t},{pv}", [k * 0.104 for k in range(COUNT)])
    assert exports.one(text, sample_time=0.5).sample_time == pytest.approx(0.52)
    with pytest.raises(InputError, match=r"multiple such as 0\.312"):
        exports.one(text, sample_time=0.26)


@pytest.mark.parametrize(("code", "count"), [(-127, 1), (1023.75, 3), (-242.02, 3), (99, 0)])
def test_what_a_broken_sensor_reads_is_no_value(exports, code, count):
    pv = [*PV[:100], *[code] * (count or 3), *PV[100:]]
    assert np.isnan(exports.one("time,pv\n" + rows("{t},{pv}", pv=pv)).pv).sum() == count


@pytest.mark.parametrize(("on", "off"), [("HIGH", "LOW"), ("heating", "idle")])
def test_more_words_for_a_switch(exports, on, off):
    text = "time,pv,op\n" + "".join(f"{k},{PV[k]},{on if k % 2 else off}\n" for k in range(COUNT))
    assert exports.one(text).op.tolist() == [0, 1] * (COUNT // 2)


@pytest.mark.parametrize(
    ("name", "title"), [("FIC1_{role}_2025-03-17", ""), ("export {n}", "Tag: FIC1.{role}\n")]
)
def test_a_file_for_each_tag_with_a_date_or_a_title(tmp_path, name, title):
    paths = []
    for n, role in enumerate(("pv", "sp", "op")):
        paths.append(tmp_path / f"{name.format(role=role, n=n)}.csv")
        paths[-1].write_text(title.format(role=role) + "Time,Value\n" + rows(f"{{t}},{{{role}}}"))
    (loop,) = read_joined(paths, ReadOptions(), AssessmentSettings(), lambda _: None)
    assert (loop.name, loop.recording.sp.tolist(), loop.recording.op.tolist()) == ("FIC1", SP, OP)


def test_other_packing_is_named(exports):
    with pytest.raises(InputError, match="than with gzip; unpack it first"):
        exports.one(bz2.compress(HEADER.encode()))


def test_a_small_gzip_file_may_not_unpack_to_a_huge_table(exports, monkeypatch):
    monkeypatch.setattr(formats, "_UNPACKED", (1000, 40))
    assert (
        exports.one(gzip.compress((HEADER + rows("{t},{sp},{pv},{op}")).encode())).pv.size == COUNT
    )
    with pytest.raises(InputError, match="far more than a log of its size should; unpack it"):
        exports.one(gzip.compress(HEADER.encode() + b"1,2,3,4\n" * 100_000))


@pytest.mark.parametrize("limit", ["_PARQUET_CELLS", "_PARQUET_TEXT"])
def test_nor_may_a_small_parquet_file(exports, monkeypatch, limit):
    monkeypatch.setattr(binary, limit, (COUNT, 0))
    pl.DataFrame({"time": range(COUNT), "pv": PV}).write_parquet(saved := io.BytesIO())
    with pytest.raises(InputError, match="than a Parquet file of its size should"):
        exports.one(saved.getvalue())
