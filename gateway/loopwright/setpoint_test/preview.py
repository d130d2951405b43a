"""A preview shows exactly what approving a test would do, and what would stop it."""

from typing import Literal

from pydantic import BaseModel, Field

from loopwright.domain.result import Interval


class Preview(BaseModel):
    """Times are seconds, and offsets are in the measurement's units."""

    id: str = Field(description="What the command must name")
    connection: str
    address: str = Field(description="The one tag that is written")
    by: Literal["bias", "setpoint"]
    setpoint: float = Field(description="What the offsets are added to")
    moves: tuple[tuple[float, float], ...] = Field(description="Times from the start, and offsets")
    duration: float = Field(description="At the most")
    pv_range: Interval | None = Field(description="Where the measurement is expected to stay")
    op_range: Interval | None
    pv_limits: Interval | None = Field(description="Beyond these the test is aborted")
    op_limits: Interval | None
    master: str | None = Field(description="The loop that is held meanwhile")
