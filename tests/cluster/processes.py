"""Starts real schedulers, workers and clients, and ends them."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.cluster.manifests import ROOT

PATIENCE = 200  # seconds; only a failing test waits this long
PATIENT_CLIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": f"{PATIENCE}s"}


# Each test process has its own, below those that the system may hand to any connection at any time.
_PORTS = [2000 + os.getpid() % 60 * 100 + at for at in range(100)]


def free_port():
    for _ in range(len(_PORTS)):
        _PORTS.append(port := _PORTS.pop(0))
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("all the ports of this test process are taken")


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def in_forked_child(check):
    """Whether it holds there."""
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(not check()))
    child.start()
    child.join(PATIENCE / 2)
    child.kill()
    child.join()
    return child.exitcode == 0


def listening(processes):
    """The addresses on which they and their children accept connections."""
    leaders = [psutil.Process(process.pid) for process in processes]
    family = [member for leader in leaders for member in (leader, *leader.children(recursive=True))]
    sockets = [found for member in family for found in member.net_connections()]
    return {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}


class Process:
    """The leader of a process group, with its output in files."""

    def __init__(self, command, environment, folder, name):
        self._output, self._errors = folder / f"{name}.out", folder / f"{name}.err"
        inherited = {
            name: text
            for name, text in os.environ.items()
            if not name.startswith(("DASK_", "AWS_")) or name.endswith(("PROFILE__ENABLED", "TICK__INTERVAL"))
        }
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = inherited | {"PATH": path, "PYTHONPATH": str(ROOT), "no_proxy": "*"} | environment
        with self._output.open("w") as output, self._errors.open("w") as errors:
            options = {"stdout": output, "stderr": errors, "cwd": folder, "start_new_session": True}
            # A shell's background job ignores Ctrl-C, and its children would inherit that.
            before = signal.signal(signal.SIGINT, signal.default_int_handler)
            try:
                self._process = subprocess.Popen(command, env=self.environment, **options)
            finally:
                signal.signal(signal.SIGINT, before)
        self.pid = self._process.pid

    @property
    def output(self):
        return self._output.read_text()

    @property
    def errors(self):
        return self._errors.read_text()

    def wait(self):
        return self._process.wait(PATIENCE)

    def wait_for(self, condition):
        wait_until(lambda: condition() or self._process.poll() is not None)
        assert condition(), self.errors

    def interrupt(self):
        """As Ctrl-C does in a terminal."""
        os.killpg(self.pid, signal.SIGINT)

    def kill(self):
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self._process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Deployment:
    """A scheduler and its workers, as `containers` describes each role. `places` stand in for mounts."""

    def __init__(self, containers, folder, n_workers, places=None):
        self.folder, self.scratch, self.port = folder, folder / "scratch", free_port()
        self.scratch.mkdir()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.processes, self.health_checks = [], []
        self._containers, self._n_workers = containers, n_workers
        self._places = {"/scratch": self.scratch, "8786": self.port, **(places or {})}

    def start(self, role, *arguments, **environment):
        ports = {"8787": free_port(), "8788": free_port()}
        container = self._containers(role).replaced(self._places | ports)
        environment = container.environment | environment
        if role == "client":
            environment |= PATIENT_CLIENT
        environment.pop("NUMBA_CACHE_DIR", None)  # the tests' own cache stands in for the image's
        command = [*container.command, *map(str, arguments)]
        process = Process(command, environment, self.folder, f"{role}-{len(self.processes)}")
        self.processes.append(process)
        if container.health_check:
            self.health_checks.append((container.health_check, process))
        return process

    def __enter__(self):
        try:
            self.scheduler = self.start("scheduler")
            self.workers = [self.start("worker") for _ in range(self._n_workers)]
            self.scheduler.wait_for(lambda: "Scheduler at" in self.scheduler.errors)
            for worker in self.workers:
                worker.wait_for(lambda worker=worker: "Registered to" in worker.errors)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
