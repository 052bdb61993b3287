"""Run from outside the checkout, on the wheel alone: the library, its data files and the command all work."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import trm_runtime
from trm_runtime.testing import ScriptedModel

agent = trm_runtime.AgentServer(model=ScriptedModel(["Paris", "SCORE: 1.0"]))


def trm(*args: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([Path(sys.executable).with_name("trm"), *args], capture_output=True, text=True, env={})


if __name__ == "__main__":
    package = Path(trm_runtime.__file__).parent
    assert "site-packages" in package.parts and (package / "py.typed").exists()
    assert not any(map(importlib.util.find_spec, ("xllamacpp", "temporalio")))

    assert trm("The capital of France?", "--agent", "installed:agent", "--store", "runs.db").stdout == "Paris\n"
    [run] = trm_runtime.SQLiteStore("runs.db").runs()
    assert trm("report", run.request_id, "--store", "runs.db", "--out", "run.html").returncode == 0
    assert "Paris" in Path("run.html").read_text(encoding="utf-8")

    no_model = trm("q")
    assert (no_model.returncode, no_model.stderr.count("\n")) == (1, 1) and "TRM_MODEL" in no_model.stderr

    command = [Path(sys.executable).with_name("trm"), "serve", "--port", "0", "--agent", "installed:agent"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env={}) as server:
        try:
            url = re.findall(r"http://[\d.:]+", server.stderr.readline())[0]
            assert b"Paris" in urlopen(f"{url}/v1/responses", b'{"model": "trm", "input": "q"}').read()
            assert b"Recent runs" in urlopen(url).read() and urlopen(f"{url}/page.js").read()
        finally:
            server.terminate()
    print("It works.")
