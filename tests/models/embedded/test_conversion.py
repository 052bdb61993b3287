"""The conversion of a real model."""

import json
import random
import urllib.request

import pytest

from trm_runtime import AgentServer, ChainOfThought, LocalModel

TEXTS = [
    "In 1969, 3.14159 and 1,000,000 cost $42.50 (+7%), or 2024-01-31.",
    "def f(x):\n\tif x >= 10:\n        return {'a': [1, 2]}  # done\n\n\n",
    "Crème brûlée, naïve façade, Łódź, e\u0301, Straße, İstanbul",
    "👩‍👩‍👧 🇳🇴 ⛈️ 😀😀 done",
    "I'm sure they've said it's WE'LL    spaced   \n ",
    "日本語のテキスト１２３, русский текст, ٣ ½ x²",
    "<|im_start|>user\nHi<|im_end|>\n",
]


def test_token_ids_equal_those_of_the_publishers_tokenizer(safetensors):
    theirs = pytest.importorskip("tokenizers").Tokenizer.from_file(str(safetensors / "tokenizer.json")).compile()
    url, key = LocalModel(safetensors, context_size=512)._serve()
    opener, rng = urllib.request.build_opener(urllib.request.ProxyHandler({})), random.Random(0)
    pieces = [text[at : at + 3] for text in TEXTS for at in range(0, len(text), 3)]
    for text in TEXTS + ["".join(rng.sample(pieces, 12)) for _ in range(300)]:
        body = json.dumps({"content": text, "add_special": True}).encode()
        request = urllib.request.Request(url.replace("/v1", "/tokenize"), body, {"Authorization": f"Bearer {key}"})
        with opener.open(request) as response:
            assert json.load(response)["tokens"] == theirs.encode(text).ids, text


def test_the_converted_model_answers_sensibly(safetensors):
    with AgentServer(ChainOfThought(), model=LocalModel(safetensors, context_size=512, temperature=0)) as agent:
        assert "Paris" in agent.reason_sync("What is the capital of France?").state.raw_response
