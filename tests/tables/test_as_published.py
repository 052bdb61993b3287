import datetime
import gzip
import io
import json

import openpyxl
import pytest

from trm_runtime import AgentPool, ChainOfThought, InvalidRequest, ReAct
from trm_runtime.evaluation import evaluate, read_rows
from trm_runtime.tables import records
from trm_runtime.tables.decoding import decode
from trm_runtime.tables.rows import load_rows
from trm_runtime.testing import FunctionModel


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def rows(name, content, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_rows(tmp_path / name, **options)

    return rows


@pytest.mark.parametrize(("name", "text"), [("q.jsonl.gz", '{"question": "Why?"}'), ("Q.CSV.GZ", "question\nWhy?")])
def test_gz(read, monkeypatch, name, text):
    assert read(name, gzip.compress(text.encode())) == [{"question": "Why?"}]
    with pytest.raises(InvalidRequest, match="cannot be unpacked"):
        read(name, gzip.compress(text.encode())[:-6])
    monkeypatch.setattr(records, "LARGEST_TABLE", 1_000_000)
    with pytest.raises(InvalidRequest, match="unpacked, is over the limit of 1 MB"):
        read(name, gzip.compress(b"a\n" * 600_000))


def test_parquet(read, monkeypatch):
    pandas = pytest.importorskip("pandas")
    columns = {"question": ["Why?"], "expected": [["a", "b"]], "day": [datetime.date(2020, 1, 2)], "n": [float("nan")]}
    data = pandas.DataFrame(columns).to_parquet()
    assert read("q.parquet", data) == [{"question": "Why?", "expected": ["a", "b"], "day": "2020-01-02", "n": None}]
    with pytest.raises(InvalidRequest, match="cannot be read as Parquet"):
        read("q.parquet", data[:-20])
    monkeypatch.setattr(records, "LARGEST_TABLE", 1_000_000)
    with pytest.raises(InvalidRequest, match="over the limit"):
        read("q.parquet", pandas.DataFrame({"question": ["long " * 1000] * 1000}).to_parquet())


CHAT = [("system", "Be brief."), ("user", "I am Al."), ("assistant", "Hi."), ("user", "Who am I?")]
MESSAGES = [{"role": role, "content": text} for role, text in CHAT]
SHARED = [{"from": {"user": "human", "assistant": "gpt"}.get(role, role), "value": text} for role, text in CHAT]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"input": MESSAGES, "ideal": ["Al", "Albert"]}, "ideal"),
        ({"id": 1, "messages": [*MESSAGES, {"role": "assistant", "content": "Al"}]}, None),
        ({"conversations": SHARED, "expected": "Al"}, None),
        ({"prompt": json.dumps(MESSAGES), "expected": "Al"}, None),
    ],
)
async def test_a_conversation_is_asked_as_one_and_its_last_reply_stays_hidden(read, row, expected):
    model = FunctionModel(lambda call: calls.append(call) or "Al")
    calls = []
    evaluation = await evaluate(AgentPool(ReAct(), size=1, model=model), read("q.jsonl", lines(row), expected=expected))
    system, *turns = calls[0].messages
    assert (evaluation.final_accuracy, [(each.role, each.content) for each in turns]) == (1, CHAT[1:])
    assert "Be brief." in system.content


async def test_a_conversation_in_the_wrong_form_fails_alone():
    broken = [{"role": "tool", "content": "x", "tool_call_id": "1"}, MESSAGES[-1]]
    agent = AgentPool(ChainOfThought(), size=1, model=FunctionModel(lambda call: "Answer: Al"))
    evaluation = await evaluate(agent, [{"question": each, "expected": "Al"} for each in (broken, MESSAGES)])
    assert (evaluation.failed, evaluation.graded) == (1, 1)


@pytest.mark.parametrize(
    ("row", "template"),
    [
        ({"stem": "2+2?", "choices": ["0", "4"], "answer": 1}, r"{stem}\n{choices}"),
        ({"stem": "2+2?", "choices": "['0', '4']", "answer": "2"}, r"{Stem}\n{choices}"),
        ({"q": "2+2?", "choices": {"text": ["0", "4"], "label": ["A", "B"]}, "answer": "B"}, "{q}\n{choices}"),
        ({"question": {"stem": "2+2?", "c": [0, 4]}, "answer": "B"}, r"{question.stem}\nA. 0\nB. {question.c[1]}"),
    ],
)
def test_a_template_builds_the_question(read, row, template):
    (found,) = read("q.jsonl", lines(row), template=template, expected="answer")
    assert (found["question"], found["expected"]) == ("2+2?\nA. 0\nB. 4", "B")


def test_a_template_finds_its_header_and_names_what_is_missing(read):
    table = "Quiz\n\nstem,first choice\n{x}?,a\n"
    assert read("q.csv", table, template="{{{stem}}} {first choice}")[0]["question"] == "{{x}?} a"
    for template, cause in [
        ("{stem} {second}", "nothing for {second}.*'stem'"),
        ("{stem.__class__}", "nothing"),
        ("", "no column"),
    ]:
        with pytest.raises(InvalidRequest, match=cause):
            read("q.csv", table, template=template)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "question\nНапиши стих о зиме\n"),
        ("cp1251", "question\nПРИВЕТ МИР КАК ДЕЛА\n"),
        ("cp949", "왜?"),
        ("cp949", "하늘은 왜 파란가요?\n이 문장을 영어로 번역해 주세요\n왜?"),
        ("koi8_r", "Почему небо голубое?"),
    ],
)
def test_a_few_words_in_a_code_page_are_right_or_refused(encoding, text):
    try:
        assert decode(text.encode(encoding), "f") == text
    except InvalidRequest as error:
        assert "--encoding" in str(error)


def test_formulas_that_were_never_computed_are_refused(read):
    book = pytest.importorskip("xlsxwriter").Workbook(data := io.BytesIO())
    book.add_worksheet().write_column(0, 0, ["question", '="a"&"b"'])
    book.close()
    with pytest.raises(InvalidRequest, match="formula in A2 has no value"):
        read("q.xlsx", data.getvalue())


@pytest.mark.parametrize(
    ("value", "number_format", "expected"),
    [
        (1 / 3, "0.00", ["0.333333333333333", "0.33"]),
        (1 / 3, "0%", ["33.3333333333333%", "33%"]),
        (0.125, '#,##0.00 "kg";[Red]-0.00', ["0.125", "0.13"]),
        (25, r"0\%", "25%"),
        (datetime.timedelta(hours=25, minutes=30), "[h]:mm", "25:30"),
        (7, "General", "7"),
    ],
)
def test_an_expected_cell_counts_as_it_is_shown(read, value, number_format, expected):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in (["question", "expected"], ["q", value]):
        book.active.append(row)
    book.active["B2"].number_format = number_format
    book.save(data)
    assert read("q.xlsx", data.getvalue())[0]["expected"] == expected


@pytest.mark.parametrize(
    ("name", "text", "questions"),
    [
        ("q.csv", 'id,question\n1,"    if x:\n        y()"\n', ["    if x:\n        y()"]),
        ("q.csv", 'question\n"\tx = 1"\n', ["\tx = 1"]),
        ("q.tsv", 'id\tquestion\n1\t"Hi is?\n2\tWhy?\n3\tHow long is 5"\n', ['"Hi is?', "Why?", 'How long is 5"']),
        ("q.tsv", 'id\tquestion\n1\t"Two\nlines of 5"\n', ["Two\nlines of 5"]),
        ("q.csv", "Explain gravity\nWhy is the sky blue?\n", ["Explain gravity", "Why is the sky blue?"]),
        ("q.csv", "France\nSpain\n", ["France", "Spain"]),
        ("q.csv", "User query\nWhy?\n", ["Why?"]),
        ("q.csv", "Frage\nWarum ist das so?\n", ["Warum ist das so?"]),
    ],
)
def test_no_text_and_no_row_is_lost(read, name, text, questions):
    assert [row["question"] for row in read(name, text)] == questions


def test_quotes_that_may_join_the_lines_of_one_column_are_refused(read):
    with pytest.raises(InvalidRequest, match=r"line 2.*one question, or several"):
        read("q.tsv", 'question\n"Hi is?\nWhy?\nHow long is 5"\n')


def test_an_indented_row_keeps_the_id_that_earlier_outputs_know_it_by(tmp_path):
    (tmp_path / "q.csv").write_text('id,question\n1,"    if x:\n        y()"\n')
    assert load_rows(str(tmp_path / "q.csv"), None, None, None, None, None)[0].id == "3e0fb5bff47b6f4d"
