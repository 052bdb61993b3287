"""What every agent offers on top of its `reason` and `aclose`: blocking calls, and `with` blocks."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Iterable
from typing import Generic, Self

from trm_runtime.core.errors import InvalidRequest, RequestCancelled, RequestTimeout
from trm_runtime.core.options import is_number
from trm_runtime.core.result import OutputT, Result
from trm_runtime.server.bridge import run_blocking
from trm_runtime.server.handle import RequestHandle
from trm_runtime.trm.checks import Check


class _Front(ABC, Generic[OutputT]):
    _block_on = staticmethod(run_blocking)

    @abstractmethod
    async def reason(
        self,
        question: str,
        *,
        initial_answer: str | None = None,
        checks: Iterable[Check] | None = None,
        request_id: str | None = None,
    ) -> RequestHandle[OutputT]: ...

    @abstractmethod
    async def aclose(self) -> None: ...

    def reason_sync(
        self,
        question: str,
        *,
        timeout: float | None = None,
        initial_answer: str | None = None,
        checks: Iterable[Check] | None = None,
        request_id: str | None = None,
    ) -> Result[OutputT]:
        """`reason` and `await_result`, from any thread. Ctrl-C cancels the run, and so does the timeout."""
        require_timeout(timeout)
        starting = self.reason(question, initial_answer=initial_answer, checks=checks, request_id=request_id)
        return run_blocking(self._see_through(starting, timeout))

    async def _see_through(self, starting: Awaitable[RequestHandle[OutputT]], timeout: float | None) -> Result[OutputT]:
        """Wait on behalf of a caller who has no handle: the run ends when the wait does."""
        handle = await starting
        try:
            return await handle.await_result(timeout)
        except TimeoutError:
            pass
        finally:
            handle.cancel()
        try:
            return await handle.await_result()
        except RequestCancelled as cancelled:
            message = f"The request timed out after {timeout:g} seconds and was cancelled. Allow a longer timeout."
            raise RequestTimeout(message, cancelled.partial, "timeout") from None

    def close(self) -> None:
        """`aclose`, for synchronous code."""
        run_blocking(self.aclose())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def require_timeout(timeout: float | None) -> None:
    if timeout is not None and not (is_number(timeout) and timeout >= 0):
        raise InvalidRequest(f"timeout must be a number of seconds, not {timeout!r}.")
