"""One connection to the store's file: its format, and opening it without harm to a file that is refused."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from trm_runtime.core.errors import AgentError, StoreError
from trm_runtime.store.locks import BUSY_SECONDS, Guard

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"TRMR")
_CHECKED_WHOLE = 1_000_000  # bytes. In a larger file, damage shows where it is read
# Earlier releases keep an index up to date without knowing of it.
_STATUS_INDEX = "CREATE INDEX IF NOT EXISTS runs_by_status ON runs (status)"
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    """CREATE TABLE runs (
        id TEXT PRIMARY KEY, strategy TEXT NOT NULL, status TEXT NOT NULL, owner TEXT,
        created_at REAL NOT NULL, updated_at REAL NOT NULL, question TEXT NOT NULL, initial_answer TEXT,
        result TEXT, error TEXT, in_flight TEXT NOT NULL, snapshot TEXT NOT NULL, last_state TEXT)""",
    "CREATE TABLE signals (id INTEGER PRIMARY KEY, run_id TEXT NOT NULL, at REAL NOT NULL, signal TEXT NOT NULL)",
    "CREATE INDEX signals_by_run ON signals (run_id)",
    _STATUS_INDEX,
)


class Connection:
    """Opens on first use, and serves one thread at a time."""

    def __init__(self, path: Path) -> None:
        self._path, self.lock = path, threading.RLock()
        self._open: tuple[sqlite3.Connection, Guard] | None = None
        self._is_indexed = False

    @contextmanager
    def transaction(self, *, write: bool, create: bool = False) -> Iterator[sqlite3.Connection]:
        with self.lock, self._explained():
            if self._open is None and not create and not self._path.exists():
                raise StoreError(f"The store {self._path} does not exist.")
            if self._open is None and not write and not _is_writable(self._path):
                with closing(self._read_only()) as reader:
                    self._require_usable(reader, allows_empty=False)
                    yield reader
                return
            connection, guard = self._open = self._open or self._connect()
            with guard.transaction(connection, write=write):
                yield connection
                if write and not self._is_indexed:
                    connection.execute(_STATUS_INDEX)
            self._is_indexed |= write

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except AgentError:
            raise
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"The store {self._path} cannot be used: {error}.") from error
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = str(error).partition("\n")[0]
            raise StoreError(f"The store {self._path} holds a damaged or newer record: {cause}") from error

    def close(self) -> None:
        with self.lock:
            if self._open:
                (connection, guard), self._open = self._open, None
                with closing(guard), closing(connection), suppress(sqlite3.Error, OSError), guard.door():
                    guard.leave()
                    connection.close()

    def _connect(self) -> tuple[sqlite3.Connection, Guard]:
        guard, connection = Guard(self._path), None
        try:
            with guard.door():
                is_new = True
                if self._path.exists():
                    with closing(connect(f"{self._path.as_uri()}?mode=ro")) as reader:
                        is_new = not self._require_usable(reader, allows_empty=True)
                connection = connect(self._path.as_uri())
                if is_new:
                    self._create(connection)
                with suppress(sqlite3.OperationalError):  # another process is doing the same, and one is enough
                    connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA synchronous = NORMAL")
                guard.stay(connection)
        except BaseException:
            with closing(guard):
                if connection:
                    connection.close()
            raise
        return connection, guard

    def _create(self, connection: sqlite3.Connection) -> None:
        connection.execute("BEGIN IMMEDIATE")
        with connection:
            for statement in () if self._is_ours(connection) else _SCHEMA:
                connection.execute(statement)

    def _read_only(self) -> sqlite3.Connection:
        """Where SQLite cannot make its index beside the file, nobody has the store open, and it needs none."""
        uri, (has_log, has_index) = self._path.as_uri(), (os.path.exists(f"{self._path}-{s}") for s in ("wal", "shm"))
        if not has_log or has_index:
            return connect(f"{uri}?mode=ro" if has_log else f"{uri}?immutable=1")
        reader = connect(f"{uri}?mode=ro&vfs={'win32' if os.name == 'nt' else 'unix'}-none")
        reader.execute("PRAGMA locking_mode = EXCLUSIVE")
        return reader

    def _require_usable(self, reader: sqlite3.Connection, *, allows_empty: bool) -> bool:
        reader.execute("BEGIN")
        if not (is_ours := self._is_ours(reader)) and not allows_empty:
            raise StoreError(f"{self._path} is empty, and no trm-runtime store yet.")
        is_small = is_ours and self._path.stat().st_size <= _CHECKED_WHOLE
        if is_small and reader.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise StoreError(f"The store {self._path} is damaged. Restore it, or use another file.")
        return is_ours

    def _is_ours(self, connection: sqlite3.Connection) -> bool:
        """False for an empty file. Raises for one that belongs to something else."""
        application, version = (
            connection.execute(f"PRAGMA {p}").fetchone()[0] for p in ("application_id", "user_version")
        )
        if application == _APPLICATION_ID:
            if version != FORMAT_VERSION:
                raise StoreError(
                    f"The store {self._path} has format {version}, and this release reads format {FORMAT_VERSION}. "
                    "Upgrade trm-runtime."
                )
            return True
        has_tables = connection.execute("SELECT 1 FROM sqlite_master").fetchone()
        if application or version or has_tables or self._path.stat().st_size == 1:  # SQLite takes one byte for none
            raise StoreError(f"{self._path} is not a trm-runtime store. Choose another file.")
        return False


def _is_writable(path: Path) -> bool:
    as_now = os.access in os.supports_effective_ids
    return all(os.access(each, os.W_OK, effective_ids=as_now) for each in (path, path.parent))


def connect(uri: str, timeout: float = BUSY_SECONDS) -> sqlite3.Connection:
    connection = sqlite3.connect(uri, timeout=timeout, uri=True, isolation_level=None, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    return connection
