"""Makes one loop's recording from its signals: their values and modes on a common time grid."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import polars as pl

from loopwright.domain.controller import ControllerSettings, plain_mode
from loopwright.domain.recording import (
    CASCADE_K_ROLES,
    FURTHER_ROLES,
    GAIN_ROLES,
    SIGNAL_ROLES,
    SINGLE_K_ROLES,
    Recording,
)
from loopwright.domain.running import KNOWN_STATES, running_state
from loopwright.domain.settings import AssessmentSettings
from loopwright.files.align import MEASURED, Aligned, Trace, align, align_beside
from loopwright.files.layout import Signal
from loopwright.files.read_options import Note, ReadOptions
from loopwright.files.stamps import read_clock
from loopwright.files.table import Column, first_true, kind_of, listed
from loopwright.files.text_file import FileError
from loopwright.files.values import Numbers, drop_outs, flagged, sentinels, states
from loopwright_models.arrays import Flags, Floats

_MANUAL_MODES = (0.0, "man", "manual", "iman")
_MODES = ("mode", "inner_mode")
# Samples. An engineering judgement: a setpoint or output that stays longer at 0 was put there.
_SHORTEST_STOP = 10  # samples. Judgement: a pump is not off for less
_LONGEST_DROP_OUT = 3
_OPENINGS = (-10.0, 110.0)  # percent, with room for a transmitter that is out of calibration


class Assembler:
    """Builds the loops of one table, reading the columns that they share only once."""

    def __init__(
        self,
        columns: Sequence[Column],
        options: ReadOptions,
        settings: AssessmentSettings,
        note: Note,
    ) -> None:
        self._options, self._settings = options, settings
        self._numbers = Numbers(columns, options.decimal, note)
        self._clock = cache(lambda column: read_clock(column, self._numbers, options, note))
        self._flagged = cache(lambda column: flagged(column, note))

    def recording(
        self, signals: Mapping[str, Signal], setpoint: float | None, note: Note
    ) -> Recording:
        """The recording, or a FileError that says what to mend."""
        further = {role: signals[role] for role in FURTHER_ROLES if role in signals}
        signals = {role: signal for role, signal in signals.items() if role not in further}
        columns = {role: _signal_cells(signal, signal.values) for role, signal in signals.items()}
        values = {role: self._values(role, signals[role], c, note) for role, c in columns.items()}
        _drop_unusable(values, columns, note)
        for role in ("sp", "op"):
            if role not in signals and (role == "op" or setpoint is None):
                note(f"no column is called {role}; if there is one, name it with --{role}")
        aligned, is_dated = self._aligned(signals, columns, values, note)
        found = aligned.signals
        for role in ("sp", "op"):
            if role in found and np.isnan(found[role]).all():
                note(f"{role} has no time in common with pv and is left out; export one period")
                del found[role]
        for role, signal in further.items():
            try:
                found[role] = self._further(role, signal, signals["pv"], aligned, note)
            except FileError as error:
                note(f"{role} is left out: {error.problem}")
        running = _in_service(found["running"]) if "running" in found else None
        _blank_drop_outs(found, running, note)
        if setpoint is not None:
            found["sp"] = np.full(found["pv"].size, setpoint)
        modes = [_without_gaps(found[role]) == 1 for role in _MODES if role in found]
        return Recording(
            sample_time=aligned.step,
            pv=found["pv"],
            op=found.get("op"),
            sp=found.get("sp"),
            inner_sp=found.get("inner_sp"),
            inner_pv=found.get("inner_pv"),
            automatic=np.logical_and.reduce(modes) if modes else None,
            gains={role: found[role] for role in GAIN_ROLES if role in found},
            start=aligned.start if is_dated else None,
            samples_read=self._count(signals["pv"]),
            running=running,
            position=found.get("position"),
            feedforward=found.get("feedforward"),
        )

    def _further(
        self, role: str, signal: Signal, pv: Signal, aligned: Aligned, note: Note
    ) -> Floats:
        """A further signal on the loop's grid. Raises FileError if it is of no use."""
        column = _signal_cells(signal, signal.values)
        values = self._values(role, signal, column, note)
        if np.isnan(values).all():
            raise column.error("it holds no values that are good")
        guessed = role == "position" and role not in self._options.columns
        if guessed and not _could_be_valve(values, aligned.signals.get("op")):
            raise column.error(
                "it is neither in percent nor on the output's scale; if it is the valve's "
                "position, name it with --position"
            )
        if role == "running":  # an empty cell repeats the last state, but a bad one ends it
            values = np.where(np.isnan(values) & (column.cells != "").to_numpy(), 1.0, values)
        if aligned.times is None:
            if values.size != aligned.signals["pv"].size:
                raise column.error("its length differs from that of pv; name the times with --time")
            return values
        pace = self._trace(pv, np.empty(0))
        return align_beside(aligned, pace, self._trace(signal, values), is_state=role == "running")

    def _trace(self, signal: Signal, values: Floats) -> Trace:
        assert signal.time is not None
        times = _signal_rows(signal, self._clock(signal.time).times)
        written = (_signal_cells(signal, signal.values).cells != "").to_numpy()
        return Trace(_signal_cells(signal, signal.time), times, values, written)

    def _count(self, signal: Signal) -> int:
        if signal.time is None:
            return len(_signal_cells(signal, signal.values).cells)
        return int(np.isfinite(_signal_rows(signal, self._clock(signal.time).times)).sum())

    def _values(self, role: str, signal: Signal, column: Column, note: Note) -> Floats:
        timed = np.ones(len(column.cells), dtype=bool)
        if signal.time is not None:
            # Rows without a time, such as a footer's totals, are not samples.
            timed = np.isfinite(_signal_rows(signal, self._clock(signal.time).times))
            cells = column.cells.set(pl.Series(~timed), "")
            column = Column(column.source, column.name, cells, column.lines)
        if role in _MODES:
            outer, inner = self._settings.controller, self._settings.inner_controller
            values = _automatic(column, outer if role == "mode" else inner, note)
        elif role == "running":
            values = _running(column, note)
        else:
            values = self._signal(role, column, timed, note)
        for flags in signal.qualities:
            if (bad := _signal_rows(signal, self._flagged(flags)) & np.isfinite(values)).any():
                note(f"{role} is flagged bad by {flags.name!r} in {bad.sum()} rows")
                values = np.where(bad, np.nan, values)
        return values

    def _signal(self, role: str, column: Column, timed: Flags, note: Note) -> Floats:
        # A tuning has no states, and may truly be 9999, as an integral time that is switched off.
        is_gain = role in GAIN_ROLES
        if is_gain or (values := states(column)) is None:
            values = self._numbers.read(column)
        else:
            note(f"{role} holds states such as on and off, which are read as 1 and 0")
        rows = np.flatnonzero(np.isnan(values) & timed)
        if 0 < rows.size < timed.sum():
            note(
                f"{role} has no number in {rows.size} of {timed.sum()} rows, "
                f"first in line {column.lines[rows[0]]}"
            )
        for code in sentinels(values, is_measured=role in (*MEASURED, "position")):
            if code < 0 or not is_gain:
                count = int((values == code).sum())
                note(f"{role} is {code:.12g} in {count} rows, which is taken to mean no value")
                values = np.where(values == code, np.nan, values)
        return values

    def _aligned(
        self,
        signals: Mapping[str, Signal],
        columns: Mapping[str, Column],
        values: dict[str, Floats],
        note: Note,
    ) -> tuple[Aligned, bool]:
        traces, dated = {}, set()
        for role in values:
            if (time := (signal := signals[role]).time) is not None:
                traces[role] = self._trace(signal, values[role])
                dated.add(self._clock(time).is_dated)
        source = columns["pv"].source
        if len(dated) > 1:
            raise FileError(source, "only some signals' times have a date; export them all alike")
        if traces:
            return align(traces, self._options.sample_time, note), dated.pop()
        if len({each.size for each in values.values()}) > 1:
            raise FileError(source, "the tags differ in length; name their times with --time")
        if self._options.sample_time is None:
            raise FileError(
                source,
                "no column is called time; name one with --time, "
                "or give the seconds between rows with --sample-time",
            )
        return Aligned(values, self._options.sample_time, 0.0), False


def _signal_rows(signal: Signal, values: np.ndarray) -> np.ndarray:
    return values if signal.rows is None else values[signal.rows]


def _signal_cells(signal: Signal, column: Column) -> Column:
    return column if signal.rows is None else column.take(signal.rows)


def _without_gaps(mode: Floats) -> Floats:
    """The mode, held through gaps: the signals mark those, and they are not time in manual."""
    known = np.isfinite(mode)
    rows = np.where(known, np.arange(mode.size), known.argmax())
    return np.asarray(mode[np.maximum.accumulate(rows)])


def _in_service(running: Floats) -> Flags:
    """The states, held through gaps. Before the first one the process counts as running."""
    return np.asarray(_without_gaps(np.append(1.0, running))[1:] != 0)


def _could_be_valve(position: Floats, op: Floats | None) -> bool:
    """A column called position may be a shaft's or a carriage's."""
    low, high = np.nanquantile(position, [0.05, 0.95])
    if _OPENINGS[0] <= low and high <= _OPENINGS[1]:
        return True
    if op is None or np.isnan(op).all():
        return False
    least, most = np.nanmin(op), np.nanmax(op)
    return bool(2 * least - most <= low and high <= 2 * most - least)


def _drop_unusable(values: dict[str, Floats], columns: Mapping[str, Column], note: Note) -> None:
    for role in [role for role, signal in values.items() if np.isnan(signal).all()]:
        if role == "pv":
            raise columns[role].error("holds no values that are good; check --pv and the export")
        words = dict.fromkeys(cell for cell in columns[role].sample if kind_of(cell) == "text")
        remedy = f"; write numbers, or ON and OFF, for {listed(words, 3)}" if words else ""
        note(f"{role} holds no values and is left out{remedy}")
        del values[role]
    for needed, dependants in (
        (SINGLE_K_ROLES, SINGLE_K_ROLES),
        (CASCADE_K_ROLES[:3], CASCADE_K_ROLES),
        (("inner_pv",), ("inner_sp",)),
    ):
        missing = [role for role in needed if role not in values]
        if missing and (present := [role for role in dependants if role in values]):
            note(f"{', '.join(present)} cannot be used without {', '.join(missing)}")
            for role in present:
                del values[role]


def _answered(zeros: Flags, op: Floats | None) -> Flags:
    """The long runs of `zeros` that drove the output off its usual range, and so were real."""
    real = np.zeros_like(zeros)
    if op is None or not zeros.any() or not (usual := op[~zeros & np.isfinite(op)]).size:
        return real
    low, high = np.quantile(usual, [0.05, 0.95])
    for start, stop in np.flatnonzero(np.diff(zeros, prepend=False, append=False)).reshape(-1, 2):
        last = op[stop - 1]
        real[start:stop] = stop - start >= _SHORTEST_STOP and (
            last > 2 * high - low or 0 < last < 2 * low - high
        )
    return real


def _blank_drop_outs(signals: dict[str, Floats], running: Flags | None, note: Note) -> None:
    lost = drop_outs(signals["pv"])
    stopped = _answered(lost, signals.get("op"))
    running = ~stopped if running is None else running & ~stopped
    for role in (*SIGNAL_ROLES, "position"):
        if (values := signals.get(role)) is None:
            continue
        bad = drop_outs(values, None if role.endswith("pv") else _LONGEST_DROP_OUT)
        if role in ("op", "position"):  # one that is often at 0 is saturating, not dropping out
            bad &= np.mean(values == 0) < 0.01
        bad |= lost & (values == 0)
        bad &= running  # in a stop, zero is true
        if bad.any():
            which = "1 sample, which is" if bad.sum() == 1 else f"{bad.sum()} samples, which are"
            note(f"{role} drops to exactly 0 in {which} taken as bad")
            signals[role] = np.where(bad, np.nan, values)


def _running(column: Column, note: Note) -> Floats:
    """1 in service, 0 out of it, and NaN where the cell does not say."""
    cells = column.cells.unique(maintain_order=True)
    meant = {cell: running_state(cell.replace(",", ".")) for cell in cells}
    if unknown := [c for c, state in meant.items() if np.isnan(state) and kind_of(c) != "empty"]:
        note(f"running holds {listed(unknown, 5)}, which counts as running; write {KNOWN_STATES}")
    return column.cells.replace_strict(meant, return_dtype=pl.Float64).to_numpy()


def _automatic(column: Column, controller: ControllerSettings, note: Note) -> Floats:
    """1 in the normal mode, 0 out of it, and NaN where the cell does not say."""
    verdicts = {
        cell: controller.is_automatic(cell) or controller.is_automatic(cell.replace(",", "."))
        for cell in column.cells.unique(maintain_order=True)
        if cell
    }
    unknown = [
        cell
        for cell, automatic in verdicts.items()
        if not automatic and plain_mode(cell.replace(",", ".")) not in _MANUAL_MODES
        if kind_of(cell) != "empty"
    ]
    if unknown and controller.auto_modes is None:
        remedy = "list the automatic modes as controller.auto_modes in a --settings file"
        if not any(verdicts.values()):
            row = first_true(column.cells == unknown[0])
            raise column.error(f"not a known mode; {remedy}", row)
        note(f"modes {listed(unknown, 5)} are taken as not automatic; if that is wrong, {remedy}")
    numbers = {cell: float(automatic) for cell, automatic in verdicts.items()} | {"": np.nan}
    return column.cells.replace_strict(numbers, return_dtype=pl.Float64).to_numpy()
