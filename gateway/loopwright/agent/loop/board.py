"""The board holds every loop's newest report, and feeds it to each output at its own pace."""

import asyncio
import contextlib
import copy
from collections import ChainMap
from collections.abc import AsyncIterator, Iterator, MutableMapping

from loopwright.plugin import Report


class Feed:
    """Reports that an output has yet to show: at most one a loop, however slow the output."""

    def __init__(self, reports: dict[str, Report]) -> None:
        self._waiting = reports
        self._posted = asyncio.Event()
        self.caught_up = not reports
        """Whether the reader has come back for more, and found none."""

    def put(self, report: Report) -> None:
        """Queue a report in place of the loop's last."""
        self._waiting[report.result.loop] = report
        self.caught_up = False
        self._posted.set()

    async def __aiter__(self) -> AsyncIterator[Report]:
        while True:
            while self._waiting:
                yield self._waiting.pop(next(iter(self._waiting)))
            self.caught_up = True
            self._posted.clear()
            await self._posted.wait()


class Board:
    """Where loops post their reports."""

    def __init__(self) -> None:
        self.reports: MutableMapping[str, Report] = {}
        self._feeds: set[Feed] = set()

    def post(self, report: Report) -> None:
        """Make this the loop's report."""
        self.reports[report.result.loop] = report
        for feed in self._feeds:
            feed.put(report)

    def remove(self, name: str) -> None:
        """Forget a loop, whose last report was one without figures."""
        del self.reports[name]

    @property
    def caught_up(self) -> bool:
        """Whether all who follow the board have dealt with every report."""
        return all(feed.caught_up for feed in self._feeds)

    def with_removed(self, removed: dict[str, Report]) -> "Board":
        """A view for reading: this board, plus the last reports of removed loops."""
        view = copy.copy(self)
        view.reports = ChainMap(self.reports, removed)
        return view

    @contextlib.contextmanager
    def follow(self) -> Iterator[Feed]:
        """A feed of every loop's current report, and then of each new one."""
        feed = Feed(dict(self.reports))
        self._feeds.add(feed)
        try:
            yield feed
        finally:
            self._feeds.remove(feed)
