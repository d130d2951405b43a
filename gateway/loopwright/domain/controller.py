"""The settings that describe a loop's controller: its form, units, limits and modes.

A preset gives the values of these keys for one vendor's controller. docs/controllers.md names the
manual that each preset rests on.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from loopwright_models.control.forms import (
    ControllerForm,
    DerivativeUnit,
    GainUnit,
    IntegralUnit,
    SeriesFilter,
)
from loopwright_models.control.pid import UNBOUNDED, Form

PresetName = Literal[
    "siemens_pid_compact",
    "rockwell_pid_independent",
    "rockwell_pid_dependent",
    "rockwell_pide_independent",
    "rockwell_pide_dependent",
    "deltav_standard",
    "deltav_series",
]

_ROCKWELL = {"gain_unit": "percent", "d_weight": 0.0}
_ROCKWELL_DEPENDENT = {
    **_ROCKWELL,
    "form": "standard",
    "integral_unit": "minutes",
    "derivative_unit": "minutes",
}
# The PID instruction's mode bits, .MO and .SWM, are set in manual.
_ROCKWELL_PID_MODES = {"auto_modes": (0.0, "auto", "automatic")}
_DELTAV = {
    "gain_unit": "percent",
    "integral_unit": "seconds",
    "derivative_unit": "seconds",
    "filter_ratio": 0.125,
    "d_weight": 0.0,
    # By name only: the usual 1 for automatic is not known to hold for these blocks.
    "auto_modes": ("auto", "cas", "rcas"),
}

PRESETS: Mapping[PresetName, Mapping[str, object]] = {
    "siemens_pid_compact": {
        "form": "standard",
        "gain_unit": "engineering",
        "integral_unit": "seconds",
        "derivative_unit": "seconds",
        "filter_ratio": 0.2,
        "auto_modes": (3.0, "auto", "automatic"),
    },
    "rockwell_pid_independent": {
        **_ROCKWELL,
        **_ROCKWELL_PID_MODES,
        "form": "parallel",
        "integral_unit": "per_second",
        "derivative_unit": "seconds",
    },
    "rockwell_pid_dependent": {**_ROCKWELL_DEPENDENT, **_ROCKWELL_PID_MODES},
    "rockwell_pide_independent": {
        **_ROCKWELL,
        "form": "parallel",
        "integral_unit": "per_minute",
        "derivative_unit": "minutes",
    },
    "rockwell_pide_dependent": _ROCKWELL_DEPENDENT,
    "deltav_standard": {**_DELTAV, "form": "standard"},
    "deltav_series": {**_DELTAV, "form": "series", "series_filter": "derivative"},
}

DIRECT_MEANS_PV_MINUS_SP: frozenset[PresetName] = frozenset({"deltav_standard", "deltav_series"})
"""Presets whose vendor has a switch named "direct acting", with this meaning."""

# What counts as the normal mode where neither the settings nor a preset say.
_AUTO_MODES = (1.0, "auto", "aut", "automatic", "cas", "casc", "cascade", "rcas")
_ALGORITHM_KEYS = ("preset", "filter_ratio", "filter_time", "p_weight", "d_weight", "scan")


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("write it as [lowest, highest], with the lowest below the highest")
    return pair


_Size = Annotated[float, Field(ge=0)]
_Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
Range = Annotated[tuple[float, float], AfterValidator(_ascending)]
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
    filter_ratio: _Fraction | None = None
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
    auto_modes: Annotated[tuple[str | float | bool, ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _leaves_nothing_to_guess(self) -> Self:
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
        # A filter given as a time replaces the preset's ratio.
        ratio = self._value("filter_ratio", 0.0) if self.filter_time is None else self.filter_ratio
        return ControllerForm(
            form=form,
            gain_unit=self._value("gain_unit", "engineering"),
            integral_unit=self._value("integral_unit", usual_integral_unit),
            derivative_unit=self._value("derivative_unit", "seconds"),
            span_ratio=self.op_span / self.pv_span if self.op_span and self.pv_span else 1.0,
            signed=self.signed_gains,
            filter_ratio=ratio or 0.0,
            filter_time=self.filter_time or 0.0,
            p_weight=self._value("p_weight", 1.0),
            d_weight=self._value("d_weight", 1.0),
            scan=self.scan,
            limits=(
                self.proportional_limits or UNBOUNDED,
                self.integral_limits or UNBOUNDED,
                self.derivative_limits or UNBOUNDED,
            ),
            resolution=(
                self.proportional_resolution,
                self.integral_resolution,
                self.derivative_resolution,
            ),
            series_filter=self._value("series_filter", "whole"),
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

    def is_automatic(self, mode: object) -> bool:
        """Whether a mode value is this controller's normal mode. A value of no known kind isn't."""
        return plain_mode(mode) in map(plain_mode, self._value("auto_modes", _AUTO_MODES))

    def _value(self, key: str, default: object) -> Any:
        given = getattr(self, key)
        if given is not None:
            return given
        return PRESETS[self.preset].get(key, default) if self.preset else default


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
