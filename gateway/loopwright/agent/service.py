"""Runs the agent, from opening its state to the signal that stops it."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from functools import partial
from typing import Any

import structlog

from loopwright.agent.assembly import Assembly
from loopwright.agent.board import Board
from loopwright.agent.changes import Edition
from loopwright.agent.cluster_pool import ClusterPool
from loopwright.agent.links import side_by_side
from loopwright.agent.reload import Reloader, worker_count
from loopwright.agent.systemd import Notifier, summary
from loopwright.config.load import Config
from loopwright.store.state import open_store
from loopwright.workers.pool import Pool
from loopwright.workers.tasks import prepare

log = structlog.get_logger()


async def run_agent(
    config: Config,
    board: Board,
    plant_up: asyncio.Event | None = None,
    *,
    reloader: Reloader | None = None,
    notifier: Notifier | None = None,
) -> None:
    """Run until cancelled, posting reports on `board`. InputError if the state is unusable.

    Where `plant_up` is given, only the workers start before it is set.
    """
    for warning in config.warnings:
        log.warning(warning)
    pool = _pool(config)
    notifier = notifier or Notifier()
    edition = await asyncio.to_thread(Edition.of, config)

    async def serve(parts: Assembly) -> None:
        if plant_up is not None:
            await plant_up.wait()
        try:
            await parts.start()
            notifier.summary = partial(summary, parts.view)
            notifier.ready()
            reloading = [reloader.run(parts, edition, notifier)] if reloader else []
            await side_by_side(parts.crew.watch(), *reloading)
        finally:
            notifier.stopping()
            await parts.stop()

    async with open_store(config.state_dir, config.state) as store:
        log.info("started", loops=len(config.loops), state_dir=str(config.state_dir))
        await side_by_side(pool.run(), notifier.run(), serve(Assembly(config, board, pool, store)))


def _pool(config: Config) -> Pool:
    if config.workers.scheduler:
        return ClusterPool(config.workers)
    return Pool(worker_count(config), config.workers.deadline, prepare)


async def until_stopped(work: Coroutine[Any, Any, None], *also: signal.Signals) -> None:
    """Run `work`, and on SIGTERM or Ctrl-C cancel it once and let it tidy up."""
    loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

    def stop() -> None:
        if not task.cancelling():
            task.cancel()

    for number in (signal.SIGTERM, signal.SIGINT, *also):
        try:
            loop.add_signal_handler(number, stop)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
    with contextlib.suppress(asyncio.CancelledError):
        await task
