"""The settings that describe a loop's controller: its form, units, limits and modes."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from loopwright.domain.presets import DIRECT_MEANS_PV_MINUS_SP, OPEN_KEYS, PRESETS, PresetName
from loopwright.domain.thresholds import LARGEST_VALUE
from loopwright_models.control.forms import (
    ControllerForm,
    DerivativeUnit,
    GainUnit,
    IntegralUnit,
    SeriesFilter,
)
from loopwright_models.control.pid import UNBOUNDED, Algorithm, Form

ModeRule = Literal["both", "either", "second"]
Mode = str | float | bool

# What counts as the normal mode where neither the settings nor a preset say.
_CASCADE_MODES = ("cas", "casc", "cascade", "rcas")
_AUTO_MODES = (1.0, "auto", "aut", "automatic", *_CASCADE_MODES)
_ALGORITHM_KEYS = ("preset", "filter_ratio", "filter_time", "p_weight", "d_weight", "scan")
_TERMS = ("proportional", "integral", "derivative")


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("write it as [lowest, highest], with the lowest below the highest")
    return pair


_Size = Annotated[float, Field(ge=0)]
_Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
Range = Annotated[tuple[float, float], AfterValidator(_ascending)]
_Modes = Annotated[tuple[Mode, ...], Field(min_length=1)]
_Limits = Annotated[tuple[_Size, _Size], AfterValidator(_ascending)]


class ControllerSettings(BaseModel):
    """The keys of `[loops.controller]` and `[loops.inner_controller]`.

    None means not given: the preset's value holds then, or else the paper's controller's.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: PresetName | None = None
    form: Form | None = None
    gain_unit: GainUnit | None = None
    integral_unit: IntegralUnit | None = None
    derivative_unit: DerivativeUnit | None = None
    pv_span: _Positive | None = None
    op_span: _Positive | None = None
    signed_gains: bool = False
    action: Literal["sp-pv", "pv-sp", "direct", "reverse"] | None = None
    filter_ratio: Annotated[float, Field(ge=0, le=100)] | None = None
    filter_time: _Size | None = None
    series_filter: SeriesFilter | None = None
    p_weight: _Fraction | None = None
    d_weight: _Fraction | None = None
    scan: _Positive | None = None
    op_limits: Range | None = None
    proportional_limits: _Limits | None = None
    integral_limits: _Limits | None = None
    derivative_limits: _Limits | None = None
    proportional_resolution: _Positive | None = None
    integral_resolution: _Positive | None = None
    derivative_resolution: _Positive | None = None
    auto_modes: _Modes | None = None
    auto_when: ModeRule | None = None
    cascade_modes: _Modes | None = None
    cascade_p_weight: _Fraction | None = None
    proportional_scale: _Positive | None = None
    integral_scale: _Positive | None = None
    derivative_scale: _Positive | None = None
    integral_off: Annotated[float, Field(gt=0, allow_inf_nan=True)] | None = None

    @model_validator(mode="after")
    def _leaves_nothing_to_guess(self) -> Self:
        if self.preset and not self._value("form", None):
            raise ValueError(
                f"the form of {self.preset} is not on record: look it up in the block's manual, "
                'and add form, "parallel", "standard" or "series"'
            )
        if self.preset and not self._value("gain_unit", None):
            raise ValueError(
                f"the unit of the gain of {self.preset} is not on record: look it up in the "
                'block\'s manual, and add gain_unit, "engineering" or "percent"'
            )
        in_percent = self._value("gain_unit", "engineering") != "engineering"
        if in_percent and not (self.pv_span and self.op_span):
            raise ValueError(
                "this controller's gain is in percent of span: add pv_span and op_span, each the "
                "top of its scale less the bottom, in the units of the pv and op tags"
            )
        # Beside a form, a span hints at a gain in percent that nobody has declared.
        undeclared = self.pv_span and self.form and not self._value("gain_unit", None)
        if not in_percent and (self.op_span or undeclared):
            raise ValueError(
                'spans only scale a gain in percent: set gain_unit to "percent" or "band", '
                'or set it to "engineering" and remove op_span'
            )
        if self.integral_unit and not self._value("form", None):
            raise ValueError('add form, "parallel", "standard" or "series", beside integral_unit')
        if self.action in ("direct", "reverse") and self.preset not in DIRECT_MEANS_PV_MINUS_SP:
            raise ValueError(
                'vendors disagree on "direct" and "reverse": set action to "sp-pv" if the output '
                'falls when the measurement rises, or to "pv-sp" if it rises'
            )
        if self.action and self.signed_gains:
            raise ValueError("signed gains carry the action themselves: remove action")
        if self.series_filter and self._value("form", None) != "series":
            raise ValueError('series_filter belongs to form = "series": remove it')
        self.build()  # so that what the form refuses is reported with the file and the key
        return self

    def build(self) -> ControllerForm:
        """The controller that these keys describe."""
        form = self._value("form", "parallel")
        usual_integral_unit = "per_second" if form == "parallel" else "seconds"
        # A filter of either kind replaces the preset's.
        ratio, time = self.filter_ratio, self.filter_time
        if ratio is None and time is None:
            ratio, time = self._value("filter_ratio", 0.0), self._value("filter_time", 0.0)
        off = self._value("integral_off", None)
        p_step, i_step, d_step = (self._value(f"{term}_resolution", None) for term in _TERMS)
        p_scale, i_scale, d_scale = (self._value(f"{term}_scale", 1.0) for term in _TERMS)
        return ControllerForm(
            form=form,
            gain_unit=self._value("gain_unit", "engineering"),
            integral_unit=self._value("integral_unit", usual_integral_unit),
            derivative_unit=self._value("derivative_unit", "seconds"),
            span_ratio=self.op_span / self.pv_span if self.op_span and self.pv_span else 1.0,
            signed=self.signed_gains,
            filter_ratio=ratio or 0.0,
            filter_time=time or 0.0,
            p_weight=self._value("p_weight", 1.0),
            d_weight=self._value("d_weight", 1.0),
            scan=self.scan,
            limits=(
                self.proportional_limits or UNBOUNDED,
                self.integral_limits or UNBOUNDED,
                self.derivative_limits or UNBOUNDED,
            ),
            resolution=(p_step, i_step, d_step),
            series_filter=self._value("series_filter", "whole"),
            scales=(p_scale, i_scale, d_scale),
            integral_off=off and min(off, LARGEST_VALUE),
        )

    @property
    def process_sign(self) -> float | None:
        """The sign of the process gain that the controller's action implies."""
        if self.action is None:
            return None
        return 1.0 if self.action in ("sp-pv", "reverse") else -1.0

    @property
    def output_limits(self) -> tuple[float, float] | None:
        """Where the output saturates."""
        return self.op_limits

    @property
    def describes_algorithm(self) -> bool:
        """Whether anything was said about the filter, the setpoint weights or the scan."""
        return any(getattr(self, key) is not None for key in _ALGORITHM_KEYS)

    @property
    def open_keys(self) -> tuple[str, ...]:
        """Those of the filter and the weights that the preset leaves open, and no key gives."""
        keys = OPEN_KEYS.get(self.preset, ()) if self.preset else ()
        given = {key for key in keys if getattr(self, key) is not None}
        if self.filter_time is not None:
            given.add("filter_ratio")
        return tuple(key for key in keys if key not in given)

    def algorithm_with(self, seen: Algorithm) -> Algorithm:
        """The controller's algorithm, with what the settings leave open as the data show it."""
        if not self.describes_algorithm:
            return seen
        shown: dict[str, Any] = {key: getattr(seen, key) for key in self.open_keys}
        return replace(self.build().algorithm(), **shown)

    @property
    def off_is_infinite(self) -> bool:
        """Whether the integral tag holds infinity for off. `LARGEST_VALUE` then stands for it."""
        return self.integral_off == math.inf

    @property
    def mode_rule(self) -> ModeRule:
        """Which of two mode tags must show a normal mode."""
        rule: ModeRule = self._value("auto_when", "both")
        return rule

    @property
    def following_modes(self) -> tuple[Mode, ...]:
        """The modes in which the controller takes its setpoint from another."""
        return self.cascade_modes or _CASCADE_MODES

    def follows(self, mode: object) -> bool:
        """Whether a mode value is one of `following_modes`."""
        return plain_mode(mode) in map(plain_mode, self.following_modes)

    def in_cascade(self) -> Self:
        """With the setpoint weight that holds while it follows another controller."""
        weight = self.cascade_p_weight
        return self if weight is None else self.model_copy(update={"p_weight": weight})

    def as_slave(self) -> Self:
        """As a cascade's inner controller, whose only normal modes are those in which it follows.

        The modes stay as they are where none of them is known to be such a one.
        """
        if self.mode_rule == "either":
            return self.in_cascade().model_copy(update={"auto_when": "second"})
        modes = self._value("auto_modes", _AUTO_MODES)
        # Beside a number, which may be the only kind that the tag sends, names prove nothing.
        by_name = not any(isinstance(plain_mode(mode), float) for mode in modes)
        following = self.cascade_modes or tuple(filter(self.follows, modes if by_name else ()))
        return self.in_cascade().model_copy(update={"auto_modes": following or self.auto_modes})

    def is_automatic(self, mode: object) -> bool:
        """Whether a mode value is this controller's normal mode. A value of no known kind isn't."""
        return plain_mode(mode) in map(plain_mode, self._value("auto_modes", _AUTO_MODES))

    def _value(self, key: str, default: object) -> Any:
        given = getattr(self, key)
        if given is not None:
            return given
        return PRESETS[self.preset].get(key, default) if self.preset else default


def valid_controller(keys: object) -> ControllerSettings | None:
    """The settings of these keys, or None if they describe no controller."""
    try:
        return ControllerSettings.model_validate(keys)
    except ValidationError:
        return None


def plain_mode(mode: Any) -> str | float | None:
    """One spelling for a mode, so that 1, "1.0", True and "TRUE" compare equal."""
    if isinstance(mode, bytes):
        mode = mode.decode(errors="replace")
    if isinstance(mode, str):
        mode = mode.strip(" \t\r\n\0").casefold()
        mode = {"true": 1.0, "false": 0.0}.get(mode, mode)
    try:
        return float(mode)
    except (TypeError, ValueError, OverflowError):
        return mode if isinstance(mode, str) else None
