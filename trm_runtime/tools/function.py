"""A plain function as a tool: its schema, and a call with validated arguments."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Annotated, Any, get_type_hints

from pydantic import ConfigDict, Field, ValidationError, create_model

from trm_runtime.core.functions import call_function, name_of
from trm_runtime.tools.context import context_parameter, current_context, globals_of
from trm_runtime.tools.docstrings import read_docstring
from trm_runtime.tools.results import cut, plain_result
from trm_runtime.tools.schemas import decoded, description_for, portable_parameters


class FunctionTool:
    def __init__(self, function: Callable[..., Any], name: str | None = None, max_result: int | None = None) -> None:
        self.name, self._max_result = name or name_of(function), max_result
        # What a partial binds (a key, a user id) is neither shown to the model nor its to change.
        source, bound, own_text = function, {}, None
        if isinstance(function, partial):
            source, bound, own_text = function.func, function.keywords, vars(function).get("__doc__")
            function = partial(source, *function.args, **bound)  # after `update_wrapper`, its signature would show them
        self.function, self._context = function, context_parameter(function)
        code = source if inspect.isroutine(source) or inspect.isclass(source) else type(source).__call__
        text = inspect.cleandoc(own_text) if own_text else inspect.getdoc(source) or inspect.getdoc(code) or ""
        description, notes = read_docstring(text)
        try:
            self._signature = inspect.signature(function).parameters
            self._parameters = [
                parameter
                for parameter in self._signature.values()
                if parameter.kind is not parameter.VAR_KEYWORD
                and parameter.name not in (*bound, self._context and self._context.name)
            ]
            # Other annotations, such as the result's, may name what is imported for type checkers only.
            shown = {each.name: each.annotation for each in self._parameters if each.annotation is not each.empty}
            hints = get_type_hints(SimpleNamespace(__annotations__=shown), globals_of(function), include_extras=True)
            # Aliases let a parameter have a name that pydantic keeps for itself, such as `schema`.
            fields: dict[str, Any] = {f"p{n}": _field(p, hints, notes) for n, p in enumerate(self._parameters)}
            self._arguments = create_model(self.name, __config__=ConfigDict(extra="forbid"), **fields)
            self._wanted = portable_parameters(self._arguments.model_json_schema())
        except Exception as error:
            raise ValueError(f"The parameters of the tool {self.name} have no JSON Schema: {error}") from error
        description = description or description_for(self.name)
        self.schema = {"name": self.name, "description": description, "parameters": self._wanted}

    def read(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """As the function gets them. Raises `ValueError` with what the model should mend."""
        arguments = decoded(arguments, self._wanted, self._wanted)
        try:
            valid = self._arguments.model_validate_json(json.dumps(arguments))
        except ValidationError as error:
            # A null that the type refuses stands for the default.
            refused = {each["loc"][0] for each in error.errors() if each["loc"]} - set(self._wanted.get("required", ()))
            if nulls := {name for name in refused if name in self._signature and arguments.get(name, 0) is None}:
                return self.read({name: value for name, value in arguments.items() if name not in nulls})
            faults = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors())
            raise ValueError(f"invalid arguments for {self.name}: {'; '.join(faults)}") from None
        return {parameter.name: getattr(valid, f"p{n}") for n, parameter in enumerate(self._parameters)}

    async def run(self, /, **arguments: Any) -> Any:
        """The tool's result in plain JSON values."""
        named: dict[str, Any] = self.read(arguments) | (
            {self._context.name: current_context()} if self._context else {}
        )
        has_many = any(each.kind is each.VAR_POSITIONAL and named[each.name] for each in self._parameters)
        positional: list[Any] = []
        for name, parameter in self._signature.items():
            if parameter.kind is parameter.VAR_POSITIONAL:
                positional += named.pop(name)
            elif parameter.kind is parameter.POSITIONAL_ONLY or (has_many and parameter.kind < parameter.KEYWORD_ONLY):
                positional.append(named.pop(name))
        value = await call_function(self.function, *positional, **named)
        if inspect.isasyncgen(value):
            value = [item async for item in value]
        return cut(plain_result(value), self._max_result)


def _field(parameter: inspect.Parameter, hints: dict[str, Any], notes: dict[str, str]) -> tuple[Any, Any]:
    hint, default = hints.get(parameter.name, Any), parameter.default
    texts = (each for each in getattr(hint, "__metadata__", ()) if isinstance(each, str))
    note: dict[str, Any] = {"description": text} if (text := notes.get(parameter.name) or next(texts, None)) else {}
    if parameter.kind is parameter.VAR_POSITIONAL:
        hint, default = list[hint], []  # type: ignore[valid-type]
    return Annotated[hint, Field(alias=parameter.name, **note)], ... if default is parameter.empty else default
