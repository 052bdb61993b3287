"""A file of questions, read and checked whole before any call is paid for."""

import ast
import hashlib
import json
import logging
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from numbers import Number
from pathlib import Path
from typing import Any

from trm_runtime.core.errors import InvalidRequest
from trm_runtime.tables.decoding import decode, read_bytes
from trm_runtime.tables.grids import Records, key, read_delimited, require_distinct

logger = logging.getLogger("trm_runtime.tables")
_LONGEST = {"question": 4_000_000, "expected": 20_000}  # the runtime's limit, and what a check's environment holds
_SHEET_ERROR = re.compile(r"#(?:N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!)")
_NOT_SPACE = re.compile(r"\S")


@dataclass(frozen=True, slots=True)
class Row:
    """`id` follows from the content, so it survives rows being added or moved. A row with a `fault` is not asked."""

    id: str
    line: int
    cells: dict[str, Any]
    question: str
    expected: str | None
    fault: str | None
    accepted: tuple[str, ...] = ()  # each answer that counts as the expected one


def read_rows(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    expected: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> list[dict[str, Any]]:
    """Each row's own columns, its `question`, and its `expected` if the file has that column.

    `column` and `expected` name those columns where they are called otherwise.
    """
    name = os.fspath(path)
    rows = to_rows(read_records(name, column, sheet, encoding), name, column, expected, graded=True)
    roles = ({"question": row.question} | _expected_of(row) for row in rows)
    return [
        {f"input_{name}" if key(name) in own else name: value for name, value in row.cells.items()} | own
        for row, own in zip(rows, roles, strict=True)
    ]


def _expected_of(row: Row) -> dict[str, Any]:
    is_plain = row.accepted in ((), (row.expected,))
    return {} if row.expected is None else {"expected": row.expected if is_plain else list(row.accepted)}


def to_rows(
    records: Records,
    name: str,
    column: str | None = None,
    expected: str | None = None,
    *,
    graded: bool = False,
    needs_expected: bool = False,
) -> list[Row]:
    """`graded` rows have an expected answer if there is such a column."""
    if not records:
        raise InvalidRequest(f"{name} holds no questions.")
    columns: dict[str, str] = {}
    for _, cells in records:
        for each in cells:
            columns.setdefault(key(each), each)
    listing = ", ".join(map(repr, columns.values()))[:400]
    roles = {"question": next((columns[each] for each in _wanted(column) if each in columns), None)}
    if roles["question"] is None and len(columns) == 1 and not column:
        (roles["question"],) = columns.values()
        logger.warning(f"{name}: the questions are read from its only column, {listing}.")
    if graded and (expected or needs_expected or "expected" in columns):
        roles["expected"] = columns.get(key(expected or "expected"))
    for role, flag, wanted in [("question", "column", column), ("expected", "expected", expected)]:
        if roles.get(role, "") is None:
            lack = f"{name} has no column {wanted or role!r}. It has {listing}"
            raise InvalidRequest(f"{lack}. Name one with --{flag}, or with read_rows' {flag}=.")
    if roles["question"] == roles.get("expected"):
        raise InvalidRequest("The questions and the expected answers must be different columns.")
    seen: Counter[str] = Counter()
    rows = []
    for line, given in records:
        cells = {columns[key(heading)]: value for heading, value in given.items()}
        texts = {role: _text(cells.get(source or "")) for role, source in roles.items()}
        accepted = _accepted(cells.get(roles["expected"] or "")) if "expected" in roles else ()
        if accepted and not texts["expected"]:
            texts["expected"] = json.dumps(accepted, ensure_ascii=False)
        fault = next(filter(None, (_fault(role, text) for role, text in texts.items())), None)
        # A column that bears its role's name is written once, in that role.
        cells = {c: v for c, v in cells.items() if roles.get(key(c)) != c or (v and not texts[key(c)])}
        seen[content := digest(cells, texts)] += 1
        row_id = digest(content, seen[content])
        rows.append(Row(row_id, line, cells, texts["question"], texts.get("expected"), fault, accepted))
    if all(row.fault for row in rows):
        raise InvalidRequest(f"{name} has no row that can be asked. Line {rows[0].line}: {rows[0].fault}")
    return rows


def digest(*values: object) -> str:
    try:
        text = json.dumps(values, sort_keys=True, default=str)
    except (TypeError, ValueError):  # a row from Python may hold anything
        text = ascii(values)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _wanted(column: str | None) -> list[str]:
    return [key(column)] if column else ["question", "prompt"]


def _text(value: object) -> str:
    if isinstance(value, int | float):
        return json.dumps(value) if value == value else ""  # a DataFrame's empty cell is NaN
    return str(value) if isinstance(value, str | Number | date) else ""


def _accepted(value: Any) -> tuple[str, ...]:
    """Of a value, a list, or an object around a list as TriviaQA's and SQuAD's are. A cell can hold a list as text."""
    if isinstance(value, str) and re.fullmatch(r"""\[\s*["'].{0,20000}["']\s*]""", value, re.DOTALL):
        for read in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError):
                return tuple(dict.fromkeys((value, *_accepted(list(read(value))))))
    if isinstance(value, dict):
        value = [value.get(name) for name in ("value", "aliases", "text")]
    if isinstance(value, list | tuple | set) or getattr(value, "ndim", 0) > 0:
        return tuple(dict.fromkeys(each for item in value for each in _accepted(item)))
    return (text,) if (text := _text(value)).strip() else ()


def _fault(role: str, text: str) -> str | None:
    what = "The question" if role == "question" else "The expected answer"
    if not text.strip():
        return f"{what} is blank, or is not text."
    if len(text) > _LONGEST[role]:
        return f"{what} has {len(text):,} characters; the limit is {_LONGEST[role]:,}."
    if _SHEET_ERROR.fullmatch(text):
        return f"{what} is the spreadsheet error {text}."
    return f"{what} holds a character that is not text." if re.search("[\0\ud800-\udfff]", text) else None


def read_records(name: str, column: str | None, sheet: str | None, encoding: str | None) -> Records:
    wanted, extension = _wanted(column), Path(name).suffix.lower().replace(" ", "")
    data = read_bytes(name)
    if extension in (".xlsx", ".xlsm") or data.startswith(b"PK\x03\x04"):
        from trm_runtime.tables.workbook import read_workbook

        return read_workbook(data, name, wanted, sheet)
    if sheet:
        raise InvalidRequest(f"--sheet is for workbooks, and {name} is none.")
    if extension in (".json", ".jsonl", ".ndjson"):
        return _read_json(_tidy_text(data, name, encoding), name, wanted)
    if extension in (".csv", ".tsv", ".tab", ".txt"):
        return read_delimited(_tidy_text(data, name, encoding), name, wanted, plain=extension == ".txt")
    raise InvalidRequest(f"{name} is of no known kind. Save it as .csv, .tsv, .txt, .jsonl, .json or .xlsx.")


def _tidy_text(data: bytes, name: str, encoding: str | None) -> str:
    text = decode(data, name, encoding, "Save it as UTF-8, or give its --encoding")
    # Files that were joined have a mark at the start of each part.
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\n\ufeff", "\n")
    fenced = re.fullmatch(r"```\w*(\n.*\n)```\s*", text, re.DOTALL)  # as a chat model writes a file
    return fenced[1] if fenced else text


def _read_json(text: str, name: str, wanted: Collection[str]) -> Records:
    """Lines of JSON, one list, or an object around one list. The items of a list are numbered from 1."""
    items = list(_json_values(text, name))
    if len(items) == 1:
        whole = items[0][1]
        if isinstance(whole, dict) and not any(key(k) in wanted and not isinstance(v, list) for k, v in whole.items()):
            lists = [value for value in whole.values() if isinstance(value, list)]
            whole = lists[0] if len(lists) == 1 else whole
        items = list(enumerate(whole, 1)) if isinstance(whole, list) else items
    records = [(line, item if isinstance(item, dict) else {"question": item}) for line, item in items]
    for line, cells in records:
        require_distinct(list(cells), f"{name}, line {line},")
    return [(line, cells) for line, cells in records if any(value not in (None, "") for value in cells.values())]


def _json_values(text: str, name: str) -> Iterator[tuple[int, Any]]:
    def whole(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            require_distinct([column for column, _ in pairs], f"{name}, line {line},")
        return found

    def number(digits: str) -> float | str:
        return value if math.isfinite(value := float(digits)) else digits

    decoder = json.JSONDecoder(object_pairs_hook=whole, parse_float=number, parse_constant=lambda _: None, strict=False)
    line, start, end = 1, 0, 0
    while found := _NOT_SPACE.search(text, end):
        line, start = line + text.count("\n", start, found.start()), found.start()
        try:
            value, end = decoder.raw_decode(text, start)
        except InvalidRequest:
            raise
        except (ValueError, RecursionError) as error:
            where, cause = getattr(error, "lineno", line), getattr(error, "msg", "a value is too large")
            raise InvalidRequest(f"{name}, line {where}, is not valid JSON: {cause}.") from None
        yield line, value
