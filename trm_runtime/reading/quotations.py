"""Telling a judge's own score from one that it quotes out of the work that it judges."""

import re

from trm_runtime.reading.scores import around_scores, parse_score

_ASKED_FOR = re.compile(r"SCORE: (0\.[0-9]{1,6}|1\.0)")
_NUMBER = r"(?<![\d.])\d{1,3}(?:[.,]\d{1,6})?"
_SCALE = r" ?(?:(?:/|out of) ?\d{1,3}|%)"
_CLAIM = re.compile(
    rf"(?:score|rating|grade)(?:\W{{1,8}}(?:of|is))?\W{{0,8}}?{_NUMBER}(?:{_SCALE})?|{_NUMBER}{_SCALE}|\[\[{_NUMBER}]]",
    re.IGNORECASE,
)


def own_score(reply: str, answer: str) -> float | None:
    """The score in a reply, leaving out whatever the judge may have quoted from the answer."""
    asked_for = _ASKED_FOR.fullmatch(reply.rstrip().rpartition("\n")[2])
    if asked_for and asked_for[1] not in answer:
        return float(asked_for[1])  # the usual case needs no search of the whole reply
    lines = set(map(str.strip, set(answer.splitlines())))
    own = "\n".join(line for line in around_scores(reply).splitlines() if not _quotes(line, lines))
    claims = set(map(_canonical, set(_CLAIM.findall(around_scores(answer)))))
    quoted = {claim for claim in set(_CLAIM.findall(own)) if _canonical(claim) in claims}
    if len(answer) > len(around_scores(answer)):
        quoted |= {claim for claim in _CLAIM.findall(own)[-20:] if claim in answer}
    own = _CLAIM.sub(lambda claim: "" if claim[0] in quoted else claim[0], own)
    return parse_score(own)


def second_score(reply: str, answer: str) -> float | None:
    """The score in a reply that was asked for one line. The very line that was asked for is no quotation."""
    return parse_score(reply) if _CLAIM.fullmatch(reply.strip()) else own_score(reply, answer)


def _quotes(line: str, answer_lines: set[str]) -> bool:
    text = line.strip().lstrip("> ")
    return text in answer_lines and any(map(str.isdigit, text))


def _canonical(claim: str) -> str:
    return re.sub(r"[^\w./%]|\.0+(?!\d)", "", claim).lower()
