"""A reply's short final answer: a choice, yes or no, a quantity or a name."""

import json
import re
from contextlib import suppress
from functools import cached_property

from trm_runtime.reading.claims import claims_of, is_bare
from trm_runtime.reading.numerals import read_number
from trm_runtime.reading.patterns import lazy_pattern
from trm_runtime.reading.quantities import NUMERIC, quantity_in, without_asides
from trm_runtime.reading.values import plain, same, trim, words

_QUESTION_READ, _SHORT, _FEW_WORDS = 3000, 120, 6
_OPTION = lazy_pattern(r"(?:^|\s)\(?([A-Ja-j])[.):] +(.*?)(?=,?\s\(?[A-Ja-j][.):] |$)", re.MULTILINE)
_ASKS_FOR_NUMBER = lazy_pattern(
    r"\bhow (?:many|much|long|old|far|fast|tall|high|often)\b|\b(?:calculate|compute|solve|evaluate|simplify)\b"
    r"|\b(?:what|which) (?:year|number|percent|fraction)|\b(?:total|sum|product|value|probability|average) of\b"
    r"|\d ?[-+*/×^=] ?\d"
)
_ASKS_FOR_PROSE = lazy_pattern(
    r"(?:^|[.!?:\n] ?|\b(?:please|you|me|us) )(?:write|rewrite|draft|compose|plan|explain|describe|summari[sz]e|design"
    r"|implement|create|generate|suggest|recommend|outline|discuss|compare|review|fix|improve|make|list|tell me about"
    r"|why|how (?:do|does|can|to|should|would))\b|\b(?:plan|essay|poem|story|letter|recipe|advice|itinerary)\b"
)
_CHOICE = lazy_pattern(
    r"^\(?([a-j])(?:\)|$)|^\(?([A-J])(?:[).:,](?!\w\.)| [-(]|$|(?= (?:is|seems|and|or)\b))|\(([A-J])\)(?<![\w)]...)"
    r"|(?:\b(?i:option|choice|answer|letter|is|be|choose|pick|select|with)|:|(?<=[A-J)])(?:,| or| and|/)) ?\(?([A-J])\b"
    r"(?![+#'=-]|\.\w| [=<>+*/]|(?<=[AI]) (?!is |and |or |because )[a-z])"
)
_AFFIRMS = lazy_pattern(r"\b(?:correct|best|answer|right|choose|pick|select|closest|matches|corresponds)\b")
_DOUBT = lazy_pattern(r"n't\b|\b(?:not|never|cannot|neither|whether|maybe|might|wrong|incorrect)\b|\?$")
_POLAR = lazy_pattern(
    r"(?:^(?:(?:so|therefore|thus|hence),? )?|\b(?:is|be):? )(yes|no|true|false)"
    r"(?:$|[,.;:!—]| [-(]| (?:it|he|she|they|there|because|since)\b)(?! ?(?:and |or |but also )?(?:yes|no)\b\W*$)"
)
_LINK = lazy_pattern(r"[:=]|\b(?:is|are|was|were|be|[Ii]t's|called|named|titled|known as|by)\b")
_NAME = lazy_pattern(r"(?<![\w'])[^\W\d_a-z][\w'.+#-]*(?: (?:(?:of|the|de|da|van|von|and) ){0,2}[^\W_a-z][\w'.+#-]*)*")
_COMMON = frozenset(
    "i it its he she they we you this that there these here is are was were be been has have had do does did of in on"  # noqa: SIM905
    " at to for by with from as and so but therefore thus hence however according based answer well would called"
    " named known located think believe sure a an the".split()
)


class Reading:
    """What one reply answers, in each of the forms that an answer can take."""

    def __init__(self, reply: str, question: str = "") -> None:
        self._reply, self.claims = reply, claims_of(reply)
        self.question = plain(question if len(question) < _QUESTION_READ else question[-_QUESTION_READ:])
        self.asked = set(words(self.question))

    @cached_property
    def options(self) -> dict[str, str]:
        """Of a multiple-choice question, by their letters."""
        found = {letter.upper(): text for letter, text in _OPTION.findall(self.question)}
        return found if {"A", "B"} <= found.keys() else {}

    @cached_property
    def choice(self) -> str | None:
        sentences = [trim(without_asides(each)) for each in self.claims.sentences]
        sure = [each for each in sentences if _letters(each) and not _DOUBT.search(_before_its_text(each).lower())]
        affirmed = [each for each in sure if _AFFIRMS.search(each.lower())]
        letters = _letters(affirmed[-1]) if affirmed else set().union(*map(_letters, sure))
        if not letters and (value := self.quantity or self.name):
            letters = {letter for letter, text in self.options.items() if same(value, text)}
        return letters.pop() if len(letters) == 1 else None

    @cached_property
    def polar(self) -> str | None:
        sentences = self.claims.sentences
        for sentence in filter(None, [self.claims.closing, *sentences[:1], *sentences[-1:]]):
            text = trim(sentence).lower()
            if (found := _POLAR.search(text)) and not _DOUBT.search(text[: found.start()]) and text[-1] != "?":
                return found[1]
        return None

    @cached_property
    def quantity(self) -> str | None:
        """A number or a formula. Working leads up to it, while a fact tends to come first."""
        numeric = [each for each in self.claims.sentences if NUMERIC.search(each.lower())]
        numeric = [each for each in numeric if re.search(r"\d", each)] or numeric
        if not numeric:
            return None
        first, closing = numeric[0], self.claims.closing
        if closing in numeric and not any("=" in each for each in numeric[numeric.index(closing) + 1 :]):
            return quantity_in(closing, self.question)
        has_working = any("=" in each for each in numeric)
        leads = is_bare(first) or (not has_working and self._echo(first) > self._echo(numeric[-1]))
        is_bold = [bool(re.search(r"\*\*[^*a-zA-Z]*\d[^*:]*\*\*(?!:)", each)) for each in (first, numeric[-1])]
        if (leads or is_bold == [True, False]) and first == self.claims.sentences[0] and not is_bare(numeric[-1]):
            value = quantity_in(first, self.question)
            if value and (is_bare(first) or value.lstrip("$") not in self.question):
                return value
        return quantity_in(numeric[-1], self.question)

    @cached_property
    def name_sentences(self) -> list[str]:
        """Where a name is given: it tends to come first, and to be explained afterwards."""
        sentences, closing = self.claims.sentences, self.claims.closing
        if closing and re.match(r"(?i)but|however|it\b", closing):
            return [closing]
        telling = next((each for each in sentences if set(words(each)) - self.asked - _COMMON), None)
        last = [each for each in sentences[-1:] if is_bare(each) or self._echo(each) > self._echo(telling or "")]
        return list(dict.fromkeys(filter(None, [closing, *last, telling or next(iter(sentences), None)])))

    @cached_property
    def name(self) -> str | None:
        """What the sentence adds to the question."""
        sentence = without_asides(next(iter(self.name_sentences), ""))
        text = trim(sentence)
        if not text or (_DOUBT.search(text.lower()) and not _DOUBT.search(self.question.lower().rstrip("?"))):
            return None
        if " or " in text:
            return None
        links = list(_LINK.finditer(text))
        if not links and len(text.split()) <= (_FEW_WORDS if self.claims.is_marked else 3):
            return re.sub(r"^(?:In|On|At|By) ", "", text)
        stressed = (quoted or bold for quoted, bold in re.findall(r'"([^"]+)"|\*\*([^*:]+)\*\*', sentence))
        tails = [text[link.end() :] for link in links[::-1]]
        for each in [*stressed, *(name for part in (*tails, text) for name in _NAME.findall(part))]:
            if set(words(each)) - self.asked - _COMMON:
                return trim(re.sub(r"^(?:In|On|At|It's|By) |'s$", "", each))
        # The question may hold its own answer, as "Which is larger, X or Y?" does.
        subject = re.match(r"((?:\S+ ){1,3}?)(?:is|are|was|were) (?:the |an? |more |less |\w+er\b)", text)
        if subject and (set(words(text[subject.end() :])) - _COMMON <= self.asked or " than " in text):
            return trim(subject[1])
        new = [word for word in text.split() if set(words(word)) - self.asked - _COMMON]
        value = trim(tails[0] if tails and len(tails[0].split()) <= 4 else " ".join(new))
        return value if 0 < len(value.split()) <= 4 else None

    @cached_property
    def final(self) -> str | None:
        """The answer in the form that the question, or else the reply, suggests."""
        sentences, question = self.claims.sentences, self.question.lower()
        if self._data is not None:
            return self._data if len(self._data) <= _SHORT else None
        if not sentences or (self._is_prose and not self._is_short):
            return None
        is_lone = self.claims.is_marked or len(sentences) == 1
        if self.options or (self.choice and (is_lone or is_bare(sentences[0]) or _AFFIRMS.search(sentences[-1]))):
            return self.choice
        asks_for_number = _ASKS_FOR_NUMBER.search(question)
        asks_for_name = not asks_for_number and re.search(r"\b(?:who|whom|whose|where|which|name|capital)\b", question)
        has_working = "=" in self._reply or (self.claims.is_marked and read_number(trim(sentences[0]).lower()))
        if not asks_for_number and self.polar:
            return self.polar
        if asks_for_number or has_working or (not asks_for_name and not re.search(r"[^\W\d_a-z]", self.name or "")):
            value = self.quantity or (None if asks_for_number and not self._is_short else self.name)
        else:
            value = self.name or self.quantity
        return value if value and len(value) <= _SHORT else None

    @property
    def is_long_form(self) -> bool:
        """Whether it is plainly of a kind that has no short final answer, such as a plan, an essay or code."""
        return len(self._data) > _SHORT if self._data else self._is_prose and not self._is_short

    @cached_property
    def _data(self) -> str | None:
        """A reply that is JSON, and names no answer, is its own answer."""
        text = self._reply[:20_000].strip().strip("`").removeprefix("json").strip()
        with suppress(ValueError, RecursionError):
            if text[:1] in ("{", "[") and not self.claims.is_marked:
                return json.dumps(json.loads(text), sort_keys=True)
        return None

    @cached_property
    def _is_short(self) -> bool:
        sentences = self.claims.sentences
        is_whole = self.claims.is_marked or "\n" not in self._reply.strip()
        return len(sentences) == 1 and is_whole and len(trim(sentences[0]).split()) <= _FEW_WORDS

    @cached_property
    def _is_prose(self) -> bool:
        question, reply = self.question.lower(), self._reply[:20_000]
        is_code = re.search(r"```|^(?:def|class|import|function|SELECT) .*\n", reply, re.MULTILINE)
        last_line = re.split(r"[.!\n] ?(?=\S)", question)[-1]
        if self.options or (_ASKS_FOR_NUMBER.search(question) and not is_code and not _ASKS_FOR_PROSE.match(question)):
            return False
        if _ASKS_FOR_PROSE.search(question) and not (
            re.match(r"(?:who|which|when|where|is|are|does|did)\b", last_line) or re.match(r".*\bhow many\b", question)
        ):
            return not (self.claims.closing and "=" in reply and not is_code)
        is_list = len(re.findall(r"^ *(?:[-*•]|\d+[.)]) ", reply, re.MULTILINE)) > 2
        is_long = is_list or len(reply.split()) > 120
        has_no_verdict = not (self.claims.is_marked or self.claims.closing or self.polar or "=" in reply)
        return bool((is_code and not self.claims.is_marked) or (is_long and has_no_verdict))

    def _echo(self, sentence: str) -> int:
        """An answer tends to repeat the question's words."""
        return len((set(words(sentence)) - _COMMON) & self.asked)


def _letters(sentence: str) -> set[str]:
    return {"".join(groups).upper() for groups in _CHOICE.findall(_before_its_text(sentence))}


def _before_its_text(sentence: str) -> str:
    """An option's own text may hold any letter, and any "not"."""
    return re.sub(r"(?<=\b[A-J][.:)])(?!,? (?:or|and|is)\b|,).*", "", sentence, count=1)
