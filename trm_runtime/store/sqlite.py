"""`SQLiteStore`: a file of runs, and reading it."""

import json
import os
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trm_runtime.core.errors import InvalidRequest
from trm_runtime.core.signals import Signal
from trm_runtime.store.database import Database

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

    def runs(self) -> list[StoredRun]:
        """Every run, oldest first."""
        with self._database.transaction(write=False) as db:
            return [self._read(row) for row in db.execute(f"SELECT {_COLUMNS} FROM runs ORDER BY rowid")]

    def run(self, request_id: str) -> StoredRun:
        with self._database.transaction(write=False) as db:
            return self._read(self._row(db, _COLUMNS, request_id))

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


def _up_to_date(result: dict[str, Any]) -> dict[str, Any]:
    """With the fields that came after it was stored."""
    return result | {"score_source": result.get("score_source")}
