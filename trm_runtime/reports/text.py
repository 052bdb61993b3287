"""Text from a user or a model, made safe to show, and the words that the terminal and the pages share."""

import math
import re

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202d\u202e]|\r(?!\n)")


def harmless(text: str) -> str:
    """The text with a visible sign in place of each character that a terminal would obey."""
    return _CONTROL.sub(lambda found: chr(0x2400 + ord(found[0])) if found[0] < " " else "\ufffd", text)


SCORE_SOURCES = {
    "checks": "by checks",
    "agreement": "by agreement",
    "other_model": "by another model",
    "self": "self-assessed",
}


def dollars(cost: float) -> str:
    """With two digits that say something, however small it is."""
    return f"${cost:,.{max(2, 1 - math.floor(math.log10(cost))) if cost > 0 else 2}f}"
