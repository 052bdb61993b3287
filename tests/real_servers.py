"""llama.cpp's server and Ollama, each on a free port, with a model that can call tools.

That model writes its calls between tags of its own, and tends to repeat them, so each server gets a chat template
that names those tags and tells it to go on.
"""

import os
import shutil
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

import pytest

OLLAMA_TEMPLATE = """<|im_start|>system
{{ .System }}{{ if .Tools }}

You can call these functions:
{{ range .Tools }}{{ . }}
{{ end }}
To call one, reply with nothing but:
<function_call>
{"name": <its name>, "arguments": <an object>}
</function_call>{{ end }}<|im_end|>
{{ range $at, $_ := .Messages }}{{ if eq .Role "user" }}<|im_start|>user
{{ .Content }}<|im_end|>
{{ else if eq .Role "tool" }}<|im_start|>user
<tool_response>
{{ .Content }}
</tool_response>{{ if eq (len (slice $.Messages $at)) 1 }}
Now give your final answer. Do not call the function again.{{ end }}<|im_end|>
{{ else if eq .Role "assistant" }}<|im_start|>assistant
{{ .Content }}{{ if .ToolCalls }}<function_call>
{{ range .ToolCalls }}{"name": "{{ .Function.Name }}", "arguments": {{ .Function.Arguments }}}{{ end }}
</function_call>{{ end }}<|im_end|>
{{ end }}{{ end }}<|im_start|>assistant
"""


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as held:
        return held.getsockname()[1]


@contextmanager
def running(command, health, folder, env=None):
    with open(folder / "log", "w") as log, subprocess.Popen(command, stdout=log, stderr=log, env=env) as process:
        try:
            for _ in range(1200):
                assert process.poll() is None, (folder / "log").read_text()
                with suppress(OSError), urllib.request.urlopen(health):
                    break
                time.sleep(0.1)
            yield
        finally:
            process.terminate()


@contextmanager
def llama_cpp(model, folder):
    with open(model, "rb") as file:
        header = file.read(16 << 20).partition(b"tokenizer.chat_template")[2]
    template = header[12 : 12 + int.from_bytes(header[4:12], "little")]
    go_on = b"</tool_response>\\nNow give your final answer. Do not call the function again."
    (folder / "chat.jinja").write_bytes(
        template.replace(b"</tool_response>", go_on).replace(b"tool_call>", b"function_call>")
    )
    port = free_port()
    options = ["--port", str(port), "-c", "2048", "-np", "1", "--jinja", "--chat-template-file", folder / "chat.jinja"]
    options += ["--host", "127.0.0.1", "--offline", "--temp", "0", "--alias", "served"]
    with running([program("llama-server"), "-m", model, *options], f"http://127.0.0.1:{port}/health", folder):
        yield f"http://127.0.0.1:{port}/v1"


@contextmanager
def ollama(model, folder):
    host = f"127.0.0.1:{free_port()}"
    env = os.environ | {"HOME": str(folder), "OLLAMA_HOST": host, "OLLAMA_NO_CLOUD": "1"}
    with running([program("ollama"), "serve"], f"http://{host}", folder, env):
        for name, context in ("served", 4096), ("cramped", 512):
            settings = (
                f"PARAMETER num_ctx {context}\nPARAMETER num_thread 2\nPARAMETER num_predict 200\nPARAMETER seed 1"
            )
            (folder / "Modelfile").write_text(f'FROM {model}\n{settings}\nTEMPLATE """{OLLAMA_TEMPLATE}"""\n')
            subprocess.run(["ollama", "create", name], cwd=folder, env=env, check=True, capture_output=True)
        yield f"http://{host}/v1"
