"""`trm runs` and `trm report`: what a store holds."""

import json
import os
import shlex
import time
from argparse import Namespace
from dataclasses import asdict

from trm_runtime import SQLiteStore, StoredRun
from trm_runtime.cli.arguments import UsageError
from trm_runtime.cli.terminal import emit, one_line, say
from trm_runtime.reports.page import require_writable, write_page
from trm_runtime.reports.run import run_page

_LISTING = ("status", "limit", "after", "newest_first")


def open_store(path: str) -> SQLiteStore:
    if not os.path.exists(os.path.expanduser(path)):
        raise UsageError(f"The store {path} does not exist.")
    return SQLiteStore(path)


def runs(args: Namespace) -> int:
    store, listing = open_store(args.store), {name: getattr(args, name) for name in _LISTING}
    actions = [name for name in ("delete", "prune", "backup") if getattr(args, name) is not None]
    if len(actions) + any(listing.values()) > 1 or (args.include_resumable and args.prune is None):
        raise UsageError("Give one of --delete, --prune, --backup and a listing. --include-resumable needs --prune.")
    if args.delete is not None:
        store.delete(args.delete)
    elif args.prune is not None:
        say(f"Removed {store.prune(args.prune, include_resumable=args.include_resumable):,} run(s).")
    elif args.backup:
        store.backup(args.backup)
    else:
        _list(found := store.runs(**listing), args)
        if len(found) == args.limit:
            say(f"For the next page, add --after {shlex.quote(found[-1].request_id)}")
    return 0


def _list(found: list[StoredRun], args: Namespace) -> None:
    if args.json:
        for run in found:
            emit(json.dumps(asdict(run)))
        return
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


def report(args: Namespace) -> int:
    require_writable(args.out)
    write_page(args.out, run_page(open_store(args.store), args.id))
    return 0
