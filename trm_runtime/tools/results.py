"""What a tool returns, as the model gets it."""

import json
import re
from collections.abc import Sequence
from typing import Any

_WITH_IMAGES = "trm.text_and_images"


def plain_result(value: Any) -> Any:
    """In JSON values. Raises `TypeError` for what could only be shown in a form that hides its data."""
    from pydantic_core import to_jsonable_python

    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return to_jsonable_python(value, fallback=_data_of, inf_nan_mode="strings")


def _data_of(value: Any) -> Any:
    if hasattr(value, "iloc"):  # pandas. An index that only counts the rows is no data
        only_counts = value.index.names == [None] and value.index.dtype.kind == "i"
        table = value if only_counts else value.reset_index(allow_duplicates=True)
        if table.ndim == 2:
            table = table.set_axis([" ".join(map(str, c)).strip() if type(c) is tuple else c for c in table], axis=1)
        return json.loads(table.to_json(orient="records", date_format="iso", double_precision=15, default_handler=str))
    for method in ("to_dicts", "to_pylist", "tolist", "to_list", "to_dict", "_asdict"):  # polars, Arrow, NumPy, …
        if callable(convert := getattr(value, method, None)):
            return convert()
    if hasattr(value, "keys") and hasattr(value, "__getitem__"):
        return {key: value[key] for key in list(value.keys())}
    text = str(value)
    is_opaque = " object at 0x" in text and getattr(value, "__dict__", None)  # its fields may hold secrets
    if is_opaque or (hasattr(value, "__len__") and re.search(r"\.\.\.|…", text)):
        raise TypeError(f"the tool ran, but its {type(value).__name__} cannot be sent. Return text or JSON values")
    return text


def with_images(text: str, images: Sequence[str]) -> Any:
    return {"type": _WITH_IMAGES, "text": text, "images": list(images)} if images else text


def text_and_images(value: Any) -> tuple[str, tuple[str, ...]]:
    if isinstance(value, dict) and value.get("type") == _WITH_IMAGES:
        return value["text"], tuple(value["images"])
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False), ()


def cut(value: Any, limit: int | None) -> Any:
    if limit is None:
        return value
    text, images = text_and_images(value)
    if len(text) <= limit:
        return value
    return with_images(
        f"{text[:limit]}\n[The result was cut here, at {limit:,} of its {len(text):,} characters.]", images
    )
