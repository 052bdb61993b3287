"""A task queue on a Temporal server, and the connection to it."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from typing import Any

from temporalio.client import Client
from temporalio.envconfig import ClientConfig, ClientConnectConfig
from temporalio.runtime import LogForwardingConfig, LoggingConfig, Runtime, TelemetryConfig, TelemetryFilter
from temporalio.service import PayloadLimitsConfig, RPCError

from trm_runtime.core.errors import AgentError
from trm_runtime.temporal.payloads import MAX_PAYLOAD

DEFAULT_QUEUE = "trm"
_ANSWER_SECONDS = 15


class ClusterError(AgentError):
    """The Temporal server cannot be reached, or refuses the caller. The message names it."""

    reason = "disconnected"


@cache
def _runtime(log_level: str) -> Runtime:
    """The SDK's default one writes its logs to standard output, where the answer goes."""
    forwarding = LogForwardingConfig(logging.getLogger("temporalio"), append_log_fields_to_message=False)
    return Runtime(telemetry=TelemetryConfig(logging=LoggingConfig(TelemetryFilter(log_level, "ERROR"), forwarding)))


def _from_environment() -> ClientConnectConfig:
    """The namespace, TLS and key, as Temporal's own command reads them."""
    try:
        return ClientConfig.load_client_connect_config()
    except Exception as error:  # its text can quote the file, key and all
        cause = type(error).__name__
        raise ClusterError(
            f"The TEMPORAL_* variables, or the profile that they name, cannot be used ({cause})."
        ) from None


class Cluster:
    def __init__(self, server: str | Client, task_queue: str, log_level: str = "ERROR") -> None:
        if isinstance(server, Client):
            self.address = server.service_client.config.target_host
        elif isinstance(server, str) and re.fullmatch(r"([\w.-]+|\[[\w:.]+\]):\d{1,5}", server):
            self.address = server
        else:
            raise ValueError(f"A Temporal server is HOST:PORT or a temporalio Client, not {server!r:.80}.")
        if not isinstance(task_queue, str) or not task_queue.strip() or not task_queue.isprintable():
            raise ValueError(f"A task queue needs a name, not {task_queue!r:.80}.")
        self.task_queue, self._log_level = task_queue, log_level
        self._client = server if isinstance(server, Client) else None
        self.next_look = 0.0  # when to ask again whether any worker is free

    def __str__(self) -> str:
        return f"the task queue {self.task_queue!r} at {self.address}"

    @asynccontextmanager
    async def reach(self) -> AsyncIterator[Client]:
        """The client, for one short exchange. Whatever goes wrong with the server becomes a `ClusterError`."""
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                if self._client is None:
                    limits = PayloadLimitsConfig(payloads_warn_size=MAX_PAYLOAD)  # we check sizes ourselves
                    runtime = _runtime(self._log_level)
                    given: dict[str, Any] = {**_from_environment(), "target_host": self.address}
                    self._client = await Client.connect(**given, payload_limits=limits, runtime=runtime)
                yield self._client
        except RPCError as error:
            raise ClusterError(f"The Temporal server at {self.address} failed: {error.message}") from error
        except (RuntimeError, TimeoutError) as error:  # the SDK reports a failed connection as a RuntimeError
            message = f"The Temporal server at {self.address} cannot be reached. Check the address, and that it runs."
            raise ClusterError(message) from error
