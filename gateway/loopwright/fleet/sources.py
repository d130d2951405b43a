"""Finds the oscillations that loops share, and where each starts.

`find_sources` is the one job that the command line, the report and the agent all use.
"""

from collections.abc import Container, Iterable

import numpy as np

from loopwright.domain.signature import Signature
from loopwright.domain.spread import MOST_NAMED, Answer, Group, Member, Role, Spread
from loopwright.fleet.evidence import Case, rolls, weigh
from loopwright.fleet.grouping import Seen, groups_of
from loopwright_models.diagnose.phasor import Trace

# Log odds, by judgement. A wrong name sends a technician to a sound loop, so it needs clear odds
# against both the outside and the next loop.
_NAMED, _CLEAR_LEAD, _POSSIBLE = 2.0, 1.5, 0.0
_MOST_SUSPECTS, _MOST_REASONS = 3, 3
_DOMINANT = 0.35  # of a loop's variance. Judgement: with less, the loop has other troubles too
_PASSES_ON = 0.1  # the gain in prediction that draws a path. Judgement
_SPECTRUM_POINTS = 60


def find_sources(signatures: Iterable[Signature], leads: Container[str] = ()) -> list[Group]:
    """The shared oscillations that do harm, or that are plain in several loops.

    Where no source is found, one of `leads` stays the lead, so that an alarm does not wander.
    """
    with np.errstate(all="ignore"):
        groups = groups_of(signatures)
        return [_traced(group, leads) for group in groups if _matters(group)]


def _is_dominant(seen: Seen) -> bool:
    strong = seen.swing.share > _DOMINANT or seen.signature.has_own_cause
    return strong and seen.main


def _is_harmed(seen: Seen) -> bool:
    return seen.signature.degraded and _is_dominant(seen)


def _matters(group: list[Seen]) -> bool:
    """A slave moves with its master in any case."""
    return any(map(_is_harmed, group)) or sum(_is_dominant(s) and not s.master for s in group) > 1


def _concluded(cases: list[Case]) -> tuple[Answer, list[Case], list[str]]:
    """The answer, the loops that stay under suspicion, and the reasons."""
    best = cases[0]
    if best.odds <= _POSSIBLE:
        first = min(cases, key=lambda c: ("follows" in c.signs, c.signs.get("driven", 0.0)))
        return "outside", [], first.reasons(against=True)
    floor = max(best.odds - _CLEAR_LEAD, _POSSIBLE)
    suspects = [case for case in cases if case.odds > floor]
    if len(suspects) > _MOST_SUSPECTS:
        return "unclear", suspects, ["unseen"] * any("unseen" in c.signs for c in suspects)
    named = len(suspects) == 1 and best.odds >= _NAMED and "unseen" not in best.signs
    return "source" if named else "suspects", suspects, best.reasons()


def _paths(cases: list[Case], source: Case | None) -> dict[Seen, Seen | None]:
    """For each loop, the one that seems to pass the oscillation to it."""
    via: dict[Seen, Seen | None] = {}
    for case in cases:
        seen, before = case.seen, case.predicted_by
        choices = [seen.master] if seen.master else []
        choices += sorted((s for s in before if before[s] > _PASSES_ON), key=lambda s: -before[s])
        for choice in [] if case is source else choices:
            above: Seen | None = choice
            while above is not None and above is not seen:
                above = via.get(above)
            if above is None:  # or the path would run in a circle
                via[seen] = choice
                break
        else:
            via[seen] = source.seen if source and case is not source else None
    return via


def _traced(group: list[Seen], leads: Container[str]) -> Group:
    cases, period = weigh(group), group[0].swing.period
    answer, suspects, reasons = _concluded(cases)
    source = suspects[0] if answer == "source" else None
    harmed = [case for case in cases if _is_harmed(case.seen)]
    lead = source or min(harmed or cases, key=lambda case: case.seen.signature.loop not in leads)
    names = [c.seen.signature.loop for c in sorted(cases, key=lambda c: not _is_harmed(c.seen))]
    common = {
        "period": period,
        "answer": answer,
        "suspects": [c.seen.signature.loop for c in suspects] * (answer != "unclear"),
        "evidence": reasons[:_MOST_REASONS],
        "lead": lead.seen.signature.loop,
        "loops": len(cases),
        "harmful": bool(harmed),
    }
    via, below = _paths(cases, source), dict[Seen | None, list[Seen]]()
    for seen, above in via.items():
        below.setdefault(above, []).append(seen)
    suspected = {case.seen for case in suspects}
    members, waiting = [], [(seen, 0) for seen in reversed(below[None])]
    while waiting:
        seen, depth = waiting.pop()
        waiting += [(each, depth + 1) for each in reversed(below.get(seen, []))]
        loop, above = seen.signature.loop, via[seen]
        role: Role = "victim" if seen not in suspected else "source" if source else "suspect"
        # Its position shows a valve's fault whatever else shakes the loop.
        own_fault = role == "victim" and seen.signature.valve == "measured_faulty"
        spread = Spread(
            **common,
            role=role,
            others=[name for name in names[: MOST_NAMED + 1] if name != loop][:MOST_NAMED],
            share=seen.swing.share,
            dominant=_is_dominant(seen) and not own_fault,
            via=above and above.signature.loop,
            slave=above is not None and above is seen.master,
            rolls=role != "victim" and rolls(seen),
        )
        members.append(Member(loop, spread, depth, _spectrum(seen.swing.pv, period)))
    return Group(tuple(members))


def _spectrum(trace: Trace, period: float) -> tuple[float, ...]:
    """The amplitude in bands of equal ratio, over the largest."""
    power = np.abs(np.fft.rfft(trace.values * np.hanning(trace.values.size))) ** 2
    edges = trace.values.size * trace.step / np.geomspace(*Group.PERIODS, _SPECTRUM_POINTS + 1)
    bands = np.diff(np.interp(edges / period, np.arange(power.size) + 0.5, np.cumsum(power)))
    return tuple(np.sqrt(np.maximum(bands, 0.0) / (bands.max() or 1.0)).round(2).tolist())
