"""The ways in which a test can end, as codes, and the sentence for each."""

from typing import Literal, NamedTuple

from loopwright.retune.interlock import Cause

Outcome = Literal[
    "proven",
    "completed",
    "unproven",
    "aborted",
    "pv_limit",
    "op_limit",
    "sp_limit",
    "oscillation",
    "overridden",
    "retuned",
    "master",
    "not_written",
    "disk",
    "reload",
    "stopped",
    "interrupted",
    "unknown",
    Cause,
]
FINISHED: tuple[Outcome, ...] = ("proven", "completed", "unproven")
"""The outcomes of a test that nothing cut short."""
_SENTENCES: dict[Outcome, str] = {
    "proven": "The test has proven the model.",
    "completed": "The test has run to its end, and is being assessed.",
    "unproven": "The test has run to its end without proving the model, and the same test is "
    "unlikely to do better. Allow larger moves, or step the output in manual.",
}


class Ending(NamedTuple):
    """Why a test ends. `why` is a clause, for a test that is cut short."""

    outcome: Outcome
    why: str = ""

    @property
    def sentence(self) -> str:
        """For an operator."""
        return _SENTENCES.get(self.outcome) or f"The test was aborted, as {self.why.rstrip('.')}."
