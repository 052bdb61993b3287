"""The sentences in which a reply commits to its answer. What it merely mentions elsewhere never counts."""

import re
from typing import NamedTuple

from trm_runtime.reading.abridging import abridged
from trm_runtime.reading.chains import ANSWER_CUES, find_conclusion
from trm_runtime.reading.patterns import lazy_pattern
from trm_runtime.reading.values import plain, trim

_LONGEST_SENTENCE = 1000
_SENTENCE_END = lazy_pattern(
    r"\n+|(?:(?<=[.!?])|(?<=[.!?][\"')])|(?<=[.!?]\*\*))(?<!\b[A-Z]\.)(?<!\b(?:Mr|Dr|St|Mt|Jr|Sr|Ms|Rs|vs)\.)(?<!Mrs\.)"
    r" (?![a-z]+ |(?<=No\. )\d)|(?<=\b[A-J]\.) (?=[A-Z][a-z]*,? [a-z])|(?<=。)"
)
_LIST_MARK = lazy_pattern(r"^ ?(?:\d{1,2}[.)](?=.*\n|(?<=\n..).)|[*•]|-(?= [A-Z*])|Step \d+:) (?=.)", re.MULTILINE)
_RETRACTION = lazy_pattern(
    r"(?:^|(?<=[.!?,;…] )|(?<=\n)|(?<=[-—…]))(?:(?:but|hmm|oh|no|or)[,.]? )*"
    r"(?:wait|actually|correction|sorry(?!, (?:but|i|for))|oops|i mean|scratch that"
    r"|on second thoughts?|make that)\b[,.:!]?"
)
_SECOND_GUESS = lazy_pattern(
    r"(?:or|alternatively|maybe|perhaps|possibly|(?:but )?it (?:could|might|may)(?: also)? be)\b"
)
_OFFERS_A_VALUE = lazy_pattern(r"\d|\b[A-J]\b(?! [a-z])|^\S+$|\b[Ii]t(?:'s| is) [A-Z]")
_DISOWNED = lazy_pattern(r"(?:that|this|it)(?:'s| is| was)(?: not (?:right|correct)| wrong| incorrect)")
_CONCLUDES = lazy_pattern(
    r"(?:so|therefore|thus|hence|in total|altogether|(?:th(?:is|at)|which) means"
    r"|(?:but |however, )?it(?: is|'s)(?= \S+$))\b"
)
_SMALL_TALK = lazy_pattern(
    r"(?:sure|certainly|of course|absolutely|ok(?:ay)?|(?:great|good) question|hello|hi|assistant)\W*$"
    r"|let(?:'s| us| me)\b|(?:i )?hope\b|(?:please )?let me know|is there anything|feel free"
)


class Claims(NamedTuple):
    """`is_marked`: the reply itself calls the one sentence its answer. `closing` is one that draws a conclusion."""

    sentences: list[str]
    is_marked: bool = False
    closing: str | None = None


def claims_of(reply: str) -> Claims:
    """A reply that takes its answer back is read from there on, and one that offers a second has none."""
    text = abridged(reply.rpartition("</think>")[2].strip(), ANSWER_CUES)
    found = find_conclusion(text)
    text = plain(found.reply)
    if not found.is_marked:
        return _unmarked(text)
    stated, *more = _sentences(plain(found.conclusion)) or [""]
    after = " ".join([stated, *more, plain(found.rest)])
    revised = _unmarked(after) if _retracted(after) else Claims([])
    # "Wait, let me check. Yes." takes nothing back.
    if any(map(_OFFERS_A_VALUE.search, revised.sentences)) and not re.match(r"(?i)yes\b", revised.sentences[-1]):
        return revised
    following = (more or _sentences(plain(found.rest)) or [""])[0].lower()
    if _SECOND_GUESS.match(following) or _DISOWNED.search(after.lower()):
        return Claims([])
    return Claims([stated], True)


def _unmarked(text: str) -> Claims:
    sentences = [each for each in _sentences(_retracted(text) or text) if not _SMALL_TALK.match(each.lower())]
    if any(_SECOND_GUESS.match(each.lower()) for each in sentences[1:2]) or _DISOWNED.search(text[-60:].lower()):
        return Claims([])
    if len(sentences) > 1 and is_bare(sentences[0]) and is_bare(sentences[-1]):
        first, last = (trim(each).lower() for each in (sentences[0], sentences[-1]))
        if first != last and (len(first) == 1) <= (len(last) == 1):
            return Claims([])  # a list of values commits to none
    return Claims(sentences, False, next((each for each in sentences[::-1] if _CONCLUDES.match(each.lower())), None))


def is_bare(sentence: str) -> bool:
    return " " not in trim(sentence) and not sentence.endswith(":")


def _retracted(text: str) -> str | None:
    ends = [each.end() for each in _RETRACTION.finditer(text.lower())]
    return text[ends[-1] :].strip() if ends else None


def _sentences(text: str) -> list[str]:
    joined = re.sub(r"(?:(?<=:)|(?<=:\*\*)|(?<= is)|(?<=\\\[)|(?<=\$\$))\s+|(?<!\s)\s++(?=\\\])", " ", text)
    pieces = (each.strip() for each in _SENTENCE_END.split(_LIST_MARK.sub("", joined)))
    return [each[-_LONGEST_SENTENCE:] for each in pieces if re.search(r"\w", each)]
