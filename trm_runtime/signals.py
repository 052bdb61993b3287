"""A class for each built-in signal, so that `match` and type checkers know its fields."""

from trm_runtime.core.signals import (
    ActTriggered,
    Complete,
    Delta,
    Error,
    HistoryTrimmed,
    Node,
    Query,
    RequestError,
    Response,
    Retry,
    Signal,
    Start,
    Step,
    ToolResult,
    Vote,
)

__all__ = [
    "ActTriggered",
    "Complete",
    "Delta",
    "Error",
    "HistoryTrimmed",
    "Node",
    "Query",
    "RequestError",
    "Response",
    "Retry",
    "Signal",
    "Start",
    "Step",
    "ToolResult",
    "Vote",
]
