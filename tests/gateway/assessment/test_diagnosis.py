from dataclasses import replace

import numpy as np
import pytest

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from tests.benchmarks import valves
from tests.benchmarks.trial_loop import Controller, simulate
from tests.gateway.assessment.loops import PLANT, TUNED, advised, assess, kinds, record, steps

MODERATE = (Controller(0.7, 0.05),)


def test_a_sticking_valve_is_sized_and_withholds_the_advice():
    result = assess(valves.simulate("stiction", 2, "flow"))
    assert (result.findings[0].kind, result.verdict) == ("stiction", "degraded")
    assert result.symptoms.stiction_size == pytest.approx(1, rel=0.35)
    assert result.recommendation is None
    assert "valve" in result.reason


def test_most_sticking_valves_are_found_and_few_sound_ones_blamed():
    sticky = [valves.stiction_size(valves.simulate("stiction", seed)) for seed in range(20)]
    sound = [valves.stiction_size(valves.simulate(k, s)) for k in valves.SOUND for s in range(4)]
    assert sum(map(bool, sticky)) >= 12
    assert sum(map(bool, sound)) <= 2


def test_an_oscillation_from_outside_is_not_blamed_on_the_gains():
    load = 0.8 * np.sin(2 * np.pi * np.arange(2500) / 60)
    signals = simulate(PLANT, MODERATE, -load, 1)
    result = assess(Recording(1.0, signals["pv"] + load, signals["op"], np.zeros(2500)))
    assert {"oscillation", "external_disturbance"} <= kinds(result)
    assert "aggressive" not in kinds(result)
    assert result.symptoms.oscillation_period == pytest.approx(60, rel=0.02)


def test_high_gains_are_blamed_and_lowered():
    result = assess(record(controllers=(Controller(2.1, 0.2),)))
    assert {"oscillation", "aggressive"} <= kinds(result)
    assert PLANT.figures(advised(result)).ms < 2.1


def test_low_gains_are_called_sluggish():
    assert "sluggish" in kinds(assess(record(step=20)))


def test_a_sound_loop_has_no_findings():
    assert assess(record(controllers=MODERATE)).findings == ()


@pytest.mark.parametrize("between", ["lines", "held"])
def test_compressed_data_give_no_index_and_no_advice(between):
    sound, time = record(), np.arange(2500)
    pv = (
        np.interp(time, time[::9], sound.pv[::9]) if between == "lines" else sound.pv[time // 9 * 9]
    )
    result = assess(replace(sound, pv=pv))
    assert (result.verdict, result.index, result.recommendation) == ("unknown", None, None)
    assert "compressed" in kinds(result)


def test_a_coarse_sensor_is_noted():
    assert "quantised" in kinds(assess(record(controllers=TUNED, step=0, quantum=0.25)))


def test_an_offset_and_the_valves_wear_are_measured():
    recording = record(controllers=(Controller(1.0),), step=0, count=1500)
    result = assess(replace(recording, sp=recording.sp + 3))
    assert "offset" in kinds(result)
    assert result.symptoms.offset == pytest.approx(np.mean(53 - recording.pv), rel=0.05)
    travel = np.abs(np.diff(recording.op)).mean() * 3600
    assert result.symptoms.travel_per_hour == pytest.approx(travel, rel=0.01)


def test_a_constant_setpoint_that_was_not_recorded_is_found():
    whole = record(controllers=MODERATE, step=0)
    with_sp, without = assess(whole), assess(replace(whole, sp=None))
    assert "no_setpoint" in kinds(without)
    assert without.variance == pytest.approx(with_sp.variance, rel=0.01)


def test_a_setpoint_that_moved_unrecorded_is_not_invented():
    signals = simulate(PLANT, MODERATE, steps(2500, 2.0), 1)
    result = assess(Recording(1.0, signals["pv"], signals["op"]))
    assert (result.verdict, result.index, result.recommendation) == ("unknown", None, None)


def test_plots_shade_what_is_unused_and_compare_model_and_gains():
    recording = record(step=20)
    recording.pv[1200:1400] = np.nan
    plots = assess_loop(Job("loop", recording, with_plots=True)).plots
    (gap,) = plots.trends.unused
    assert (gap.why, gap.start, gap.end) == ("bad_data", 1200, 1400)
    assert max(filter(None, plots.trends.signals["pv"])) == pytest.approx(np.nanmax(recording.pv))
    assert np.corrcoef(plots.comparison.measured, plots.comparison.simulated)[0, 1] > 0.9
    assert plots.responses.setpoint["recommended"].central[-1] == pytest.approx(1, abs=0.03)
    current, recommended = (max(band.central) for band in plots.responses.load.values())
    assert recommended < current
