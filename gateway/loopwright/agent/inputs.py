"""A loop's inputs: readings go into its window, and what is wrong with them is known here."""

import math

import structlog

from loopwright.assessment.recording import GAIN_ROLES, LARGEST_VALUE
from loopwright.config.schema import LoopSettings
from loopwright.plugin import Reading, Value
from loopwright.sampling.window import MODE_ROLES, Snapshot, Window

_LINK_GRACE = 3.0
_MIN_BAD_GRACE = 5.0
_MIN_SILENCE = 30.0
_SILENT_SAMPLES = 20
_SECONDS_BETWEEN_COMPLAINTS = 600.0
log = structlog.get_logger()


def as_number(loop: LoopSettings, role: str, value: Value) -> float:
    """A value as the window keeps it: NaN if it is out of range. ValueError if it is text."""
    if role in MODE_ROLES:
        controller = loop.controller if role == "mode" else loop.inner_controller
        return float(controller.is_automatic(value))
    try:
        number = float(value)
    except ValueError:
        raise ValueError("it holds text where a number is needed; check the address") from None
    return number if abs(number) <= LARGEST_VALUE else math.nan


class Inputs:
    """All that has been heard of one loop's tags."""

    def __init__(self, loop: LoopSettings, silence_means_unchanged: bool, now: float) -> None:
        self._loop = loop
        self._addresses = loop.tags.by_role()
        self._trusts_silence = silence_means_unchanged
        self.window = Window(self._addresses, loop.sample_time, loop.window_samples)
        self.last_pv: float | None = None
        """When the last good pv arrived."""
        self._max_silence = loop.max_silence or max(
            _MIN_SILENCE,
            loop.sample_time
            * (loop.window_samples if silence_means_unchanged else _SILENT_SAMPLES),
        )
        self._max_age = loop.max_silence or max(_MIN_SILENCE, _SILENT_SAMPLES * loop.sample_time)
        self._last_sign = -math.inf
        self.latest: dict[str, float] = {}
        """Each tag's value by role, NaN if it is bad, as heard since the link came up."""
        self.held: dict[str, float] = {}
        """The same across outages, as the window has it: a setpoint may never be sent again."""
        self._link_down: tuple[float, str] | None = None
        # Without its gains a loop can still be assessed; without any other tag it cannot.
        self._bad = {
            role: (now, "nothing has arrived; check the address, and that the value is published")
            for role in self._addresses
            if role not in GAIN_ROLES
        }
        self._complained: dict[str, float] = {}

    def take(self, role: str, reading: Reading) -> bool:
        """Keep a reading. True if it is a new, good value of a signal that moves every scan."""
        if role == "pv" and reading.retained:
            return False
        number, problem, unreadable = math.nan, reading.problem, reading.unreadable
        try:
            if reading.value is not None:
                number, problem = as_number(self._loop, role, reading.value), "not a finite number"
        except ValueError as error:
            problem, unreadable = str(error), True
        good = not math.isnan(number)
        if good:
            self._bad.pop(role, None)
        else:
            self._complain(role, problem, reading.arrival)
            if unreadable and role != "pv":
                return False
            if role not in GAIN_ROLES:
                self._bad[role] = (self._bad.get(role, (reading.arrival,))[0], problem)
        self.latest[role] = self.held[role] = number
        stamp = reading.stamp if self._loop.clock == "source" else None
        news = self.window.add(role, stamp, reading.arrival, number) and good
        if news and role == "pv":
            self.last_pv = reading.arrival
        if news := news and role in ("pv", "op", "inner_pv"):
            self._last_sign = reading.arrival
        return news

    @property
    def manual(self) -> bool | None:
        """Whether a controller is out of its normal mode; None while a mode is not known."""
        modes = [self.latest.get(role, math.nan) for role in MODE_ROLES if role in self._addresses]
        return True if 0 in modes else None if any(map(math.isnan, modes)) else False

    def doubt(self, now: float) -> str | None:
        """Why the data are not fit to write on. Stricter than `problem`: it has no grace."""
        if self._link_down:
            return f"connection {self._loop.connection} is down"
        for role in self._addresses:
            if role not in GAIN_ROLES and math.isnan(self.latest.get(role, math.nan)):
                return f"the data are bad: {role} has no good value"
        if self.last_pv is None or now - self._last_sign > self._max_age:
            return f"the data are stale: nothing new has come for over {self._max_age:g} s"
        return None

    def expect(self, now: float) -> None:
        """Listening begins. The time that a large plant took to start is no tag's fault."""
        self._bad = {role: (now, why) for role, (_, why) in self._bad.items()}

    def link_up(self) -> None:
        """The loop's connection works."""
        self._link_down = None

    def link_down(self, why: str, now: float) -> None:
        """The loop's connection failed, so whatever comes next follows a gap."""
        self._link_down = (self._link_down[0] if self._link_down else now, why)
        self.window.interrupt(now)
        self.latest.clear()

    def problem(self, now: float, quiet_since: float) -> str | None:
        """Why a result would not be current. Silence is counted from `quiet_since` at the most."""
        if self._link_down and now - self._link_down[0] > _LINK_GRACE:
            return f"Connection {self._loop.connection} is down: {self._link_down[1]}."
        grace = max(_MIN_BAD_GRACE, 3 * self._loop.sample_time)
        for role, (since, why) in self._bad.items():
            if now - since > grace:
                return f"No usable {role} from {self._addresses[role]}: {why}."
        if self.last_pv is not None and now - max(self.last_pv, quiet_since) > self._max_silence:
            return (
                f"No new pv from {self._addresses['pv']} for over {self._max_silence:g} s: check "
                "its source, or raise max_silence if it is only sent on change."
            )
        return None

    def snapshot(self, now: float) -> Snapshot:
        """What a worker needs to make the loop's recording."""
        return Snapshot(
            self.window.series(),
            self._loop.sample_time,
            self._loop.window_samples,
            self._max_silence,
            self._trusts_silence,
            now,
            self.window.pasts,
        )

    def _complain(self, role: str, problem: str, now: float) -> None:
        if now - self._complained.get(role, -math.inf) > _SECONDS_BETWEEN_COMPLAINTS:
            self._complained[role] = now
            address = self._addresses[role]
            log.warning("unusable value", loop=self._loop.name, tag=role, at=address, why=problem)
