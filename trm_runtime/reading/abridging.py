"""A long reply, cut down to where a verdict or an answer can stand, so that reading it never holds up the loop."""

import re
from collections.abc import Iterator

_WHOLE, _HEAD, _TAIL = 9000, 1500, 3500
_BEFORE, _AFTER, _CUES, _TRIES = 120, 160, 4, 200


def abridged(text: str, cues: tuple[str, ...], followed_by: str = "") -> str:
    """The start, the end, and the last places where each cue stands before something like `followed_by`."""
    if len(text) > _WHOLE:
        text = text.rpartition("</think>\n")[2]
    if len(text) <= _WHOLE:
        return text
    spans = _spans(text.replace("İ", "I").lower(), cues, followed_by)
    return text[:_HEAD] + "".join(_gap(text[end:start]) + text[start:stop] for end, start, stop in spans)


def masked(lower: str, cues: tuple[str, ...]) -> str:
    """The same of a text in lower case, with each place kept: what is left out becomes one long word."""
    if len(lower) <= 2 * _WHOLE:
        return lower
    return lower[:_HEAD] + "".join("x" * (start - end) + lower[start:stop] for end, start, stop in _spans(lower, cues))


def _spans(lower: str, cues: tuple[str, ...], followed_by: str = "") -> Iterator[tuple[int, int, int]]:
    """After the head: where each gap begins, and where the part after it begins and ends."""
    follows, places, end = re.compile(followed_by).match, [], _HEAD
    for cue in cues:
        places += [at for at in _backwards(lower, cue) if follows(lower, at + len(cue))][:_CUES]
    spans = [(at - _BEFORE, at + _AFTER) for at in sorted(places)[-3 * _CUES :]]
    for start, stop in [*spans, (len(lower) - _TAIL, len(lower))]:
        yield end, max(start, end), max(stop, end)
        end = max(stop, end)


def _backwards(text: str, cue: str) -> list[int]:
    places = [len(text) - _TAIL]
    while len(places) <= _TRIES and (at := text.rfind(cue, _HEAD, places[-1])) >= 0:
        places.append(at)
    return places[1:]


def _gap(left_out: str) -> str:
    """Code and thinking that begin or end in it still do."""
    if not left_out:
        return ""
    opened = left_out.count("<think>") - left_out.count("</think>")
    marks = ["```"] * (left_out.count("\n```") % 2) + ["<think>"] * (opened > 0) + ["</think>"] * (opened < 0)
    return "…\n" + "".join(f"{mark}\n" for mark in marks) if "\n" in left_out or marks else " … "
