"""Guards: the conditions under which no gains are advised, although a model was fitted.

They are tried in order on a frozen record of facts, and the first that applies is named in the
result. `python -m tests.benchmarks.trials --without CODE` shows what one of them buys.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal

from loopwright.domain.thresholds import MOSTLY

RETRY = "if an upset was to blame, an engineer can lift this with the command retry"
Unproven = Literal["unexcited", "weak_response", "no_model_fits"]

# All of these are judgement.
_RINGS_PLAINLY = 10.0  # a peak sensitivity that any disturbance would show
_WORSE = 1.1  # of the recorded variance; the replay's own error is smaller
_SURELY_BETTER = 0.85  # of it, where a small error of the model at one period decides
_CLEAR_GAIN = 0.7  # of the measured variance, as the default threshold for "degraded" is


@dataclass(frozen=True)
class Facts:
    """What the guards know of one assessment. The defaults are those of a well-proven model."""

    degraded: bool = True
    saturated_share: float = 0.0
    frozen: bool = False
    tags_disagree: bool = False
    """The output does not move as the gain tags say."""
    tuning_unknown: bool = False
    """A controller acts, and neither tags nor data give its gains."""
    unexplained: bool = False
    """No PID law explains the output, from which the model was identified."""
    valve_in_doubt: bool = False
    valve_untested: bool = False
    """In place of that doubt: the signs are faint, and the output's reversals have not told."""

    unproven: Unproven | None = None
    oscillating: bool = False
    rings: bool = False
    """The error swings with little damping, though not regularly."""
    current_ms: float = 1.0
    """The median over the models, if the proof was made in closed loop."""
    misses_a_failure: bool = False
    """The model finds nothing wrong with gains that failed their probation."""

    variance: float = 0.0
    promised: float | None = None
    """The variance with the advised gains, once those have been found."""
    replayed: float = 0.0
    """The recorded error's variance under them, over what it was, if they are meant to lower it."""


@dataclass(frozen=True)
class Guard:
    """`why` completes "no gains are recommended, as". `danger` is what it protects from."""

    code: str
    why: str
    danger: str
    applies: Callable[[Facts], bool]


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
        "untested_valve",
        "the moves so far have not shown that the valve follows when the output reverses",
        "Slack can hide in routine data, and then no gains can mend the loop.",
        lambda facts: facts.valve_untested,
    ),
    Guard(
        "doubtful_valve",
        "the valve may have slack; check it first",
        "A model that is fitted through slack has too little gain and too much lag.",
        lambda facts: facts.valve_in_doubt,
    ),
    Guard(
        "unseen_ringing",
        "the model does not explain how well the loop does now",
        "A model that has a calm loop all but unstable would take away gain that the loop needs.",
        lambda facts: facts.current_ms > _RINGS_PLAINLY and not (facts.oscillating or facts.rings),
    ),
    Guard(
        "missed_failure",
        f"the model calls gains safe that failed their probation; {RETRY}",
        "The plant has contradicted this model once, and would be upset again.",
        lambda facts: facts.misses_a_failure,
    ),
    Guard(
        "fails_replay",
        "they would not have helped against the recorded disturbances",
        "The fitted disturbance may miss a cycle that the new gains amplify.",
        lambda facts: facts.replayed > (_SURELY_BETTER if facts.oscillating else _WORSE),
    ),
    Guard(
        "tuning_unknown",
        "the current tuning is unknown; add its tags or columns",
        "With no gains to compare with, only the measured variance can show an improvement.",
        _no_clear_gain,
    ),
)
GUARDS = {row.code: row for row in _ROWS}
RETIRED = {
    "uncertain_model": "the data say too little about the process",
    "no_model": "the data say too little about the process",
    "overpredicts": "the model does not explain how well the loop does now",
    "unexplained_oscillation": "the loop oscillates, and the proof is too loose to say why",
    "little_to_gain": "a change would win too little for its risk",
}
"""The words for codes that only stored results of earlier releases have."""


def first_guard(facts: Facts, off: Collection[str] = ()) -> str | None:
    """The code of the first guard that applies, of those that are not switched `off`."""
    return next(
        (code for code, row in GUARDS.items() if code not in off and row.applies(facts)), None
    )
