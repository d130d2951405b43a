"""Vendors' presets: the values that each gives to the keys of `ControllerSettings`.

A preset holds only what a source states. docs/controllers.md names the sources.
"""

from collections.abc import Mapping
from typing import Literal

PresetName = Literal[
    "siemens_pid_compact",
    "siemens_cont_c",
    "siemens_pcs7_pidconl",
    "rockwell_pid_independent",
    "rockwell_pid_dependent",
    "rockwell_pide_independent",
    "rockwell_pide_dependent",
    "rockwell_micro800",
    "plantpax_independent",
    "plantpax_dependent",
    "deltav_standard",
    "deltav_series",
    "honeywell_tdc3000",
    "honeywell_experion",
    "yokogawa_centum",
    "beckhoff_basic_pid",
    "beckhoff_ctrl_pid",
    "codesys_pid",
    "schneider_pidff",
    "omron_cj_pidat",
    "mitsubishi_fx",
    "mitsubishi_q",
]

_SECONDS = {"integral_unit": "seconds", "derivative_unit": "seconds"}
_MINUTES = {"integral_unit": "minutes", "derivative_unit": "minutes"}
_IEC_TIME = {"integral_unit": "milliseconds", "derivative_unit": "milliseconds"}
_WHOLE_NUMBERS = {f"{term}_resolution": 1.0 for term in ("proportional", "integral", "derivative")}
_STANDARD = {"form": "standard", "gain_unit": "engineering"}
_MANUAL_BIT = {"auto_modes": (0.0, "auto", "automatic")}

_ROCKWELL = {"gain_unit": "percent", "d_weight": 0.0}
_ROCKWELL_DEPENDENT = {**_ROCKWELL, **_MINUTES, "form": "standard"}
# One bit is set in automatic, and another in cascade.
_PIDE_DEPENDENT = {**_ROCKWELL_DEPENDENT, "auto_when": "either"}
_PIDE_INDEPENDENT = {**_PIDE_DEPENDENT, "form": "parallel", "integral_unit": "per_minute"}
# Modes by name only, here and below: their numbers differ between systems of one maker.
_DELTAV = {
    **_SECONDS,
    "gain_unit": "percent",
    "filter_ratio": 0.125,
    "d_weight": 0.0,
    "auto_modes": ("auto", "cas", "rcas"),
}
_HONEYWELL = {**_MINUTES, "gain_unit": "percent", "auto_modes": ("auto", "cas")}
_MITSUBISHI = {
    **_SECONDS,
    **_WHOLE_NUMBERS,
    "proportional_scale": 0.01,
    "integral_scale": 0.1,
    "derivative_scale": 0.01,
}

PRESETS: Mapping[PresetName, Mapping[str, object]] = {
    "siemens_pid_compact": {
        **_STANDARD,
        **_SECONDS,
        "filter_ratio": 0.2,
        "auto_modes": (3.0, "auto", "automatic"),
    },
    "siemens_cont_c": {**_STANDARD, **_IEC_TIME, **_MANUAL_BIT, "filter_time": 2.0},
    "siemens_pcs7_pidconl": {**_SECONDS, "form": "standard", "gain_unit": "percent"},
    "rockwell_pid_independent": {
        **_ROCKWELL,
        **_MANUAL_BIT,
        "form": "parallel",
        "integral_unit": "per_second",
        "derivative_unit": "seconds",
    },
    "rockwell_pid_dependent": {**_ROCKWELL_DEPENDENT, **_MANUAL_BIT},
    "rockwell_pide_independent": _PIDE_INDEPENDENT,
    "rockwell_pide_dependent": _PIDE_DEPENDENT,
    "rockwell_micro800": {**_SECONDS, "form": "standard"},
    "plantpax_independent": _PIDE_INDEPENDENT,
    "plantpax_dependent": _PIDE_DEPENDENT,
    "deltav_standard": {**_DELTAV, "form": "standard"},
    "deltav_series": {**_DELTAV, "form": "series", "series_filter": "derivative"},
    "honeywell_tdc3000": {**_HONEYWELL, "form": "series", "filter_ratio": 0.1, "d_weight": 0.0},
    "honeywell_experion": {**_HONEYWELL, "auto_modes": (1.0, "auto", "cas")},
    "yokogawa_centum": {
        **_SECONDS,
        "form": "standard",
        "gain_unit": "band",
        "auto_modes": ("aut", "auto", "cas", "rcas"),
    },
    "beckhoff_basic_pid": {**_SECONDS, "gain_unit": "engineering"},
    "beckhoff_ctrl_pid": {**_STANDARD, **_IEC_TIME, "auto_modes": ("ectrl_mode_active",)},
    "codesys_pid": {**_STANDARD, **_SECONDS, **_MANUAL_BIT},
    "schneider_pidff": {**_STANDARD, **_IEC_TIME},
    "omron_cj_pidat": {
        **_SECONDS,
        **_WHOLE_NUMBERS,
        "gain_unit": "band",
        "proportional_scale": 0.1,
        "integral_scale": 0.1,
        "derivative_scale": 0.1,
    },
    "mitsubishi_fx": _MITSUBISHI,
    "mitsubishi_q": {**_MITSUBISHI, "integral_off": 30001.0},
}

_STRUCTURE = ("filter_ratio", "p_weight", "d_weight")
OPEN_KEYS: Mapping[PresetName, tuple[str, ...]] = {
    "beckhoff_ctrl_pid": ("filter_ratio",),
    **dict.fromkeys(
        (
            *("siemens_pcs7_pidconl", "rockwell_micro800", "honeywell_experion", "yokogawa_centum"),
            *("beckhoff_basic_pid", "schneider_pidff", "omron_cj_pidat", "mitsubishi_fx"),
            "mitsubishi_q",
        ),
        _STRUCTURE,
    ),
}
"""What a block leaves to its user, or no source states. The data tell it, unless the user does."""

DIRECT_MEANS_PV_MINUS_SP: frozenset[PresetName] = frozenset(
    {"deltav_standard", "deltav_series", "plantpax_independent", "plantpax_dependent"}
)
"""Presets whose vendor has a switch named "direct acting", with this meaning."""
