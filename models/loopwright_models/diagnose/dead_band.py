"""Measures a valve's dead band from the reversals of its output, given the process.

The output is passed through valves with ever more play, and then through the process. The valve
that predicts the measurement best has the dead band. Every part of the record has a gain of its
own, so that a curved valve cannot pass for play. Bands are in the output's unit, and evidence is in
natural logarithms.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.diagnose.stiction import stem_positions
from loopwright_models.plant.transfer import TransferFunction
from loopwright_models.signals import block_means, pasts

PlayState = Literal["follows", "slight", "slack", "untested"]

# All of these are judgement.
_BANDS = np.geomspace(0.002, 0.25, 19)  # of the output's span
_NEGLIGIBLE, _HARMFUL = 0.006, 0.015  # of that span; a valve with a sound positioner has the first
_SLIPS = (0.0, 0.5, 1.0)  # of the band
_REACHES = np.array(
    [1, 2, 3, 4, 5, 6, 12, 24, 48]
)  # of the filter that makes the disturbance white
_PART = 250  # samples with one gain
_MEMORY = 6  # the filter reaches over this part of a record at the most
_GAINS = 0.4, 5.0  # of a part, over the process's. With none, a quiet part could be fitted any way
_PASSES = 4  # between the gains and that filter
# Less evidence than the best. No model is exact, so both are well beyond what chance gives.
_RULED_OUT, _DECISIVE = 8.0, 16.0


class Travel(NamedTuple):
    """An unbroken record. `added` is the part of the output that only cancels a measured load."""

    output: Floats
    added: Floats
    measurement: Floats


class Play(NamedTuple):
    """The `evidence` for each of the `bands`, against the first, which is none."""

    bands: Floats
    evidence: Floats

    @property
    def interval(self) -> tuple[float, float] | None:
        """The bands that the data leave open; None if even the widest is among them."""
        first, last = np.flatnonzero(self.evidence > self.evidence.max() - _RULED_OUT)[[0, -1]]
        if last + 1 == self.bands.size:
            return None
        return float(self.bands[max(first - 1, 0)]), float(self.bands[last + 1])

    def _lead(self, share: float) -> float:
        """The evidence for more play than this share of the span, against less."""
        wider = np.r_[0.0, _BANDS] > share
        return float(self.evidence[wider].max() - self.evidence[~wider].max())

    @property
    def state(self) -> PlayState:
        """A valve that `follows` has no play to speak of. `slight` play is shown, but is small."""
        # Where a stem that never moves fits best, the model is at fault and not the valve.
        if abs(harmful := self._lead(_HARMFUL)) <= _DECISIVE or self.interval is None:
            return "untested"
        if harmful > 0:
            return "slack"
        return "slight" if self._lead(_NEGLIGIBLE) > _RULED_OUT else "follows"


def _misfits(responses: Floats, y: Floats) -> Floats:
    """Minus the log likelihood of each response, which are the rows.

    Each gets its own filter to make the disturbance white. Under feedback, one that was fitted
    beside a sound valve would make that valve look best.
    """
    reaches = _REACHES[y.size > _MEMORY * _REACHES]
    count, size = max(1, y.size // _PART), reaches.size + 1
    length = (y.size - reaches[-1]) // count

    def parts(signal: Floats) -> Floats:
        """As [part, now or past, time], about their means."""
        rows = np.vstack([signal, pasts(signal, reaches)])[:, -count * length :]
        rows = rows.reshape(size, count, length).swapaxes(0, 1)
        return np.asarray(rows - rows.mean(axis=2, keepdims=True))

    own = parts(y - y[0])
    yy = own @ own.mT
    xy, xx = np.swapaxes([(x @ own.mT, x @ x.mT) for x in map(parts, responses)], 0, 1)
    gains = np.ones((len(responses), count, 1, 1))
    for _ in range(_PASSES):
        left = (yy - gains * (xy + xy.mT) + gains**2 * xx).sum(axis=1)
        past = left[:, 1:, 1:] + (1e-12 * np.trace(yy.sum(axis=0)) + 1e-300) * np.eye(size - 1)
        law = np.linalg.solve(past, left[:, 1:, :1])
        white = np.concatenate([np.ones((len(law), 1, 1)), -law], axis=1)[:, None]
        whole, shared, moved = (white.mT @ each @ white for each in (yy, xy, xx))
        gains = np.clip(shared / (moved + 1e-300), *_GAINS)
    squares = np.maximum(whole - 2 * gains * shared + gains**2 * moved, 1e-9 * whole + 1e-300)
    return np.asarray(length / 2 * np.log(squares).sum(axis=(1, 2, 3)))


def play_of(records: Sequence[Travel], process: TransferFunction, factor: int, span: float) -> Play:
    """The process is for means over `factor` samples, and `span` is the output's."""
    bands = span * _BANDS
    valves = np.array([(band, slip * band, 0.0) for slip in _SLIPS for band in bands])
    misfits = np.zeros(1 + len(valves))
    for output, added, measurement in records:
        if (y := block_means(measurement, factor)).size > 5 * _MEMORY:
            stems = np.vstack([output, stem_positions(output, valves)]) - added
            inputs = (block_means(stem - stems[0, 0], factor) for stem in stems)
            misfits += _misfits(np.array([process.filter(each) for each in inputs]), y)
    evidence = (misfits[0] - misfits[1:]).reshape(len(_SLIPS), -1).max(axis=0)
    return Play(np.r_[0.0, bands], np.r_[0.0, evidence])
