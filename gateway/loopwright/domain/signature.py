"""A signature is the short summary of a loop's oscillations by which loops are compared.

It is made with the loop's assessment, and is neither stored nor published.
"""

from dataclasses import dataclass
from typing import Literal

from loopwright.domain.settings import Kind
from loopwright_models.diagnose.phasor import Trace


@dataclass(frozen=True)
class Swing:
    """One oscillation of a loop. `share` is of the variance, and the period is in seconds."""

    period: float
    share: float
    regular: bool
    """Beyond chance by itself. Any other swing counts only in step with such a one."""
    pv: Trace
    op: Trace | None = None
    sp: Trace | None = None
    """Only if the setpoint has this oscillation too."""
    amplification: float | None = None
    """The measurement's amplitude over that of such a setpoint."""
    controller_lag: float | None = None
    """Degrees by which the output trails the error: 0 for proportional action, 90 for integral."""
    in_manual: Literal["goes_on", "stops"] | None = None


@dataclass(frozen=True)
class Signature:
    """The first of `swings` is the main one, which alone a faulty valve or tuning explains."""

    loop: str
    sample_time: float
    swings: tuple[Swing, ...]
    degraded: bool = False
    """And in control now, so that it could have an alarm."""
    valve: Literal["faulty", "measured_faulty"] | None = None
    """`measured_faulty` rests on the valve's position, which no other loop can feign."""
    tuning: Literal["rings", "damps"] | None = None
    """What a proven model says, or an output that swings from limit to limit."""
    at_limits: bool = False
    kind: Kind = "other"
    dead_time: float | None = None
    """The longest that is usual for the kind of loop, with minor lags, in seconds."""
    undated: float | None = None
    """The length in seconds of a record without time stamps. Its traces end at time 0."""
    origin: str = ""
    """The file, which gives all its loops one clock, whether it has time stamps or not."""

    @property
    def has_own_cause(self) -> bool:
        """Whether the loop would oscillate without any other."""
        return self.valve is not None or self.tuning == "rings"
