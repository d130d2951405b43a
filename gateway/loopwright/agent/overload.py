"""Notices when the workers fall behind, and says so once."""

import math

import structlog

_LATE = 0.1
"""The part of its interval that a job may wait for a worker, if that is over `_LEAST_LATE`."""
_LEAST_LATE = 10.0
_LEAST_CALM = 60.0
log = structlog.get_logger()


class Overload:
    """A loop has one job at most, so what falls due while that waits is superseded by it."""

    def __init__(self) -> None:
        self.active = False
        self.late = 0
        self._intervals_lost = 0.0
        self._before = 0, 0
        self._first_job = self._calm_from = math.inf

    @property
    def superseded(self) -> int:
        """Assessments that were never made."""
        return int(self._intervals_lost)

    def note(self, due: float, began: float, interval: float) -> None:
        """A job has got its worker. The wait for the very first is start-up, not overload."""
        self._first_job = min(self._first_job, began)
        waited = began - max(due, self._first_job)
        if waited > max(_LATE * interval, _LEAST_LATE):
            if not self.active:
                self.active, self._before = True, (self.late, self.superseded)
                log.warning(
                    "overloaded: loops take turns, and are assessed less often than their "
                    "interval; raise workers.count or interval",
                    waited=round(waited),
                )
            self.late += 1
            self._intervals_lost += waited / interval
            self._calm_from = began + max(interval, _LEAST_CALM)
        elif self.active and began >= self._calm_from:
            self.active, (late, superseded) = False, self._before
            log.info(
                "no longer overloaded",
                late=self.late - late,
                superseded=self.superseded - superseded,
            )
