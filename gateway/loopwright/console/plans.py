"""This module lays out a setpoint test's plan for the pages: as steps, and as a line to draw."""

from collections.abc import Sequence
from dataclasses import dataclass

Moves = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Step:
    """One move. `start` and `hold` are seconds."""

    start: float
    hold: float
    offset: float


@dataclass(frozen=True)
class Outline:
    """An SVG path in a square of side 100, and the height of each offset that gets a label."""

    path: str
    levels: dict[float, float]


def steps(moves: Moves, duration: float) -> list[Step]:
    """Each move, with the time until the next."""
    ends = [*(start for start, _ in moves[1:]), duration]
    return [Step(at, end - at, offset) for (at, offset), end in zip(moves, ends, strict=True)]


def extremes(moves: Moves) -> tuple[float, float]:
    """The lowest and the highest offset. The setpoint as it is counts too."""
    offsets = [0.0, *(offset for _, offset in moves)]
    return min(offsets), max(offsets)


def outline(moves: Moves, duration: float, until: float | None = None) -> Outline:
    """The offset against time, over the whole test or its first `until` seconds."""
    low, high = extremes(moves)
    until = duration if until is None else min(until, duration)

    def height(offset: float) -> float:
        return round(100 * (high - offset) / (high - low or 1.0), 2)

    path = f"M0 {height(0.0):g}"
    for step in steps(moves, duration):
        if step.start <= until:
            end = 100 * min(step.start + step.hold, until) / (duration or 1.0)
            path += f"V{height(step.offset):g}H{end:.2f}"
    return Outline(path, {offset: height(offset) for offset in (high, 0.0, low)})
