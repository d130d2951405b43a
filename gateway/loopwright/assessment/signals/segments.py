"""Cuts a screened recording into the segments that a model is fitted to, and picks those with
deliberate moves, which are worth keeping for later fits.

Start times are seconds since 1970, or since the first sample of an undated recording. Lengths are
samples. Decimation by `factor` averages that many samples into one.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright.assessment.signals.screen import SHORTEST_SEGMENT, Screened
from loopwright.domain.recording import Recording
from loopwright.domain.thresholds import LARGEST_VALUE
from loopwright_models.arrays import Flags, Floats
from loopwright_models.identify.controller import explained_output
from loopwright_models.identify.segment import StageSegment, starts_in_motion
from loopwright_models.signals import block_means, runs

# Samples after decimation. Judgement: more adds to the time of a fit and little to its precision.
_MAX_FITTED = 40_000
_BLOCK = 10_000  # a longer record is cut into these, and the liveliest are used
# Standard deviations of the control error. Judgement: a smaller move is lost in the noise.
_INFORMATIVE_MOVE = 2.0
# Of the samples, at which the output moves. Judgement: a step test moves it far less often.
_CONTROLLED_SHARE = 0.1
RESTLESS = 0.25  # of the samples, at which a master moves a setpoint; no operator or test does


Mode = Literal["automatic", "manual", "unknown"]


@dataclass(frozen=True)
class Segment:
    """Signals, one a row, and the time of the first sample.

    The first row is the setpoint of the controller at the valve: NaN where that was not free to
    act. The others lead from the PID's own output to the measurement. `setpoint` is the loop's, a
    cascade's outer one, and `opening` the output with any feedforward. Without a recorded setpoint,
    the mode is unknown unless it is manual.
    """

    start: float
    signals: Floats
    setpoint: Floats
    opening: Floats
    mode: Mode

    def part(self, samples: slice, sample_time: float) -> "Segment":
        """Those samples, which are counted from the first."""
        start = self.start + (samples.start or 0) * sample_time
        rows = self.signals[:, samples], self.setpoint[samples], self.opening[samples]
        return Segment(start, *rows, self.mode)

    @property
    def lively(self) -> bool:
        """Whether the valve and every measurement move."""
        return bool(self.size and np.ptp(self.signals[1:], axis=1).all())

    @property
    def size(self) -> int:
        """The number of samples."""
        return int(self.signals.shape[1])


def held(values: Floats) -> Floats:
    """With each missing value replaced by the last one before it."""
    known = np.flatnonzero(np.isfinite(values))
    if not known.size:
        return np.zeros(values.size)
    return values[known[np.maximum(np.searchsorted(known, np.arange(values.size), "right") - 1, 0)]]


def has_steps(segments: list[Segment]) -> bool:
    """Whether somebody stepped the setpoint, or moved the output in manual."""
    signals = (each.opening if each.mode == "manual" else held(each.setpoint) for each in segments)
    return any(0 < np.mean(np.diff(signal) != 0) < RESTLESS for signal in signals)


def _signals(recording: Recording, screened: Screened) -> Floats | None:
    """The rows of a `Segment`. A setpoint that was not recorded is taken to be constant."""
    if screened.chain is None:
        return None
    sp = recording.sp if recording.inner_pv is None else recording.inner_sp
    if sp is None:
        sp = np.full(recording.pv.size, np.nanmedian(screened.chain[1]))
    free = screened.automatic & ~screened.saturated & (np.abs(sp) < LARGEST_VALUE)
    signals = np.vstack([np.where(free, sp, np.nan), screened.chain])
    own = recording.own_output
    if own is not None and all(np.isfinite(own[part]).all() for part in screened.segments):
        # In manual, what the hand sets is all of the output.
        signals[1] = own
        for part in screened.segments:
            if not screened.automatic[part.stop - 1]:
                signals[1, part] = screened.chain[0, part]
    return signals


def _segment(
    recording: Recording, screened: Screened, signals: Floats, part: slice, lag: int
) -> Segment:
    """An output recorded late or early is moved to where the controller computed it."""
    first, stop = part.start + max(0, -lag), part.stop - max(0, lag)
    own, moved = signals[:, first:stop].copy(), slice(first + lag, stop + lag)
    own[1] = signals[1, moved]
    mode: Mode = "unknown" if recording.sp is None else "automatic"
    setpoint = np.full(stop - first, np.nan) if recording.sp is None else recording.sp[first:stop]
    return Segment(
        (recording.start or 0.0) + first * recording.sample_time,
        own,
        np.where(np.abs(setpoint) < LARGEST_VALUE, setpoint, np.nan),
        own[1] if recording.op is None else recording.op[moved],
        mode if screened.automatic[part.stop - 1] else "manual",
    )


def fitted_segments(recording: Recording, screened: Screened, lag: int) -> list[Segment]:
    """Every segment in which the output moves."""
    if not screened.segments or (signals := _signals(recording, screened)) is None:
        return []
    segments = [_segment(recording, screened, signals, part, lag) for part in screened.segments]
    return [segment for segment in segments if segment.lively]


def blocks_of(segments: list[Segment], factor: int) -> list[Floats]:
    """The signals that a fit uses, averaged over `factor` samples."""
    blocks = [
        np.array([block_means(row, factor) for row in block])
        for segment in segments
        for block in np.array_split(segment.signals, -(-segment.size // (_BLOCK * factor)), axis=1)
        if block.shape[1] >= SHORTEST_SEGMENT // 2 * factor
    ]
    blocks = [block for block in blocks if np.ptp(block[1:], axis=1).all()]
    if sum(block.shape[1] for block in blocks) > _MAX_FITTED:
        return _liveliest(blocks, _MAX_FITTED)
    return blocks


def stage_segments(segments: list[Segment], stage: int, factor: int) -> list[StageSegment]:
    """One stage's input and output, the outer stage being 0, averaged over `factor` samples."""
    own = []
    for sp, *chain in blocks_of(segments, factor):
        u, y = chain[-2 - stage], chain[-1 - stage]
        # A step test has no real setpoint.
        controlled = np.mean(np.diff(chain[0]) != 0) > _CONTROLLED_SHARE
        in_motion = starts_in_motion(chain[1], sp if controlled else None)
        in_motion |= starts_in_motion(chain[-1])
        own.append(StageSegment(explained_output(u, y, sp) if u is chain[0] else u, y, in_motion))
    return own


def _liveliest(blocks: list[Floats], room: int) -> list[Floats]:
    """The latest block, and those in which the output moves most."""
    order = np.argsort([-block[1].std() for block in blocks[:-1]], kind="stable")
    sizes = np.cumsum([blocks[i].shape[1] for i in order]) + blocks[-1].shape[1]
    return [*(blocks[i] for i in sorted(order[sizes <= room])), blocks[-1]]


def deliberate_moves(
    recording: Recording, screened: Screened, noise: float, span: int, *, proven: bool
) -> Flags:
    """Where the setpoint moved well beyond `noise` within `span` samples, or op in manual.

    Steps that have `proven` the model count however small they are.
    """
    moved = np.zeros(recording.pv.size, dtype=np.bool_)
    for part in screened.segments:
        manual = not screened.automatic[part.stop - 1] or recording.sp is None
        signal = recording.op if manual else recording.sp
        if signal is not None:
            values = signal[part]
            seldom = proven and np.mean(np.diff(values) != 0) < RESTLESS
            earlier = values[np.maximum(np.arange(values.size) - span, 0)]
            moved[part] = np.abs(values - earlier) > (
                0.0 if manual or seldom else _INFORMATIVE_MOVE * noise
            )
    return moved


def informative_segments(
    recording: Recording, screened: Screened, lag: int, moved: Flags, span: int
) -> list[Segment]:
    """From a little before each move until the response, which takes `span` samples, is over."""
    if not screened.segments or (signals := _signals(recording, screened)) is None:
        return []
    near = np.zeros_like(moved)
    for run in runs(moved):
        near[max(0, run.start - span) : run.stop + 2 * span] = True
    return [
        _segment(
            recording, screened, signals, slice(part.start + run.start, part.start + run.stop), lag
        )
        for part in screened.segments
        for run in runs(near[part], SHORTEST_SEGMENT)
        if moved[part][run].any()
    ]
