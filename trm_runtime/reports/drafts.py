"""A draft as HTML: Markdown rendered, with raw HTML and images off, and its changes marked."""

import re
from difflib import SequenceMatcher
from functools import cache, lru_cache
from typing import Any

from markupsafe import Markup, escape

from trm_runtime.reports.text import harmless

_MOST_PIECES = 4000  # comparing takes quadratic time
_ALIKE = 0.4  # below this, marked changes hide more than they show
_LONGEST_RENDERED = 100_000
_MARKDOWN = re.compile(r"^(?:#{1,6} |```|\|.*\|$|(?:[-*]|\d+\.) )|\*\*\w", re.MULTILINE)
_BARE_CODE = re.compile(r"^(?:def |class |import |from \S+ import |function |#include|\w+ = )", re.MULTILINE)
_IN_TEXT, _IN_HTML = (r"\w+\s*|\W\s*", r".+\n*|\n+"), (r"<[^>]*>\n?|&\w+;\s*|\w+\s*|[^\w<]\s*", r"<[^>]*>\n?|[^<]+")


@cache
def _markdown() -> Any:
    from markdown_it import MarkdownIt

    return (
        MarkdownIt("commonmark", {"html": False, "breaks": True})
        .enable("table")
        .disable(["image", "code", "reference"])
    )


def _is_markdown(text: str) -> bool:
    return (
        len(text) <= _LONGEST_RENDERED
        and bool(_MARKDOWN.search(text))
        and not _BARE_CODE.search(text.partition("```")[0])
    )


def _rendered(text: str) -> str:
    return re.sub(r'<(t[hd]) style="[^"]*">', r"<\1>", _markdown().render(text))


@lru_cache(maxsize=32)  # a live page is drawn again and again
def shown(text: str, earlier: str | None = None) -> tuple[Markup, bool]:
    """The HTML, and whether it marks what has changed since the earlier draft."""
    text, earlier, is_markdown = harmless(text), earlier and harmless(earlier), _is_markdown(text)
    if is_markdown:
        pieces = (
            None
            if earlier is None or len(earlier) > _LONGEST_RENDERED
            else changes(_rendered(earlier), _rendered(text), _IN_HTML)
        )
        html = "".join(_marked(mark, piece) for mark, piece in pieces) if pieces else _rendered(text)
    else:
        pieces = None if earlier is None else changes(earlier, text)
        html = "".join(_marked(mark, escape(piece)) for mark, piece in pieces or [("same", text)])
    return Markup(f'<div class="{"prose" if is_markdown else "text"}" dir="auto">{html}</div>'), bool(pieces)


def _marked(mark: str, html: str) -> str:
    """The tags are the new draft's alone, so that no mark splits a heading or a list."""
    if mark == "same":
        return str(html)
    if mark == "removed":
        words = " ".join(filter(None, re.split(r"(?:<[^>]*>\n?)+", html)))
        return f"<del>{words}</del>" if words else ""
    return "".join(each if each[0] == "<" else f"<ins>{each}</ins>" for each in re.findall(r"<[^>]*>\n?|[^<]+", html))


def changes(old: str, new: str, patterns: tuple[str, ...] = _IN_TEXT) -> list[tuple[str, str]] | None:
    """Pieces marked `same`, `removed` or `added`; `None` for a text that is long or was written afresh."""
    for pattern in patterns:
        before, after = re.findall(pattern, old), re.findall(pattern, new)
        if len(before) + len(after) <= _MOST_PIECES:
            break
    else:
        return None
    matcher = SequenceMatcher(None, before, after, autojunk=len(after) > _MOST_PIECES / 8)
    kept = sum(block.size for block in matcher.get_matching_blocks())
    if matcher.ratio() < _ALIKE and kept < 0.6 * min(len(before), len(after)) and len(before) + len(after) > 20:
        return None
    pieces = []
    for action, start, end, new_start, new_end in matcher.get_opcodes():
        if action != "equal":
            pieces.append(("removed", "".join(before[start:end])))
        pieces.append(("same" if action == "equal" else "added", "".join(after[new_start:new_end])))
    return [(mark, text) for mark, text in pieces if text]
