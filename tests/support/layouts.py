"""One short loop, written as each program that the manual names would write it."""

import gzip
import io
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import xlsxwriter

START, STEP, COUNT = datetime(2025, 6, 17, 9, tzinfo=UTC), 0.5, 24
SP = [50.0] * 10 + [52.5] * 14
PV = np.round(49.25 + np.sin(np.arange(COUNT)) + np.arange(COUNT) / 8, 2).tolist()
OP = np.round(40.5 + 3 * np.cos(np.arange(COUNT) / 2), 2).tolist()
SIGNALS = {"SP": SP, "PV": PV, "OP": OP}
CHANNELS = {"sp": "CH1", "pv": "CH2", "op": "CH3"}


@dataclass(frozen=True)
class Layout:
    content: str | bytes
    is_dated: bool = False
    options: dict = field(default_factory=dict)

    @property
    def data(self):
        return self.content.encode() if isinstance(self.content, str) else self.content


def rows(line, span=range(COUNT)):
    """A line a sample, from `line` with its count k, seconds s, ms, moment t, sp, pv and op."""
    return "".join(line.format(sp=SP[k], pv=PV[k], op=OP[k], **_times(k)) + "\n" for k in span)


def tag_rows(line):
    """A line a tag and sample, with the role, its number n and the value v."""
    return "".join(
        line.format(role=role, n=n, v=value, **_times(k)) + "\n"
        for n, (role, values) in enumerate(SIGNALS.items(), start=11)
        for k, value in enumerate(values)
    )


def _times(k):
    moment, ms = START + timedelta(seconds=STEP * k), int(1000 * STEP * k)
    unix = int(1000 * moment.timestamp())
    return {"k": k, "s": STEP * k, "ms": ms, "t": moment, "part": ms % 1000, "unix": unix}


def codesys(flags="", per_ms=1):
    text = f"[key]; [value]\nVersion; 0x03050000\nName; Application.Kiln\n{flags}\n"
    for n, (role, values) in enumerate(SIGNALS.items()):
        text += f"{n}.Variable; PLC_PRG.r{role}\n{n}.Class; 14\n{n}.Size; 4\n{n}.Data; \n"
        text += "".join(f"; {per_ms * (7 + 500 * k)}; {v}\n" for k, v in enumerate(values))
    return text


def twincat(shared_time=False):
    def line(key, *values):
        cells = [key, *values] if shared_time else [c for value in values for c in (key, value)]
        return "\t".join(cells) + "\n"

    ticks = (int(START.timestamp()) + 11_644_473_600) * 10**7
    text = f"Name\tKiln\nStarttime of export\t{ticks}\tDienstag, 17. Juni 2025\t11:00:00.000\n\n\n"
    text += line("Name", "fSP", "fPV", "fOut") + line("Data-Type", *["REAL32"] * 3)
    text += line("SampleTime[ms]", *["500"] * 3) + line("Port", *["851"] * 3) + "\n"
    return text + rows(line("{ms}", "{sp}", "{pv}", "{op}")[:-1]).replace(".", ",") + "EOF\n"


def labview(x="One", packet=COUNT, restarts=False):
    def line(key, value):
        return key + (f"\t{value}" + "\t" * (x == "Multi")) * 3 + "\n"

    text = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{x}\nDate\t2025/06/17\n"
    text += "Time\t08:59:12.25\n***End_of_Header***\t\n"
    for first in range(0, COUNT, packet):
        stamp = f"{_times(first * restarts)['t']:%H:%M:%S.%f}0000000000"
        text += f"\t\nChannels\t3\n{line('Samples', packet)}{line('Date', '2025/06/17')}"
        text += line("Time", stamp) + line("X0", f"{0 if restarts else STEP * first:E}")
        text += line("Delta_X", STEP) + "***End_of_Header***\t\t\n"
        between = "\tX_Value\t" if x == "Multi" else "\t"
        text += f"X_Value\t{between.join(SIGNALS)}\tComment\n"
        for k in range(first, first + packet):
            time = "" if x == "No" else STEP * (k - first * restarts)
            between = f"\t{time}\t" if x == "Multi" else "\t"
            text += f"{time}\t{between.join(str(each[k]) for each in SIGNALS.values())}\n"
    return text


def workbook(**sheets):
    saved = io.BytesIO()
    with xlsxwriter.Workbook(saved, {"strings_to_numbers": True}) as book:
        for name, text in sheets.items():
            sheet = book.add_worksheet(name)
            for number, line in enumerate(text.splitlines()):
                sheet.write_row(number, 0, line.split(","))
    return saved.getvalue()


def parquet():
    saved = io.BytesIO()
    pl.DataFrame({"stamp": [_times(k)["t"] for k in range(COUNT)], **SIGNALS}).write_parquet(saved)
    return saved.getvalue()


_ALL = "{sp},{pv},{op}"
_ISO = "{t:%Y-%m-%d %H:%M:%S}.{part:03}"
_PI = "{t:%d-%b-%y %H:%M:%S}.{part:03}"
_BY_CHANNEL = {"columns": CHANNELS}
_BY_NUMBER = {"columns": {"time": "1", "sp": "2", "pv": "3", "op": "4"}}
_LEGEND = "% log of the kiln\n% 1 time (s)\n% 2 demand (C)\n% 3 shell (C)\n% 4 burner (%)\n"
PLAIN = "time,sp,pv,op\n" + rows("{s}," + _ALL)
LAYOUTS = {
    "studio_5000": Layout(
        'Controller Name:,"Kiln"\nTrend Name:,"Shell"\nTrend Tags:,3\nSample Period:,"500" ms\n'
        "Start Time:,06/17/2025,09:00:00;000\nStop Time:,06/17/2025,09:00:11;500\n\n"
        'Header:,Date,Time,"TIC4.SP","TIC4.PV","TIC4.CV"\n'
        + rows('Data,{t:%m/%d/%Y,%H:%M:%S};{part},"{sp}","{pv}","{op}"'),
        True,
    ),
    "tia": Layout(
        'Sample,X(ms),"""Kiln"".Setpoint","""Kiln"".Input","""Kiln"".Output"\n'
        + rows("{k},{ms}.000," + _ALL)
    ),
    "tia_with_start": Layout(
        "Sample,X(ms) [17.06.2025 09:00:00 000 UTC],CurrentSetpoint[°C],ScaledInput[°C],Output[%]\n"
        + rows("{k},{ms}," + _ALL),
        True,
    ),
    "codesys": Layout(codesys()),
    "codesys_in_us": Layout(codesys("Flags; 36\n", 1000)),
    "twincat": Layout(twincat(), True),
    "twincat_with_one_time": Layout(twincat(shared_time=True), True),
    "labview": Layout(labview(), True),
    "labview_without_x": Layout(labview("No").replace(".", ","), True),
    "labview_with_each_x": Layout(labview("Multi"), True),
    "labview_in_packets": Layout(labview("No", 4), True),
    "labview_in_packets_from_zero": Layout(labview("One", 1, restarts=True), True),
    "labview_chart": Layout(
        " - Set, - Set, - Shell, - Shell, - Gas, - Gas\n" + rows("{k},{sp},{k},{pv},{k},{op}"),
        options={"columns": {"sp": "Set", "pv": "Shell", "op": "Gas"}, "sample_time": STEP},
    ),
    "start_and_step": Layout(
        "Start time: 2025-06-17 09:00:00\nSample rate: 2 Hz\n\nsp,pv,op\n" + rows(_ALL), True
    ),
    "rigol": Layout(
        "X,CH1,CH2,CH3,Start,Increment,\nSequence,Volt,Volt,Volt,-3.0e+00,5.000000e-01\n"
        + rows("{k}," + _ALL + ","),
        options=_BY_CHANNEL,
    ),
    "rigol_in_pairs": Layout(
        "X(CH1),CH1,X(CH2),CH2,X(CH3),CH3\nSecond,Volt,Second,Volt,Second,Volt\n"
        + rows("{s},{sp},{s},{pv},{s},{op}"),
        options=_BY_CHANNEL,
    ),
    "keysight": Layout(
        "x-axis,1,2,3\nsecond,Volt,Volt,Volt\n" + rows("{s:+E}," + _ALL),
        options={"columns": {"sp": "1", "pv": "2", "op": "3"}},
    ),
    "pi_archive": Layout(
        "tag,time,_index,value,status,questionable,substituted\n"
        + tag_rows("TIC4.{role}," + _ISO + ",1,{v},0,false,false"),
        True,
    ),
    "pi_data_source": Layout(
        "Data Source,Time,Value\n" + tag_rows("\\\\AF\\Kiln\\TIC4|{role}," + _ISO + ",{v}"), True
    ),
    "pi_side_by_side": Layout(
        "TIC4.SP,,,TIC4.PV,,,TIC4.OP,\n"
        + ",,".join([f"Number of Values:,{COUNT}"] * 3)
        + "\n"
        + rows(f"{_PI},{{sp}},,{_PI},{{pv}},,{_PI},{{op}}"),
        True,
    ),
    "aspen_history": Layout(
        "NAME,TS,VALUE,STATUS\n" + tag_rows("TIC4.{role}," + _PI + ",{v},0"), True
    ),
    "aspen_record": Layout(
        "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS\n"
        + tag_rows("TIC4.{role}," + _PI + ",{v},Good"),
        True,
    ),
    "ignition_wide": Layout(
        "t_stamp,[default]TIC4/SP,[default]TIC4/PV,[default]TIC4/OP\n" + rows("{unix}," + _ALL),
        True,
    ),
    "ignition_tall": Layout(
        "path,value,quality,timestamp\n" + tag_rows("[default]TIC4/{role},{v},Good,{unix}"), True
    ),
    "ignition_table": Layout(
        "tagid,intvalue,floatvalue,stringvalue,datevalue,dataintegrity,t_stamp\n"
        + tag_rows("{n},NULL,{v},NULL,NULL,192,{unix}"),
        True,
        {"columns": {"sp": "11", "pv": "12", "op": "13"}},
    ),
    "nanoseconds": Layout("Time(ns),sp,pv,op\n" + rows("{unix}000000," + _ALL), True),
    "quoted_header": Layout('"time SP   PV OP"\n' + rows("{s}\t{sp}\t{pv}\t{op}")),
    "legend": Layout(_LEGEND + rows("{s} {sp} {pv} {op}"), options=_BY_NUMBER),
    "bare_legend": Layout(
        _LEGEND.replace("% ", "") + rows("{s} {sp} {pv} {op}"), options=_BY_NUMBER
    ),
    "prose": Layout("% heater output in volts\n" + rows("{s} {sp} {pv} {op}"), options=_BY_NUMBER),
    "quoted_lines": Layout("".join(f'"{line}"\n' for line in PLAIN.splitlines())),
    "comments": Layout(
        '# the output, "gas, in %\n# time,sp,pv,op\n'
        + rows("{s}," + _ALL, range(9))
        + "# 4.25,1,2,3\n// lit, again, by, hand, twice\n"
        + rows("{s}," + _ALL, range(9, COUNT))
    ),
    "gzip": Layout(gzip.compress(PLAIN.encode(), mtime=0)),
    "parquet": Layout(parquet(), True),
    "workbook": Layout(workbook(Kiln=PLAIN)),
}
