import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def trm_serve(tmp_path):
    """Starts the command on a free port, and gives its process and URL."""
    pytest.importorskip("uvicorn")
    processes = []

    def start(*options, **variables):
        command = [sys.executable, "-m", "trm_runtime.cli", "serve", "--port", "0", *map(str, options)]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])} | variables
        processes.append(subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True))
        line = processes[-1].stderr.readline()
        url = re.search(r"http://[\d.:]+", line)
        assert url, line
        return processes[-1], url[0]

    yield start
    for process in processes:
        with process:
            process.kill()
