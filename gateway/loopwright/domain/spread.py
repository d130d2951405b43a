"""An oscillation that several loops share: where it starts, why that is thought, and its words."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict

from loopwright.domain.decision import listed, roughly

Answer = Literal["source", "suspects", "outside", "unclear"]
Role = Literal["source", "suspect", "victim"]
MOST_NAMED = 8  # loops in one sentence
EVIDENCE = {
    # That it starts in a loop
    "valve": "the valve there sticks",
    "rings": "the gains there amplify that period",
    "rolls": "the level controller there acts mostly by its integral at that period",
    "stops_in_manual": "it stops while that loop is in manual",
    "began_first": "it began there first",
    "leads": "each swing shows there before it shows elsewhere",
    "amplifies": "the measurement there swings more than its setpoint asks",
    "harmonics": "its harmonics are strongest there",
    "purest": "it is clearest there",
    "unseen": "the log is too slow to show which loop leads",
    # That it does not
    "goes_on_in_manual": "it goes on in manual",
    "follows": "the loop that has it first only follows its setpoint",
    "damps": "the gains of the loop that has it first are proven not to ring",
    "steady": "it is as steady as a machine's",
    "daily": "its period is a day",
    "distorted": "it has the harmonics of a sticking valve that none of them shows",
    "too_quick": "the loop that has it first is of too quick a kind to ring so slowly",
    "began_later": "it began elsewhere first",
    "driven": "no loop moves ahead of all the others",
}
"""Each clause follows "as"."""
# Without one of these, the first victim of a loop that is not recorded looks like a source.
_DIRECT = ("valve", "rings", "stops_in_manual")


class Spread(BaseModel):
    """One loop's part in a shared oscillation. docs/oscillations.md explains the fields."""

    model_config = ConfigDict(frozen=True)

    period: float
    answer: Answer
    role: Role
    suspects: tuple[str, ...]
    """The source alone, or the few loops among which it is thought to be."""
    evidence: tuple[str, ...]
    """Keys of `EVIDENCE`, weightiest first."""
    lead: str
    """The loop that has the alarm, and under which the others rank."""
    loops: int
    others: tuple[str, ...]
    """The first few of the other loops, degraded ones first."""
    harmful: bool
    """Whether it makes any of the loops degraded."""
    share: float
    """Of this loop's variance."""
    dominant: bool
    """Whether it is this loop's main trouble, which then explains the verdict."""
    via: str | None = None
    """The loop that seems to pass it to this one."""
    slave: bool = False
    """Whether `via` is this loop's master."""
    rolls: bool = False
    """Whether integral action, more than the gain, would make this source or suspect ring."""

    @property
    def source(self) -> str | None:
        """The loop in which it starts, if that is known."""
        return self.suspects[0] if self.answer == "source" else None

    @property
    def gist(self) -> tuple[object, ...]:
        """All that a verdict, advice or an alarm depends on."""
        return self.answer, self.role, self.suspects, self.lead, self.harmful, self.dominant

    def finding(self, loop: str) -> str:
        """The detail of this loop's finding."""
        others = listed(self.others, self.loops - 1)
        shared = f"An oscillation of about {roughly(self.period, 3)} s is shared with {others}"
        return f"{shared}. {self.conclusion(loop)}"

    def conclusion(self, loop: str | None = None) -> str:
        """Where it starts and why, as a sentence for the reader of `loop`, or of no loop."""
        signs = listed([EVIDENCE[code] for code in self.evidence], joint=", and")
        why = signs and f", as {signs}"
        names = ["this loop" if name == loop else name for name in self.suspects]
        if self.answer == "source":
            seen = any(code in _DIRECT for code in self.evidence)
            return f"It {'starts' if seen else 'most likely starts'} in {names[0]}{why}."
        if self.answer == "outside":
            return f"It seems to start outside these loops{why}."
        if self.answer == "unclear":
            return f"The data do not show where it starts{why}."
        where = listed(names, joint=" or") if names[1:] else f"{names[0]} or outside these loops"
        return f"It starts in {where}." + (signs and f" What points to {names[0]} is that {signs}.")


@dataclass(frozen=True)
class Member:
    """`spectrum` runs from 0 to 1 over `Group.PERIODS`, and `depth` counts steps along `via`."""

    loop: str
    spread: Spread
    depth: int
    spectrum: tuple[float, ...]


@dataclass(frozen=True)
class Group:
    """The loops that share one oscillation, each after the loop that passes it on."""

    PERIODS = 8.0, 1 / 8
    """The ends of the spectra, on a log scale, as multiples of the oscillation's period."""
    members: tuple[Member, ...]

    @property
    def spread(self) -> Spread:
        """That of the first member, for what all have in common."""
        return self.members[0].spread
