"""Finding JSON in what a model wrote around it."""

import re
from collections.abc import Iterator

_FENCE = re.compile(r"^[ \t]*```.*\n", re.MULTILINE)
_OPENER = re.compile(r"[\[{]")
_TOKEN = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|\[|\]|\{|\}')
_MARK = re.compile(r"\[[ \d]{0,3}]|{}")  # more often a citation or a check box than the answer
_CITATIONS = re.compile(r"\[\d{1,3}(?:, ?\d{1,3}){1,5}]")
_INTRODUCES = re.compile(
    r"(?:(?<!source)(?<!sources)(?<!reference)(?<!references):|[=`]|\b(?:is|are|be|list|array))[*\s]*\Z"
)
_MAX_UNCLOSED = 8  # each costs one pass over the text
# JSON reads the start of these as a form feed, a backspace, a tab, a return or a new line.
_LATEX = (
    r"[fb][a-z]{2}|(?:t(?:imes|ext(?:bf|it|rm)?|heta|anh?|au|frac|ilde|riangle|op?)"
    r"|r(?:ho|ight(?:arrow)?|angle|floor|ceil))(?![a-z])"
)
_ESCAPES = re.compile(
    rf"\\\\|(?P<path>(?<=\b[A-Z]:)(?:\\[\w.-]++(?: [\w.-]++)*?){{2,}})"
    rf"|\\(?:(?P<latex>{_LATEX})|(?P<n>n(?:eq?|u|ot|otin|abla)\b))"
)


def json_candidates(text: str) -> Iterator[str]:
    """Stretches that may be JSON, likeliest first: the whole text, fenced blocks, then brackets, the last first."""
    return (candidate for candidate, _ in _candidates(text))


def written_values(text: str) -> Iterator[str]:
    """The same, but for a citation or a check box in prose."""
    for candidate, start in _candidates(text):
        if start is not None and (_MARK.fullmatch(candidate) or _CITATIONS.fullmatch(candidate)):
            before, after = text[max(0, start - 200) : start].lower(), text[start + len(candidate) :][:200]
            stands_alone = not (before.rpartition("\n")[2] + after.partition("\n")[0]).strip(" .*")
            could_cite = _MARK.fullmatch(candidate) or re.search(r"\d", before)
            if could_cite and not stands_alone and not _INTRODUCES.search(before):
                continue
        yield candidate


def with_meant_backslashes(candidate: str) -> str:
    """JSON in which LaTeX and Windows paths keep the backslashes that a model did not double."""
    has_maths = "$" in candidate or "\\(" in candidate

    def mend(found: re.Match[str]) -> str:
        is_meant = found["path"] or found["latex"] or (found["n"] and has_maths)
        return found[0].replace("\\", "\\\\") if is_meant else found[0]

    return _ESCAPES.sub(mend, candidate) if "\\" in candidate else candidate


def _candidates(text: str) -> Iterator[tuple[str, int | None]]:
    """Each with its place, if it stands in prose."""
    yield text.strip(), None
    for block in reversed(_FENCE.split(text + "\n" if "```" in text else "")[1::2]):
        yield block.strip(), None
    last_first = [(text[start:end], start) for start, end in _bracketed(text)][::-1]
    yield from sorted(last_first, key=lambda each: bool(_MARK.fullmatch(each[0])))


def _bracketed(text: str) -> Iterator[tuple[int, int]]:
    position, unclosed, end = 0, 0, max(text.rfind("]"), text.rfind("}")) + 1
    while unclosed < _MAX_UNCLOSED and (opener := _OPENER.search(text, position, end)):
        depth = 0
        for token in _TOKEN.finditer(text, opener.start(), end):
            depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
            if depth == 0:
                yield opener.start(), (position := token.end())
                break
        else:
            if re.match(r'[\[{]\s*["\[{]', text[opener.start() : opener.start() + 200]):
                return  # JSON that breaks off: a value inside it is not the answer
            position, unclosed = opener.end(), unclosed + 1
