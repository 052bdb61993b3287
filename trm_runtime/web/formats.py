"""A client's `response_format`: asked for in the instructions, checked in the loop, and checked again at the end."""

import json
import re
from itertools import islice
from typing import Any

from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from referencing import Registry

from trm_runtime import Verdict
from trm_runtime.web.errors import Refusal

_LONGEST_SCHEMA = 100_000


class Format:
    def __init__(self, schema: Any, param: str) -> None:
        text = json.dumps(schema, ensure_ascii=False)
        if (
            not isinstance(schema, dict)
            or len(text) > _LONGEST_SCHEMA
            or re.search(r'"\$(?:dynamicR|r)ef": "(?!#)', text)
        ):
            limits = f"an object of at most {_LONGEST_SCHEMA:,} characters that refers to nothing outside itself"
            raise Refusal(400, f"The schema must be {limits}.", param=param)
        try:
            (kind := validator_for(schema, Draft202012Validator)).check_schema(schema)
        except (SchemaError, RecursionError, TypeError, AttributeError) as error:
            raise Refusal(
                400, f"The schema is invalid: {getattr(error, 'message', error)!s:.200}", param=param
            ) from None
        self._validator = kind(schema, registry=Registry())  # which fetches nothing
        self.instructions = f"Reply with JSON only, matching this JSON Schema:\n{text}"

    def check(self, question: str, answer: str) -> Verdict:
        from pydantic_core import from_json

        try:
            value = from_json(_unfenced(answer), allow_inf_nan=False)
            faults = [
                f"{each.json_path}: {each.message:.200}" for each in islice(self._validator.iter_errors(value), 10)
            ]
        except Exception as error:  # also a reference that leads nowhere, or in a circle
            faults = [f"Reply with nothing but JSON ({error!s:.100})."]
        return Verdict(not faults, "\n".join(faults))

    def held_to(self, answer: str) -> str:
        if not (verdict := self.check("", answer)).score:
            raise Refusal(502, f"No answer had the format that was asked for. {verdict.feedback}", "invalid_output")
        return _unfenced(answer)


def read_format(given: Any, param: str) -> Format | None:
    kind = given.get("type") if isinstance(given, dict) else given and "wrong"
    if not kind or kind == "text":
        return None
    if kind not in ("json_object", "json_schema"):
        raise Refusal(400, f"{param} must have the type text, json_object or json_schema.", param=param)
    named = given.get("json_schema", given)
    return Format(
        {"type": "object"} if kind == "json_object" else isinstance(named, dict) and named.get("schema"), param
    )


def _unfenced(answer: str) -> str:
    pieces = answer.split("```")
    is_fenced = len(pieces) >= 3 and not answer.lstrip().startswith(("{", "[", '"'))
    return "```".join(pieces[1:-1]).removeprefix("json").strip() if is_fenced else answer.strip()
