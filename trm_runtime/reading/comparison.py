"""Whether a reply gives the expected answer.

The sentence that a reply commits to is picked first, so a value that it merely mentions elsewhere never counts.
"""

import re
import unicodedata
from collections.abc import Iterator

from trm_runtime.reading.numerals import read_number

_SIGNS = str.maketrans("−–’‘“”\t", "--''\"\" ")
_MARKUP = re.compile(r"\*\*|`|\\[()\[\],!]|\\(?=[$%])|^ ?(?:#+|>) ", re.MULTILINE)
_BOXED = re.compile(r"\\boxed\{((?:[^{}]|\{[^{}]*\})*)\}")
_MARKER = re.compile(r"\b(?:answer|conclusion|result)(?: is\b| ?[:=])|^####")
_CONCLUDES = re.compile(r"(?:so|therefore|thus|hence|but|however|actually|wait|correction|in total|it is|it's)\b")
_RETRACTS = re.compile(r"\b(?:wait|actually|correction)\b")
_DOUBT = re.compile(r"n't\b|\b(?:not|no|never|cannot|neither|nor|or|if|whether|maybe|might|could|wrong|incorrect)\b")
_ASIDE = re.compile(r"(?:,| -|—|;)? (?:because|since|rather than)\b.*|(?:,| and) (?:not|as|which)\b.*| \([^()]*\)$")
_VERBS = "get|give|take|cost|make|need|pay|leave|hold|contain|occur|appear|become"
_LINK = re.compile(rf"[=:≈]|\b(?:is|are|was|were|be|it's|equals?(?: to)?|has|have|had|(?:{_VERBS})s?)\b")
_FILLER = re.compile(r"^(?:(?:so|therefore|thus|hence),? |(?:the|an?|a total of|exactly|equal to|option) )")
_NOT_A_UNIT = re.compile(
    r"\d|[+*×^=<>\\π√]|\b(?:more|less|fewer|least|most|than|plus|minus|times \w+|squared|cubed|half|dozen|is|was|but)\b"
    # What goes on with the number itself: a power, a fraction or a scale.
    r"|^[²³⁴-⁹¼-¾⅐-⅞]|^-?(?:quarter|(?:third|fourth|fifth|sixth|seventh|eighth|ninth|tenth)s?|bn|mn)\b"
)
_CIRCUMSTANCE = re.compile(r" (?:in|on|for|after|from|with|among) .*")
_LONGEST_CLAIM = 1000


def matches(answer: str, expected: str) -> bool:
    """Case, spacing, emphasis and the spelling of numbers do not count."""
    answer, expected = _plain(answer), _plain(expected)
    if _equal(answer, expected):
        return True
    claim, marked = _claim(answer, numeric=read_number(_trim(expected)) is not None)
    return len(claim) <= _LONGEST_CLAIM and any(_equal(value, expected) for value in _values(claim, marked))


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFC", text).casefold().translate(_SIGNS)
    text = _MARKUP.sub("", re.sub(r"[^\S\n]+", " ", text).replace("{,}", ","))
    text = re.sub(r"\\text(?:bf)?\{([^{}]*)\}", r"\1", text)
    return re.sub(r"\\[dt]?frac\{(\w+)\}\{(\w+)\}", r"\1/\2", text).strip()


def _claim(answer: str, *, numeric: bool) -> tuple[str, bool]:
    """The sentence that gives the answer, and whether the reply marks it as such."""
    if boxed := _BOXED.findall(answer):
        return boxed[-1], True
    joined = re.sub(r"(?<=:)\s+|(?<= is)\s+", " ", answer)
    sentences = [each.strip() for each in re.split(r"\n|(?<=[.!?]) ", joined) if _trim(each)] or [""]
    marked = next((index for index in reversed(range(len(sentences))) if _MARKER.search(sentences[index])), None)
    if marked is not None and not any(map(_RETRACTS.search, sentences[marked + 1 :])):
        return sentences[marked], True
    first, last = sentences[0], sentences[-1]
    if concluding := [each for each in sentences if _CONCLUDES.match(each)]:
        return concluding[-1], False
    if _is_bare(first) and _is_bare(last) and first != last:
        return "", False  # a list of values commits to none
    # Working leads up to a number, while a name tends to come first and be explained afterwards.
    return last if _is_bare(last) or (numeric and not _is_bare(first)) else first, False


def _is_bare(sentence: str) -> bool:
    return " " not in _trim(sentence) and not sentence.endswith("!")


def _values(claim: str, marked: bool) -> Iterator[str]:
    """The parts of the sentence that can stand for its whole point."""
    if claim.endswith("?"):
        return
    if marked and (markers := list(_MARKER.finditer(claim))):
        if _DOUBT.search(re.split(r"[,;]|\bbut\b", claim[: markers[-1].start()])[-1]):
            return
        claim = claim[markers[-1].end() :]
    yield claim
    claim = _trim(_ASIDE.sub("", _trim(claim)))
    yield claim
    if lead := re.match(r"(yes|no|true|false)(?:,| -|—)|\(?([a-z])\) ", claim):
        yield lead[1] or lead[2]
    elif (links := list(_LINK.finditer(claim))) and not _DOUBT.search(claim[: links[-1].start()]):
        yield claim[links[-1].end() :]
        if len(links) == 1 and not _DOUBT.search(claim) and re.match(r"(?:is|was) the ", claim[links[0].start() :]):
            yield claim[: links[0].start()]


def _equal(value: str, expected: str) -> bool:
    value, expected = _trim(value) or value, _trim(expected) or expected
    if _squeezed(expected) in (_squeezed(value), _squeezed(value := _trim(_FILLER.sub("", value)))):
        return True
    if expected.startswith("the ") and _squeezed(value) == _squeezed(expected[4:]):
        return True
    given, wanted = read_number(value), read_number(expected)
    if given is None or wanted is None:
        return False
    if (given.unit == "%") != (wanted.unit == "%") and not (given.unit and wanted.unit):
        return given.value == wanted.value or given.share == wanted.share
    if not wanted.unit and re.fullmatch(r"\S*\d[a-z]", value):
        return False  # a term such as 4x
    if wanted.unit:
        fits = _squeezed(given.unit) == _squeezed(wanted.unit) or (not given.unit and wanted.unit.isalpha())
    else:
        fits = not (_NOT_A_UNIT.search(_CIRCUMSTANCE.sub("", given.unit)) or _DOUBT.search(given.unit))
    return fits and given.value == wanted.value


def _trim(text: str) -> str:
    text = text.lstrip(" \n:\"'*_$").rstrip(" \n.!,;\"'*_$。")
    return choice[1] if (choice := re.fullmatch(r"\(?([a-z])\)", text)) else text


def _squeezed(text: str) -> str:
    """Without white space, but for that which keeps two numbers apart."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(text.split()))
