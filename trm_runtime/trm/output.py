"""`output_type`: finding the value in a reply, and making sure that validation loses none of it."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from decimal import Decimal
from itertools import islice
from typing import Any

from trm_runtime.reading.embedded_json import with_meant_backslashes, written_values

_MAX_CANDIDATES = 50
_MAX_ERRORS = 20


class OutputType:
    """Anything that pydantic validates."""

    def __init__(self, output_type: Any) -> None:
        from pydantic import TypeAdapter

        try:
            self._adapter = TypeAdapter(output_type)
            self.schema: dict[str, Any] = self._adapter.json_schema()
        except Exception as error:
            raise ValueError(f"output_type must be a type that pydantic validates, not {output_type!r}.") from error
        objects = [self.schema, *self.schema.get("$defs", {}).values()]
        self._spellings = {name for each in objects for name in each.get("properties", ())}
        self._names = set(map(_loose, self._spellings))
        self._has_defaults = any(len(each.get("properties", ())) > len(each.get("required", ())) for each in objects)
        self._keeps_extras = any("properties" in each and each.get("additionalProperties") for each in objects)
        self._is_lazy = "'generator'" in repr(self._adapter.core_schema)

    def value(self, text: str) -> Any:
        value = self._adapter.validate_json(text)
        return _drained(value) if self._is_lazy else value

    def check(self, question: str, answer: str) -> dict[str, Any]:
        from pydantic import ValidationError
        from pydantic_core import to_json

        failures: list[tuple[bool, int, list[Any]]] = []
        candidates = list(map(with_meant_backslashes, islice(written_values(answer), _MAX_CANDIDATES)))
        if not re.search(r"[\[{]", answer) or self.schema.get("type") == "string":
            candidates.append(to_json(answer.strip()).decode())  # a label or a date often comes without its quotes
        for candidate in candidates:
            try:
                self.value(candidate)
                errors: list[Any] = self._lost_data(candidate)
            except ValidationError as error:
                errors = error.errors(include_url=False)
            if self._is_the_schema(candidate):
                errors = [{"type": "echo", "loc": (), "msg": self._echo_fault}]
            if not errors:
                return {"score": 1.0, "feedback": "", "json": candidate}
            failures.append((errors[0]["type"] != "json_invalid", len(candidate), errors))
        errors = max(failures, key=lambda failure: failure[:2])[2]
        lines = (f"- {'.'.join(map(str, e['loc'])) or 'the reply'}: {e['msg']}" for e in errors[:_MAX_ERRORS])
        return {"score": 0.0, "feedback": "\n".join(["The reply is not JSON that matches the schema.", *lines])}

    def key(self, answer: str) -> str | None:
        """The same text for equal values, for a vote."""
        if (text := self.check("", answer).get("json")) is None:
            return None
        return json.dumps(_canonical(self._adapter.dump_python(self.value(text), warnings=False)), ensure_ascii=False)

    def _is_the_schema(self, text: str) -> bool:
        """A small model echoes it, bare or filled in. A field named `title` would then take the schema's own title."""
        from pydantic_core import from_json

        try:
            written = from_json(text)
        except (ValueError, TypeError):
            return False
        if not isinstance(written, dict) or "properties" in self._spellings:
            return False
        inner = written.get("properties")
        has_its_head = any(written.get(key) == self.schema[key] for key in ("type", "title") if key in self.schema)
        has_its_fields = isinstance(inner, dict) and not self._spellings.isdisjoint(inner)
        return bool(written) and (written == self.schema or (has_its_head and has_its_fields))

    @property
    def _echo_fault(self) -> str:
        form = ", ".join(f"{json.dumps(name, ensure_ascii=False)}: ..." for name in self.schema.get("properties", ()))
        return "This is the schema itself. Give only the values" + (f", in the form {{{form}}}" if form else "")

    def _lost_data(self, text: str) -> list[Any]:
        """Unknown keys are ignored. Where fields have defaults, a wrapped or misspelt value would pass as empty."""
        from pydantic import ValidationError

        unknown: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
        try:
            if self._has_defaults and not self._keeps_extras:
                self._adapter.validate_json(text, extra="forbid")
        except ValidationError as error:
            for each in error.errors(include_url=False):
                if each["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
                    unknown[each["loc"][:-1]].append(each | {"msg": "The schema has no such key at this place"})
        lost, whole = [], unknown and json.loads(text)
        for path, errors in unknown.items():
            keys = _object_at(whole, path).keys()
            used = keys - {each["loc"][-1] for each in errors}
            missing = self._names - set(map(_loose, used))
            for each in errors:
                name, inner = each["loc"][-1], each["input"] if isinstance(each["input"], dict) else ()
                is_misspelt = _loose(name) in missing and name not in self._spellings
                if (keys and not used) or is_misspelt or missing & set(map(_loose, inner)):
                    lost.append(each)
        return lost


class _Items(list[Any]):
    """What a lazy iterator held. It can be read any number of times, also with `next`."""

    _position = 0

    def __next__(self) -> Any:
        self._position = (self._position + 1) % (len(self) + 1)
        if not self._position:
            raise StopIteration
        return self[self._position - 1]


def _drained(value: Any) -> Any:
    """pydantic validates the items of an `Iterable` only as they are read, and they can be read only once."""
    if isinstance(value, Iterator):
        return _Items(map(_drained, value))
    if type(value) in (list, tuple):
        return type(value)(map(_drained, value))
    has_fields = is_dataclass(value) or hasattr(value, "model_fields_set")
    fields = value if isinstance(value, dict) else getattr(value, "__dict__", {}) if has_fields else {}
    fields.update({name: _drained(each) for name, each in fields.items()})
    return value


def _object_at(value: Any, path: tuple[Any, ...]) -> dict[str, Any]:
    for step in path:
        with suppress(LookupError, TypeError):  # a union's member is named in the path too
            value = value[step]
    return value if isinstance(value, dict) else {}


def _loose(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def _canonical(value: Any) -> Any:
    from pydantic_core import to_jsonable_python

    if isinstance(value, dict):
        return {str(name): _canonical(value[name]) for name in sorted(value, key=str)}
    if isinstance(value, set | frozenset):
        return sorted(map(_canonical, value), key=repr)
    if isinstance(value, list | tuple | Iterator):
        return list(map(_canonical, value))
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return f"{value.normalize():f}" if isinstance(value, Decimal) else to_jsonable_python(value, fallback=repr)
