"""A number at the start of a text, however it is spelled, and its unit."""

import re
from fractions import Fraction
from typing import NamedTuple

from trm_runtime.reading.patterns import lazy_pattern

_SMALL = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen"
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_WORDS = {word: value for value, word in enumerate(f"{_SMALL} seventeen eighteen nineteen".split())}
_WORDS |= dict(zip(_TENS.split(), range(20, 100, 10), strict=True))
_SCALES = {"hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_SCALES |= {"mn": 10**6, "bn": 10**9}
_PARTS = {"half": 2, "halve": 2, "quarter": 4}
_PARTS |= {word: n for n, word in enumerate(("third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth"), 3)}
NUMBER_WORD = "|".join([*_WORDS, "hundred", "thousand", "million"])
_WORD = lazy_pattern(rf"(?:[ -]and)?[ -]?({'|'.join([*_WORDS, *_SCALES])})\b")
_PART = lazy_pattern(rf"[ -]({'|'.join(_PARTS)})s?\b(?![ -]grade)")
_SIGN = lazy_pattern(r"(?:a (?=[htm]))?([$€£¥]?) ?(-|minus |negative )?\+?([$€£¥]?)")
# Each spelling, and how to make Python's of it. A comma before three digits groups thousands, as in English.
_SPELLINGS: tuple[tuple[str, dict[str, str]], ...] = (
    (r"\d+ ?/ ?[1-9]\d*", {" ": ""}),
    (r"[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d+)?", {",": "", " ": "", "'": ""}),
    (r"[1-9]\d{0,2}(?:(?:[. ]\d{3})+,\d+|(?:\.\d{3}){2,})|\d+,\d+", {".": "", " ": "", ",": "."}),
    (r"(?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d{1,3})?", {}),
)
_MIXED = lazy_pattern(r" (?:and )?(?:(\d{1,2})/([1-9]\d?)(?![\d/])|a half\b)")
_LONGEST = 1000

# What each kind of unit measures, and the spellings of each size.
_MEASURES = {
    "length": {
        **{"mm|millimet(?:er|re)s?": ".001", "cm|centimet(?:er|re)s?": ".01", "m|met(?:er|re)s?": "1"},
        **{"km|kilomet(?:er|re)s?": "1000", "inch(?:es)?": ".0254", "ft|foot|feet": ".3048", "yd|yards?": ".9144"},
        **{"mi|miles?": "1609.344"},
    },
    "mass": {"mg|milligrams?": ".001", "g|grams?": "1", "kgs?|kilo(?:gram)?s?": "1000", "lbs?": "453.59237"},
    "volume": {"ml|millilit(?:er|re)s?": ".001", "l|lit(?:er|re)s?": "1", "gal|gallons?": "3.785411784"},
    "time": {"s|secs?|seconds?": "1", "mins?|minutes?": "60", "h|hrs?|hours?": "3600", "days?": "86400"}
    | {"weeks?": "604800"},
    "calendar": {"months?": "1", "yrs?|years?": "12"},
    "speed": {"km/h|kph": "1", "mph": "1.609344", "m/s": "3.6"},
    "$": {r"\$|usd|dollars?": "1", "cents?": ".01"},
    "€": {"€|eur|euros?": "1"},
    "£": {"£|gbp": "1"},
    "celsius": {"° ?c|degrees celsius": "1"},
    "fahrenheit": {"° ?f|degrees fahrenheit": "1"},
    "%": {"%|per ?cent": "1"},
}
_UNITS = [(spelled, kind, size) for kind, sizes in _MEASURES.items() for spelled, size in sizes.items()]
_UNIT = lazy_pattern(
    rf"[ -]?(?:{'|'.join(f'({spelled})' for spelled, _, _ in _UNITS)})(?![a-z/])(?P<power>\^\{{?[23]\}}?)?"
)


class Number(NamedTuple):
    """`measure` and `size` describe a unit that is known here. `rest` is the text after the number and that unit."""

    value: Fraction
    rest: str
    measure: str | None = None
    size: Fraction = Fraction(1)

    def equals(self, other: "Number") -> bool:
        """A number with no unit stands for the same in any."""
        if self.measure and other.measure:
            return self.measure == other.measure and self.value * self.size == other.value * other.size
        ours, theirs = (each.value / 100 if each.measure == "%" else each.value for each in (self, other))
        return self.value == other.value or ours == theirs


def read_number(text: str) -> Number | None:
    """`text` is in lower case, with single spaces."""
    sign = _SIGN.match(text)
    assert sign
    if len(text) > _LONGEST or not (read := _unsigned(text[sign.end() :])):
        return None
    value, rest = read[0] * (-1 if sign[2] else 1), read[1]
    if unit := _UNIT.match(rest):
        _, measure, size = _UNITS[next(at for at, spelled in enumerate(unit.groups()) if spelled)]
        power = int((unit["power"] or "1").strip("^{}"))
        return Number(value, rest[unit.end() :], measure + "^" * (power - 1), Fraction(size) ** power)
    return Number(value, rest, sign[1] or sign[3] or None)


def _unsigned(rest: str) -> tuple[Fraction, str] | None:
    total, group, is_spelled = Fraction(0), None, True
    for pattern, changes in _SPELLINGS:
        if found := re.match(rf"(?:{pattern})(?![.,]?\d)", rest):
            group, rest = Fraction("".join(changes.get(each, each) for each in found[0])), rest[found.end() :]
            is_spelled = False
            break
    while (found := _WORD.match(rest)) and (is_spelled or found[1] in _SCALES):
        word, rest = found[1], rest[found.end() :]
        if word in _WORDS:
            if group and group % (10 if _WORDS[word] < 10 and group % 100 != 10 else 100):
                return None  # "one two" is no number
            group = (group or Fraction(0)) + _WORDS[word]
        elif word == "hundred":
            group = (group or Fraction(1)) * 100
        else:
            total, group = total + (group or 1) * _SCALES[word], Fraction(0)
    if group is None:
        return None
    if is_spelled and (part := _PART.match(rest)):
        return (total + group) / _PARTS[part[1]], rest[part.end() :]
    if mixed := _MIXED.match(rest):
        return total + group + Fraction(int(mixed[1] or 1), int(mixed[2] or 2)), rest[mixed.end() :]
    return total + group, rest
