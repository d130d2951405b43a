"""Each preset against a conversion worked by hand from its source, as docs/controllers.md names it.

The measurement spans 200 units and the output 100, so a gain of 1 %/% is 0.5 in engineering units.
"""

import math
from typing import get_args

import numpy as np
import pytest
from pydantic import ValidationError

from loopwright.domain.controller import ControllerSettings
from loopwright.domain.presets import PresetName
from loopwright_models.control.pid import Algorithm, Pid

SPANS = {"pv_span": 200, "op_span": 100}
STATED = {"form": "standard", "gain_unit": "engineering"}

# The keys that the user adds, the faceplate's three numbers, and kp, ki in 1/s and kd in s.
WORKED = {
    # Gain on all three terms, and times in seconds: 2/40 and 2 * 5.
    "siemens_pid_compact": ({}, (2, 40, 5), (2, 0.05, 10)),
    # The block's defaults: GAIN 2, TI T#20s and TD T#10s. 2/20 and 2 * 10.
    "siemens_cont_c": ({}, (2, 20_000, 10_000), (2, 0.1, 20)),
    # An error of 1 is 0.5 % of NormPV; times 3 that is 1.5 % of NormMV. 1.5/30 and 1.5 * 4.
    "siemens_pcs7_pidconl": (SPANS, (3, 30, 4), (1.5, 0.05, 6)),
    # KI in 1/s and KD in s, each on the error in percent.
    "rockwell_pid_independent": (SPANS, (2, 0.1, 8), (1, 0.05, 4)),
    # Half a minute a repeat is 30 s, and 0.1 min is 6 s.
    "rockwell_pid_dependent": (SPANS, (3, 0.5, 0.1), (1.5, 0.05, 9)),
    # 6 a minute is 0.1 a second, and 0.2 min is 12 s, each halved by the spans.
    "rockwell_pide_independent": (SPANS, (2, 6, 0.2), (1, 0.05, 6)),
    "rockwell_pide_dependent": (SPANS, (4, 2, 0.05), (2, 2 / 120, 6)),
    # Dependent gains, with Ti and Td in seconds.
    "rockwell_micro800": ({"gain_unit": "engineering"}, (4, 80, 2), (4, 0.05, 8)),
    # Cfg_IGain is in 1/min or in minutes a repeat, and Cfg_DGain in minutes.
    "plantpax_independent": (SPANS, (1, 3, 0.5), (0.5, 0.025, 15)),
    "plantpax_dependent": (SPANS, (1, 3, 0.5), (0.5, 0.5 / 180, 15)),
    # RESET in seconds a repeat, and RATE in seconds.
    "deltav_standard": (SPANS, (4, 50, 3), (2, 0.04, 6)),
    # With ALPHA 0.125, a RATE of 8 leads by 9 s: 2 (1 + 9/90), 2/90 and 2 * 9.
    "deltav_series": (SPANS, (4, 90, 8), (2.2, 2 / 90, 18)),
    # T1 is 120 s and T2 30 s: 1.5 (1 + 30/120), 1.5/120 and 1.5 * 30.
    "honeywell_tdc3000": (SPANS, (3, 2, 0.5), (1.875, 0.0125, 45)),
    # K on the error in percent, and T1 in minutes. Without T2 the two forms agree.
    "honeywell_experion": (SPANS | {"form": "series"}, (3, 2, 0), (1.5, 0.0125, 0)),
    # A band of 40 % is a gain of 2.5 %/%, or 1.25. 1.25/30 and 1.25 * 4.
    "yokogawa_centum": (SPANS, (40, 30, 4), (1.25, 1.25 / 30, 5)),
    # fKp, fTn and fTv, in seconds.
    "beckhoff_basic_pid": ({"form": "standard"}, (5, 25, 2), (5, 0.2, 10)),
    # tTn and tTv are of the type TIME: T#2s and T#500ms.
    "beckhoff_ctrl_pid": ({}, (10, 2000, 500), (10, 5, 5)),
    # TN and TV in seconds, with 0.5 for 500 ms.
    "codesys_pid": ({}, (3, 12, 0.5), (3, 0.25, 1.5)),
    # The mixed structure, with ti and td of the type TIME.
    "schneider_pidff": ({}, (0.8, 16_000, 1500), (0.8, 0.05, 1.2)),
    # 250 is a band of 25.0 %, so a gain of 4 %/%; 400 is 40.0 s, and 15 is 1.5 s.
    "omron_cj_pidat": (SPANS | {"form": "standard"}, (250, 400, 15), (2, 0.05, 3)),
    # 150 % is a gain of 1.5; 300 times 100 ms is 30 s, and 200 times 10 ms is 2 s.
    "mitsubishi_fx": (STATED, (150, 300, 200), (1.5, 0.05, 3)),
    "mitsubishi_q": (STATED, (80, 160, 50), (0.8, 0.05, 0.4)),
}


def settings_of(preset, **more):
    return ControllerSettings(preset=preset, **WORKED[preset][0] | more)


@pytest.mark.parametrize("preset", get_args(PresetName))
def test_worked_conversions(preset):
    _, faceplate, gains = WORKED[preset]
    form = settings_of(preset).build()
    assert form.to_pid(*faceplate, 1) == pytest.approx(gains)
    assert form.from_pid(Pid(*gains)) == pytest.approx(faceplate)


def test_the_tdc_preset_is_honeywells_equation_b():
    k, t1, t2, s = 3, 2 * 60, 0.5 * 60, 1j * np.logspace(-3, 1, 9)
    on_pv = k / 2 * (1 + t1 * s) / (t1 * s) * (1 + t2 * s) / (1 + 0.1 * t2 * s)
    form = settings_of("honeywell_tdc3000").build()
    (kp, ki, kd), law = form.to_pid(3, 2, 0.5, 1), form.algorithm()
    assert (kp + ki / s + kd * s) / (1 + law.filter_ratio * t2 * s) == pytest.approx(on_pv)
    assert (law.form, law.p_weight, law.d_weight) == ("series", 1, 0)


@pytest.mark.parametrize(
    ("preset", "keys", "remedy"),
    [
        ("honeywell_experion", SPANS, "add form"),
        ("beckhoff_basic_pid", {}, "add form"),
        ("mitsubishi_fx", {"form": "standard"}, "add gain_unit"),
        ("siemens_pcs7_pidconl", {}, "add pv_span and op_span"),
        ("plantpax_independent", SPANS | {"integral_off": 9}, "for an integral time"),
    ],
)
def test_what_no_source_gives_must_be_stated(preset, keys, remedy):
    with pytest.raises(ValidationError, match=remedy):
        ControllerSettings(preset=preset, **keys)


def test_the_data_fill_in_only_what_a_preset_leaves_open():
    seen = Algorithm("standard", filter_ratio=0.3, p_weight=0, d_weight=0)
    assert settings_of("yokogawa_centum").algorithm_with(seen) == seen
    told = settings_of("yokogawa_centum", filter_time=2, d_weight=1).algorithm_with(seen)
    assert told == Algorithm("standard", filter_time=2, p_weight=0)
    assert settings_of("siemens_cont_c").algorithm_with(seen) == Algorithm("standard", 0, 2)


def test_a_filter_of_either_kind_replaces_the_presets_and_may_outlast_td():
    law = settings_of("siemens_cont_c", filter_ratio=1.5).build().algorithm()
    assert (law.filter_ratio, law.filter_time) == (1.5, 0)


@pytest.mark.parametrize(
    ("preset", "units"),
    [
        ("siemens_cont_c", ("op/pv", "ms", "ms")),
        ("omron_cj_pidat", ("0.1 % band", "0.1 s", "0.1 s")),
    ],
)
def test_advice_is_in_whole_numbers_where_the_block_holds_no_others(preset, units):
    form = settings_of(preset).build()
    found = [form.from_pid(pid) for pid in form.enterable(Pid(1.234, 1.4567, 0.3071))]
    assert found
    assert all(value == int(value) for each in found for value in each[1:])
    assert all(shown.endswith(unit) for shown, unit in zip(form.units, units, strict=True))


def test_a_large_or_infinite_time_can_mean_off():
    form = settings_of("mitsubishi_q").build()
    assert form.to_pid(80, 32767, 0, 1) == pytest.approx((0.8, 0, 0))
    assert form.to_pid(80, 30000, 0, 1).ki == pytest.approx(0.8 / 3000)
    assert [form.from_pid(pid) for pid in form.enterable(Pid(0.8))] == [(80, 30001, 0)]
    assert [form.from_pid(pid)[1] for pid in form.enterable(Pid(0.8, 0.8 / 3000.05))] == [30000]
    assert form.enterable(Pid(0.8, 0.8 / 5000)) == []
    assert form.algorithm().bounds[1][1] < 3000
    with pytest.raises(ValueError, match="not off in this controller"):
        form.to_pid(80, 0, 0, 1)
    endless = ControllerSettings(form="standard", integral_off=math.inf).build()
    assert endless.to_pid(*endless.from_pid(Pid(2)), 1) == Pid(2)


@pytest.mark.parametrize(
    ("preset", "automatic", "other"),
    [
        ("honeywell_tdc3000", ["AUTO", "CAS"], ["MAN", 1, 2, 3]),
        ("honeywell_experion", [1, "Auto", "Cas"], [0, "Man"]),
        ("yokogawa_centum", ["AUT", "CAS", "RCAS"], ["MAN", "PRD", "AUT IMAN", 1]),
        ("siemens_cont_c", [False], [True]),
        ("codesys_pid", [False], [True]),
        ("beckhoff_ctrl_pid", ["eCTRL_MODE_ACTIVE"], [1]),
    ],
)
def test_modes(preset, automatic, other):
    assert list(filter(settings_of(preset).is_automatic, automatic + other)) == automatic


def test_a_slave_is_normal_only_while_it_follows():
    slave = settings_of("yokogawa_centum", p_weight=0, cascade_p_weight=1).as_slave()
    assert list(filter(slave.is_automatic, ["AUT", "CAS", "RCAS"])) == ["CAS", "RCAS"]
    assert slave.p_weight == 1
    assert settings_of("plantpax_dependent").as_slave().mode_rule == "second"
    assert ControllerSettings(auto_modes=[16, 32], cascade_modes=[32]).as_slave().auto_modes == (
        32,
    )
    assert settings_of("siemens_pid_compact").as_slave().is_automatic(3)
