"""Results and plots written out by hand, so that no test waits for an assessment."""

from loopwright.domain.decision import Decision
from loopwright.domain.findings import Finding
from loopwright.domain.plots import Band, Comparison, Plots, Responses, Span, Trends
from loopwright.domain.result import (
    GainSet,
    ModelSummary,
    OwnForm,
    Recommendation,
    Result,
    Symptoms,
)


def own(proportional, integral):
    settings = {"proportional": proportional, "integral": integral, "derivative": 0}
    return OwnForm(form="standard", units=("%/%", "min", "s"), **settings)


MODEL = ModelSummary(
    source="identified",
    sample_time=1,
    gain=2.04,
    gain_interval=(1.9, 2.2),
    time_constant=15,
    dead_time=4,
    slope=0.1,
    process={},
)
CURRENT = GainSet(gains=(0.128, -0.12, 0), controller=own(0.1234567, 2.5), iae=60, ms=1.1)
ADVICE = Recommendation(
    gains=(1.1, -1, 0),
    controller=own(1234.5, 0.25),
    iae=8,
    ms=1.7,
    gain_margin=2.5,
    id="r1",
    reason="These gains should lower the variance by about 80 %.",
    weight=0.5,
    rho=1,
    worst_ms=1.8,
)


def result(loop="A", verdict="degraded", *kinds, index=None, symptoms=None, **fields):
    if index is not None:
        ends = (max(index - 0.05, 0), min(index + 0.05, 1))
        fields |= {"attainable_index": index, "attainable_interval": ends, "variance": 1.0}
    return Result(
        loop=loop,
        verdict=verdict,
        findings=[Finding(kind=kind, detail=f"Detail of {kind}.") for kind in kinds],
        symptoms=Symptoms(**(symptoms or {})),
        **{"sample_time": 1, "samples": 4, "reason": "Because: do so."} | fields,
    )


def advised(loop="A", index=0.2, **fields):
    usual = {"model": MODEL, "gains": CURRENT.gains, "present": CURRENT, "recommendation": ADVICE}
    return result(loop, index=index, **usual | fields)


def judged(loop, verdict, basis, *kinds, obstacle=None, **fields):
    decision = Decision(verdict=verdict, basis=basis, obstacle=obstacle)
    return result(loop, verdict, *kinds, decision=decision, **{"purpose": "regulate"} | fields)


CALM = judged(
    *("FIC-1", "good", "tolerance"),
    index=0.2,
    kind="flow",
    tolerance=0.5,
    performance=0.97,
    symptoms={"rms_error": 0.12, "within_tolerance": 0.99, "extended_harris": 0.31, "horizon": 30}
    | {"oscillation_strength": 0.6},
)
DRUM = judged(
    *("LIC-2", "good", "smoothness"),
    index=0.05,
    purpose="surge",
    tolerance=25,
    performance=0.9,
    symptoms={"band_used": 0.4},
)
STOPPED = judged(
    *("FIC-0", "unknown", "obstacle", "frozen", "out_of_service"),
    obstacle="out_of_service",
    symptoms={"out_of_service_share": 1, "frozen_share": 1},
)
TIME, CURVE = (0, 10, 20, 30), (0, 0.5, None, 1)
BAND = Band(central=(0, 0.5, 0.9, 1), low=(0, 0.4, 0.8, 0.9), high=(0, 0.6, 1, 1e20))
PLOTS = Plots(
    start=1_772_524_800,
    trends=Trends(
        time=TIME,
        signals={"sp": CURVE, "pv": CURVE, "op": CURVE},
        unused=(Span(start=0, end=5, why="manual"), Span(start=15, end=25, why="bad_data")),
    ),
    pv_op=(CURVE, CURVE),
    comparison=Comparison(time=TIME, measured=CURVE, simulated=CURVE),
    responses=Responses(
        time=TIME, setpoint={"present": BAND, "recommended": BAND}, load={"present": BAND}
    ),
    threshold=0.65,
)
