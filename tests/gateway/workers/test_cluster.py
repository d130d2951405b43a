"""The command and the agent on a real Dask scheduler with two workers, all on loopback."""

import asyncio
import gc
import json
import os
import shutil
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from typer.testing import CliRunner

import loopwright_models
from loopwright.assessment.pipeline import assess_loop
from loopwright.cli import batch
from loopwright.cli.main import app
from loopwright.config.workers import WorkerSettings
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.workers.cluster import ClusterPool
from loopwright.workers.pool import OverdueError, WorkerDiedError, WorkerError
from tests.gateway.console.test_access import write_certificate
from tests.support.agent import is_running, loop_table, loopwright, table
from tests.support.cluster import DaskCluster, spawned_by
from tests.support.recordings import PAST, SINGLE, changes, simulate, stamped
from tests.support.waiting import PATIENCE, wait_for

SAMPLES = 600
ROWS = simulate(SINGLE, SAMPLES + 4)
RECORDINGS = {f"L{n}": ROWS[n : n + SAMPLES] for n in range(4)}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = DaskCluster(tmp_path_factory.mktemp("dask"))
    from distributed import Client

    try:
        cluster.start().nannies = [cluster.add_worker(), cluster.add_worker()]
        with Client(cluster.address, set_as_default=False) as cluster.client:
            yield cluster
    finally:
        cluster.stop()


@pytest.fixture
async def pool(cluster):
    """Both workers are prepared."""
    pool = ClusterPool(WorkerSettings(scheduler=cluster.address))
    running = asyncio.create_task(pool.run())
    await asyncio.to_thread(wait_for, lambda: pool.ready == 2, cluster.log)
    yield pool
    running.cancel()
    await asyncio.wait([running])


async def run(pool, task, deadline=None):
    async with asyncio.timeout(PATIENCE), pool.borrow() as worker:
        return await worker.run(task, deadline)


async def test_jobs_that_are_done_take_no_memory(pool):
    size = 400_000  # like a window; Dask keeps no message of a megabyte or more
    await run(pool, partial(len, b""))
    tracemalloc.start()
    try:
        for _ in range(20):
            assert await run(pool, partial(len, bytes(size))) == size
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 8 * size


def stall_a_worker(cluster):
    """Whatever job it gets stays under way. Gives a function that waits for one, and kills it."""
    [worker] = spawned_by(cluster.nannies[0])
    [assessor] = spawned_by(worker)
    pids = cluster.client.run(os.getpid)
    [address] = [address for address, pid in pids.items() if pid == worker.pid]
    assessor.suspend()

    def kill_in_mid_job():
        wait_for(lambda: cluster.client.processing()[address], cluster.log)
        worker.kill()
        wait_for(lambda: not is_running(assessor.pid))

    return kill_in_mid_job


def write_recordings(folder):
    for name, rows in RECORDINGS.items():
        lines = [rows[0], *(row.values() for row in rows)]
        (folder / f"{name}.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in lines))
    return ["assess", *sorted(folder.glob("*.csv")), "--sample-time", "1", "--json"]


@pytest.mark.usefixtures("pool")
def test_the_command_gives_the_local_results_though_a_worker_is_killed(
    cluster, tmp_path, monkeypatch
):
    arguments = write_recordings(tmp_path)
    monkeypatch.setattr(batch, "cores", lambda: 1)  # no more processes to start
    local = CliRunner().invoke(app, list(map(str, arguments))).stdout
    assert [bool(json.loads(line)["index"]) for line in local.splitlines()] == [True] * 4
    assert cluster.listeners() == {"127.0.0.1"}
    kill_in_mid_job = stall_a_worker(cluster)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(loopwright, *arguments, "--scheduler", cluster.address)
        kill_in_mid_job()
    ran = running.result()
    assert (ran.returncode, ran.stdout) == (0, local), ran.stderr


async def test_the_pool_gives_the_local_results_though_a_worker_is_killed(cluster, pool):
    jobs = []
    for name, rows in RECORDINGS.items():
        signals = {role: np.array([row[role] for row in rows]) for role in rows[0]}
        signals |= {"running": np.arange(SAMPLES) >= 20, "position": signals["op"]}
        signals["feedforward"] = np.zeros(SAMPLES)
        jobs.append(partial(assess_loop, Job(name, Recording(1.0, **signals))))
    kill_in_mid_job = await asyncio.to_thread(stall_a_worker, cluster)
    *outcomes, _ = await asyncio.gather(
        *(run(pool, job) for job in jobs), asyncio.to_thread(kill_in_mid_job)
    )
    assert all(outcome.result.index for outcome in outcomes)
    assert [outcome.result for outcome in outcomes] == [job().result for job in jobs]


async def test_a_job_that_hangs_or_kills_costs_no_other_job_and_no_dask_worker(
    cluster, pool, monkeypatch
):
    monkeypatch.setattr("loopwright.workers.cluster._TRIES", 2)  # each costs a new process
    workers = [spawned_by(nanny) for nanny in cluster.nannies]
    hung, fatal, faulty, sound = await asyncio.gather(
        run(pool, partial(time.sleep, 600), 0.2),
        run(pool, partial(os._exit, 1)),
        run(pool, partial(divmod, 1, 0)),
        run(pool, partial(os.getenv, "OPENBLAS_NUM_THREADS")),
        return_exceptions=True,
    )
    assert (type(hung), type(fatal), type(faulty)) == (OverdueError, WorkerDiedError, WorkerError)
    assert isinstance(faulty.__cause__, ZeroDivisionError)
    assert sound == "1"
    assert [spawned_by(nanny) for nanny in cluster.nannies] == workers


@pytest.mark.usefixtures("pool")
def test_last_the_command_says_what_a_lost_scheduler_left_undone(cluster, tmp_path):
    for nanny in cluster.nannies:
        spawned_by(*spawned_by(nanny))[0].suspend()
    arguments = write_recordings(tmp_path)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(loopwright, *arguments, "--scheduler", cluster.address)
        wait_for(lambda: any(cluster.client.processing().values()), cluster.log)
        cluster.client.close()
        cluster.stop()
    ran = running.result()
    assert (ran.returncode, ran.stdout) == (2, "")
    assert "L0.csv: neither this loop nor any after it was assessed: lost the" in ran.stderr


def test_over_tls_the_agent_outlasts_its_scheduler_and_refuses_other_code(
    broker, subscriber, run_agent, tidy, tmp_path
):
    write_certificate(tmp_path)
    cluster = tidy(DaskCluster(tmp_path, tls=("web.crt", "web.key")))
    files = {"ca_file": "web.crt", "certificate": "web.crt", "private_key": "web.key"}
    agent = run_agent(
        table("connections.plant", plugin="mqtt", port=broker.port)
        + table("outputs.broker", plugin="mqtt", port=broker.port)
        + table("workers", scheduler=cluster.address, **files)
        + loop_table("A", {role: role for role in ROWS[0]}, sample_time=1)
    )
    [outage] = agent.wait_for(lambda: agent.events("not connected"))
    assert "that `dask scheduler` runs" in outage["why"]
    assert loopwright("status", agent.config).returncode == 0
    sent = changes(RECORDINGS["L0"], PAST, 1)
    subscriber.send((role, stamped(value, stamp)) for role, value, stamp in sent)

    other = tmp_path / "other" / "loopwright_models"
    shutil.copytree(loopwright_models.__path__[0], other, ignore=lambda *_: ["__pycache__"])
    (other / "patch.py").write_text("PATCHED = True\n")
    path = os.pathsep.join([str(other.parent), *sys.path])
    cluster.start().add_worker("--no-nanny", PYTHONPATH=path)
    agent.wait_for(lambda: "gets no jobs, as it has Loopwright" in agent.log())
    cluster.add_worker("--no-nanny", threads=2)
    assert agent.wait_for(lambda: subscriber.result("A", samples=SAMPLES))["index"]
    [admitted] = [line["event"] for line in agent.events("worker ") if "is ready" in line["event"]]
    assert admitted.endswith("with 2 thread(s)")
    checked = loopwright("check", agent.config, "--wait", 0.1).stdout
    assert "workers.scheduler: 1 worker(s), 2 thread(s)" in checked
    assert "install the same there" in checked
    assert len(agent.events("not connected")) == 1

    cluster.stop()
    agent.wait_for(lambda: "lost the scheduler" in agent.log())
    assert agent.stop() == 0
    assert agent.events("stopped")  # and every line of the log is JSON
