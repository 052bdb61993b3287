"""Temporal's development server, with every port on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

BINARY = shutil.which("temporal", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))


def _free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


def start_or_skip(folder):
    pytest.importorskip("temporalio")
    return DevServer(folder) if BINARY else pytest.skip("the temporal command is not installed")


class DevServer:
    def __init__(self, folder):
        port, http, metrics = _free_ports(3)
        self.address, log = f"127.0.0.1:{port}", Path(folder, "server.log")
        options = f"--ip 127.0.0.1 --headless --port {port} --http-port {http} --metrics-port {metrics}"
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [BINARY, "server", "start-dev", *options.split()],
                env=os.environ | {"TEMPORAL_VERSION_CHECK_DISABLED": "1"},
                stdout=output,
                stderr=output,
            )
        deadline = time.monotonic() + 90
        while "Temporal Server:" not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"The server did not start: {log.read_text()}")
            time.sleep(0.1)

    @contextmanager
    def worker(self, base_url):
        """`trm worker` on this server, with the model at that URL."""
        command = [sys.executable, "-m", "trm_runtime.cli", "worker", "--base-url", base_url, "--model", "m"]
        with subprocess.Popen([*command, "--temporal", self.address], stderr=subprocess.DEVNULL) as process:
            try:
                yield
            finally:
                process.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
