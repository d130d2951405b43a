"""Logs whose rate varies, pauses or follows the changes, and what the assessment makes of them."""

import numpy as np
import pytest

from loopwright.assessment.job import Job
from loopwright.assessment.pipeline import assess_loop
from loopwright.errors import InputError


def closed_loop(count, lag, gain=1.2, kc=1.0, noise=0.03):
    """Rows of sp, pv and op: a PI loop with setpoint steps, a `lag` and a delay of 3 samples."""
    rng, pole = np.random.default_rng(3), np.exp(-1 / lag)
    signals, moves, state, load, integral = [], [0.0] * 3, 0.0, 0.0, 0.0
    for k in range(count):
        sp = 50 + 2 * (k // 400 % 2)
        state = pole * state + (1 - pole) * gain * moves.pop(0)
        load = 0.95 * load + rng.normal(0, noise)
        pv = 50 + state + load
        integral += (sp - pv) / lag
        moves.append(kc * (sp - pv + integral))
        signals.append((sp, pv, 45 + moves[-1]))
    return np.array(signals)


def table(times, signals):
    lines = (
        f"{t},{sp},{pv:.4f},{op:.4f}\n" for t, (sp, pv, op) in zip(times, signals, strict=True)
    )
    return "time_s,sp,pv,op\n" + "".join(lines)


def assessed(recording):
    return assess_loop(Job("loop", recording)).result


def fit(result):
    return result.model.gain, result.model.time_constant


def test_a_slow_tail_does_not_thin_the_rows_before_it(exports):
    kept = [*range(3000), *range(3000, 8760, 120)]
    recording = exports.one(table(5 * np.array(kept), closed_loop(8760, 12)[kept]))
    assert (recording.sample_time, recording.pv.size) == (5, 3001)
    assert "47 that are further apart are left out" in exports.notes
    assert fit(assessed(recording)) == pytest.approx((1.2, 60), rel=0.15)


def test_a_slow_part_in_the_middle_is_a_gap_unless_its_rate_is_asked_for(exports):
    times = np.cumsum([1] * 500 + [50] * 20 + [1] * 500)
    text = "time_s,pv\n" + "".join(f"{t},{t}\n" for t in times)
    expected = np.arange(1.0, 2001)
    expected[500:1499] = np.nan
    np.testing.assert_array_equal(exports.one(text).pv, expected)
    assert exports.one(text, sample_time=50).pv.tolist() == list(range(50, 2001, 50))


def test_a_logger_that_pauses_still_gives_a_model(exports):
    kept = np.flatnonzero(np.arange(3000) % 30 < 26)
    recording = exports.one(table(kept, closed_loop(3000, 20)[kept]))
    assert np.flatnonzero(np.isfinite(recording.pv)).tolist() == kept.tolist()
    assert fit(assessed(recording)) == pytest.approx((1.2, 20), rel=0.15)


def test_a_run_of_sentinels_leaves_a_good_loop_good(exports):
    signals = closed_loop(2400, 20, kc=2.5)
    signals[1000:1030, 1] = -9999
    result = assessed(exports.one(table(range(2400), signals)))
    assert "pv is -9999 in 30 rows" in exports.notes
    assert result.verdict == "good"


@pytest.mark.parametrize("is_held", [True, False])
def test_a_longer_sample_time_takes_the_rows_that_were_measured(exports, is_held):
    measured, times = closed_loop(200, 12), np.arange(2, 996)
    between = np.repeat(measured, 5, axis=0)[times]
    if not is_held:
        between[:, 1] = np.interp(times, 5 * np.arange(200), measured[:, 1])
    text = table(times, between)
    recording = exports.one(text, sample_time=5)
    assert recording.sample_time == 5
    np.testing.assert_allclose(recording.pv, measured[1:, 1], atol=1e-4)
    with pytest.raises(InputError, match="give a whole multiple"):
        exports.one(text, sample_time=2.5)


def changes(signals, silent=range(0)):
    """A row for each change of each signal, at scans 30 s apart that come a little late."""
    rng, lines = np.random.default_rng(0), ["entity_id,state,last_changed\n"]
    for name, values in zip(("tank_setpoint", "tank_heat", "tank_drive"), signals.T, strict=True):
        for k in np.flatnonzero(np.diff(values, prepend=np.inf)):
            stamp = np.datetime64("2025-02-03") + np.timedelta64(
                30_000 * k + rng.integers(200), "ms"
            )
            lines += [f"sensor.{name},{values[k]},{stamp}Z\n"] * (k not in silent)
    return "".join(lines)


def rounded_loop():
    signals = closed_loop(3000, 40, gain=0.4, kc=5, noise=0.012)
    return np.column_stack([signals[:, 0], signals[:, 1].round(1), signals[:, 2].round()])


def test_rows_on_change_are_held_and_show_no_stiction(exports):
    signals = rounded_loop()
    recording = exports.one(changes(signals), columns={"pv": "tank_heat", "op": "tank_drive"})
    held = np.column_stack([recording.sp, recording.pv, recording.op])
    assert (recording.sample_time, len(held) > 2900) == (30, True)
    np.testing.assert_array_equal(held, signals[: len(held)])
    result = assessed(recording)
    assert not {"stiction", "bad_data", "compressed"} & {each.kind for each in result.findings}
    assert fit(result) == pytest.approx((0.4, 1200), rel=0.15)


def test_a_long_silence_that_ends_in_a_leap_is_a_gap(exports):
    recording = exports.one(changes(rounded_loop(), range(700, 1100)), columns={"pv": "tank_heat"})
    assert np.isnan(recording.pv[700:1100]).all()
    assert np.isfinite(np.delete(recording.pv, range(650, 1200))).all()


def test_whole_rows_on_change_are_held_but_lost_rows_are_not(exports):
    signals = rounded_loop()
    kept = np.flatnonzero(np.diff(signals, axis=0, prepend=np.inf).any(axis=1))
    recording = exports.one(table(kept, signals[kept]))
    np.testing.assert_array_equal(recording.pv, signals[: kept[-1] + 1, 1])
    kept = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.7)
    exports.one(table(kept, signals[kept]))
    assert "held" not in exports.notes.replace("only now and then, and is held", "")
