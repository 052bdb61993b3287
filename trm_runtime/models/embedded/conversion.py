"""A model as its publisher ships it, in safetensors, to GGUF. It takes only what the tests prove."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from gguf.utility import LocalTensor, SafetensorsLocal
from huggingface_hub.utils.tqdm import are_progress_bars_disabled
from tqdm.auto import tqdm

_Kind = gguf.GGMLQuantizationType
# Each setting's proven value, which is also its default.
_PROVEN = {"hidden_act": "silu", "attention_bias": False, "mlp_bias": False, "rope_scaling": None}
_PROVEN |= {"quantization_config": None, "rope_parameters": None}
_SMOLLM_STEPS = [
    {"type": "Digits", "individual_digits": True},
    {"type": "ByteLevel", "add_prefix_space": False, "use_regex": True},
]
_NUMBERS = {"BF16": "<u2", "F16": "<f2", "F32": "<f4"}
_SAMPLING = {"temperature": "temp", "top_p": "top_p", "top_k": "top_k", "repetition_penalty": "penalty_repeat"}
_FOUR_BITS_FROM = 1_000_000_000  # weights; a smaller model loses too much at four bits


class Unproven(ValueError):
    """The model may be sound, but no test shows that it would be converted rightly."""


def require_proven_architecture(folder: Path) -> None:
    config = _read(folder / "config.json")
    if (names := config.get("architectures")) != ["LlamaForCausalLM"]:
        raise Unproven(f"its architecture is {', '.join(map(str, names or ['not stated']))}")
    if unusual := [name for name, value in _PROVEN.items() if config.get(name, value) != value]:
        raise Unproven(f"its architecture has its own {unusual[0]}")


def require_proven_tokenizer(folder: Path) -> None:
    if not (folder / "tokenizer.json").exists():
        raise Unproven("its tokenizer has no tokenizer.json")
    tokenizer = _read(folder / "tokenizer.json")
    model, steps = tokenizer["model"], (tokenizer.get("pre_tokenizer") or {}).get("pretokenizers", [])
    unusual = ("byte_fallback", "ignore_merges", "dropout", "continuing_subword_prefix", "end_of_word_suffix")
    if (
        model.get("type") != "BPE"
        or any(map(model.get, unusual))
        or tokenizer.get("normalizer")
        or (tokenizer.get("post_processor") or {}).get("type") not in (None, "ByteLevel")
        or [{key: value for key, value in step.items() if key != "trim_offsets"} for step in steps] != _SMOLLM_STEPS
        or any(token.get(key) for token in tokenizer["added_tokens"] for key in ("lstrip", "rstrip", "single_word"))
    ):
        raise Unproven("its tokenizer is not of SmolLM2's kind")
    if not gguf.SpecialVocab(folder).chat_template:
        raise Unproven("it has no chat template, so it is no instruct model")


def converted_size(source_bytes: int) -> int:
    """An upper bound, for weights of 16 bits or more."""
    return int(source_bytes * (0.55 if source_bytes < 4 * _FOUR_BITS_FROM else 0.35))


def weight_files(folder: Path) -> list[str]:
    index = folder / "model.safetensors.index.json"
    names = sorted(set(_read(index)["weight_map"].values())) if index.exists() else ["model.safetensors"]
    if any(Path(name).name != name for name in names):
        raise ValueError(f"{index} names a file in another folder")
    return names


def convert(folder: Path, target: Path) -> None:
    """Holds one tensor in memory at a time."""
    config = _read(folder / "config.json")
    tensors = dict(_tensors(folder, config["num_hidden_layers"]))
    weights = sum(math.prod(tensor.shape) for tensor in tensors.values())
    kinds = {name: _kind(name, tensor.shape, weights) for name, tensor in tensors.items()}
    writer = gguf.GGUFWriter(target, "llama")
    try:
        _describe(writer, folder, config)
        _add_vocabulary(writer, folder, config["vocab_size"])
        for name, tensor in tensors.items():
            size = math.prod(gguf.quant_shape_to_byte_shape(tensor.shape, kinds[name]))
            writer.add_tensor_info(name, tensor.shape, np.dtype(np.float32), size, kinds[name])
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        is_quiet = are_progress_bars_disabled()
        with tqdm(
            total=weights, desc="Converting", unit=" weights", unit_scale=True, mininterval=1, disable=is_quiet
        ) as progress:
            for name, tensor in tensors.items():
                writer.write_tensor_data(_quantized(_rows(name, tensor, config), tensor.dtype, kinds[name]))
                progress.update(math.prod(tensor.shape))
    finally:
        writer.close()


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise ValueError(f"{path} is damaged") from None


def _tensors(folder: Path, layers: int) -> Iterator[tuple[str, LocalTensor]]:
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers)
    for path in (folder / name for name in weight_files(folder)):
        try:
            found = SafetensorsLocal(path).tensors
        except (ValueError, LookupError, TypeError, AttributeError):
            raise ValueError(f"{path} is damaged") from None
        for name, tensor in found.items():
            if tensor.data_range.offset + tensor.data_range.size > path.stat().st_size:
                raise ValueError(f"{path} is damaged: it is cut short")
            if not (known := names.get_name(name, try_suffixes=(".weight",))) or tensor.dtype not in _NUMBERS:
                raise Unproven(f"it has the tensor {name} in {tensor.dtype}")
            yield known, tensor


def _kind(name: str, shape: tuple[int, ...], weights: int) -> _Kind:
    if len(shape) == 1 or shape[-1] % 32:
        return _Kind.F32
    return _Kind.Q4_0 if weights >= _FOUR_BITS_FROM and name.startswith("blk.") else _Kind.Q8_0


def _rows(name: str, tensor: LocalTensor, config: dict[str, Any]) -> Any:
    rows = tensor.mmap_bytes().view(_NUMBERS[tensor.dtype]).reshape(-1, tensor.shape[-1])
    if name.endswith(("attn_q.weight", "attn_k.weight")):
        # transformers rotates a head's two halves against each other, and llama.cpp its neighbouring rows.
        return rows.reshape(-1, 2, _head_size(config) // 2, rows.shape[1]).swapaxes(1, 2).reshape(rows.shape)
    return rows


def _quantized(rows: Any, dtype: str, kind: _Kind) -> Any:
    parts = []
    for start in range(0, len(rows), 256):
        part = np.asarray(rows[start : start + 256])
        # numpy has no bfloat16, which is the upper half of a float32.
        floats = (part.astype(np.uint32) << 16).view(np.float32) if dtype == "BF16" else part.astype(np.float32)
        parts.append(gguf.quantize(floats, kind))
    return np.concatenate(parts)


def _head_size(config: dict[str, Any]) -> int:
    return int(config.get("head_dim") or config["hidden_size"] // config["num_attention_heads"])


def _describe(writer: gguf.GGUFWriter, folder: Path, config: dict[str, Any]) -> None:
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config.get("num_key_value_heads") or config["num_attention_heads"])
    writer.add_key_length(_head_size(config))
    writer.add_value_length(_head_size(config))
    writer.add_rope_dimension_count(_head_size(config))
    writer.add_rope_freq_base(config.get("rope_theta", 10_000))
    writer.add_layer_norm_rms_eps(config.get("rms_norm_eps", 1e-6))
    advice = _read(path) if (path := folder / "generation_config.json").exists() else {}
    for theirs, ours in _SAMPLING.items():
        if advice.get(theirs) is not None:
            getattr(writer, f"add_sampling_{ours}")(advice[theirs])


def _add_vocabulary(writer: gguf.GGUFWriter, folder: Path, size: int) -> None:
    tokenizer, kinds = _read(folder / "tokenizer.json"), gguf.TokenType
    known = {number: (text, kinds.NORMAL) for text, number in tokenizer["model"]["vocab"].items()}
    for token in tokenizer["added_tokens"]:
        known[token["id"]] = token["content"], kinds.CONTROL if token["special"] else kinds.USER_DEFINED
    tokens = [known.get(number, (f"[PAD{number}]", kinds.UNUSED)) for number in range(size)]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list([text for text, _ in tokens])
    writer.add_token_types([kind for _, kind in tokens])
    special = gguf.SpecialVocab(folder, load_merges=True, n_vocab=size)
    special.add_special_token |= {"bos": False, "eos": False}  # as in a tokenizer with no post-processor
    special.add_to_gguf(writer, quiet=True)
