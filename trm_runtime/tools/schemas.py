"""A tool's name and parameters in a form that providers accept, and arguments as models really write them."""

import hashlib
import json
import math
import re
from contextlib import suppress
from typing import Any

_NAMED_SCHEMAS = ("properties", "$defs", "definitions", "patternProperties")
_DATA = ("default", "const", "enum", "examples")


def portable_name(name: str) -> str:
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return plain if 0 < len(plain) <= 64 else f"{plain[:55]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def description_for(name: str) -> str:
    """For a tool that has none, which some providers refuse."""
    return f"Run {re.sub('[_-]+', ' ', name).strip() or name}."


def portable_parameters(schema: dict[str, Any]) -> dict[str, Any]:
    """An object at the top, with no alternatives there."""
    top: dict[str, Any] = _portable(schema)
    for keyword in ("allOf", "anyOf", "oneOf"):
        for option in top.pop(keyword, ()):
            top["properties"] = _resolved(option, top).get("properties", {}) | top.get("properties", {})
    return top | {"type": "object", "properties": top.get("properties") or {}}


def _portable(schema: Any) -> Any:
    if isinstance(schema, list):
        return list(map(_portable, schema))
    if not isinstance(schema, dict):
        return schema
    plain: dict[str, Any] = {}
    for key, value in schema.items():
        if key in _NAMED_SCHEMAS and isinstance(value, dict):
            plain[key] = {name: _portable(each) for name, each in value.items()}
        elif key != "$schema" and (key not in _DATA or _is_finite(value)) and not _is_endless(value):
            plain[key] = value if key in _DATA else _portable(value)
    if isinstance(plain.get("items"), list):  # an older draft's tuple
        plain["prefixItems"] = plain.pop("items")
    if plain.get("type") == "array" and not isinstance(plain.get("items"), dict):
        kinds = list({json.dumps(each): each for each in plain.get("prefixItems", ())}.values())
        plain["items"] = kinds[0] if len(kinds) == 1 else {"anyOf": kinds} if kinds else {}
    return plain


def _is_endless(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _is_finite(value: Any) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return not _is_endless(value) and all(map(_is_finite, parts))


def decoded(value: Any, schema: Any, root: dict[str, Any]) -> Any:
    """With JSON text read wherever the schema wants a list or an object, and takes no text."""
    schema = _resolved(schema, root)
    options = [_resolved(each, root) for each in schema.get("anyOf") or schema.get("oneOf") or [schema]]
    kinds = {kind for each in options for kind in _kinds(each)}
    if isinstance(value, str) and kinds & {"array", "object"} and not kinds & {"string", None}:
        with suppress(ValueError, RecursionError):
            value = read if isinstance(read := json.loads(value), list | dict) else value
    if isinstance(value, dict):
        properties = {name: each for option in options for name, each in option.get("properties", {}).items()}
        return {name: decoded(each, properties.get(name), root) for name, each in value.items()}
    if isinstance(value, list) and (items := next((each["items"] for each in options if each.get("items")), None)):
        return [decoded(each, items, root) for each in value]
    return value


def _kinds(schema: dict[str, Any]) -> list[str | None]:
    return kind if isinstance(kind := schema.get("type"), list) else [kind]


def _resolved(schema: Any, root: dict[str, Any]) -> dict[str, Any]:
    if isinstance(schema, dict) and isinstance(reference := schema.get("$ref"), str):
        schema = (root.get("$defs") or root.get("definitions") or {}).get(reference.rpartition("/")[2])
    return schema if isinstance(schema, dict) else {}
