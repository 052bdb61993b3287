import csv
import datetime
import io
import json

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trm_runtime import InvalidRequest as UsageError
from trm_runtime.cli.arguments import parse
from trm_runtime.cli.batch import read_questions
from trm_runtime.tables.grids import read_delimited

QUESTIONS = ["What is 2, plus 2?", 'Who wrote "Faust"; and in which café?', "Two\nlines?"]
TABLE = [["id", "question"], *([str(number), text] for number, text in enumerate(QUESTIONS, 1))]


def delimited(rows=TABLE, delimiter=",", end="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue().replace("\r\n", "\n").replace("\n", end)


def workbook(formats=None, **sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, number_format in (formats or {}).items():
            sheet[cell].number_format = number_format
    book.save(data)
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def rows(name, content, *options, graded=False):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_questions(parse(["eval", str(tmp_path / name), *options]), graded=graded)

    return rows


OBJECTS = [dict(zip(TABLE[0], row, strict=True)) for row in TABLE[1:]]
SAVED = {
    "mark.csv": delimited().encode("utf-8-sig"),
    "utf16.csv": delimited().encode("utf-16"),
    "utf16 without a mark.csv": delimited().encode("utf-16-be"),
    "excel.txt": delimited(delimiter="\t", end="\r\n").encode("utf-16"),
    "commas.txt": delimited(),
    "windows.csv": delimited(delimiter=";", end="\r\n").encode("cp1252"),
    "old mac.csv": delimited(end="\r"),
    "declared.csv": "sep=;\n" + delimited(delimiter=";"),
    "tabs.tsv": delimited(delimiter="\t"),
    "title.csv": "My quiz, March\n\n" + delimited(),
    "padded title.csv": "My quiz,\n" + delimited(),
    "blank rows.csv": "\n" + delimited([TABLE[0], ["", ""], *TABLE[1:], [], ["", ""]]),
    "empty column.csv": delimited([[*row, ""] for row in TABLE]),
    "joined.csv": delimited(TABLE[:2]) + "\ufeff" + delimited([TABLE[0], *TABLE[2:]]),
    "fenced.csv": f"```csv\n{delimited()}```\n",
    "SHOUTED.CSV": delimited([[" id", " QUESTION\xa0"], *TABLE[1:]]),
    "lines.jsonl": "\r\n\r\n".join(map(json.dumps, OBJECTS)).encode("utf-8-sig"),
    "list.json": json.dumps(OBJECTS, indent=2),
    "wrapped.json": json.dumps({"title": "Quiz", "rows": OBJECTS}),
    "lines.json": "\n".join(map(json.dumps, OBJECTS)),
    "book.XLSX": workbook(notes=[["Read me"]], quiz=[["Quiz"], [], TABLE[0], *([int(n), q] for n, q in TABLE[1:])]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_the_same_rows_however_it_was_saved(name, read):
    rows = read(name, SAVED[name])
    assert [row.question for row in rows] == QUESTIONS
    assert [(row.id, row.cells) for row in rows] == [(row.id, row.cells) for row in read("clean.csv", delimited())]


CELL = st.text(st.sampled_from('ab ,;"\t|\n\u2028é'), min_size=1).map(str.strip).filter(bool)


@given(st.lists(st.tuples(CELL, CELL), min_size=1), st.sampled_from(",;\t"))
def test_whatever_a_csv_writer_wrote_is_read_back(rows, delimiter):
    records = read_delimited(delimited([("question", "note"), *rows], delimiter), "f", ["question"], plain=False)
    assert [tuple(cells.values()) for _, cells in records] == rows


@pytest.mark.parametrize(
    ("name", "content", "questions"),
    [
        ("q.txt", 'Red, or blue?\n\n"Hamlet", by whom?\n', ["Red, or blue?", '"Hamlet", by whom?']),
        ("q.txt", "Why?\nprompt\nHow?", ["Why?", "prompt", "How?"]),
        ("q.txt", 'Question\n"Two\nlines"\nOne, two', ["Two\nlines", "One, two"]),
        ("q.csv", 'prompt\nRed, or blue?\n"A ""b"", c"\n"Hamlet" by?', ["Red, or blue?", 'A "b", c', '"Hamlet" by?']),
        ("q.csv", "text\nRed, or blue?\nWhy?\n", ["Red, or blue?", "Why?"]),
        ("q.csv", "What is 2 + 2?\nWhy?\n", ["What is 2 + 2?", "Why?"]),
        ("q.csv", "# Exported\n# By: me\nquestion\nWhy?\n", ["Why?"]),
        ("q.csv", "prompt,question\nBe brief.,Why?\n", ["Why?"]),
        ("q.csv", ",question\n0,Why?\n", ["Why?"]),
        ("q.tsv", 'id\tquestion\n1\t"Hamlet" is by whom?\n', ['"Hamlet" is by whom?']),
        ("q.json", '["Why?", 42]', ["Why?", "42"]),
        ("q.jsonl", '{"question": "Why?", "tags": ["a"]}', ["Why?"]),
        ("q.jsonl", '{"question": "Why?"}\n{"Question": "How?"}', ["Why?", "How?"]),
    ],
)
def test_no_question_is_split_lost_or_made_up(name, content, questions, read):
    assert [row.question for row in read(name, content)] == questions


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.csv", "id,text\n1,Why?\n", "It has 'id', 'text'. Name one with --column"),
        ("q.csv", "Quiz\nid,text\n1,Why?\n2,How?\n", "It has 'id', 'text'"),
        ("q.csv", "id,kind,text\n1,question,Why?\n2,task,Go\n", "It has 'id', 'kind', 'text'"),
        ("q.txt", "id\ttext\n1\tWhy?\n", "It has 'id', 'text'"),
        ("q.csv", "id,question\n1,Why?\n2,Red, or blue?\n", "line 3, has 3 cell"),
        ("q.csv", "question,id\nTwo\nlines,1\n", "line 2, has 1 cell"),
        ("q.csv", 'id,question\n1,"Why?\n2,How?\n', "line 2, has a quote"),
        ("q.csv", "question,Question \na,b\n", "'question' twice"),
        ("q.csv", "question\n", "holds no questions"),
        ("q.csv", "", "holds no questions"),
        ("q.csv", "id,question\n1,\n", "no row that can be asked"),
        ("q.csv", "question\né é\n".encode() + b"\xff", "line 3, is not valid UTF-8"),
        ("q.csv", "question\nСколько?".encode("cp1251"), "code page is unclear.*--encoding"),
        ("q.csv", "question\nKtóra łąka?".encode("cp1250"), "code page is unclear"),
        ("q.jsonl", '{"question": "a"}\n{"question": \n', "not valid JSON"),
        ("q.jsonl", '{"question": "a"}\n{"question": "b", "question": "c"}', "line 2, has the column"),
        ("q.json", "[" * 5000, "not valid JSON"),
        ("q.xlsx", "question\nWhy?", "cannot be read as a workbook"),
        ("q.xlsx", workbook(a=[["question"], ["=B1"]]), "formula in A2 has no value"),
        ("q.xlsx", workbook(a=TABLE, b=TABLE), "'a', 'b'. Name one with --sheet"),
        ("q.xls", "anything", "Save it as"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_file_that_could_be_misread_is_refused_with_the_cause(name, content, message, read):
    with pytest.raises(UsageError, match=message):
        read(name, content)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Où est la bibliothèque, à 5 €?"),
        ("cp1251", "Какая столица России?"),
        ("cp932", "日本の首都はどこですか？"),
    ],
)
def test_a_code_page_is_read_and_named(encoding, text, read, capsys):
    assert read("q.txt", text.encode(encoding))[0].question == text
    assert f"read as {encoding}" in capsys.readouterr().err


def test_options_settle_what_the_file_leaves_open(read):
    assert read("q.txt", "Сколько?".encode("cp1251"), "--encoding", "cp1251")[0].question == "Сколько?"
    assert read("q.xlsx", workbook(a=TABLE, b=[["prompt"], ["B?"]]), "--sheet", "B")[0].question == "B?"
    (row,) = read("q.csv", "My Text,gold\nWhy?,7", "--column", "my_text", "--expected", "GOLD", graded=True)
    assert (row.question, row.expected) == ("Why?", "7")
    with pytest.raises(UsageError, match="unknown"):
        read("q.txt", "Why?", "--encoding", "hex")


def test_a_workbooks_values_become_the_text_that_they_stand_for(read):
    values = ["Why?", 0.1 + 0.2, 0.25, 501, datetime.date(2024, 2, 1), datetime.time(9, 30), True]
    data = workbook({"C2": "0%", "D2": "00000", "F2": "h:mm"}, a=[["question", *"abcdef"], values])
    assert list(read("q.xlsx", data)[0].cells.values()) == ["0.3", "25%", "00501", "2024-02-01", "09:30", "TRUE"]


def test_a_long_cell_stays_whole(read):
    assert len(read("q.csv", f"id,question\n1,{'x' * 500_000}")[0].question) == 500_000


def test_a_row_that_cannot_be_asked_is_marked_and_keeps_its_cells(read):
    items = [{"question": "Why?"}, {"id": 1}, {"question": ["a"]}, {"question": "#N/A"}, {"question": "\ud800"}]
    rows = read("q.json", json.dumps(items))
    assert [bool(row.fault) for row in rows] == [False, True, True, True, True]
    assert rows[2].cells == {"question": ["a"]}


def test_equal_rows_have_different_ids(read):
    assert len({row.id for row in read("q.txt", "Why?\nWhy?")}) == 2


def test_grading_needs_an_expected_column_of_its_own_or_a_check(read):
    with pytest.raises(UsageError, match="--expected"):
        read("q.txt", "Why?", graded=True)
    with pytest.raises(UsageError, match="different columns"):
        read("q.csv", "question,expected\na,b", "--column", "expected", graded=True)
    assert read("q.txt", "Why?", "--check", "true", graded=True)[0].expected is None
