"""Runs requests in one store while a thread reads every file of its folder, and prints each start and each end.

reading_agent.py STORE FIRST_ID LAST_ID
"""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from trm_runtime import AgentServer, BusyError, Context, ReAct, Reply, SQLiteStore, ToolCall
from trm_runtime.testing import FunctionModel


def read_folder(folder):
    for file in folder.iterdir():
        with suppress(OSError), file.open("rb") as opened:
            opened.read(4096)


def build(path, on_work=lambda request_id: None):
    def look(context: Context) -> str:
        on_work(context.request_id)
        read_folder(Path(path).parent)
        return "Files."

    def respond(call):
        return "Done." if call.messages[-1].role == "tool" else Reply(tool_calls=(ToolCall("a", "look"),))

    return AgentServer(ReAct([look]), model=FunctionModel(respond), store=SQLiteStore(path))


if __name__ == "__main__":
    path, first, last = sys.argv[1:]

    def keep_reading():
        while True:
            read_folder(Path(path).parent)
            time.sleep(0.0005)

    def report(event, request_id):
        os.write(1, f"{event} {request_id} {os.getpid()} {time.monotonic()}\n".encode())

    threading.Thread(target=keep_reading, daemon=True).start()
    agent = build(path, lambda request_id: report("tool", request_id))
    for number in range(int(first), int(last)):
        with suppress(BusyError):
            agent.reason_sync("Look.", request_id=str(number))
            report("done", number)
