"""An oscillation as a phasor whose size and angle drift, and what two phasors have in common.

Times are seconds on a clock that the signals share, and frequencies are in cycles a second.

References: Bloomfield, Fourier Analysis of Time Series (2000), for complex demodulation. Carter
(1987), Coherence and time delay estimation, Proceedings of the IEEE 75(2), for what chance gives.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopwright_models.arrays import Floats

Complexes = NDArray[np.complex128]

# Either side of the frequency, as a share of it. Judgement: wide enough for a period that wanders,
# and clear of the next harmonic.
_BAND = 0.35
_POINTS_A_PERIOD = 2
_FEWEST_PERIODS = 4  # that two signals must share. Judgement: any two agree over fewer
_LONGEST_LAG = 1.5  # periods. Judgement: a few lags and dead times in a row
_RISEN = 3.0  # the growth that counts as an onset. Judgement: ringing swells by itself, but less


@dataclass(frozen=True)
class Trace:
    """Evenly spaced values about 0, with 0 for any that is unknown. `start` dates the first."""

    start: float
    step: float
    values: NDArray[np.floating]

    @property
    def times(self) -> Floats:
        """Of the values."""
        return np.asarray(self.start + self.step * np.arange(self.values.size))

    @property
    def end(self) -> float:
        """The time of the last value."""
        return self.start + self.step * (self.values.size - 1)

    def means(self, times: Floats, step: float) -> Floats:
        """The means over `step` seconds around these times."""
        edges = self.start + self.step * (np.arange(self.values.size + 1) - 0.5)
        sums = np.concatenate([[0.0], np.cumsum(self.values, dtype=float)])
        late, early = (np.interp(times + side * step / 2, edges, sums) for side in (1, -1))
        return np.asarray((late - early) * self.step / step)


@dataclass(frozen=True)
class Phasor:
    """The signal is near the real part of `values * exp(2j pi frequency (times - times[0]))`."""

    frequency: float
    times: Floats
    values: Complexes

    @property
    def step(self) -> float:
        """Between the values."""
        return float(self.times[1] - self.times[0])

    @property
    def power(self) -> float:
        """The variance that the oscillation gives the signal."""
        return float(np.vdot(self.values, self.values).real / self.values.size / 2)

    def at(self, times: Floats, frequency: float) -> Complexes:
        """The values at other times, as seen from another frequency."""
        turns = self.frequency * (times - self.times[0]) - frequency * (times - times[0])
        return np.asarray(np.interp(times, self.times, self.values) * np.exp(2j * np.pi * turns))

    def harmonic(self, order: int) -> "Phasor":
        """What a harmonic that is locked to this oscillation would look like."""
        values = np.abs(self.values) * np.exp(1j * order * np.angle(self.values))
        return Phasor(order * self.frequency, self.times, values)

    def logged(self, sample_time: float) -> "Phasor":
        """As a log with this sample time shows it, which may be at an alias."""
        alias = self.frequency - round(self.frequency * sample_time) / sample_time
        return Phasor(abs(alias), self.times, self.values if alias > 0 else self.values.conj())


@dataclass(frozen=True)
class Coherence:
    """`share` is what one phasor explains of the other, and `chance` how often unrelated ones of
    such spectra would reach it. Two steady tones always agree, so their chance is near 1."""

    share: float = 0.0
    chance: float = 1.0
    bandwidth: float = math.inf
    """Of the two together, as a share of the frequency."""


def phasor(trace: Trace, period: float, order: int = 1) -> Phasor:
    """Of the oscillation near `period`, or of its harmonic."""
    size = 1 << (trace.values.size + int(4 * period / trace.step)).bit_length()
    spectrum = np.fft.rfft(trace.values.astype(float), size)
    turns = size * trace.step / period  # in the padded trace
    centre, points = round(order * turns), math.ceil(_POINTS_A_PERIOD * turns)
    offsets = np.arange(-int(_BAND * turns), min(int(_BAND * turns) + 1, spectrum.size - centre))
    band = np.zeros(points, dtype=complex)
    band[offsets] = spectrum[centre + offsets] * np.cos(np.pi / 2 * offsets / _BAND / turns) ** 0.5
    count = max(2, math.ceil(points * trace.values.size / size))
    times = trace.start + size * trace.step / points * np.arange(count)
    values = 2 * points / size * np.fft.ifft(band)[:count]
    return Phasor(centre / (size * trace.step), times, values)


def coherence(one: Phasor, other: Phasor, *, least: float = 0.0) -> Coherence:
    """Over the time that both cover, at the lag that suits best. Less than `least` counts as 0."""
    times = one.times[(other.times[0] <= one.times) & (one.times <= other.times[-1])]
    if times.size < _POINTS_A_PERIOD * _FEWEST_PERIODS:
        return Coherence()
    first = int(np.searchsorted(one.times, times[0]))
    pair = np.array([one.values[first : first + times.size], other.at(times, one.frequency)])
    spectra = np.fft.fft(pair, 2 * times.size)
    power = np.abs(spectra) ** 2
    if not (total := power[0].sum() * power[1].sum()) > 0:
        return Coherence()
    reach = int(_LONGEST_LAG * _POINTS_A_PERIOD)
    products = np.fft.ifft(spectra[0] * spectra[1].conj(), norm="forward")
    share = min(float(np.abs(products[np.arange(-reach, reach + 1)]).max() ** 2 / total), 1 - 1e-9)
    if share < least:
        return Coherence()
    independent = max(total / (power[0] @ power[1] + 1e-300) / 2, 1.0)
    periods = times.size / _POINTS_A_PERIOD
    return Coherence(share, (1 - share) ** (independent - 1), independent / periods)


def response(cause: Phasor, effect: Phasor) -> complex:
    """The gain and phase from one signal to another, for phasors of traces on one grid."""
    return complex(np.vdot(cause.values, effect.values) / (np.vdot(*[cause.values] * 2) or 1.0))


def swell(oscillation: Phasor) -> float:
    """The amplitude's standard deviation over its mean: 0 for a tone, and 0.5 for ringing."""
    sizes = np.abs(oscillation.values[_POINTS_A_PERIOD:-_POINTS_A_PERIOD])
    return float(sizes.std() / sizes.mean()) if sizes.any() else 0.0


def onset(oscillation: Phasor) -> float | None:
    """When the oscillation reached half its size, if it was absent for a while before that."""
    sizes, margin = np.abs(oscillation.values), _POINTS_A_PERIOD * _FEWEST_PERIODS
    if sizes.size <= 2 * margin:
        return None
    at = margin + int(np.argmin(np.cumsum(sizes - sizes.mean())[margin:-margin]))
    before, after = float(sizes[:at].mean()), float(np.median(sizes[at : at + margin]))
    if min(after, float(np.quantile(sizes[at:], 0.25))) < _RISEN * before:
        return None
    half = (before + after) / 2
    at += int(np.argmax(sizes[at:] > half))
    while at > 1 and sizes[at - 1] > half:
        at -= 1
    return float(np.interp(half, sizes[at - 1 : at + 1], oscillation.times[at - 1 : at + 1]))
