"""Tables, whether text or a sheet: where the header is, and which cell belongs to which column."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from trm_runtime.core.errors import InvalidRequest

Grid = list[tuple[int, list[str]]]  # the rows that are not blank, each with its line number
Records = list[tuple[int, dict[str, Any]]]

logger = logging.getLogger("trm_runtime.tables")
_HEAD = 30  # the header is among this many rows
_LONGEST_TITLE = 4  # rows, above a lone column with no blank row between
_NAME = re.compile(r"(?:[^\W\d][\w-]* ?){1,3}")
_USUAL_NAME = re.compile(
    r"(?:\w+ )?(?:quer|text|input|question|prompt|task|problem|instruction|message|request)\w*(?: text)?"
)
_GREETING = re.compile("hello|hi|hey|help|thanks|test|ping")
_LONE_CELL = re.compile(r'"((?:[^"]|"")*+)"[ \t]*$|.+', re.MULTILINE)

csv.field_size_limit(2**31 - 1)


class Cell(str):
    """A cell's text, with the text that its row's id is made of, and the one that a spreadsheet shows."""

    identity: str
    shown: str

    @classmethod
    def of(cls, text: str, identity: str, shown: str | None = None) -> str:
        if text == identity == (shown or text):
            return text
        cell = cls(text)
        cell.identity, cell.shown = identity, shown or text
        return cell


def key(name: str) -> str:
    """A column's name, whatever its case and spacing."""
    return re.sub(r"[\s_\-\u200b]+", "", name).casefold()


def find_header(grid: Grid, wanted: Collection[str]) -> int | None:
    """The row that names a wanted column, if all that stands above it looks like a title."""
    for index, (line, cells) in enumerate(grid[:_HEAD]):
        if any(key(cell) in wanted for cell in cells):
            set_apart = index > 0 and grid[index - 1][0] < line - 1
            if _filled(cells) == 1:
                asks = any(max(above).endswith("?") for _, above in grid[:index])
                fits = not asks and (set_apart or index <= _LONGEST_TITLE)
            else:
                fits = set_apart or all(_filled(above) < _filled(cells) for _, above in grid[:index])
            return index if fits else None
    return None


def read_delimited(text: str, name: str, wanted: Collection[str], *, plain: bool) -> Records:
    """`plain` text has one question a line, unless it has a header or columns between tabs."""
    delimiters = "\t,;|"
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiters, text = declared[1], text[declared.end() - 1 :]
    heads = {delimiter: _head(text, delimiter) for delimiter in delimiters}
    headers = [
        (head[index][0], -len(head[index][1]), delimiter)
        for delimiter, head in heads.items()
        if (index := find_header(head, wanted)) is not None
        and (not plain or delimiter == "\t" or all(map(_NAME.fullmatch, head[index][1])))
    ]
    if headers:
        _, width, delimiter = min(headers)
        return to_records(_one_column(text, name) if width == -1 else _split(text, delimiter, name), name, wanted)
    for delimiter, head in heads.items():
        widths = [len(cells) for _, cells in head] or [1]
        is_table = Counter(widths).most_common(1)[0][0] > 1 or (widths[0] > 1 and not plain)
        if is_table and (delimiter == "\t" or not plain):
            return to_records(_split(text, delimiter, name), name, wanted)
    if plain:
        return [(number, {"question": line.strip()}) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    return to_records(_one_column(text, name), name, wanted)


def to_records(grid: Grid, name: str, wanted: Collection[str]) -> Records:
    if not grid:
        return []
    index = find_header(grid, wanted)
    if index is None:
        used = {place for _, cells in grid for place, cell in enumerate(cells) if cell}
        if len(used) == 1 and not _is_headed([max(cells) for _, cells in grid[:_HEAD]]):
            logger.warning(f"{name} seems to have no header, so its first line is read as a question.")
            return [(line, {"question": max(cells)}) for line, cells in grid]
        index = next((at for at, (_, cells) in enumerate(grid) if _filled(cells) > 1), 0)
    (start, header), rows = grid[index], grid[index + 1 :]
    if index:
        logger.warning(f"{name}: line {start} is read as the header, and what stands above it as a title.")
    width = max(place for place, cell in enumerate(header, 1) if cell)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            count = max(_filled(cells), len(cells) if len(cells) < width else width + 1)
            fault = f"{name}, line {line}, has {count} cell(s), and the header has {width}"
            raise InvalidRequest(
                f"{fault}. Name every column, and quote a cell that holds a separator or a line break."
            )
    used = {place for _, cells in grid[index:] for place, cell in enumerate(cells) if cell}
    columns = [(place, header[place].strip() or f"column_{place + 1}") for place in sorted(used)]
    require_distinct([column for _, column in columns], f"{name}, line {start},")
    return [
        (line, {column: cells[at] for at, column in columns}) for line, cells in rows if cells != header or width == 1
    ]


def _is_headed(column: list[str]) -> bool:
    """A question of a few words looks like a name too, and it is worse to lose one than to ask a header."""
    first, *rest = (cell.lower() for cell in column)
    if not _NAME.fullmatch(first) or _GREETING.fullmatch(first):
        return False
    stands_out = " " not in first and (
        "_" in first or not any(" " not in each and _NAME.fullmatch(each) for each in rest)
    )
    return stands_out or bool(re.fullmatch(rf"(?!explain|define|describe|write|translate){_USUAL_NAME.pattern}", first))


def require_distinct(columns: Sequence[str], where: str) -> None:
    counts = Counter(map(key, columns))
    if twice := [column for column in columns if counts[key(column)] > 1]:
        raise InvalidRequest(f"{where} has the column {twice[0][:60]!r} twice. Rename one.")


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _rows(text: str, delimiter: str, **dialect: Any) -> Iterator[tuple[int, list[str]]]:
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **dialect), 1
    try:
        for row in reader:
            if any(cells := list(map(_trimmed, row))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(line) from None


def _trimmed(cell: str) -> str:
    """Only between quotes can a cell have an indent or a line break, and there they are meant."""
    bare = cell.strip()
    return Cell.of(cell, bare) if bare and ("\n" in bare or cell.startswith(("  ", "\t"))) else bare


def _head(text: str, delimiter: str) -> Grid:
    return list(islice(_rows(text, delimiter), _HEAD))


def _split(text: str, delimiter: str, name: str) -> Grid:
    if delimiter == "\t":  # many programs write tabs and never quote
        raw = list(_rows(text, delimiter, quoting=csv.QUOTE_NONE))
        with suppress(csv.Error):
            quoted = list(_rows(text, delimiter, strict=True))
            # If each line is a whole row, the quotes that would join lines are text.
            if len(quoted) == len(raw) or len({len(cells) for _, cells in raw}) > 1:
                return quoted
        return raw
    try:
        return list(_rows(text, delimiter, strict=True))
    except csv.Error as line:
        advice = 'Put the whole cell between quotes, and write a quote inside it as ""'
        raise InvalidRequest(f"{name}, line {line}, has a quote that does not end with its cell. {advice}.") from None


def _one_column(text: str, name: str) -> Grid:
    """With one column nothing needs separating, so a comma is part of the question."""
    grid, line, position = [], 1, 0
    for found in _LONE_CELL.finditer(text):
        line, position = line + text.count("\n", position, found.start()), found.start()
        if re.search(r'\n.*\d"\s*\Z', found[0]) and re.search(r"\.(?:tsv|tab|txt)\b", name.lower()):
            doubt = f"{name}, line {line}, starts with a quote, and a later line ends in one: one question, or several?"
            raise InvalidRequest(f"{doubt} Save it as .csv or .jsonl.")
        if cell := found[0].strip() if found[1] is None else _trimmed(found[1].replace('""', '"')):
            grid.append((line, [cell]))
    return grid
