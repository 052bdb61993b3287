"""A run in the words of chat completions, and in those of Responses."""

import json
from itertools import count
from typing import Any

from trm_runtime.web.errors import Refusal
from trm_runtime.web.runs import Run

Plain = dict[str, Any]
_SUMMARY = ("score", "score_source", "accepted", "checks_passed", "steps", "termination_reason", "request_id")
_STATUSES = {"running": "in_progress", "queued": "queued", "cancelled": "cancelled"}


class ChatShape:
    def __init__(self, run: Run, wants_usage: bool) -> None:
        self._wants_usage = wants_usage
        self._head = {
            "id": run.id,
            "object": "chat.completion.chunk",
            "created": int(run.created_at),
            "model": run.model,
        }
        self._around_a_thought = self._chunk({"reasoning_content": "\0"}).split('"\\u0000"')

    def whole(self, result: Plain | None, refusal: Refusal | None) -> Plain:
        assert result
        choice = {"index": 0, "message": {"role": "assistant", "content": result["answer"]}, "finish_reason": "stop"}
        more = {"choices": [choice], "usage": _usage(result, "prompt", "completion"), "trm": _summary(result)}
        return self._head | {"object": "chat.completion"} | more

    def opening(self) -> str:
        return self._chunk({"role": "assistant", "content": ""})

    def thinking(self, text: str) -> str:
        return json.dumps(text).join(self._around_a_thought)

    def keep_alive(self) -> str:
        return self._chunk({})  # some clients count no comment as a sign of life

    def ending(self, result: Plain | None, refusal: Refusal | None) -> str:
        if refusal or not result:
            return _data({"error": refusal and refusal.error}) + "data: [DONE]\n\n"
        events = self._chunk({"content": result["answer"]}) + self._chunk({}, "stop", trm=_summary(result))
        usage = _data(self._head | {"choices": [], "usage": _usage(result, "prompt", "completion")})
        return events + usage * self._wants_usage + "data: [DONE]\n\n"

    def _chunk(self, delta: Plain, finish: str | None = None, **more: Any) -> str:
        return _data(self._head | {"choices": [{"index": 0, "delta": delta, "finish_reason": finish}]} | more)


class ResponseShape:
    def __init__(self, run: Run) -> None:
        self._run, self._numbers = run, count()
        self._thoughts: list[str] | None = None  # a list once the reasoning item has been announced
        self._thought = {"item_id": f"rs_{run.id[5:]}", "output_index": 0, "summary_index": 0}

    def whole(self, result: Plain | None, refusal: Refusal | None) -> Plain:
        """With neither, the run is still open."""
        run, has_ended = self._run, bool(result or refusal)
        status = (
            _STATUSES.get(run.status, "failed" if refusal else "completed")
            if has_ended or run.is_open
            else "in_progress"
        )
        plain: Plain = {"id": run.id, "object": "response", "created_at": int(run.created_at), "model": run.model}
        plain |= {"status": status, "background": run.is_background, "error": None, "incomplete_details": None}
        plain |= {"output": [], "tools": [], "tool_choice": "none", "parallel_tool_calls": False, "usage": None}
        if result:
            plain |= {"usage": _usage(result, "input", "output"), "trm": _summary(result)}
        if result and not refusal:
            plain["output"] = [self._message("completed", [_text_part(result["answer"])])]
        if refusal and status == "failed":
            plain["error"] = {"code": "server_error", "message": refusal.error["message"]}
        return plain

    def opening(self) -> str:
        return self._event("created", response=self.whole(None, None)) + self.keep_alive()

    def thinking(self, text: str) -> str:
        start = ""
        if self._thoughts is None:
            self._thoughts = []
            start = self._event("output_item.added", output_index=0, item=self._reasoning([]))
            start += self._event(
                "reasoning_summary_part.added", **self._thought, part={"type": "summary_text", "text": ""}
            )
        self._thoughts.append(text)
        return start + self._event("reasoning_summary_text.delta", **self._thought, delta=text)

    def keep_alive(self) -> str:
        return self._event("in_progress", response=self.whole(None, None))

    def ending(self, result: Plain | None, refusal: Refusal | None) -> str:
        response, events = self.whole(result, refusal), []
        if self._thoughts is not None:
            part = {"type": "summary_text", "text": "".join(self._thoughts)}
            response["output"].insert(0, self._reasoning([part]))
            events += [
                self._event("reasoning_summary_text.done", **self._thought, text=part["text"]),
                self._event("reasoning_summary_part.done", **self._thought, part=part),
                self._event("output_item.done", output_index=0, item=response["output"][0]),
            ]
        if result and not refusal:
            index, message, text = len(response["output"]) - 1, response["output"][-1], result["answer"]
            place = {"item_id": message["id"], "output_index": index, "content_index": 0}
            events += [
                self._event("output_item.added", output_index=index, item=self._message("in_progress", [])),
                self._event("content_part.added", **place, part=_text_part("")),
                self._event("output_text.delta", **place, delta=text, logprobs=[]),
                self._event("output_text.done", **place, text=text, logprobs=[]),
                self._event("content_part.done", **place, part=_text_part(text)),
                self._event("output_item.done", output_index=index, item=message),
            ]
        return "".join(events) + self._event("failed" if refusal else "completed", response=response)

    def _reasoning(self, summary: list[Plain]) -> Plain:
        return {"id": self._thought["item_id"], "type": "reasoning", "summary": summary}

    def _message(self, status: str, content: list[Plain]) -> Plain:
        return {
            "id": f"msg_{self._run.id[5:]}",
            "type": "message",
            "role": "assistant",
            "status": status,
            "content": content,
        }

    def _event(self, name: str, **fields: Any) -> str:
        return f"event: response.{name}\n" + _data(
            {"type": f"response.{name}", "sequence_number": next(self._numbers), **fields}
        )


def _text_part(text: str) -> Plain:
    return {"type": "output_text", "text": text, "annotations": []}


def _usage(result: Plain, read: str, written: str) -> Plain:
    usage = result["usage"]
    return {
        f"{read}_tokens": usage["input_tokens"],
        f"{written}_tokens": usage["output_tokens"],
        f"{read}_tokens_details": {"cached_tokens": usage.get("cached_tokens", 0)},
        f"{written}_tokens_details": {"reasoning_tokens": usage.get("reasoning_tokens", 0)},
    } | {name: usage[name] for name in ("total_tokens", "cost") if name in usage}


def _summary(result: Plain) -> Plain:
    return {name: result.get(name) for name in _SUMMARY}


def _data(value: Plain) -> str:
    return f"data: {json.dumps(value)}\n\n"
