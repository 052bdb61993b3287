"""Getting a model's file, against a stand-in for the hub, with models of a few random weights."""

import hashlib
import json
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from trm_runtime import AgentServer, ChainOfThought, LocalModel, ModelError
from trm_runtime.models import choice
from trm_runtime.testing import FunctionModel

gguf = pytest.importorskip("gguf")
from huggingface_hub import constants  # noqa: E402

from trm_runtime.models.embedded import conversion, files  # noqa: E402

CONFIG = {"architectures": ["LlamaForCausalLM"], "num_hidden_layers": 1, "max_position_embeddings": 64}
CONFIG |= {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2, "vocab_size": 3}
TOKENIZER = {
    "model": {"type": "BPE", "vocab": {"a": 0, "b": 1, "ab": 2}, "merges": ["a b"]},
    "added_tokens": [],
    "pre_tokenizer": {"pretokenizers": conversion._SMOLLM_STEPS},
}


def safetensors(name="model.embed_tokens.weight"):
    header = json.dumps({name: {"dtype": "BF16", "shape": [3, 32], "data_offsets": [0, 192]}}).encode()
    return len(header).to_bytes(8, "little") + header + b"\x80\x3f" * 96


def model(**changes):
    contents = {
        "config.json": CONFIG | changes.get("config", {}),
        "tokenizer.json": TOKENIZER | changes.get("tokenizer", {}),
        "tokenizer_config.json": {"chat_template": changes.get("template", "{{ messages }}")},
        "generation_config.json": {"temperature": 0.5, "repetition_penalty": 1.25},
    }
    return {name: json.dumps(each).encode() for name, each in contents.items()} | {"model.safetensors": safetensors()}


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """`repositories` maps a name to its files, or to the status and the error code of its refusal."""
    state = SimpleNamespace(repositories={}, requests=[], home=tmp_path / "home")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append((self.command, self.path))
            parts = self.path.removeprefix("/api/models").split("?")[0].strip("/").split("/")
            owner, name, action, _, *rest = parts + [""] * (4 - len(parts))
            found, headers = state.repositories.get(f"{owner}/{name}", (404, "RepoNotFound")), {}
            if isinstance(found, tuple):
                status, body, headers = found[0], b"", {"X-Error-Code": found[1]}
            elif action == "tree":
                listing = [
                    {"type": "file", "path": path, "size": len(data), "oid": "0"} for path, data in found.items()
                ]
                status, body = 200, json.dumps(listing).encode()
            elif (body := found.get("/".join(rest))) is None:
                status, body, headers = 404, b"", {"X-Error-Code": "EntryNotFound"}
            else:
                status, headers = 200, {"X-Repo-Commit": "a" * 40, "ETag": hashlib.sha256(body).hexdigest()}
            self.send_response(status)
            for header in (headers | {"Content-Length": str(len(body))}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

        def log_message(self, *args): ...

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        settings = {"ENDPOINT": url, "HF_HUB_OFFLINE": False}
        settings |= {"HUGGINGFACE_CO_URL_TEMPLATE": url + "/{repo_id}/resolve/{revision}/{filename}"}
        settings |= {"HF_HUB_CACHE": str(state.home / "hub"), "HF_ASSETS_CACHE": str(state.home / "assets")}
        for setting in settings.items():
            monkeypatch.setattr(constants, *setting)
        monkeypatch.setattr("huggingface_hub.hf_api.api.endpoint", url)
        state.fetched = lambda: [path.rpartition("/")[2] for verb, path in state.requests if verb == "GET"]
        state.made = lambda: [each.name for each in state.home.glob("assets/*/*/*") if each.name != "lock"]
        yield state
        server.shutdown()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine").mkdir()
    for name, data in model().items():
        (tmp_path / "mine" / name).write_bytes(data)
    return tmp_path / "mine"


def refusal(name="o/m", file=None):
    with pytest.raises(ModelError) as caught:
        files.from_hub(name, file)
    assert caught.value.reason == "no_model" and "\n" not in str(caught.value)
    return str(caught.value)


def test_safetensors_are_converted_with_their_publishers_sampling(hub):
    hub.repositories["o/m"] = model()
    reader = gguf.GGUFReader(files.from_hub("o/m", None))
    advice = [reader.fields[f"general.sampling.{name}"].contents() for name in ("temp", "penalty_repeat")]
    assert advice == [0.5, 1.25]
    assert gguf.dequantize(reader.tensors[0].data, reader.tensors[0].tensor_type) == pytest.approx(1, abs=0.01)


SPLIT = {f"q4/m-Q4_K_M-0000{number}-of-00002.gguf": b"GGUF%d" % number for number in (1, 2)}


@pytest.mark.parametrize(
    ("contents", "file", "cached"),
    [
        (model(), None, 1),
        ({"m-q8_0.gguf": b"GGUF8"}, None, 1),
        ({"m-q8_0.gguf": b"GGUF8", "m-q4_k_m.gguf": b"GGUF4"}, None, 1),
        ({"m-q8_0.gguf": b"GGUF8", **SPLIT}, None, 2),
        (SPLIT, max(SPLIT), 2),
    ],
)
def test_a_model_is_fetched_whole_and_then_used_without_asking_the_hub(hub, contents, file, cached):
    hub.repositories["o/m"] = contents
    path = files.from_hub("o/m", file)
    hub.requests.clear()
    assert (files.from_hub("o/m", file), hub.requests) == (path, [])
    assert len(list(hub.home.rglob("*.gguf"))) == cached and "00002-of" not in path.name


def test_a_file_that_was_asked_for_by_name_does_not_become_its_repositorys_choice(hub):
    hub.repositories["o/m"] = {"m-q2_k.gguf": b"GGUF2", "m-q4_k_m.gguf": b"GGUF4"}
    assert [files.from_hub("o/m", file).read_bytes() for file in ("m-q2_k.gguf", None)] == [b"GGUF2", b"GGUF4"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"config": {"architectures": ["Qwen2ForCausalLM"]}}, "Qwen2ForCausalLM"),
        ({"config": {"rope_scaling": {"rope_type": "llama3"}}}, "rope_scaling"),
        ({"config": {"attention_bias": True}}, "attention_bias"),
        ({"tokenizer": {"pre_tokenizer": None}}, "tokenizer"),
        ({"tokenizer": {"normalizer": {"type": "NFC"}}}, "tokenizer"),
        ({"template": None}, "chat template"),
    ],
)
def test_what_is_not_proven_is_refused_before_its_weights_are_fetched(hub, changes, cause):
    hub.repositories["o/m"] = model(**changes)
    assert cause in (message := refusal()) and "Use a GGUF" in message
    assert "model.safetensors" not in hub.fetched()


def test_a_tensor_that_llama_cpp_would_not_use_is_refused(hub):
    hub.repositories["o/m"] = model() | {"model.safetensors": safetensors("model.layers.0.self_attn.q_proj.bias")}
    assert "q_proj.bias" in refusal() and hub.made() == []


@pytest.mark.parametrize(
    ("repository", "file", "words"),
    [
        ((404, "RepoNotFound"), None, "not found"),
        ((401, "GatedRepo"), "m.gguf", "HF_TOKEN"),
        ((403, ""), "m.gguf", "refused"),
        ({"a.gguf": b"a", "b.gguf": b"b"}, None, "among: a.gguf, b.gguf"),
        ({"a.gguf": b"a"}, "b.gguf", "no such file"),
        ({"README.md": b"a"}, None, "neither"),
    ],
)
def test_a_repository_that_gives_no_model_is_named_with_the_cause(hub, repository, file, words):
    hub.repositories["o/m"] = repository
    assert words in (message := refusal(file=file)) and "o/m" in message


def test_too_little_disk_is_found_before_the_download(hub, monkeypatch):
    hub.repositories["o/m"] = model()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=len(safetensors()) + 1))
    assert "HF_HOME" in refusal() and "model.safetensors" not in hub.fetched()


def test_a_damaged_file_in_the_cache_is_named_and_deleting_it_is_the_cure(hub):
    hub.repositories["o/m"] = model()
    converted = files.from_hub("o/m", None)
    for path in converted, next(hub.home.rglob("model.safetensors")).resolve():
        path.write_bytes(path.read_bytes()[:-1] + b"!")
        assert f"{path} is damaged. Delete" in refusal()
        path.unlink()
    assert files.from_hub("o/m", None) == converted


def test_a_folder_is_converted_once_and_again_when_it_changes(hub, folder):
    assert LocalModel(f"hf:{folder}").name == "mine"
    first = files.from_folder(folder)
    assert (files.from_folder(folder), len(hub.made())) == (first, 1)
    (folder / "generation_config.json").write_text('{"temperature": 1.0}')
    assert files.from_folder(folder) != first and hub.requests == []


def test_a_write_that_fails_leaves_nothing(hub, folder, monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(gguf.GGUFWriter, "write_tensor_data", full)
    with pytest.raises(ModelError, match="No space left"):
        files.from_folder(folder)
    assert hub.made() == []


CONVERTS = """
import os, signal, sys, threading, gguf
from pathlib import Path
from trm_runtime import AgentServer, LocalModel
from trm_runtime.models.embedded import files
if sys.argv[2:]:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gguf.GGUFWriter.write_tensor_data = lambda *_: (os.kill(os.getpid(), signal.SIGINT), threading.Event().wait())
    AgentServer(model=LocalModel(sys.argv[1])).reason_sync("q")
print(files.from_folder(Path(sys.argv[1])))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_leaves_nothing_and_processes_at_once_share_one_file(hub, folder, python, monkeypatch):
    monkeypatch.setenv("HF_HOME", str(hub.home))
    assert "KeyboardInterrupt" in python("-c", CONVERTS, folder, "interrupt").stderr and hub.made() == []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", CONVERTS, folder], **pipes) for _ in range(3)]
    paths, progress = zip(*(process.communicate(timeout=120) for process in processes), strict=True)
    assert len(set(paths)) == len(hub.made()) == sum("100%" in each for each in progress) == 1


def test_where_the_hub_refuses_the_default_the_second_choice_is_announced_and_then_kept(hub, monkeypatch, caplog):
    def fetching(name):
        return FunctionModel(lambda call: str(files.from_hub(*[*name.split(":"), None][:2])))

    monkeypatch.setattr(choice, "LocalModel", fetching)
    hub.repositories = {choice.DEFAULT_MODEL.split(":")[0]: (403, ""), choice.SECOND_MODEL: model()}
    assert "SmolLM2-1.7B" in AgentServer(ChainOfThought()).reason_sync("q").answer
    assert "SmolLM2-1.7B-Instruct is used: a 3.4 GB download" in caplog.text
    hub.requests.clear()
    assert "SmolLM2-1.7B" in AgentServer(ChainOfThought()).reason_sync("q").answer and hub.requests == []
