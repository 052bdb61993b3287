"""A number at the start of a text, however it is spelled."""

import re
from fractions import Fraction
from typing import NamedTuple

_SMALL = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen"
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_WORDS = {word: value for value, word in enumerate(f"{_SMALL} seventeen eighteen nineteen".split())}
_WORDS |= dict(zip(_TENS.split(), range(20, 100, 10), strict=True))
_SCALES = {"hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_WORD = re.compile(rf"(?:[ -]and)?[ -]?({'|'.join([*_WORDS, *_SCALES])})\b")
_SIGN = re.compile(r"[$€£¥]? ?(-|minus |negative )?\+?[$€£¥]?")
# Each spelling, and how to make Python's of it. A comma before three digits groups thousands, as in English.
_SPELLINGS: tuple[tuple[str, dict[str, str]], ...] = (
    (r"\d+ ?/ ?[1-9]\d*", {" ": ""}),
    (r"[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d+)?", {",": "", " ": "", "'": ""}),
    (r"[1-9]\d{0,2}(?:(?:[. ]\d{3})+,\d+|(?:\.\d{3}){2,})|\d+,\d+", {".": "", " ": "", ",": "."}),
    (r"(?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d{1,3})?", {}),
)
_LONGEST = 1000


class Number(NamedTuple):
    """`unit` is all that follows the number."""

    value: Fraction
    unit: str

    @property
    def share(self) -> Fraction:
        return self.value / 100 if self.unit == "%" else self.value


def read_number(text: str) -> Number | None:
    """`text` is in lower case, with single spaces."""
    sign = _SIGN.match(text)
    assert sign
    if len(text) > _LONGEST:
        return None
    rest, total, group = text[sign.end() :], Fraction(0), None
    for pattern, changes in _SPELLINGS:
        if found := re.match(rf"(?:{pattern})(?![.,]?\d)", rest):
            group, rest = Fraction("".join(changes.get(each, each) for each in found[0])), rest[found.end() :]
            break
    while found := _WORD.match(rest):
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
    return Number((total + group) * (-1 if sign[1] else 1), re.sub(r"^per ?cent\b", "%", rest.strip()))
