"""Conversion between PID gains and the settings that a real controller takes.

Settings have a form, units, limits and a resolution. The forms are:

    parallel   P + I / s + D s
    standard   K (1 + 1 / (Ti s) + Td s)
    series     K (1 + 1 / (Ti s)) (1 + Td s)

A `Pid` is always parallel, in engineering units and seconds, with the sign of the process.

Reference: Åström and Hägglund, PID Controllers, 2nd edition (1995), chapter 3.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

from loopwright_models.control.pid import UNBOUNDED, Algorithm, Form, Pid, Range

GainUnit = Literal["engineering", "percent", "band"]
IntegralUnit = Literal["seconds", "minutes", "milliseconds", "per_second", "per_minute"]
DerivativeUnit = Literal["seconds", "minutes", "milliseconds"]
SeriesFilter = Literal["whole", "derivative"]
Settings = tuple[float, float, float]

_TIMES = {"seconds": 1.0, "minutes": 60.0, "milliseconds": 1e-3}
_SECONDS = _TIMES | {"per_second": 1.0, "per_minute": 60.0}
_SYMBOLS = {"seconds": "s", "minutes": "min", "milliseconds": "ms"}
_SYMBOLS |= {"per_second": "1/s", "per_minute": "1/min"}
_GAIN_SYMBOLS = {"engineering": "op/pv", "percent": "%/%", "band": "% band"}
# Significant digits where no resolution is given. Judgement: easy to type, and rounding to them
# moves a setting by 0.1 % at most.
_DIGITS = 4
# Relative. Judgement: arithmetic leaves noise far below this; no controller shows as many digits.
_NOISE = 1e-9


@dataclass(frozen=True)
class ControllerForm:
    """How one controller takes its proportional, integral and derivative settings.

    The default is the paper's: parallel, in engineering units and seconds. `span_ratio` is the
    output's span over the measurement's, and scales gains in percent and bands. Settings are
    sizes unless `signed`, where the gains carry the sign of the process. `limits` and
    `resolution` are sizes in the settings' own units. `series_filter` says what a series
    controller's filter Tf divides: the whole of 1 + Td s, or Td s alone. Each of `scales` is
    what a setting of 1 stands for in its unit, such as 0.1 for tenths of a second. From
    `integral_off` up, an integral time is switched off, and 0 is then no valid one. The other
    fields are `Algorithm`'s.
    """

    form: Form = "parallel"
    gain_unit: GainUnit = "engineering"
    integral_unit: IntegralUnit = "per_second"
    derivative_unit: DerivativeUnit = "seconds"
    span_ratio: float = 1.0
    signed: bool = False
    filter_ratio: float = 0.0
    filter_time: float = 0.0
    p_weight: float = 1.0
    d_weight: float = 1.0
    scan: float | None = None
    limits: tuple[Range, Range, Range] = (UNBOUNDED, UNBOUNDED, UNBOUNDED)
    resolution: tuple[float | None, float | None, float | None] = (None, None, None)
    series_filter: SeriesFilter = "whole"
    scales: Settings = (1.0, 1.0, 1.0)
    integral_off: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.span_ratio < math.inf:
            raise ValueError("the spans must be finite and above 0")
        if not all(0 <= low <= high and high > 0 for low, high in self.limits):
            raise ValueError("limits are [lowest, highest], not negative, and the highest above 0")
        if not all(step is None or 0 < step < math.inf for step in self.resolution):
            raise ValueError("a resolution must be above 0")
        if not all(0 < scale < math.inf for scale in self.scales):
            raise ValueError("a scale must be above 0")
        if self.integral_off is not None and not self._integral_is_time:
            raise ValueError("integral_off is for an integral time; remove it")
        if self.integral_off is not None and not self.limits[1][0] < self.integral_off < math.inf:
            raise ValueError("integral_off must be above the lowest integral time")
        if self.form == "series" and self.series_filter == "derivative" and self.filter_time:
            raise ValueError(
                "a series controller that filters its derivative alone takes filter_ratio, "
                "not filter_time"
            )

    @property
    def units(self) -> tuple[str, str, str]:
        """The settings' units, for display."""
        integral = _SYMBOLS[self.integral_unit]
        if self.form != "parallel" and not self._integral_is_time:
            integral = integral.replace("1/", "repeats/")
        symbols = _GAIN_SYMBOLS[self.gain_unit], integral, _SYMBOLS[self.derivative_unit]
        p, i, d = (
            symbol if scale == 1 else f"\N{MULTIPLICATION SIGN} {scale:g} {symbol}"
            for symbol, scale in zip(symbols, self.scales, strict=True)
        )
        return p, i, d

    def to_pid(self, proportional: float, integral: float, derivative: float, sign: float) -> Pid:
        """The gains that these settings make; for a series controller, before its filter.

        `sign` is the process gain's; `signed` settings bring their own. An integral or derivative
        of 0 is switched off. Raises ValueError for settings that make no controller.
        """
        settings = (proportional, integral, derivative)
        if not all(map(math.isfinite, settings)):
            raise ValueError("a setting is not a finite number")
        if self.integral_off is not None:
            if not integral:
                raise ValueError("the integral setting is 0, which is not off in this controller")
            integral = integral if abs(integral) < self.integral_off else 0.0
            settings = (proportional, integral, derivative)
        gains = settings if self.form == "parallel" else settings[:1]
        if self.signed:
            sign = _common_sign(gains)
        if min(settings[len(gains) :] if self.signed else settings, default=0.0) < 0:
            raise ValueError(
                "a setting is negative; times never are, and gains only with signed_gains = true"
            )
        if not proportional and (self.form != "parallel" or self.gain_unit == "band"):
            raise ValueError("the proportional setting is 0")
        if not (proportional or integral):
            raise ValueError("the proportional and integral settings are both 0")
        p, i, d = (f * (1 / abs(v) if r and v else abs(v)) for v, f, r in self._terms(settings))
        if self.form == "standard":
            i, d = p * i, p * d
        elif self.form == "series":
            p, i, d = p * (1 + d * i), p * i, p * d
        if not math.isfinite(p + i + d):
            raise ValueError("the settings give an infinite gain")
        return Pid(*(math.copysign(gain, sign) + 0.0 for gain in (p, i, d)))

    def from_pid(self, pid: Pid) -> Settings:
        """The settings that make `pid`. Raises ValueError where this form cannot hold it.

        Of the two series settings that make the same controller, this is the one with Ti >= Td.
        """
        if not all(map(math.isfinite, pid)):
            raise ValueError("a gain is not a finite number")
        # Gains recovered from k-gains hold rounding errors where they should hold 0.
        gains = tuple(gain if abs(gain) > 1e-14 * abs(pid.kp) else 0.0 for gain in pid)
        sign = _common_sign(gains)
        p, i, d = map(abs, gains)
        if not p and (self.form != "parallel" or self.gain_unit == "band" or not i):
            raise ValueError("this controller needs proportional action")
        if self.form == "series":
            p *= _series_share(i / p * d / p)
        if self.form != "parallel":
            i, d = i / p, d / p
        p, i, d = (_clean(f / v if r and v else v / f) for v, f, r in self._terms((p, i, d)))
        if self.integral_off is not None:
            if i >= self.integral_off:
                raise ValueError("this controller cannot hold so long an integral time")
            i = i or self.integral_off
        if not self.signed:
            return p, i, d
        if self.form == "parallel":
            return sign * p + 0.0, sign * i + 0.0, sign * d + 0.0
        return sign * p, i, d

    def enterable(self, pid: Pid) -> list[Pid]:
        """The neighbours of `pid` that can be typed in, nearest first; empty if there are none.

        An integral action is never rounded away, and an action that is off stays off.
        """
        try:
            wanted = self.from_pid(pid)
        except ValueError:
            return []
        choices = [self._neighbours(term, value) for term, value in enumerate(wanted)]

        def distance(settings: tuple[float, ...]) -> float:
            return sum((s / w - 1) ** 2 for s, w in zip(settings, wanted, strict=True) if w)

        return [
            self.to_pid(p, i, d, pid.kp or pid.ki)
            for p, i, d in sorted(itertools.product(*choices), key=distance)
            if self._reads_back((p, i, d))
        ]

    def algorithm(self) -> Algorithm:
        """What the controller does with its gains. A series controller bounds its own K, Ti, Td."""
        bounds: list[Range] = []
        for term, (_, factor, reciprocal) in enumerate(self._terms((0.0, 0.0, 0.0))):
            low, high = self.limits[term]
            if term == 1 and self.integral_off is not None:
                high = min(high, self.integral_off * (1 - 10.0 ** (1 - _DIGITS)))
            if reciprocal:
                low, high = _inverted(low, high)
            low, high = low * factor, high * factor
            is_time = term == 1 and self.form != "parallel"
            bounds.append(_inverted(low, high) if is_time else (low, high))
        return Algorithm(
            self.form,
            self.filter_ratio / self._td_factor,
            self.filter_time,
            self.p_weight,
            self.d_weight,
            self.scan,
            (bounds[0], bounds[1], bounds[2]),
        )

    @property
    def _integral_is_time(self) -> bool:
        return self.integral_unit in _TIMES

    @property
    def _td_factor(self) -> float:
        """1 + Td s / (1 + Tf s) is (1 + (Td + Tf) s) / (1 + Tf s): a whole filter, a longer Td."""
        alone = self.form == "series" and self.series_filter == "derivative"
        return 1 + self.filter_ratio if alone else 1.0

    def _terms(self, values: Settings) -> list[tuple[float, float, bool]]:
        """Each value, with the factor from its setting (or its reciprocal, if so flagged) to
        (kp, ki, kd) in parallel form and to (K, 1 / Ti, Td) otherwise."""
        scale = 1.0 if self.gain_unit == "engineering" else self.span_ratio
        band = self.gain_unit == "band"
        own_scale = scale if self.form == "parallel" else 1.0
        terms = [
            (100 * scale if band else scale, band),
            (own_scale / _SECONDS[self.integral_unit], self._integral_is_time),
            (own_scale * _SECONDS[self.derivative_unit] * self._td_factor, False),
        ]
        return [
            (value, factor / worth if reciprocal else factor * worth, reciprocal)
            for value, worth, (factor, reciprocal) in zip(values, self.scales, terms, strict=True)
        ]

    def _neighbours(self, term: int, value: float) -> list[float]:
        size, (low, high) = abs(value), self.limits[term]
        off = self.integral_off if term == 1 else None
        if not value or size == off:
            return [value + 0.0]
        # An IEC TIME is a whole number of milliseconds.
        whole = (None, self.integral_unit, self.derivative_unit)[term] == "milliseconds"
        usual = max(10.0 ** (math.floor(math.log10(size)) + 1 - _DIGITS), float(whole))
        step = self.resolution[term] or usual
        steps = size / step
        if abs(steps - round(steps)) <= _NOISE * steps:
            steps = round(steps)
        sizes = sorted({_clean(count * step) for count in (math.floor(steps), math.ceil(steps))})
        return [
            math.copysign(size, value)
            for size in sizes
            if (low <= size <= high and size < (off or math.inf) if size else term == 2)
        ]

    def _reads_back(self, settings: Settings) -> bool:
        """False for series settings with Td > Ti, which `from_pid` would give exchanged."""
        if self.form != "series" or settings[1] == self.integral_off:
            return True
        _, rate, time = (f * (1 / v if r and v else v) for v, f, r in self._terms(settings))
        return rate * time <= 1 + _NOISE


def _common_sign(gains: tuple[float, ...]) -> float:
    if min(gains) < 0 < max(gains):
        raise ValueError("the proportional, integral and derivative gains differ in sign")
    return -1.0 if min(gains) < 0 else 1.0


def _series_share(td_over_ti: float) -> float:
    """The series gain over the standard gain."""
    discriminant = 1 - 4 * td_over_ti
    if discriminant < -1e-6:
        raise ValueError("a series controller cannot hold a tuning with Ti below 4 Td")
    # The root would blow rounding errors at the boundary up into the eighth digit.
    return (1 + math.sqrt(discriminant)) / 2 if discriminant > 1e-14 else 0.5


def _inverted(low: float, high: float) -> Range:
    return 1 / high if high else math.inf, 1 / low if low else math.inf


def _clean(value: float) -> float:
    """The short decimal that `value` stands for, if there is one."""
    short = float(f"{value:.7g}")
    return short if abs(short - value) <= _NOISE * abs(value) else float(f"{value:.12g}")
