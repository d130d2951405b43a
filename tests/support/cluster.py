"""A real Dask scheduler and its workers, as users start them, with every listener on loopback."""

import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.waiting import free_port, is_listening, need_peer, wait_for

# Without a dashboard Dask still serves a few pages, by default on every interface.
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class DaskCluster:
    def __init__(self, folder, tls=None):
        """`tls` is a certificate, which is its own authority, and its key."""
        need_peer(importlib.util.find_spec("distributed"), "install the extra `cluster`")
        self._folder, self._port, self._started = folder, free_port(), []
        scheme = "tls" if tls else "tcp"
        self.address = f"{scheme}://127.0.0.1:{self._port}"
        self._options = [*LOOPBACK, "--protocol", scheme]
        if tls:
            self._options += ["--tls-ca-file", tls[0], "--tls-cert", tls[0], "--tls-key", tls[1]]

    def start(self):
        self.scheduler = self._dask("scheduler", "--port", self._port)
        wait_for(lambda: is_listening(self._port), self.log)
        return self

    def add_worker(self, *options, threads=1, **environment):
        options += ("--nthreads", threads, "--local-directory", self._folder)
        return self._dask("worker", self.address, *options, **environment)

    def log(self):
        return (self._folder / "dask.log").read_text()

    def listeners(self):
        """The hosts at which any of its processes listens."""
        processes = [p for top in self._started for p in (top, *top.children(recursive=True))]
        sockets = [each for process in processes for each in process.net_connections()]
        return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}

    def stop(self):
        while self._started:
            process = self._started.pop()
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _dask(self, *arguments, **environment):
        command = [Path(sys.executable).with_name("dask"), *arguments, *self._options]
        with (self._folder / "dask.log").open("a") as log:
            process = psutil.Popen(
                list(map(str, command)),
                cwd=self._folder,
                env=os.environ | environment,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._started.append(process)
        return process


def spawned_by(process):
    """Its children from multiprocessing: a nanny's worker, or a worker's assessing processes."""
    return [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]
