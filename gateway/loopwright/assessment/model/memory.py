"""The stored memory of a live loop: its segments with deliberate moves, its last offer, and the
size of its error while it was good.

Each assessment hands it to the next, so that a setpoint step still informs the model after it has
left the window, and an offer keeps its identity. Times are seconds since 1970.
"""

import io
import json
import math
import statistics
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from loopwright.assessment.signals.segments import Mode, Segment
from loopwright_models.arrays import Floats
from loopwright_models.control.pid import Controllers, Pid

FORMAT_VERSION = 2
MAX_AGE = 90 * 86400.0  # seconds. Judgement: moves are rare, but a plant drifts over a season
_MAX_SAMPLES = 40_000  # judgement: bounds a loop's memory at 1.9 MB, for a cascade's six signals

# Windows in the baseline. Three are the fewest whose median ignores an outlier. The most is
# judgement: more follow a change of season too slowly, and fewer hide a slow decline.
_FEWEST_GOOD, _MOST_GOOD = 3, 60


@dataclass(frozen=True)
class Offer:
    """A recommendation, the gains that it was meant to replace, and any chosen weight."""

    id: str
    controllers: Controllers
    replaces: Controllers | None
    weight: float | None = None


@dataclass(frozen=True)
class Memory:
    """`segments` are in order of time and do not overlap."""

    sample_time: float
    segments: tuple[Segment, ...] = ()
    offer: Offer | None = None
    good_sizes: tuple[float, ...] = ()
    """The typical size of the error in good windows, the last of which ended at `good_until`."""
    good_until: float | None = None

    @property
    def baseline(self) -> float | None:
        """The size of the error that is usual while the loop is good."""
        return statistics.median(self.good_sizes) if len(self.good_sizes) >= _FEWEST_GOOD else None

    def with_good_window(self, start: float, end: float, size: float) -> "Memory":
        """With this window in the baseline, if at least half of it is new."""
        if self.good_until is not None and abs(end - self.good_until) < (end - start) / 2:
            return self
        return replace(self, good_sizes=(*self.good_sizes, size)[-_MOST_GOOD:], good_until=end)

    def before(self, time: float, shortest: int) -> list[Segment]:
        """What was kept from before `time`, and is not too old."""
        cut = [
            p.part(slice(round((time - p.start) / self.sample_time)), self.sample_time)
            for p in self.segments
            if time - MAX_AGE < p.start < time
        ]
        return [segment for segment in cut if segment.size >= shortest]

    def renewed(self, window_start: float, fresh: list[Segment], budget: int) -> "Memory":
        """With `fresh` in place of all that began within the window, and the oldest dropped."""
        segments = [p for p in self.segments if window_start - MAX_AGE < p.start < window_start]
        end = segments[-1].start + segments[-1].size * self.sample_time if segments else -math.inf
        for segment in fresh:
            skip = round(max(0.0, end - segment.start) / self.sample_time)
            if skip < segment.size / 2:
                segments.append(segment.part(slice(skip, None), self.sample_time))
        room = min(budget, _MAX_SAMPLES)
        kept: list[Segment] = []
        for segment in reversed(segments):
            if segment.size <= room or not kept:
                kept.append(segment.part(slice(room), self.sample_time))
            room = max(0, room - segment.size)
        return replace(self, segments=tuple(reversed(kept)))

    def to_bytes(self) -> bytes:
        """A JSON line and then the segments as NumPy arrays. Equal memories give equal bytes."""
        header = {
            "version": FORMAT_VERSION,
            "sample_time": self.sample_time,
            "starts": [segment.start for segment in self.segments],
            "modes": [segment.mode for segment in self.segments],
            "offer": self.offer and astuple(self.offer),
            "good_sizes": self.good_sizes,
            "good_until": self.good_until,
        }
        out = io.BytesIO()
        out.write(json.dumps(header).encode() + b"\n")
        for segment in self.segments:
            rows = np.vstack([segment.signals, segment.setpoint, segment.opening])
            np.save(out, rows, allow_pickle=False)
        return out.getvalue()


def _controllers(rows: list[list[float]]) -> Controllers:
    return tuple(Pid(*row) for row in rows)


def _from_format_1(start: float, signals: Floats) -> Segment:
    """It has no mode, no feedforward and no outer setpoint; the first row shows what it can."""
    setpoint, in_control = signals[0], np.isfinite(signals[0]).any()
    mode: Mode = "automatic" if in_control else "manual"
    if len(signals) > 3 and in_control:
        setpoint = np.full(setpoint.size, np.nan)  # it still serves the fit, but proves nothing
    elif in_control and np.nanmin(setpoint) == np.nanmax(setpoint):
        mode = "unknown"  # a constant stood for a setpoint that was not recorded
    return Segment(start, signals, setpoint, signals[1], mode)


def _segments(header: dict[str, Any], source: io.BytesIO) -> tuple[Segment, ...]:
    tables = [(start, np.load(source)) for start in header["starts"]]
    if header["version"] == 1:
        return tuple(_from_format_1(*each) for each in tables)
    pairs = zip(tables, header["modes"], strict=True)
    return tuple(
        Segment(start, rows[:-2], rows[-2], rows[-1], mode) for (start, rows), mode in pairs
    )


def recall(stored: bytes | None, sample_time: float, signals: int) -> Memory:
    """Read a memory. It starts afresh if it is unreadable or the loop is now set up otherwise."""
    try:
        source = io.BytesIO(stored or b"")
        header = json.loads(source.readline())
        if header["version"] not in (1, FORMAT_VERSION) or header["sample_time"] != sample_time:
            return Memory(sample_time)
        segments = _segments(header, source)
        offer = None
        if header["offer"]:
            name, new, old, weight = header["offer"]
            offer = Offer(name, _controllers(new), _controllers(old) if old else None, weight)
    except (ValueError, KeyError, TypeError, IndexError, EOFError):
        return Memory(sample_time)
    same_loop = all(segment.signals.shape[0] == signals for segment in segments)
    baseline = tuple(header.get("good_sizes", ())), header.get("good_until")
    return Memory(sample_time, segments, offer, *baseline) if same_loop else Memory(sample_time)
