"""A plain function as a tool: its schema, and a call with validated arguments."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Annotated, Any, get_type_hints

import griffe
from pydantic import ConfigDict, Field, ValidationError, create_model
from pydantic_core import to_jsonable_python

from trm_runtime.core.functions import call_function, name_of
from trm_runtime.tools.context import context_parameter, current_context, globals_of


class FunctionTool:
    def __init__(self, function: Callable[..., Any], name: str | None = None) -> None:
        self.function, self.name = function, name or name_of(function)
        self._context = context_parameter(function)
        # What a partial binds (a key, a user id) is neither shown to the model nor its to change.
        source, bound = (function.func, function.keywords) if isinstance(function, partial) else (function, {})
        code = source if inspect.isroutine(source) or inspect.isclass(source) else type(source).__call__
        description, notes = _read_docstring(inspect.getdoc(source) or inspect.getdoc(code) or "")
        try:
            every = inspect.signature(function).parameters.values()
            self._positional = [each.name for each in every if each.kind is each.POSITIONAL_ONLY]
            self._parameters = [
                parameter
                for parameter in every
                if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
                and parameter.name not in (*bound, self._context and self._context.name)
            ]
            # Other annotations, such as the result's, may name what is imported for type checkers only.
            shown = {each.name: each.annotation for each in self._parameters if each.annotation is not each.empty}
            hints = get_type_hints(SimpleNamespace(__annotations__=shown), globals_of(function), include_extras=True)
            # Aliases let a parameter have a name that pydantic keeps for itself, such as `schema`.
            fields: dict[str, Any] = {f"p{n}": _field(p, hints, notes) for n, p in enumerate(self._parameters)}
            self._arguments = create_model(self.name, __config__=ConfigDict(extra="forbid"), **fields)
            parameters = self._arguments.model_json_schema()
        except Exception as error:
            raise ValueError(f"The parameters of the tool {self.name} have no JSON Schema: {error}") from error
        self.schema = {"name": self.name, "description": description, "parameters": parameters}

    async def run(self, /, **arguments: Any) -> Any:
        """The tool's result in plain JSON values."""
        try:
            valid = self._arguments.model_validate_json(json.dumps(arguments))
        except ValidationError as error:
            faults = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors())
            raise ValueError(f"invalid arguments for {self.name}: {'; '.join(faults)}") from None
        named = {parameter.name: getattr(valid, f"p{n}") for n, parameter in enumerate(self._parameters)}
        if self._context:
            named[self._context.name] = current_context()
        positional = [named.pop(name) for name in self._positional]
        value = await call_function(self.function, *positional, **named)
        if inspect.isasyncgen(value):
            value = [item async for item in value]
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        if isinstance(value, str):
            return value.encode(errors="replace").decode()
        return to_jsonable_python(value, fallback=str, inf_nan_mode="strings")


def _field(parameter: inspect.Parameter, hints: dict[str, Any], notes: dict[str, str]) -> tuple[Any, Any]:
    note: dict[str, Any] = {"description": notes[parameter.name]} if parameter.name in notes else {}
    hint, default = hints.get(parameter.name, Any), parameter.default
    return Annotated[hint, Field(alias=parameter.name, **note)], ... if default is parameter.empty else default


def _read_docstring(text: str) -> tuple[str, dict[str, str]]:
    """The description and each parameter's note, in whichever common style finds the most."""
    readings = []
    for parse in (griffe.parse_google, griffe.parse_numpy, griffe.parse_sphinx):
        # A docstring that opens with `Args:` needs a first line, or its indentation is lost.
        sections = parse(griffe.Docstring("\n" + text), warnings=False)
        prose = [section.value for section in sections if isinstance(section, griffe.DocstringSectionText)]
        listed = [section.value for section in sections if isinstance(section, griffe.DocstringSectionParameters)]
        readings.append(("\n\n".join(prose), {each.name: each.description for group in listed for each in group}))
    return max(readings, key=lambda reading: len(reading[1]))
