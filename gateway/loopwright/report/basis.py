"""What a verdict rests on, as rows of plain text: the benchmark, and evidence that needs no model.

The command line imports this, so it must load neither numpy nor jinja2.
"""

from loopwright.domain.result import Result
from loopwright.domain.settings import Purpose
from loopwright.report.quantities import duration, number, percent

Row = tuple[str, str]

PURPOSES: dict[Purpose, str] = {
    "regulate": "Hold the setpoint",
    "tight": "Least variance",
    "follow": "Follow a moving setpoint",
    "surge": "Absorb surges",
}


def benchmark(result: Result) -> str:
    """The benchmark that gave the verdict; empty if none did, or an earlier release gave it."""
    return result.decision.benchmark() if result.decision else ""


def _in(value: float, unit: str, digits: int = 3) -> str:
    return f"{number(value, digits)} {unit}".rstrip()


def aim_rows(result: Result, unit: str = "") -> list[Row]:
    """What the loop was held to. `unit` is the measurement's."""
    rows = [("Judged by", benchmark(result))]
    if result.purpose:
        rows.append(("Purpose", f"{PURPOSES[result.purpose]} ({result.purpose})"))
    if result.kind and result.kind != "other":
        rows.append(("Kind", result.kind.capitalize()))
    if result.tolerance is not None:
        label = "Band" if result.purpose == "surge" else "Tolerance"
        rows.append((label, f"±{_in(result.tolerance, unit, 4)}"))
    elif result.purpose:
        rows.append(("Tolerance", "Not given"))
    return [row for row in rows if row[1]]


def evidence_rows(result: Result, unit: str = "") -> list[Row]:
    """The measures of control that need no model. What could not be measured has no row."""
    seen = result.symptoms
    rows: list[Row] = []
    if seen.rms_error is not None:
        rows.append(("RMS error", _in(seen.rms_error, unit, 2)))
    if seen.within_tolerance is not None:
        label = "Within its band" if result.purpose == "surge" else "Within tolerance"
        rows.append((label, f"{percent(seen.within_tolerance)} of the time"))
    if seen.band_used is not None:
        rows.append(("Band used", f"{100 * seen.band_used:.0f} % at the most"))
    if seen.follow_lag is not None:
        rows.append(("Trails setpoint", f"by {duration(seen.follow_lag)}"))
    if seen.extended_harris is not None:
        ahead = f" at a horizon of {duration(seen.horizon)}" if seen.horizon else ""
        rows.append(("Extended Harris", f"{seen.extended_harris:.2f}{ahead}"))
    if seen.damping is not None:
        rows.append(("Damping ratio", f"{seen.damping:.2f}"))
    if seen.idle_index is not None:
        rows.append(("Idle index", f"{round(seen.idle_index, 2) + 0.0:.2f}"))
    if seen.baseline_ratio is not None:
        rows.append(("Against baseline", f"{number(seen.baseline_ratio, 2)} times its usual error"))
    if seen.out_of_service_share:
        rows.append(("Out of service", f"{percent(seen.out_of_service_share)} of the time"))
    return rows
