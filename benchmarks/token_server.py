"""A streaming chat server on loopback for the overhead benchmark. It prints its URL, and ends when stdin closes.

A model named `200-20` sends 200 tokens, 20 ms apart. Drafts are numbered, and draft N scores N/10, so a refinement
runs all of its steps.
"""

import asyncio
import itertools
import json
import re
import sys
from functools import cache

HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
WORDS = " Keep water, food and a charged lantern within reach. Check on your neighbours twice a day.\n"


def frame(data: str, name: str = "") -> bytes:
    event = ((f"event: {name}\n" if name else "") + f"data: {data}\n\n").encode()
    return b"%x\r\n%s\r\n" % (len(event), event)


def chunk(delta: dict | None, finish: str | None = None, **more) -> bytes:
    choices = [] if delta is None else [{"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish}]
    head = {"id": "chatcmpl-0123456789", "object": "chat.completion.chunk", "created": 1, "model": "benchmark"}
    return frame(json.dumps(head | {"choices": choices} | more, separators=(",", ":")))


@cache
def frames(count: int, last: str) -> list[bytes]:
    words = [chunk({"content": word}) for word in re.findall(r" \S+|\n", WORDS)]
    usage = {"prompt_tokens": 20, "completion_tokens": count, "total_tokens": count + 20}
    ending = chunk({"content": last}) + chunk({}, "stop") + chunk(None, usage=usage) + frame("[DONE]") + b"0\r\n\r\n"
    body = [words[n % len(words)] for n in range(count - 1)]
    return [HEAD + chunk({"role": "assistant", "content": ""}) + body[0], *body[1:], ending]


def typed(kind: str, **fields) -> bytes:
    return frame(json.dumps({"type": kind, **fields}, separators=(",", ":")), kind)


def texts(count: int, last: str) -> list[str]:
    return [*itertools.islice(itertools.cycle(re.findall(r" \S+|\n", WORDS)), count - 1), last]


@cache
def response_frames(count: int, last: str) -> list[bytes]:
    place = {"item_id": "msg_0123456789", "output_index": 0, "content_index": 0, "logprobs": []}
    part = {"type": "output_text", "text": "".join(texts(count, last)), "annotations": []}
    item = {"id": place["item_id"], "type": "message", "role": "assistant", "status": "completed", "content": [part]}
    usage = {"input_tokens": 20, "output_tokens": count, "total_tokens": count + 20}
    response = {"id": "resp_1", "object": "response", "model": "benchmark", "status": "in_progress", "output": []}
    deltas = enumerate(texts(count, last))
    return [
        HEAD + typed("response.created", response=response),
        *(typed("response.output_text.delta", **place, delta=text, sequence_number=n) for n, text in deltas),
        typed("response.output_item.done", output_index=0, item=item),
        typed("response.completed", response=response | {"status": "completed", "output": [item], "usage": usage}),
        b"0\r\n\r\n",
    ]


@cache
def message_frames(count: int, last: str) -> list[bytes]:
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": "benchmark", "content": []}
    return [
        HEAD + typed("message_start", message=message | {"usage": {"input_tokens": 20, "output_tokens": 1}}),
        typed("content_block_start", index=0, content_block={"type": "text", "text": ""}),
        *(typed("content_block_delta", index=0, delta={"type": "text_delta", "text": t}) for t in texts(count, last)),
        typed("content_block_stop", index=0),
        typed("message_delta", delta={"stop_reason": "end_turn"}, usage={"output_tokens": count}),
        typed("message_stop") + b"0\r\n\r\n",
    ]


class Connection(asyncio.Protocol):
    def connection_made(self, transport) -> None:
        self.transport, self.buffer, self.loop = transport, b"", asyncio.get_running_loop()

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        head, complete, body = self.buffer.partition(b"\r\n\r\n")
        if not complete or len(body) < int(re.search(rb"(?i)content-length: (\d+)", head)[1]):
            return
        self.buffer = b""
        count, pause = map(int, re.search(rb'"model": ?"(\d+)-(\d+)"', body).groups())
        draft = max(map(int, re.findall(rb"draft(\d)", body)), default=0)
        last = f"\nSCORE: 0.{draft}" if b"SCORE: <" in body else f" draft{draft + (b'Analyse' not in body)}"
        build = response_frames if b"/responses" in head else message_frames if b"/messages" in head else frames
        if pause and b"warm up" not in body:
            self.send(build(count, last), 0, self.loop.time(), pause / 1000)
        else:
            self.transport.write(b"".join(build(count, last)))

    def send(self, parts: list[bytes], index: int, due: float, pause: float) -> None:
        if index < len(parts) and not self.transport.is_closing():
            self.transport.write(parts[index])
            self.loop.call_at(due + pause, self.send, parts, index + 1, due + pause, pause)


async def main() -> None:
    server = await asyncio.get_running_loop().create_server(Connection, "127.0.0.1", 0, backlog=4096)
    print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/v1", flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(main())
