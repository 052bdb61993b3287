"""A model that makes the tool calls that its question lists, and then answers with their results."""

import json

from trm_runtime import Reply, ToolCall, Usage
from trm_runtime.testing import FunctionModel


def asking_for(*calls):
    return json.dumps([call if isinstance(call, tuple) else (call, {}) for call in calls])


def respond(call):
    if call.phase == "supervising":
        return "SCORE: 1.0"
    if results := [each.content for each in call.messages if each.role == "tool"]:
        return json.dumps(results)
    if not call.tools:
        return "Answer: plain"
    calls = json.loads(next(each.content for each in call.messages if each.role == "user"))
    return Reply("", Usage(1, 1), tool_calls=tuple(ToolCall("", name, json.dumps(given)) for name, given in calls))


def calling_model():
    return FunctionModel(respond)
