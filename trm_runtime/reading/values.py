"""Whether two short answers are the same."""

import re
import unicodedata

from trm_runtime.reading.maths import same_value
from trm_runtime.reading.numerals import Number, read_number
from trm_runtime.reading.patterns import lazy_pattern

_SIGNS = str.maketrans(
    {**dict(zip("−–’‘“”İ", "--''\"\"I", strict=True)), "²": "^2", "³": "^3", "½": " 1/2", "¼": " 1/4", "¾": " 3/4"}
)
_REWRITES = (
    (r"<<[^<>\n]{0,80}>>|<\|\w{1,30}\|>|\\(?:left|right|displaystyle)(?![a-z])|\\[,!;]|`|\\(?=[$%])", ""),
    (r"\\[ ]|\\q?quad|[^\S\n]+", " "),
    (r"\{,\}", ","),
    (r"\^\{?\\circ\}?", "°"),
    (r"\\(?:text|textbf|mathrm|mathbf|mbox)\{~?([^{}]*)\}", r"\1"),
    (r"\\[dt]frac", r"\\frac"),
    (r"(?m)^ ?(?:#{1,3}|>) ", ""),
    (r"  +", " "),
)
POLAR = {"yes": True, "true": True, "no": False, "false": False}
_FILLER = lazy_pattern(r"^(?:(?:so|therefore|thus|hence),? |(?:the|an?|a total of|exactly|equal to|option) )")
_BRACKETED = lazy_pattern(r"(\\\{|[(\[{])(.*)(\\\}|[)\]}])")
_NAMED = lazy_pattern(r"^\\?[a-z]\w{0,5}(?:\([a-z]\))? ?(?:=|\\in )")
_MOST_PARTS = 20


def plain(text: str) -> str:
    """Without the markup that changes no meaning. Bold text and the bounds of formulas stay."""
    text = unicodedata.normalize("NFC", text).translate(_SIGNS)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text.strip()


def trim(text: str) -> str:
    """A value without the punctuation and the emphasis around it."""
    text = re.sub(r"\*\*|\\[()\[\]]", "", text).lstrip(" \n:\"'*_").rstrip(" \n.!,;\"'*_。")
    return trim(text.strip("$")) if len(text) > 2 and text[0] == text[-1] == "$" else text


def number_in(text: str) -> Number | None:
    """The number, if that and its unit are all of the text."""
    number = read_number(re.sub(r"(?<!\d)\\frac\{(\d+)\}\{(\d+)\}", r"\1/\2", trim(text).lower()))
    return number if number and number.rest.strip() in ("", "°", "degrees") else None


def words(text: str) -> list[str]:
    """In lower case, with no accents, articles or possessives."""
    bare = "".join(each for each in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(each))
    found = re.findall(
        r"\w+(?:[.,:/]\d\w*)*[+#]*", re.sub(r"'s\b|(?<=\b\w)\.(?=[a-z]\b)|'", "", bare.replace("&", " and "))
    )
    return [word for word in found if word not in ("the", "a", "an")] or found


def same(first: str, second: str) -> bool:
    """Both are `plain`. Case, spacing and the spelling of numbers, units and formulas do not count."""
    first, second = (_FILLER.sub("", (trim(each) or each).casefold()) for each in (first, second))
    if _squeezed(first) == _squeezed(second):
        return True
    if first in POLAR and second in POLAR:
        return POLAR[first] == POLAR[second]
    if ("=" in first) != ("=" in second) or ("\\in " in first) != ("\\in " in second):
        first, second = _NAMED.sub("", first).strip(), _NAMED.sub("", second).strip()
    ours, theirs = number_in(first), number_in(second)
    if ours and theirs:
        return ours.equals(theirs)
    if not re.search(r"[\d\\+*/^=<>√π]", first + second):
        return bool(words(first)) and words(first) == words(second)
    return _squeezed(first) == _squeezed(second) or _same_parts(first, second) or same_value(first, second)


def _same_parts(first: str, second: str) -> bool:
    """Of two equations, tuples, intervals, sets or lists. Only a set's order is free."""
    (kind, ours), (other_kind, theirs) = _parts(first), _parts(second)
    if kind != other_kind or not 1 < len(ours) == len(theirs) <= _MOST_PARTS:
        return False
    if kind in ("{}", "="):
        return all(any(same(each, other) for other in b) for a, b in [(ours, theirs), (theirs, ours)] for each in a)
    return all(map(same, ours, theirs))


def _parts(text: str) -> tuple[str, list[str]]:
    if text.count("=") == 1:
        return "=", text.split("=")
    around = _BRACKETED.fullmatch(text)
    kind, inner = (around[1][-1] + around[3][-1], around[2]) if around else ("", text)
    return kind, re.split(r",? and |[,;]", inner)


def _squeezed(text: str) -> str:
    """Without white space, but for that which keeps two numbers apart."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(text.split()))
