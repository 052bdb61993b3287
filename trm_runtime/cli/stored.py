"""`trm runs` and `trm report`: what a store holds."""

import json
import os
import time
from argparse import Namespace
from dataclasses import asdict

from trm_runtime import SQLiteStore
from trm_runtime.cli.arguments import UsageError
from trm_runtime.cli.terminal import emit, one_line
from trm_runtime.reports.page import require_writable, write_page
from trm_runtime.reports.run import run_page


def open_store(path: str) -> SQLiteStore:
    if not os.path.exists(os.path.expanduser(path)):
        raise UsageError(f"The store {path} does not exist.")
    return SQLiteStore(path)


def runs(args: Namespace) -> int:
    found = open_store(args.store).runs()
    if args.json:
        for run in found:
            emit(json.dumps(asdict(run)))
        return 0
    rows = [("ID", "STARTED", "STRATEGY", "STATUS", "SCORE", "QUESTION")]
    for run in found:
        started = time.strftime("%Y-%m-%d %H:%M", time.localtime(run.created_at))
        score = "-" if not run.result or run.result["score"] is None else f"{run.result['score']:.2f}"
        rows.append(
            (one_line(run.request_id), started, one_line(run.strategy), run.status, score, one_line(run.question, 60))
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        emit("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    return 0


def report(args: Namespace) -> int:
    require_writable(args.out)
    write_page(args.out, run_page(open_store(args.store), args.id))
    return 0
