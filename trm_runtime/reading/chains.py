"""Read the steps and the conclusion out of a chain of thought, in time linear in its length.

The patterns run on lower-case text, and open with the character before what they seek: unlike `^` or `\\b`, that lets
`re` skip the rest of the text quickly.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from trm_runtime.reading.abridging import masked
from trm_runtime.reading.patterns import lazy_pattern

ANSWER_CUES = ("\\boxed", "answer", "conclusion")
_MOST = 2000  # steps, or blocks of code. The last step holds whatever follows it
_THINKING = lazy_pattern(r"\s*+<think(?:ing)?>.*?(?:</think(?:ing)?>|\Z)|.*?</think>(?= *+\n)", re.DOTALL)
_FENCE = lazy_pattern(
    r"\n[ \t]*+(?:(`{3,}+)[^`\n]*+|(~{3,}+).*+)(?=\n)(?s:.*?)(?:\n[ \t]*+(?:\1|\2)[`~]*+[ \t]*+(?!.)|\Z)"
)
_MATH = lazy_pattern(r"\n[ \t]*+(?:\\\[|\$\$)[ \t]*+\n(?:(?![ \t]*+(?:\\[\[\]]|\$\$)).++\n)*[ \t]*+(?:\\\]|\$\$)")
_STEP = lazy_pattern(
    r"\n(?![\n|])(?P<indent>[ \t]*+)(?:\#{1,6} ++)?"
    r"(?:(?:[-*•] ++)?(?:\*\*|__)?(?:(?:step|schritt|étape|paso|passo|шаг|步骤|ステップ) ?(?P<named>\d{1,6})"
    r"(?:\*\*|__)?(?: ?[:：.)–—-](?!\d)|[ \t]*+(?!.))|(?P<listed>\d{1,6})(?:[.)](?=\s|\*\*)|、))"
    r"|[-*+•](?=[ \t]++(?:[^-*\s]|\*++\w|-\d)))"
)
# A marker opens a line or a sentence, and is followed by a colon or stands alone as a heading.
_MARKER = lazy_pattern(
    r"[\n.!?。](?:(?<=\n)[ \t]*+(?:[#>]{1,6} ++)?(?:[-*•] ++)?[*_]{0,2}(?:step \d{1,6}[:.][*_]{0,2} |\d{1,6}[.)] )?"
    r"(?:[✅🎯👉] ?)?|(?<=[.!?]) |(?<=。))[*_]{0,3}+"
    r"(?:(?P<final>(?:(?:the|my) )?final[ _](?:answer|conclusion|result)|最[终終]答案|最終回答|최종 답변?"
    r"|réponse finale|res(?:puesta|posta) final)"
    r"|(?P<plain>(?:correct )?answer|correct (?:option|choice)|ans|(?:in )?conclusion|antwort|fazit|réponse|respuesta"
    r"|conclusión|resposta|risposta|jawaban|đáp án|ответ|вывод|答案?|答え|结论|結論|정답|결론)"
    r"|(?P<weak>therefore|thus|hence|so|result|(?:in )?summary))"
    r"(?:[*_]{0,3}+ ?[:：]|[*_]{0,3}+[ \t]*+(?!.))(?!\W{0,9}let(?:'s| us| me) (?:think|solve|work|break))"
)
_TAGGED = lazy_pattern(
    r"<(?:(?:final_)?answer|\|begin_of_box\|)>(.*?)(?=</?(?:final_)?answer>|<\|\w+_of_box|\Z)"
    r"|\n\#{4} *+(-?\$?\d[\d,./]*+)[ \t]*+(?=\Z|(?<!\.)\n[^#]*+\Z)"
    r"|\na: *+(-?\$?\.?\d[^\n]{0,30}+)\Z(?<!\?)"
    r"|[^a-z](?:answer|finish) ?[(\[][\"']?([^\n\"'()\[\]]{1,80}+)[\"']?[)\]]\W*+\Z",
    re.DOTALL,
)
_STATED = lazy_pattern(
    r"[^a-z](?<!whether )(?<!\bif )(?<!hope )(?:(?:(?:the|my|our) (?:final |correct |best |right )?answers?"
    r"|(?:final |(?<=\n))answer|(?:correct|best|closest|most (?:appropriate|likely|accurate)) (?:answer|option|choice))"
    r"(?: to [^.\n]{1,60}?| \([^()\n]{1,30}\)|, \w+,)? (?:is|are|(?:would|should|must|seems to)(?: \w+)? be)\b"
    r"|(?:the|my) final answer(?=:)|(?<=\n)(?:correct )?answer [-=](?= .*+\Z)|die antwort (?:ist|lautet)"
    r"|la réponse est|la respuesta es\b|a resposta é|答案[应就]?该?[是为為]|正确选项[是为]|故选|答えは|정답은)"
    # These words describe the answer and do not give it.
    r"(?! (?:not|(?:in)?correct|right|wrong|consistent|reasonable|valid|simple|complex|complicated|unclear|based"
    r"|rounded|given in|expressed)\b)(?:\*\*(?=:))? ?[:：]?"
)
_CLOSING = lazy_pattern(
    r"[\n.!?。](?:(?<=[\n。])|(?<=[.!?]) )[*_]{0,2}(?:因此|所以|综上|したがって|よって|따라서|(?:therefore|thus|hence"
    r"|so(?=,| the | .{1,80}\d)|in (?:conclusion|total)|as a result|donc|por lo tanto|portanto|таким образом)\b"
    r"|(?:option )?\(?[a-j]\)?\** is (?:the )?correct|this (?:corresponds to|matches) option)"
)
_SIGN_OFF = lazy_pattern(r"\n\n(?:(?:i )?hope (?:this|that)|(?:please )?let me know|is there anything|feel free).*+\Z")
_NEXT_QUESTION = lazy_pattern(r"\n\n(?:question|q|problem): ")
_RESULT = lazy_pattern(r"= \$?(\d[\d,]*+(?:\.\d+)?)[^=\n]*+\n\n(?=[^\W\d][^=\n]*+\Z)")
_DOUBT = lazy_pattern(r"\b(?:wait|no|not|but|actually|instead)\b")
_DENIAL = lazy_pattern(r"(?:n't|\bnot|\bdoubt|^is) ?(?:think|believe|sure|say|that)?(?: that)? ?$")
_BRACE = lazy_pattern(r"\\(?:boxed|fbox) ?\{|\\.|\{|\}|\n\n")


@dataclass(frozen=True)
class Step:
    """One step of a chain, under the number that the model gave it. Bullets are counted from 1."""

    number: int
    content: str


class Conclusion(NamedTuple):
    """`is_marked`: the reply calls it the answer. `reply` has no thinking, and `rest` follows the conclusion."""

    conclusion: str
    is_marked: bool
    reply: str
    rest: str


def extract_steps_and_conclusion(text: str) -> tuple[list[Step], str | None]:
    """Return a reply's steps, and its conclusion or `None` if it states none.

    What follows a marker such as `Conclusion:` is the conclusion, to the reply's end. With no marker it is the last
    boxed value or "the answer is …", or else a last paragraph that draws a conclusion.
    """
    text, prose = _prepared(text)
    steps = _MATH.sub(_blank, prose, _MOST) if "\\[" in prose or "$$" in prose else prose
    marks, prose = list(islice(_STEP.finditer(steps), _MOST)), masked(prose, ANSWER_CUES)
    marker = _marker(prose, marks)
    start, conclusion = (0, "") if marker and not marker["weak"] else _stated(text, prose) or _implied(text, prose)
    # "Therefore:" also leads into working, so an answer that a later paragraph states outranks it.
    if marker and not (marker["weak"] and conclusion and "\n\n" in prose[marker.end() : start].lstrip()):
        before = [mark for mark in marks if mark.end() <= marker.start() + 1]
        return _steps(text[: marker.start() + 1], before), _unbold(text[marker.end() :], marker[0]) or None
    if conclusion and marks and marks[-1].end() <= start:
        # The last step stops short of a conclusion that has a paragraph or a sentence on a line of its own.
        line = prose.rfind("\n", 0, start)
        cut = line if text[line + 1].isupper() else prose.rfind("\n\n", 0, start)
        if cut > marks[-1].end() and text[marks[-1].end() : cut].strip():
            text = text[:cut]
    return _steps(text, marks), conclusion or None


def find_conclusion(reply: str) -> Conclusion:
    """The narrowest part of a reply that it marks as its answer: a box within a "Conclusion:", say."""
    text, prose = _prepared(reply)
    marker = _marker(prose, list(_STEP.finditer(prose)))
    marker = marker if marker and not marker["weak"] else None
    since = marker.end() if marker else 0
    if stated := _stated("\n" + text[since:], "\n" + prose[since:]):
        start, conclusion = stated[0] + since - 1, stated[1]
        line = prose[prose.rfind("\n", 0, start) + 1 : start]
        if not _DENIAL.search(line):
            end = text.find(conclusion, start)
            return Conclusion(conclusion, True, text, text[end + len(conclusion) :].lstrip("}$.*\\)] ") * (end >= 0))
    elif marker:
        return Conclusion(_unbold(text[since:], marker[0]), True, text, "")
    elif (answer := _json_answer(text)) is not None:
        return Conclusion(answer, True, text, "")
    return Conclusion("", False, text, "")


def _prepared(text: str) -> tuple[str, str]:
    """The reply without its thinking, and the same in lower case with its code blanked."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    thinking = _THINKING.match(text) if "think>" in text or "<thinking>" in text else None
    text = "\n" + text[thinking.end() if thinking else 0 :].rstrip()
    # A position in `prose` is a position in `text`: code is blanked at its own length, and only İ grows in lower case.
    prose = text.replace("İ", "I").lower()
    return text, _FENCE.sub(_blank, prose, _MOST) if "```" in prose or "~~~" in prose else prose


def _json_answer(text: str, *needed: str) -> str | None:
    with suppress(ValueError, RecursionError, TypeError, KeyError):
        fields = json.loads(text.strip().strip("`").removeprefix("json"), strict=False)
        if all(fields[name] for name in needed) and type(answer := fields["answer"]) in (str, int, float):
            return str(answer).strip().encode(errors="replace").decode()
    return None


def _blank(match: re.Match[str]) -> str:
    return "\n".ljust(len(match[0]), "\0")


def _marker(prose: str, marks: list[re.Match[str]]) -> re.Match[str] | None:
    """Return the strongest marker that the chain does not carry on past. A repeat of it is a revision."""
    numbered = [(m.start(), int(number)) for m in marks if (number := m["named"] or m["listed"])]
    markers, index = [], 0
    for marker in _MARKER.finditer(prose):
        while index < len(numbered) and numbered[index][0] <= marker.start():
            index += 1
        carries_on = 0 < index < len(numbered) and numbered[index][1] == numbered[index - 1][1] + 1
        if (marker["final"] or not carries_on) and marker.end() < len(prose):
            markers.append(marker)
    for strength in ("final", "plain", "weak"):
        if found := [m for m in markers if m[strength]]:
            return next(m for m in reversed(found) if m[strength] == found[0][strength])
    return None


def _stated(text: str, prose: str) -> tuple[int, str] | None:
    """Return where a reply with no marker states its answer, and that answer."""
    if tagged := _last(_TAGGED, prose):
        return tagged.start() + 1, text[slice(*tagged.span(tagged.lastindex or 0))].strip()
    phrases = list(_STATED.finditer(prose))
    # A model prompted with examples may go on to invent more questions.
    if phrases and (invented := _NEXT_QUESTION.search(prose, phrases[0].end())):
        prose = prose[: invented.start()]
    boxes, phrase = _boxes(prose), next((m for m in reversed(phrases) if m.end() <= len(prose)), None)
    if boxes and (not phrase or phrase.start() + 1 < boxes[-1][1]):
        line = prose.rfind("\n", 0, boxes[-1][0])
        # An answer in several parts has a box for each, but a box before a change of mind is no part of it.
        since = max([line, *(doubt.end() for doubt in _DOUBT.finditer(prose, line + 1, boxes[-1][0]))])
        return boxes[-1][0], ", ".join(dict.fromkeys(text[start:end].strip() for start, end in boxes if start > since))
    if not phrase:
        return None
    rest = text[phrase.end() : len(prose)]
    answer = re.split(r"\n|(?<=[\d)$*]\.) (?=[A-Z][a-z]* [a-z])", rest, maxsplit=1)[0].strip()
    if not answer.strip("*") or answer.endswith((":", "\\[", "$$")):
        answer = rest
    opening = prose[prose.rfind("\n", 0, phrase.end()) + 1 : phrase.end()]
    answer = _unbold(answer, opening)
    if opening.count("{") > opening.count("}"):
        answer = answer.removesuffix("\\]").rstrip().removesuffix("}")
    # A lone full stop closes the sentence. Among several, it may close an abbreviation.
    is_lone = len(re.findall(r"\.(?!\d)", answer)) == 1
    return phrase.start() + 1, (answer.removesuffix(".") if is_lone else answer).strip()


def _implied(text: str, prose: str) -> tuple[int, str]:
    """The same for a reply that is JSON with its reasoning, or whose last paragraph draws a conclusion."""
    if (answer := _json_answer(text, "reasoning")) is not None:
        return 0, answer
    prose = _SIGN_OFF.sub("", prose)
    if closing := _last(_CLOSING, prose):
        start = closing.start() + 1
        if "\n\n" not in re.sub(r"[:,]\n\n", "", prose[start:]) and not _STEP.search(prose, closing.end()):
            return start, text[start : len(prose)].strip()
    # A last sentence that repeats the result of the last sum.
    result = _RESULT.search(prose, max(0, prose.rfind("=")))
    if result and result[1] in re.findall(r"\d[\d,]*(?:\.\d+)?", last := text[result.end() : len(prose)]):
        return result.end(), last
    return 0, ""


def _last(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    return max(pattern.finditer(text), key=re.Match.start, default=None)


def _boxes(prose: str) -> list[tuple[int, int]]:
    """Return the span inside each outermost box that is closed and not empty."""
    boxes, start, depth = [], 0, 0
    for brace in _BRACE.finditer(prose) if "box" in prose else ():
        if brace[0] == "\n\n":
            depth = 0  # no box spans paragraphs, so one left open hides no later one
        elif len(brace[0]) > 2 or (depth and brace[0] == "{"):
            start = start if depth else brace.end()
            depth += 1
        elif depth and brace[0] == "}":
            depth -= 1
            if not depth and prose[start : brace.start()].strip():
                boxes.append((start, brace.start()))
    return boxes


def _steps(text: str, marks: list[re.Match[str]]) -> list[Step]:
    """Split at the outermost marks of the strongest kind; the other marks are a step's own lists."""
    marks = [m for m in marks if m["named"]] or [m for m in marks if m["listed"]] or marks
    if not marks:
        return []
    marks = [m for m in marks if m["named"] or len(m["indent"].expandtabs(4)) <= len(marks[0]["indent"]) + 1]
    steps: list[Step] = []
    for mark, end in zip(marks, [m.start() for m in marks[1:]] + [len(text)], strict=False):
        if content := _unbold(text[mark.end() : end], mark[0]):
            steps.append(Step(int(mark["named"] or mark["listed"] or len(steps) + 1), content))
    return steps


def _unbold(text: str, opening: str) -> str:
    """Strip `text`, and the end of a bold span that `opening` left open."""
    return (text.replace("**", "", 1) if opening.count("**") % 2 else text).strip()
