"""Finding JSON in what a model wrote around it."""

import re
from collections.abc import Iterator

_FENCE = re.compile(r"^[ \t]*```.*\n", re.MULTILINE)
_OPENER = re.compile(r"[\[{]")
_TOKEN = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|\[|\]|\{|\}')
_MARK = re.compile(r"\[[ \d]{0,2}]|{}")  # more often a citation or a check box than the answer
_MAX_UNCLOSED = 8  # each costs one pass over the text


def json_candidates(text: str) -> Iterator[str]:
    """Stretches that may be JSON, likeliest first: the whole text, fenced blocks, then brackets, the last first."""
    yield text.strip()
    yield from (block.strip() for block in reversed(_FENCE.split(text + "\n" if "```" in text else "")[1::2]))
    last_first = list(_bracketed(text))[::-1]
    yield from sorted(last_first, key=lambda each: bool(_MARK.fullmatch(each)))


def _bracketed(text: str) -> Iterator[str]:
    position, unclosed, end = 0, 0, max(text.rfind("]"), text.rfind("}")) + 1
    while unclosed < _MAX_UNCLOSED and (opener := _OPENER.search(text, position, end)):
        depth = 0
        for token in _TOKEN.finditer(text, opener.start(), end):
            depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
            if depth == 0:
                yield text[opener.start() : token.end()]
                position = token.end()
                break
        else:
            if re.match(r'[\[{]\s*["\[{]', text[opener.start() : opener.start() + 200]):
                return  # JSON that breaks off: a value inside it is not the answer
            position, unclosed = opener.end(), unclosed + 1
