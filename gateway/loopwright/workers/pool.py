"""Worker processes, each with an executor of its own, so that losing one loses one job."""

import asyncio
import contextlib
import multiprocessing
import signal
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import NoReturn, Protocol, TypeVar

import structlog

from loopwright.workers.lifetime import PARENTS_SIGNALS, begin, cores, give_way

Answer = TypeVar("Answer")

PREPARE_DEADLINE = 900.0
_MAX_PAUSE = 60.0
log = structlog.get_logger()


class WorkerError(Exception):
    """A job gave no answer. The message says what happened."""


class WorkerDiedError(WorkerError):
    """The job may be the cause, or may only have been there."""


class OverdueError(WorkerError):
    """The job passed its deadline."""


class Lent(Protocol):
    """What a pool lends: a `Worker`, or what stands for one elsewhere."""

    @property
    def alive(self) -> bool:
        """Whether it can take a job."""

    async def run(self, task: Callable[[], Answer], deadline: float | None = None) -> Answer:
        """The task's answer. Raises WorkerError."""

    def kill(self) -> None:
        """Put it out of use."""


class Worker:
    """One process, which does one job at a time."""

    def __init__(self, deadline: float) -> None:
        self.lost = asyncio.Event()
        self._deadline = deadline
        spawn = multiprocessing.get_context("spawn")
        with _signals_deferred():  # the first also starts multiprocessing's resource tracker
            self._executor = ProcessPoolExecutor(1, mp_context=spawn, initializer=begin)
        self._processes = self._executor._processes  # an executor has no public way to kill

    @property
    def pid(self) -> int | None:
        """The process id, from the first job on."""
        return next(iter(self._processes), None)

    @property
    def alive(self) -> bool:
        """Whether it can take a job."""
        return not self.lost.is_set() and all(p.is_alive() for p in self._processes.values())

    async def run(self, task: Callable[[], Answer], deadline: float | None = None) -> Answer:
        """The task's answer. Raises WorkerError."""
        deadline = deadline or self._deadline
        try:
            async with asyncio.timeout(deadline) as timer:
                with _signals_deferred():
                    answer = self._executor.submit(task)
                return await asyncio.wrap_future(answer)
        except BrokenExecutor:
            self.kill()
            raise WorkerDiedError("its worker process ended unexpectedly") from None
        except Exception as error:
            if not timer.expired():
                raise WorkerError(f"it met an internal error, {type(error).__name__}") from error
            self.kill()
            raise OverdueError(f"it took longer than workers.deadline, {deadline:g} s") from None

    def kill(self) -> None:
        """End the process, whatever it is doing."""
        self.lost.set()
        for process in list(self._processes.values()):
            process.kill()

    async def close(self) -> None:
        """End the process and wait until it is gone."""
        self.kill()
        await asyncio.to_thread(self._executor.shutdown, cancel_futures=True)


class Pool:
    """Lends out prepared workers, first come, first served, and replaces those that are lost."""

    def __init__(self, count: int, deadline: float, prepare: Callable[[], None]) -> None:
        self._count, self._deadline, self._prepare = count, deadline, prepare
        self._idle: asyncio.Queue[Lent] = asyncio.Queue()
        self._turns = {False: asyncio.Lock(), True: asyncio.Lock()}
        # One at a time: the first compiles, and the others load what it has cached.
        self._preparing = asyncio.Lock()
        self.ready = 0
        """Workers that are prepared, busy or not."""
        self.waiting = 0
        """Jobs that wait for one."""
        self.problem = ""
        """Why the last worker did not start, if it did not."""

    async def run(self) -> None:
        """Keep the workers going until cancelled, then end them."""
        log.info("preparing workers; the first start compiles the mathematics, up to a minute")
        async with asyncio.TaskGroup() as group:
            for _ in range(self._count):
                group.create_task(self._keep_one())

    @contextlib.asynccontextmanager
    async def borrow(self, *, awaited: bool = False) -> AsyncIterator[Lent]:
        """A worker for one job. Those that a person awaits take turns with the whole queue."""
        self.waiting += 1
        try:
            async with self._turns[awaited]:
                while not (worker := await self._idle.get()).alive:
                    worker.kill()
        finally:
            self.waiting -= 1
        try:
            yield worker
        finally:
            self._idle.put_nowait(worker)

    async def _keep_one(self) -> NoReturn:
        pause = 1.0
        while True:
            worker = None
            try:
                async with self._preparing:
                    started = time.monotonic()
                    worker = Worker(self._deadline)
                    await worker.run(self._prepare, PREPARE_DEADLINE)
                if self._count >= cores():
                    await worker.run(give_way)
                seconds = round(time.monotonic() - started, 1)
                log.info("worker ready", pid=worker.pid, seconds=seconds)
                self._idle.put_nowait(worker)
                self.ready, self.problem = self.ready + 1, ""
                await worker.lost.wait()
                self.ready -= 1
                log.warning("worker lost; starting another", pid=worker.pid)
                pause = 0.0
            except (WorkerError, OSError) as error:
                log.error("a worker did not start", why=str(error), exc_info=error.__cause__)
                self.problem = str(error)
                pause = min(2 * pause + 1, _MAX_PAUSE)
            finally:
                if worker is not None:
                    await worker.close()
            await asyncio.sleep(pause)


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """A process started in here inherits the mask, so no signal catches it half started."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, PARENTS_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
