"""The one number or formula that a sentence gives."""

import re
from itertools import pairwise
from typing import NamedTuple

from trm_runtime.reading.numerals import NUMBER_WORD, read_number
from trm_runtime.reading.patterns import lazy_pattern
from trm_runtime.reading.values import same, trim

NUMERIC = lazy_pattern(rf"\d|\\[a-z]|[√π=]|\$\S+\$|\b(?:{NUMBER_WORD})\b")
_ASIDE = lazy_pattern(
    r"(?:,| -|—|;)? (?:because|since|rather than|instead of)\b.*|(?:,| and) (?:not|as)\b.*"
    r"|, which (?!is|equals|gives).*"
    r"|(?<=[\w$%*]) \((?![A-J]\))[^()]*\)(?=\W*$| [a-z])"
)
_FORMULA = lazy_pattern(r"\$\$?(?! ?\d[\d,.]* [a-z]{2})([^$]+)\$\$?(?!\d)|\\[(\[](.+?)\\[)\]]")
_PROSE = lazy_pattern(
    r"(?<![\\a-z])(?!(?:sqrt|sin|cos|tan|log|and|pmatrix)\b)(?:[a-z]{3,}|(?:is|or|to|in|on|at|by|so|it|of)\b)"
)
_START = lazy_pattern(r"(?<![\w.^\\{/:])(?:(?:(?<![\d)] )-|minus |negative )?[$€£¥]?-?\.?\d|[\\√π])")
_SPELLED = lazy_pattern(rf"\b(?:minus |negative )?(?:{NUMBER_WORD})\b")
_GOES_ON = lazy_pattern(
    r"(?:(?:[\^/:!+*×-]| ?\\|[a-z√π](?![a-z])|(?<=[\\√])| (?:[-+*/×÷^x]|times|plus|minus) (?=[$\d(\\]))"
    r"(?=\S|$|(?<=[a-z]) )(?:[^\s,;]|,(?=\S))*| (?:squared|cubed|dozen))+"
)
_NOT_GIVEN = lazy_pattern(
    r"(?:n't|\b(?:not|never|cannot|neither|nor|whether|maybe|might|could))\b(?: \S+){0,4} $"
    r"|\b(?:than|half of|twice|at least|at most|between|either) $"
)
_DISOWNED = lazy_pattern(r" (?:is|was|would be)(?: not|n't| wrong| incorrect)| or (?:more|less|fewer)\b")
_CIRCUMSTANCE = lazy_pattern(
    r"\b(?:in|on|for|after|before|over|per|from|with|among|within|during|every|each|all|the|these|those|his|her|their"
    r"|out of|step|day|week|if|when) $"
)
_ALTERNATIVE = lazy_pattern(r"(?: \w+)?,? or\b[a-z, ]{0,16}| to |, (?:maybe|perhaps|possibly) ")
_LINK = lazy_pattern(r"(?::|\b(?:is|are|was|were|be|equals?|total of))(?: about| approximately| exactly| only)? $")


class _Mention(NamedTuple):
    text: str
    before: str
    after: str


def without_asides(sentence: str) -> str:
    return _ASIDE.sub("", sentence)


def quantity_in(sentence: str, question: str) -> str | None:
    """`None` if the sentence doubts its number, asks about it, or offers several."""
    text = trim(without_asides(sentence) if _PROSE.search(sentence.lower()) else sentence)
    if text.endswith("?") or (re.match(r"(?i)(?:if|unless|whether)\b", text) and "," not in text):
        return None
    if not _PROSE.search(text.lower()) and not re.search(r"\d [a-z]{2}\b", text):
        return _result_of(text.replace("$", "") if text.count("$") > 1 else text)
    formulas = [each for each in _FORMULA.finditer(without_asides(sentence)) if not _PROSE.search(each[0].lower())]
    if formulas and not re.search(r"\d", formulas[-1].string[formulas[-1].end() :]):
        last = formulas[-1]
        is_one_of_two = len(formulas) > 1 and " or " in last.string[formulas[-2].end() : last.start()]
        if is_one_of_two or _NOT_GIVEN.search(last.string[: last.start()].lower()):
            return None
        if NUMERIC.search(formula := last[1] or last[2]) or _LINK.search(last.string[: last.start()]):
            return _result_of(trim(formula))
    result = re.split(r"=|≈|\\approx", text)[-1]
    if not (mentions := _mentions(result.lower())) or _offers_several(mentions):
        return None
    chosen = mentions[0] if result != text else _chosen(mentions, sentence, question)
    return None if _NOT_GIVEN.search(chosen.before) or _DISOWNED.match(chosen.after) else chosen.text


def _result_of(formula: str) -> str:
    """An equation in several unknowns, or a list of solutions, is itself the answer."""
    *sides, last = re.split(r"=|≈|\\approx", formula)
    is_equation = len(sides) == 1 and re.search(r"(?<![\\a-z\d] )(?<![\\a-z])[a-z](?![a-z])", last)
    return trim(formula if is_equation or any(re.search(r", | and ", each) for each in sides[1:]) else last)


def _mentions(text: str) -> list[_Mention]:
    mentions, start, position = [], _START if _START.search(text) else _SPELLED, 0
    while found := start.search(text, position):
        at = found.start()
        number = read_number(ahead := text[at : at + 100])
        if not number and start is _SPELLED:
            return []
        end = at + (len(ahead) - len(number.rest) if number else len(found[0]))
        if not re.match(r"-[a-z]{2}", text[end:]) and (more := _GOES_ON.match(text, end)):
            end = more.end()
        mentions.append(_Mention(trim(text[at:end]), text[:at], text[end:]))
        position = end
    return mentions


def _offers_several(mentions: list[_Mention]) -> bool:
    return any(
        _ALTERNATIVE.fullmatch(first.after[: len(first.after) - len(second.after)].removesuffix(second.text))
        and not same(first.text, second.text)
        and not first.before.endswith("from ")
        for first, second in pairwise(mentions)
    )


def _chosen(mentions: list[_Mention], sentence: str, question: str) -> _Mention:
    """Each rule narrows the mentions down, unless it would leave none."""
    given, bold = set(re.findall(r"\d[\d,.]*\d|\d", question)), " ".join(sentence.lower().split("**")[1::2])
    for rule in (
        lambda each: each.text in bold,
        lambda each: not _CIRCUMSTANCE.search(each.before) and not re.match(r"-[a-z]|st\b|nd\b|rd\b|th\b", each.after),
        lambda each: not given.issuperset(re.findall(r"\d[\d,.]*\d|\d", each.text)),
        lambda each: _LINK.search(each.before),
    ):
        mentions = list(filter(rule, mentions)) or mentions
    return mentions[-1] if _LINK.search(mentions[-1].before) else mentions[0]
