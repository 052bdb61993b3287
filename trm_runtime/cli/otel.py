"""Exporting the command's telemetry as the standard `OTEL_*` variables say."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from trm_runtime.cli.terminal import say

_FLUSH_SECONDS = 5
_OTLP = {"http/protobuf": "otlp_proto_http", "grpc": "otlp_proto_grpc"}


@contextmanager
def exporting() -> Iterator[None]:
    """Set the global providers, and flush them on the way out. A fault costs one line, never the answer."""
    wanted = {signal: names for signal in ("traces", "metrics", "logs") if (names := _exporter_names(signal))}
    providers: list[Any] = []
    if wanted and _variable("SDK_DISABLED").lower() != "true":
        logger = logging.getLogger("opentelemetry")
        logger.handlers, logger.propagate = list(logging.getLogger("trm_runtime").handlers), False
        for signal, names in wanted.items():
            try:
                providers += _install(signal, names)
            except ImportError:
                say("trm: OTEL_* variables ask for telemetry, which needs the `otel` extra. Nothing is exported.")
                break
            except Exception as error:
                say(f"trm: no {signal} are exported: {error}")
    try:
        yield
    finally:
        _flush(providers)


def _variable(name: str) -> str:
    return os.environ.get(f"OTEL_{name.upper()}", "").strip()


def _otlp_setting(signal: str, name: str) -> str:
    return _variable(f"EXPORTER_OTLP_{signal}_{name}") or _variable(f"EXPORTER_OTLP_{name}")


def _exporter_names(signal: str) -> list[str]:
    # Unlike the SDK's default, no collector is assumed on localhost: something must name an exporter or an endpoint.
    listed = _variable(f"{signal}_EXPORTER").lower() or ("otlp" if _otlp_setting(signal, "ENDPOINT") else "")
    return [name for each in listed.split(",") if (name := each.strip()) not in ("", "none")]


def _exporter(signal: str, name: str) -> Any:
    from importlib.metadata import entry_points

    if name == "otlp":
        protocol = _otlp_setting(signal, "PROTOCOL").lower() or "http/protobuf"
        if protocol not in _OTLP:
            raise ValueError(f"the OTLP protocol must be {' or '.join(_OTLP)}, not {protocol}.")
        name = _OTLP[protocol]
    for found in entry_points(group=f"opentelemetry_{signal}_exporter", name=name):
        # Standard output is the answer's alone.
        return found.load()(out=sys.stderr) if name == "console" else found.load()()
    raise LookupError(f"no exporter named {name} is installed.")


def _install(signal: str, names: list[str]) -> list[Any]:
    """The new provider, or none if a launcher such as `opentelemetry-instrument` has set one."""
    from opentelemetry import logs, metrics, trace
    from opentelemetry.sdk.logs import LoggerProvider
    from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
    from opentelemetry.sdk.resources import SERVICE_NAME, Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    resource = Resource.create()
    if str(resource.attributes[SERVICE_NAME]).startswith("unknown_service"):
        resource = resource.merge(Resource({SERVICE_NAME: "trm"}))
    exporters = (_exporter(signal, name) for name in names)
    if signal == "traces" and not isinstance(trace.get_tracer_provider(), TracerProvider):
        tracing = TracerProvider(resource=resource, shutdown_on_exit=False)
        for each in list(exporters):
            tracing.add_span_processor(BatchSpanProcessor(each))
        trace.set_tracer_provider(tracing)
        return [tracing]
    if signal == "metrics" and not isinstance(metrics.get_meter_provider(), MeterProvider):
        readers = [e if isinstance(e, MetricReader) else PeriodicExportingMetricReader(e) for e in list(exporters)]
        metering = MeterProvider(readers, resource, shutdown_on_exit=False)
        metrics.set_meter_provider(metering)
        return [metering]
    if signal == "logs" and not isinstance(logs.get_logger_provider(), LoggerProvider):
        log = LoggerProvider(resource, shutdown_on_exit=False)
        for each in list(exporters):
            log.add_log_record_processor(BatchLogRecordProcessor(each))
        logs.set_logger_provider(log)
        return [log]
    return []


def _flush(providers: list[Any]) -> None:
    """All at once and within a limit, since each exporter would wait out its own retries on a dead collector."""

    def shut_down(provider: Any) -> None:
        try:
            provider.shutdown()
        except Exception as error:
            say(f"trm: some telemetry was lost: {error}")

    threads = [threading.Thread(target=shut_down, args=(provider,), daemon=True) for provider in providers]
    deadline = time.monotonic() + _FLUSH_SECONDS
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(deadline - time.monotonic())
    if any(thread.is_alive() for thread in threads):
        say(f"trm: some telemetry was lost: the collector did not take it within {_FLUSH_SECONDS} seconds.")
