"""The value of a short formula, in LaTeX or plain text. It is parsed, never run, and no step can grow without bound."""

import cmath
import math
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from trm_runtime.reading.patterns import lazy_pattern

_LONGEST, _MOST_BITS = 200, 20_000
_FUNCTIONS: dict[str, Callable[[Any], complex]] = {
    **{name: getattr(cmath, name) for name in ("sin", "cos", "tan", "exp")},
    **{"ln": cmath.log, "log": cmath.log10, "arcsin": cmath.asin, "arccos": cmath.acos, "arctan": cmath.atan},
    **{"cot": lambda x: 1 / cmath.tan(x), "sec": lambda x: 1 / cmath.cos(x), "csc": lambda x: 1 / cmath.sin(x)},
}
_CONSTANTS = {"pi": math.pi, "e": math.e, "i": 1j}
_REWRITES = (
    (r"\\cdot|\\times|[×·]", "*"),
    (r"\\div|÷", "/"),
    (r"√", r"\\sqrt "),
    (r"π", r"\\pi "),
    (r"\\frac ?(\d) ?(\d|\{)", r"\\frac{\1} \2"),
    (r"(?<![\d.^])(\d+) ?(\\frac\{\d+\}\{\d+\})", r"(\1+\2)"),  # a mixed number
)
_TOKEN = lazy_pattern(rf"\d*\.\d+|\d+|\\?(?:{'|'.join(_FUNCTIONS)}|sqrt|frac|pi)|\\[a-z]+|[a-z]{{3,}}|\S")
_CLOSERS = {"(": ")", "{": "}", "[": "]"}


def same_value(first: str, second: str) -> bool:
    """Each letter stands for a fixed, unremarkable number, so formulas that are equal come out equal."""
    ours, theirs = _value(first), _value(second)
    if ours is None or theirs is None:
        return False
    if isinstance(ours, Fraction) and isinstance(theirs, Fraction):
        return ours == theirs
    try:
        return cmath.isfinite(ours) and cmath.isclose(ours, theirs, rel_tol=1e-13)
    except OverflowError:
        return False


def _value(text: str) -> Any:
    # Letters alone are a word, and a sum of plain numbers is a question that has not been worked out.
    if len(text) > _LONGEST or not re.search(r"[^a-z ]", text) or re.fullmatch(r"[\d .()/]+[-+*×][-+*×\d .()/]+", text):
        return None
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    parser = _Parser([token.lstrip("\\") for token in _TOKEN.findall(text)])
    try:
        value = parser.sum()
        return None if parser.next else value
    except (ArithmeticError, ValueError, IndexError, RecursionError):
        return None


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self._tokens = tokens[::-1]

    @property
    def next(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _takes(self, token: str) -> bool:
        return self.next == token and bool(self._tokens.pop())

    def sum(self) -> Any:
        value = self._product()
        while self.next in ("+", "-"):
            value += self._product()
        return value

    def _product(self) -> Any:
        value = self._signed()
        while self.next not in ("", "+", "-", *_CLOSERS.values()):
            if self.next[-1].isdigit():
                raise ValueError("two numbers side by side are no product")
            value = value / self._signed() if self._takes("/") else value * self._after_any("*")
        return value

    def _after_any(self, token: str) -> Any:
        self._takes(token)
        return self._signed()

    def _signed(self) -> Any:
        if self._takes("-"):
            return -self._signed()
        self._takes("+")
        value = self._atom()
        return _power(value, self._signed()) if self._takes("^") else value

    def _atom(self) -> Any:
        token = self._tokens.pop()
        if token in _CLOSERS:
            value = self.sum()
            if not self._takes(_CLOSERS[token]):
                raise ValueError("a bracket is left open")
            return value
        if token == "frac":
            return self._atom() / self._atom()
        if token == "sqrt":
            degree = self._atom() if self.next == "[" else Fraction(2)
            return _power(self._atom(), 1 / degree)
        if token in _FUNCTIONS:
            return _FUNCTIONS[token](self._atom() if self.next in _CLOSERS else self._product())
        if len(token) == 1 and token.isalpha() and token not in _CONSTANTS:
            return Fraction(pow(ord(token), 7, 9973) + 5000, 7919)
        return _CONSTANTS.get(token) or Fraction(token)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, Fraction) and isinstance(exponent, Fraction) and exponent.denominator == 1:
        if max(base.numerator.bit_length(), base.denominator.bit_length()) * abs(exponent) > _MOST_BITS:
            raise OverflowError
        return base**exponent
    if (value := complex(base) ** complex(exponent)) == 0 != base:
        raise OverflowError  # too small to tell from any other
    return value
