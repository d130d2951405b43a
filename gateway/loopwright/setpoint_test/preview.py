"""A preview shows exactly what approving a test would do, and what would stop it."""

from typing import Literal

from pydantic import BaseModel, Field

from loopwright.domain.result import Interval
from loopwright.setpoint_test.machine import Tester
from loopwright.setpoint_test.record import Target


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


def preview_of(tester: Tester) -> Preview | None:
    """What approving the newest plan would do, if there is one and no test is under way."""
    loop, plan, target = tester.settings, tester.plans.newest, Target.of(tester.settings)
    if plan is None or target is None or tester.active or not loop.allow_test:
        return None
    return Preview(
        **plan.test.model_dump(),
        **target.model_dump(exclude={"shown_at"}),
        setpoint=plan.setpoint,
        pv_limits=plan.pv_limits(loop, follows=tester.follows),
        op_limits=loop.testing.op_limits,
        master=loop.testing.master,
    )
