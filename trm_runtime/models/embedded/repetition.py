"""Telling a reply that only repeats itself from a table, a list of like items or a refrain."""

import re
from collections import Counter, deque

# The groups are a character of a script that has no spaces, and a word of prose.
_WORD = re.compile(r"([\u0e00-\u0e7f\u3040-\u9fff])|(?<!\S)([^\W\d]{1,16})|\w{1,16}|\S")
_LIST_NUMBER = re.compile(r"^\W{0,8}\d{1,4}[.)](?=\s)")
_ASKS_FOR_IT = re.compile(r"\brepeat\b|(?:\d|teen|ty|ten|twelve|hundred|thousand) (?:times|copies|lines)\b")
_PHRASE = 12  # words and marks
_STALE_WORDS = 120
_WEIGHTS = {1: 0.4, 2: 1.0, None: 0.03}  # by group: cells, digits and marks repeat for good reasons
_LONGEST_LINE = 400


class Repetition:
    """A reply is looping once a long stretch of it holds no phrase but those that it has used twice already."""

    def __init__(self, prompt: str) -> None:
        self._prompt = prompt
        self._open_line = ""
        self._phrase: deque[str] = deque(maxlen=_PHRASE)
        self._uses: Counter[tuple[str, ...]] = Counter()
        self._stale = 0.0

    def is_looping(self, more: str) -> bool:
        """Take the reply's next piece."""
        *lines, self._open_line = (self._open_line + more).split("\n")
        if len(self._open_line) > _LONGEST_LINE:
            whole, _, rest = self._open_line.rpartition(" ")
            lines, self._open_line = [*lines, whole or rest], rest if whole else ""
        for line in lines:
            self._read(_LIST_NUMBER.sub("", line).lower())
        if self._stale >= _STALE_WORDS and self._was_asked_for():
            self._stale = 0
        return self._stale >= _STALE_WORDS

    def _read(self, line: str) -> None:
        is_row = "|" in line or "\t" in line.strip()
        for word in _WORD.finditer(line):
            self._phrase.append(word[0])
            self._uses[phrase := tuple(self._phrase)] += 1
            weight = _WEIGHTS[None if is_row else word.lastindex]
            self._stale = self._stale + weight if self._uses[phrase] > 2 else 0

    def _was_asked_for(self) -> bool:
        prompt = self._prompt.lower()
        return bool(_ASKS_FOR_IT.search(prompt)) and all(word in prompt for word in self._phrase if word.isalnum())
