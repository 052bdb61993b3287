"""Whether a reply gives the expected answer."""

import re
from collections.abc import Sequence

from trm_runtime.reading.answers import Reading
from trm_runtime.reading.claims import claims_of
from trm_runtime.reading.numerals import read_number
from trm_runtime.reading.patterns import lazy_pattern
from trm_runtime.reading.values import POLAR, number_in, plain, same, trim, words

_LONGEST_VALUE, _LONGEST_WHOLE = 1000, 50_000
_FORMULA = lazy_pattern(r"\\[a-z]|[=^√π]|\d ?[-+*/:,] ?-?(?:[\d(]|[a-z]\b)|^[(\[].*\d.*[)\]]$|^-?\d+[a-z]$")
_INTRODUCTION = lazy_pattern(r"^(?:[A-Z]\w{2,}ing (?=[a-z])|If |While |Although |Though |Unlike |Despite )[^,]*, ")
_DECLINES = lazy_pattern(r"(?:n't|\bnot|\bcannot|unable to) (?:find|know|sure|certain|say|tell|determine|think)\b")
_DENIES = frozenset(("not", "never", "neither", "nor", "isnt", "wasnt", "arent", "werent", "didnt", "doesnt"))
_SETS_APART = frozenset(("than", "unlike", "except", "instead", "rather", "or", "either", "maybe", "perhaps"))
# After one of these, a name is part of another: West Virginia is not Virginia.
_ANOTHER = lazy_pattern(r"new|(?:north|south|east|west)(?:ern)?|non|anti|equatorial")


def matches(reply: str, expected: str | Sequence[str], question: str = "") -> bool:
    return bool(compare(reply, expected, question))


def compare(reply: str, expected: str | Sequence[str], question: str = "") -> bool | None:
    """Whether it gives any of the accepted answers. `None` where no rule finds it, but it could be a paraphrase."""
    reading = Reading(reply, question)
    accepted = [_value_of(each) for each in ([expected] if isinstance(expected, str) else expected)]
    whole = plain(reply) if len(reply) <= _LONGEST_WHOLE else None
    if whole and any(whole.casefold().split() == each.casefold().split() for each in accepted):
        return True
    short = [whole, *reading.claims.sentences[: reading.claims.is_marked]]
    verdicts = set()
    for value in accepted:
        if len(value) <= _LONGEST_VALUE:
            if any(text and len(text) <= _LONGEST_VALUE and same(text, value) for text in short):
                return True
            verdicts.add(_gives(reading, value, accepted))
    return True if True in verdicts else False if verdicts == {False} else None


def _value_of(expected: str) -> str:
    """A worked solution stands for the answer that it marks."""
    if re.search(r"####|\\boxed|nswer", expected) and (claims := claims_of(expected)).is_marked:
        return claims.sentences[0]
    return plain(expected)


def _gives(reading: Reading, value: str, accepted: list[str]) -> bool | None:
    bare = trim(value)
    if (letter := re.fullmatch(r"\(?([A-Ja-j])\)?", bare)) and (reading.choice or len(accepted) == 1):
        return reading.choice == letter[1].upper()
    if reading.choice in reading.options:
        option = reading.options[reading.choice]
        if same(option, value) or same(f"{reading.choice}{option}", re.sub(r"^\(?(\w)[.):]", r"\1", bare)):
            return True
    if bare.lower() in POLAR:
        return same(reading.polar, bare) if reading.polar else None
    if number_in(bare) or (_FORMULA.search(bare.lower()) and not re.search(r"(?<![\\a-z])[a-z]{5}", bare.lower())):
        return reading.quantity is not None and same(reading.quantity, bare)
    # "5 apples" is met by a plain 5, and not by 5 of something else.
    counted, sentences = read_number(bare.lower()), reading.claims.sentences
    if counted and re.fullmatch(r" [a-z]+", counted.rest) and sentences and (given := number_in(sentences[-1])):
        return given.equals(counted)
    names = {re.sub(r" \([^()]*\)", "", bare), bare}
    return any(_names(reading, each, name, accepted) for each in reading.name_sentences for name in names) or None


def _names(reading: Reading, sentence: str, name: str, accepted: list[str]) -> bool:
    """Whether the sentence gives this name as its answer."""
    wanted, text = words(name), _INTRODUCTION.sub("", sentence)
    if not wanted or trim(text).endswith("?") or _DECLINES.search(text.lower()):
        return False
    if set(wanted) <= reading.asked:  # an answer repeats the question's words, whatever it says
        return same(reading.name or "", name)
    if reading.asked & {"who", "whom", "whose"} and 1 < len(wanted) < 4 and words(reading.name or "") == wanted[-1:]:
        return True  # a surname
    parts = [words(part) for part in re.split(r",? and |, ", name)]
    said = [_singular(word) for word in words(text)]
    others = {_singular(word) for each in accepted for word in words(each)}
    denies = _DENIES - reading.asked if not reading.asked & _DENIES else frozenset()
    return _affirms(said, wanted, others, denies) or (
        len(parts) > 1 and all(part and _affirms(said, part, others, denies) for part in parts)
    )


def _affirms(said: list[str], name: list[str], others: set[str], denies: frozenset[str]) -> bool:
    """`others` are the words of every accepted answer: to offer one of them as well is no hedge."""
    name = list(map(_singular, name))
    for at in (at for at in range(len(said)) if said[at : at + len(name)] == name):
        before, after = said[max(0, at - 3) : at], said[at + len(name) : at + len(name) + 3]
        is_denied = denies & {*before, *after[:2]} - ({"not"} if after[:1] == ["not"] else set())
        is_part = before and _ANOTHER.fullmatch(before[-1]) and before[-1] not in others
        is_apart = _SETS_APART & {*before[-1:], *(before[-2:-1] if before[-1:] == ["of"] else ())}
        is_hedged = "or" in after[:2] and not others & set(after[1:])
        is_alias = is_apart == {"or"} and others & set(before[:-1])
        if not (is_denied or is_part or (is_apart and not is_alias) or is_hedged or {"wrong", "incorrect"} & {*after}):
            return True
    return False


def _singular(word: str) -> str:
    return word.removesuffix("s") if len(word) > 3 else word
