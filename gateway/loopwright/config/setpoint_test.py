"""The keys of a loop's approved setpoint tests."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from loopwright.config.supervision import Address, Seconds
from loopwright.domain.controller import Range
from loopwright.domain.job import Bounds
from loopwright.plugin import Settings

_ANYWHERE = (-math.inf, math.inf)


class SetpointTestSettings(Settings):
    """`[loops.testing]`. Tests run only with `allow_test`, but the limits shape every plan."""

    bias_tag: Address | None = None
    setpoint_tag: Address | None = None
    read_back_tag: Address | None = None
    sp_includes_bias: bool | None = None
    max_offset: float | None = Field(default=None, gt=0)
    max_duration: Seconds | None = None
    pv_limits: Range | None = None
    op_limits: Range | None = None
    permissive: Address | None = None
    master: str | None = Field(default=None, min_length=1, max_length=100)
    approver: Literal["operator", "engineer"] = "operator"
    expiry: Seconds = 900.0
    read_back: float = Field(default=10.0, gt=0, le=600)

    @property
    def tag(self) -> str | None:
        """Where the moves go."""
        return self.bias_tag or self.setpoint_tag

    @property
    def bounds(self) -> Bounds:
        """What a plan must keep to."""
        return Bounds(
            self.max_offset or math.inf,
            self.max_duration or math.inf,
            self.pv_limits or _ANYWHERE,
            self.op_limits or _ANYWHERE,
        )

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        if self.bias_tag and self.setpoint_tag:
            raise ValueError("give bias_tag, which is the safer way, or setpoint_tag, but not both")
        if self.setpoint_tag and self.master:
            raise ValueError(
                "a slave's setpoint is its master's to write; use bias_tag in place of setpoint_tag"
            )
        if self.sp_includes_bias is not None and not self.bias_tag:
            raise ValueError("sp_includes_bias is about bias_tag; add that, or remove it")
        if self.read_back_tag and not self.tag:
            raise ValueError("read_back_tag reports bias_tag or setpoint_tag; add one of them")
        return self
