"""What a request costs, and the limits on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import not_
from typing import Any

from trm_runtime.core.options import require_count, require_number, require_seconds

# For a field that a later release added: it is stored only when it is used, so other snapshots stay as they were.
IF_USED = {"exclude_if": not_}
_IF_KNOWN = {"exclude_if": lambda value: value is None}
_ALWAYS = frozenset(("input_tokens", "output_tokens", "calls", "total_tokens"))


@dataclass(frozen=True)
class Usage:
    """Tokens as the server reported them, and model calls. A retried call counts once.

    `cached_tokens` are part of the input, and `reasoning_tokens` of the output. `cost` is in US dollars, or `None` if
    that of any call is unknown.
    """

    input_tokens: int = 0
    output_tokens: int = 0
    calls: int = 0
    cached_tokens: int = field(default=0, compare=False, metadata=IF_USED)
    reasoning_tokens: int = field(default=0, compare=False, metadata=IF_USED)
    cost: float | None = field(default=None, compare=False, metadata=_IF_KNOWN)

    @property
    def total_tokens(self) -> int:
        return self.input_tokens + self.output_tokens

    @property
    def _is_unpriced(self) -> bool:
        return self.cost is None and bool(self.calls or self.input_tokens or self.output_tokens)

    def __add__(self, other: "Usage") -> "Usage":
        is_unknown = self.cost is other.cost is None or self._is_unpriced or other._is_unpriced
        return Usage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            self.calls + other.calls,
            self.cached_tokens + other.cached_tokens,
            self.reasoning_tokens + other.reasoning_tokens,
            None if is_unknown else round((self.cost or 0) + (other.cost or 0), 12),
        )

    def __sub__(self, other: "Usage") -> "Usage":
        return self + replace(other, **{name: -value for name, value in vars(other).items() if value})

    def to_map(self) -> dict[str, Any]:
        """The cached and reasoning tokens are there if there are any, and the cost if it is known."""
        fields = {name: value for name, value in vars(self).items() if value or name in _ALWAYS}
        return fields | {"total_tokens": self.total_tokens} | ({} if self.cost is None else {"cost": self.cost})


NO_USAGE = Usage()


def usage_in(plain: object) -> Usage | None:
    """The usage whose `to_map` this is."""
    if isinstance(plain, Mapping) and _ALWAYS <= plain.keys() <= _ALWAYS | vars(NO_USAGE).keys():
        return Usage(**{name: value for name, value in plain.items() if name != "total_tokens"})
    return None


@dataclass(frozen=True)
class Budget:
    """Limits for each request. No call starts once one is spent; `max_seconds` also stops the call in flight."""

    max_calls: int | None = None
    max_tokens: int | None = None
    max_seconds: float | None = None
    max_cost: float | None = field(default=None, metadata=IF_USED)

    def __post_init__(self) -> None:
        require_count("max_calls", self.max_calls, optional=True)
        require_count("max_tokens", self.max_tokens, optional=True)
        require_seconds("max_seconds", self.max_seconds)
        if self.max_cost is not None:
            require_number("max_cost", self.max_cost, 0)
            if not self.max_cost:
                raise ValueError("max_cost must be a number of dollars above 0.")


def tightest(first: Budget | None, second: Budget | None) -> Budget | None:
    if first is None or second is None:
        return first or second
    pairs = ((name, filter(None, (limit, getattr(second, name)))) for name, limit in vars(first).items())
    return Budget(**{name: min(limits, default=None) for name, limits in pairs})


def allows_call(budget: Budget, usage: Usage, in_flight: int) -> bool:
    """Whether one more model call may start beside the `in_flight` ones that `usage` does not count yet."""
    return (
        (budget.max_calls is None or usage.calls + in_flight < budget.max_calls)
        and (budget.max_tokens is None or usage.total_tokens < budget.max_tokens)
        and (budget.max_cost is None or (usage.cost or 0) < budget.max_cost)
    )
