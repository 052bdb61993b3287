"""What a call costs: the user's price, else what the server reported, else the list price at that URL."""

import ipaddress
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from trm_runtime.core.functions import in_thread
from trm_runtime.core.options import require_number
from trm_runtime.core.usage import Usage

_Tariff = Callable[[int, int, int, int], float]  # of the fresh, cached, newly cached and output tokens
_BELOW_ANY_TIER = 30_000  # input tokens


@dataclass(frozen=True)
class Price:
    """US dollars a million tokens. Without `cached_input`, a cached token costs what any other does."""

    input: float
    output: float
    cached_input: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name != "cached_input":
                require_number(f"A price's {name}", value, 0)

    def _of(self, fresh: int, cached: int, written: int, output: int) -> float:
        cached_price = self.input if self.cached_input is None else self.cached_input
        return ((fresh + written) * self.input + cached * cached_price + output * self.output) / 1e6


class Pricing:
    def __init__(self, price: Price | None) -> None:
        self._own = price
        self._listed: dict[tuple[str, str], _Tariff | None] = {}

    async def priced(self, usage: Usage, cache_writes: int, url: str, name: str) -> Usage:
        if self._own is None and usage.cost is not None:
            return usage
        if self._own is None and (url, name) not in self._listed:
            self._listed[url, name] = None if _is_private(url) else await in_thread(_list_price, url, name)
        if (tariff := self._own._of if self._own else self._listed[url, name]) is None:
            return usage
        fresh = max(0, usage.input_tokens - usage.cached_tokens - cache_writes)
        return replace(usage, cost=round(tariff(fresh, usage.cached_tokens, cache_writes, usage.output_tokens), 12))


def _is_private(url: str) -> bool:
    """No list has such a server, and loading the lists takes long."""
    host = urlsplit(url).hostname or ""
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host))
    return "." not in host


def _list_price(url: str, name: str) -> _Tariff | None:
    import genai_prices
    from genai_prices.data_snapshot import get_snapshot

    try:
        provider, model = get_snapshot().find_provider_model(name.lower(), None, None, re.sub("^http:", "https:", url))
    except LookupError:
        return None

    def exact(fresh: int, cached: int, written: int, output: int) -> float:
        tokens = {"cache_read_tokens": cached, "cache_write_tokens": written, "output_tokens": output}
        return float(
            model.calc_price(genai_prices.Usage(input_tokens=fresh + cached + written, **tokens), provider).total_price
        )

    rates: dict[int, list[float]] = {}

    def quick(*counts: int) -> float:
        """Within a tier a price is linear. Some change with the hour, so the rates are kept for a minute."""
        if sum(counts[:3]) > _BELOW_ANY_TIER:
            return exact(*counts)
        if (minute := int(time.time() // 60)) not in rates:
            rates.clear()
            fee = exact(0, 0, 0, 0)
            rates[minute] = [fee, *((exact(*(1000 * (n == at) for n in range(4))) - fee) / 1000 for at in range(4))]
        return sum(rate * count for rate, count in zip(rates.get(minute, ()), (1, *counts), strict=False)) or exact(
            *counts
        )

    with suppress(ValueError):
        return quick if exact(1000, 0, 0, 1000) else None  # a listing with no figures is no price
    return None
