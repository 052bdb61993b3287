"""Fetch the tests' models from the hub, and print their paths: safetensors, a small GGUF and a larger one."""

from pathlib import Path

from huggingface_hub import hf_hub_download

from trm_runtime.models.embedded.files import from_hub

SMALL, LARGE = (f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("360M", "1.7B"))
converted = [from_hub(name, None) for name in (SMALL, LARGE)]
print(Path(hf_hub_download(SMALL, "model.safetensors")).parent, *converted, sep="\n")
