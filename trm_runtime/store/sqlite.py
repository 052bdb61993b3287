"""`SQLiteStore`: a file of runs, and reading it."""

import json
import os
import time
import weakref
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from trm_runtime.core.errors import BusyError, InvalidRequest
from trm_runtime.core.options import require_count
from trm_runtime.core.signals import Signal
from trm_runtime.store.connection import connect
from trm_runtime.store.database import Database

_STATUSES = ("running", "interrupted", "completed", "failed", "cancelled")
_COLUMNS = "id, strategy, status, owner, created_at, updated_at, question, result, error"


@dataclass(frozen=True, kw_only=True)
class StoredRun:
    """`status` is a handle's, or `interrupted` if the run's process died. `result` is `Result.to_map()`."""

    request_id: str
    strategy: str
    status: str
    question: str
    created_at: float
    updated_at: float
    result: dict[str, Any] | None
    error: str | None


class SQLiteStore:
    """Keeps runs so that they survive a crash. Several processes on one machine may share the file.

    It opens on first use. Its methods block, so call them from a thread in async code.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
            raise ValueError(f"A store needs the path of a file, not {path!r}.")
        self._database = Database(Path(path).expanduser().resolve())
        weakref.finalize(self, self._database.close)

    def __repr__(self) -> str:
        return f"SQLiteStore({str(self._database.path)!r})"

    def runs(
        self,
        *,
        status: str | None = None,
        limit: int | None = None,
        after: str | None = None,
        newest_first: bool = False,
    ) -> list[StoredRun]:
        """Oldest first. For the next page, give the last run's id as `after`."""
        if status not in (None, *_STATUSES):
            raise InvalidRequest(f"status must be one of {', '.join(_STATUSES)}, not {status!r:.40}.")
        require_count("limit", limit, optional=True)
        page = partial(self._page, status, limit, after, newest_first)
        # A run may end between reading its row and looking for its owner.
        runs = page()
        return page() if any(run.status == "interrupted" for run in runs) else runs

    def _page(self, status: str | None, limit: int | None, after: str | None, newest_first: bool) -> list[StoredRun]:
        with self._database.transaction(write=False) as db:
            conditions: dict[str, object] = {}
            if after is not None:
                conditions["rowid < ?" if newest_first else "rowid > ?"] = self._row(db, "rowid", after)[0]
            if status:
                conditions["status = ?"] = "running" if status == "interrupted" else status
            query = f"SELECT {_COLUMNS} FROM runs WHERE {' AND '.join(conditions) or 1} ORDER BY rowid"
            with closing(db.execute(query + " DESC" * newest_first, [*conditions.values()])) as rows:
                return list(islice((run for run in map(self._read, rows) if status in (None, run.status)), limit))

    def run(self, request_id: str) -> StoredRun:
        for _ in range(2):
            with self._database.transaction(write=False) as db:
                if (run := self._read(self._row(db, _COLUMNS, request_id))).status != "interrupted":
                    break
        return run

    def snapshot(self, request_id: str) -> dict[str, Any]:
        """The run's latest machine, for its class's `from_map`."""
        with self._database.transaction(write=False) as db:
            return dict(json.loads(self._row(db, "coalesce(last_state, snapshot)", request_id)[0]))

    def signals(self, request_id: str) -> list[Signal]:
        """The run's signals, but for deltas."""
        with self._database.transaction(write=False) as db:
            self._row(db, "id", request_id)
            rows = db.execute("SELECT signal FROM signals WHERE run_id = ? ORDER BY id", (request_id,))
            return [Signal.from_map(json.loads(row[0])) for row in rows]

    def delete(self, request_id: str) -> None:
        """Remove a run and its signals. Raises `BusyError` if it is running."""
        with self._database.transaction(write=True) as db:
            if self._database.is_running(request_id, self._row(db, "owner", request_id)[0]):
                raise BusyError(f"Request {request_id} is running. Cancel it, or wait for it to end.")
            _remove(db, [request_id])

    def prune(self, older_than: timedelta, *, include_resumable: bool = False) -> int:
        """Remove the completed runs that ended this long ago, and return how many. A running one always stays.

        `include_resumable` also removes those that failed, were cancelled or were interrupted.
        """
        if not isinstance(older_than, timedelta) or older_than < timedelta():
            raise ValueError(f"older_than must be a timedelta of 0 or more, not {older_than!r:.40}.")
        before, position, count = time.time() - older_than.total_seconds(), 0, 0
        query = "SELECT rowid, id, status, owner, updated_at FROM runs WHERE rowid > ? ORDER BY rowid LIMIT 500"
        while True:  # a little at a time, so that runs under way can write meanwhile
            with self._database.transaction(write=True) as db:
                if not (rows := db.execute(query, (position,)).fetchall()):
                    return count
                old = (row for row in rows if row["updated_at"] <= before)
                over = (row for row in old if include_resumable or row["status"] == "completed")
                count += _remove(db, [r["id"] for r in over if not self._database.is_running(r["id"], r["owner"])])
            position = rows[-1]["rowid"]
            time.sleep(0.005)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copy the store as it stands to a new file, also while it is in use."""
        if (target := Path(path).expanduser().resolve()).exists():
            raise InvalidRequest(f"{target} exists. Back up to a new file.")
        try:
            with self._database.transaction(write=False) as db, closing(connect(target.as_uri())) as copy:
                db.backup(copy)
        except BaseException:
            with suppress(OSError):
                target.unlink()
            raise

    def close(self) -> None:
        """Close the file. A later use opens it again."""
        self._database.submit(self._database.close).result()

    def _row(self, db: Any, columns: str, request_id: str) -> Any:
        if row := db.execute(f"SELECT {columns} FROM runs WHERE id = ?", (request_id,)).fetchone():
            return row
        raise InvalidRequest(f"The store {self._database.path} has no run {request_id}.")

    def _read(self, row: Any) -> StoredRun:
        died = row["status"] == "running" and not self._database.is_running(row["id"], row["owner"])
        return StoredRun(
            request_id=row["id"],
            status="interrupted" if died else row["status"],
            result=row["result"] and _up_to_date(json.loads(row["result"])),
            **{name: row[name] for name in ("strategy", "question", "created_at", "updated_at", "error")},
        )


def _remove(db: Any, request_ids: list[str]) -> int:
    db.execute("PRAGMA secure_delete = ON")  # or their text would stay in the file's free pages
    for statement in ("DELETE FROM signals WHERE run_id = ?", "DELETE FROM runs WHERE id = ?"):
        db.executemany(statement, [(each,) for each in request_ids])
    return len(request_ids)


def _up_to_date(result: dict[str, Any]) -> dict[str, Any]:
    """With the fields that came after it was stored."""
    return result | {"score_source": result.get("score_source")}
