"""What a request costs, and the limits on it."""

from dataclasses import dataclass

from trm_runtime.core.options import require_count, require_seconds


@dataclass(frozen=True)
class Usage:
    """Tokens as the server reported them, and model calls. A retried call counts once."""

    input_tokens: int = 0
    output_tokens: int = 0
    calls: int = 0

    @property
    def total_tokens(self) -> int:
        return self.input_tokens + self.output_tokens

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(
            self.input_tokens + other.input_tokens, self.output_tokens + other.output_tokens, self.calls + other.calls
        )

    def __sub__(self, other: "Usage") -> "Usage":
        return self + Usage(-other.input_tokens, -other.output_tokens, -other.calls)

    def to_map(self) -> dict[str, int]:
        return {**vars(self), "total_tokens": self.total_tokens}


NO_USAGE = Usage()


@dataclass(frozen=True)
class Budget:
    """Limits for each request. No call starts once one is spent; `max_seconds` also stops the call in flight."""

    max_calls: int | None = None
    max_tokens: int | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        require_count("max_calls", self.max_calls, optional=True)
        require_count("max_tokens", self.max_tokens, optional=True)
        require_seconds("max_seconds", self.max_seconds)


def tightest(first: Budget | None, second: Budget | None) -> Budget | None:
    if first is None or second is None:
        return first or second
    pairs = ((name, filter(None, (limit, getattr(second, name)))) for name, limit in vars(first).items())
    return Budget(**{name: min(limits, default=None) for name, limits in pairs})


def allows_call(budget: Budget, usage: Usage, in_flight: int) -> bool:
    """Whether one more model call may start beside the `in_flight` ones that `usage` does not count yet."""
    return (budget.max_calls is None or usage.calls + in_flight < budget.max_calls) and (
        budget.max_tokens is None or usage.total_tokens < budget.max_tokens
    )
