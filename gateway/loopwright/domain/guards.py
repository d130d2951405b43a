"""Guards: the conditions under which no gains are advised, although a model was fitted.

They are tried in order on a frozen record of facts, and the first that applies is named in the
result. `python -m tests.benchmarks.trials --without CODE` shows what one of them buys.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal

from loopwright.domain.thresholds import (
    MOSTLY,
)

RETRY = "if an upset was to blame, an engineer can lift this with the command retry"
Unproven = Literal["unexcited", "weak_response", "no_model_fits"]

# All of these are judgement.
_LEAST_EXCESS = 1.3  # of the measured variance; a sound fit misses it by less
_STANDARD_ERRORS = 4.0  # of the measured variance; chance all but never reaches so far
_MUST_RING = 12.0  # an Ms at which the oscillation could not be overlooked
_NEARLY_GOOD = 0.25  # of the index, below the threshold
_CLEAR_GAIN = 0.7  # of the measured variance, as the default threshold for "degraded" is


@dataclass(frozen=True)
class Facts:
    """What the guards know of one assessment. The defaults are those of a well-proven model."""

    degraded: bool = True
    oscillating: bool = False
    saturated_share: float = 0.0
    frozen: bool = False
    tags_disagree: bool = False
    """The output does not move as the gain tags say."""
    tuning_unknown: bool = False
    """A controller acts, and neither tags nor data give its gains."""
    low_robustness: bool = False
    current_ms: float = 0.0
    """The median peak sensitivity of the current tuning; 0 where it is not known."""

    unexplained: bool = False
    """No PID law explains the output, from which the model was identified."""
    valve_in_doubt: bool = False

    unproven: Unproven | None = None
    settled: bool = True
    """A setpoint step would add little."""
    misses_a_failure: bool = False
    """The model finds nothing wrong with gains that failed their probation."""

    variance: float = 0.0
    relative_error: float = 0.0
    """The standard error of the measured `variance`, as a share of it."""
    least_expected: float = 0.0
    """The variance that nine fitted posterior samples in ten expect at least."""
    index_margin: float = -1.0
    """How far the low end of the attainable index's interval lies above the threshold."""
    promised: float | None = None
    """The variance with the advised gains, once those have been found."""


@dataclass(frozen=True)
class Guard:
    """`why` completes "no gains are recommended, as". `danger` is what it protects from."""

    code: str
    why: str
    danger: str
    applies: Callable[[Facts], bool]


def _overpredicts(facts: Facts) -> bool:
    excess = max(_LEAST_EXCESS, math.exp(_STANDARD_ERRORS * facts.relative_error))
    return facts.least_expected > facts.variance * excess


def _little_to_gain(facts: Facts) -> bool:
    likely_good = not facts.degraded and facts.index_margin > -_NEARLY_GOOD
    return likely_good and not (facts.settled or facts.low_robustness)


def _no_clear_gain(facts: Facts) -> bool:
    if not facts.tuning_unknown or facts.promised is None:
        return False
    return not facts.degraded or facts.promised > _CLEAR_GAIN * facts.variance


_ROWS = (
    Guard(
        "saturated",
        "the output is mostly at a limit",
        "A valve at its limit shows nothing of the process, and no gains can move it.",
        lambda facts: facts.saturated_share > MOSTLY,
    ),
    Guard(
        "tags_disagree",
        "the gain tags and the data disagree",
        "Gains would be entered in a form or in units that the controller does not use.",
        lambda facts: facts.tags_disagree,
    ),
    Guard(
        "frozen",
        "the measurement is frozen",
        "New gains would act on a dead signal, and no probation could see what they do.",
        lambda facts: facts.frozen,
    ),
    Guard(
        "unexplained_output",
        "no PID law explains the output",
        "What else moves the output would go on doing so, and the gains may not be those that act.",
        lambda facts: facts.unexplained,
    ),
    Guard(
        "unexcited",
        "nothing from outside the loop has moved it to prove a model",
        "Under feedback, disturbances show the process only as far as their assumed form is right.",
        lambda facts: facts.unproven == "unexcited",
    ),
    Guard(
        "weak_response",
        "the response to the moves so far is too weak to prove a model",
        "The fit would rest on the disturbances after all.",
        lambda facts: facts.unproven == "weak_response",
    ),
    Guard(
        "no_model_fits",
        "no model fits the response; the process may be unstable, or far from linear",
        "Gains that are safe on a stable, linear process may not be safe on this one.",
        lambda facts: facts.unproven == "no_model_fits",
    ),
    Guard(
        "doubtful_valve",
        "the valve may have slack; check it first",
        "A model that is fitted through slack has too little gain and too much lag.",
        lambda facts: facts.valve_in_doubt,
    ),
    Guard(
        "overpredicts",
        "the model does not explain how well the loop does now",
        "The model would promise to remove variance that is not there.",
        _overpredicts,
    ),
    Guard(
        "unseen_ringing",
        "the model does not explain how well the loop does now",
        "A model that has a calm loop ringing is wrong where stability is decided.",
        lambda facts: not facts.oscillating and facts.current_ms > _MUST_RING,
    ),
    Guard(
        "missed_failure",
        f"the model calls gains safe that failed their probation; {RETRY}",
        "The plant has contradicted this model once, and would be upset again.",
        lambda facts: facts.misses_a_failure,
    ),
    Guard(
        "little_to_gain",
        "a change would win too little for its risk",
        "A loop that is probably good would be disturbed on the word of a doubtful model.",
        _little_to_gain,
    ),
    Guard(
        "unexplained_oscillation",
        "an oscillation that the gains do not explain leaves the model in doubt",
        "If the model is wrong and the loop does ring, any more gain makes it unstable.",
        lambda facts: facts.oscillating and not (facts.settled or facts.low_robustness),
    ),
    Guard(
        "tuning_unknown",
        "the current tuning is unknown; add its tags or columns",
        "With no gains to compare with, only the measured variance can show an improvement.",
        _no_clear_gain,
    ),
)
GUARDS = {row.code: row for row in _ROWS}


def first_guard(facts: Facts, off: Collection[str] = ()) -> str | None:
    """The code of the first guard that applies, of those that are not switched `off`."""
    return next(
        (code for code, row in GUARDS.items() if code not in off and row.applies(facts)), None
    )
