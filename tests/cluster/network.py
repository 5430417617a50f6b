"""Hosts in network namespaces of their own, on one switch. They have no route to anything else."""

import shutil
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

import pytest

from tests.cluster.processes import Process


class Network:
    def __init__(self, hosts, folder):
        self.addresses = {host: f"192.0.2.{at}" for at, host in enumerate(hosts, 1)}
        self._folder, self._prefix, self._undo = folder, f"dkmeans-{uuid.uuid4().hex[:8]}-", ExitStack()

    def __enter__(self):
        if not shutil.which("ip"):
            pytest.skip("network namespaces need `ip`, from iproute2")
        with self._undo:
            try:
                self._add("switch")
                self._ip("switch", "link add name bridge up type bridge")
                for host in self.addresses:
                    self._plug_in(host)
            except subprocess.CalledProcessError as error:
                pytest.skip(f"network namespaces cannot be made here: {error.stderr.strip()}")
            self._undo = self._undo.pop_all()
        return self

    def __exit__(self, *_):
        self._undo.close()

    def start(self, host, command, environment, name=None):
        command = ["ip", "netns", "exec", self._prefix + host, *map(str, command)]
        return self._undo.enter_context(Process(command, environment, self._folder, name or host))

    @contextmanager
    def cut(self, host):
        """The switch drops what goes to or from this host, and tells nobody."""
        self._ip("switch", f"link set dev {host} nomaster")
        try:
            yield
        finally:
            self._ip("switch", f"link set dev {host} master bridge")

    def is_unanswered(self, host):
        """Whether one of its connections has had to send the same bytes again, and still waits."""
        return "backoff:" in self._sockets(host, "--info")

    def listening(self, host):
        """The addresses on which it accepts connections."""
        return {
            line.split()[3].rpartition(":")[0] for line in self._sockets(host, "--listening").splitlines()
        }

    def _sockets(self, host, flag):
        return _run("ss", "--net", self._prefix + host, "--tcp", "--numeric", "--no-header", flag)

    def _add(self, host):
        _run("ip", "netns", "add", self._prefix + host)
        self._undo.callback(_run, "ip", "netns", "delete", self._prefix + host)

    def _plug_in(self, host):
        self._add(host)
        self._ip("switch", f"link add name {host} type veth peer name eth0 netns {self._prefix}{host}")
        self._ip("switch", f"link set dev {host} master bridge up")
        self._ip(host, f"address add {self.addresses[host]}/24 dev eth0")
        self._ip(host, "link set dev eth0 up")
        self._ip(host, "link set dev lo up")

    def _ip(self, host, command):
        _run("ip", "-netns", self._prefix + host, *command.split())


def _run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout
