"""A process's use of the store's file: its connections, its writer's thread, and the proof that it is alive."""

import os
import sqlite3
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path
from typing import TypeVar

from trm_runtime.store.connection import Connection, connect
from trm_runtime.store.locks import Beacon

T = TypeVar("T")


class Database:
    """Writes run in order, on one thread. Readers have a connection of their own, so they wait for no writer."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._start_process()
        _databases.add(self)

    def _start_process(self) -> None:
        self._writing, self._reading = Connection(self.path), Connection(self.path)
        self._writer = ThreadPoolExecutor(1, "trm-store")
        self._token = os.urandom(8).hex()
        self._beacon: Beacon | None = None
        self.owned: set[str] = set()

    def submit(self, work: Callable[[], T]) -> Future[T]:
        try:
            return self._writer.submit(work)
        except RuntimeError:  # the interpreter is exiting and has stopped the writer
            done: Future[T] = Future()
            try:
                done.set_result(work())
            except Exception as error:
                done.set_exception(error)
            return done

    def transaction(self, *, write: bool, create: bool = False) -> AbstractContextManager[sqlite3.Connection]:
        return (self._writing if write else self._reading).transaction(write=write, create=create)

    def owner_token(self) -> str:
        """Names this process in the runs that it owns. It holds a lock on a file of that name until it dies."""
        self._beacon = self._beacon or Beacon(self._beacon_path(self._token))
        return self._token

    def is_running(self, request_id: str, owner: str | None) -> bool:
        """Whether the run's owner is alive. Unlike a process id, a lock is never reused, and crosses containers."""
        if owner is None or owner == self._token or not owner.isalnum():
            return request_id in self.owned
        path = self._beacon_path(owner)
        try:
            with closing(connect(f"{path.as_uri()}?mode=ro", 0)) as probe:
                probe.execute("SELECT 1 FROM sqlite_master")
        except sqlite3.OperationalError:
            return path.exists()
        with suppress(OSError):
            path.unlink()
        return False

    def _beacon_path(self, token: str) -> Path:
        return self.path.with_name(f"{self.path.name}-owner-{token}")

    def close(self) -> None:
        with self._writing.lock:
            self._reading.close()
            self._writing.close()
            if self._beacon and not self.owned:
                self._beacon.close()
                self._beacon = None
                self._beacon_path(self._token).unlink(missing_ok=True)


_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_forking: list[Database] = []


def _before_fork() -> None:
    # SQLite corrupts a file whose open connection crosses a fork.
    for database in sorted(_databases, key=id):
        for connection in (database._writing, database._reading):
            connection.lock.acquire()
            connection.close()
        _forking.append(database)


def _after_fork(in_child: bool) -> None:
    while _forking:
        database = _forking.pop()
        if in_child:
            if database._beacon:
                database._beacon.close()  # or the parent would seem alive for as long as the child is
            database._start_process()
        else:
            database._reading.lock.release()
            database._writing.lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=lambda: _after_fork(False), after_in_child=lambda: _after_fork(True)
    )
