import os
from contextlib import suppress
from dataclasses import dataclass

import pytest

from trm_runtime import (
    TRM,
    AgentServer,
    ChainOfThought,
    LLMResult,
    Machine,
    ReAct,
    Reply,
    RequestFailed,
    SQLiteStore,
    Start,
    ToolCall,
    Transition,
    TreeOfThoughts,
)
from trm_runtime.cli.arguments import parse
from trm_runtime.cli.stored import report
from trm_runtime.reports.drafts import changes
from trm_runtime.testing import ScriptedModel

MARKUP = "</div></title><script>document.title='ran'</script><img src=x onerror=alert(1)>{{7*7}}" + "w" * 300
REFINED = [f"Pack water. {MARKUP}", f"ISSUE: no light {MARKUP}\nSCORE: 0.4", f"Pack water and a torch. {MARKUP}"]
DIES = """
import os
from trm_runtime import AgentServer, SQLiteStore
from trm_runtime.testing import FunctionModel
replies = ["The draft", "SCORE: 0.4"]
model = FunctionModel(lambda call: replies.pop(0) if replies else os._exit(9))
AgentServer(model=model, store=SQLiteStore("runs.db")).reason_sync("Why?", request_id="dead")
"""


@dataclass(frozen=True, kw_only=True)
class EchoMachine(Machine):
    transitions = (
        Transition("idle", Start, "start", ("echoing",)),
        Transition("echoing", LLMResult, "finish", ("completed",)),
    )
    attempts: int = 3

    def start(self, message):
        return self.move("echoing").ask(message.question)

    def finish(self, message):
        return self.complete(message.reply.text)


def shout(text: str) -> str:
    """Shout."""
    return text.upper() + MARKUP


TREE = TreeOfThoughts(
    2, 2, propose=lambda q, path: [f"left {MARKUP}", "right"], evaluate=lambda q, path: -len(path[-1])
)
CALL = Reply(tool_calls=(ToolCall("a", "shout", '{"text": "hey"}'),))
# Each run's strategy and replies, and what its page must show.
RUNS = {
    "trm": (TRM(), [*REFINED, "Fine.", "SCORE: 0.95"], ["0.40", "0.95", "led to draft 2", "no light", "improving"]),
    "failed": (TRM(), [*REFINED, ValueError(f"broke {MARKUP}")], ["broke", "Best answer so far", "no score"]),
    "empty": (TRM(), [ValueError("broke")], ["failed", "broke"]),
    "cot": (ChainOfThought(), [f"1. Think {MARKUP}\nAnswer: blue"], ["Think", "blue"]),
    "react": (ReAct([shout]), [CALL, "done"], ["shout()", "HEY", "done"]),
    "tot": (TREE, [], ["The tree", "★ -5.00", "left"]),
    "own": (EchoMachine(), [f"mine {MARKUP}"], ["echo run", "echoing", "mine"]),
}


@pytest.fixture
def page_of(tmp_path):
    def write(name):
        strategy, replies, _ = RUNS[name]
        store, path = tmp_path / "runs.db", tmp_path / f"{name}.html"
        with (
            AgentServer(strategy, model=ScriptedModel(replies), store=SQLiteStore(store)) as agent,
            suppress(RequestFailed),
        ):
            agent.reason_sync(f"Why? {MARKUP}", request_id=name)
        assert report(parse(["report", name, "--store", str(store), "--out", str(path)])) == 0
        return path

    return write


def look_at(browser, path):
    """Opens a page, and holds it to what every report promises."""
    page, requests, complaints, backgrounds = browser.new_page(), [], [], set()
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())
    for width, scheme in (320, "dark"), (1280, "light"):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert (requests, complaints, len(backgrounds)) == ([path.as_uri()], [], 2)
    assert page.locator("script, img").count() == 0 and MARKUP in page.inner_text("main")
    return page


@pytest.mark.parametrize("name", RUNS)
def test_any_run_has_a_report_in_which_text_stays_text(name, page_of):
    text = page_of(name).read_text("utf-8")
    assert [part for part in RUNS[name][2] if part not in text] == []
    assert "<script" not in text and "<img" not in text and "{{7*7}}" in text


def test_a_runs_page_works_in_a_browser(page_of, browser):
    pages = {name: look_at(browser, page_of(name)) for name in RUNS}
    refined = pages["trm"]
    assert "".join(refined.locator(".draft ins").all_inner_texts()) == "water and a torch"
    line = refined.locator(".threshold").bounding_box()
    heights = [circle.bounding_box()["y"] + 5 for circle in refined.locator("circle").all()]
    assert heights[1] < line["y"] < heights[0]
    assert [pages["tot"].locator(kind).count() for kind in (".node", ".node.chosen")] == [6, 2]


def test_an_evaluations_page_works_in_a_browser(serve, trm, browser, tmp_path):
    (tmp_path / "in.tsv").write_text(f"question\texpected\nWhy? {MARKUP}\tright\n")
    server = serve([MARKUP, "SCORE: 0.1", "right", "Fine.", "SCORE: 1.0"])
    trm("eval", "in.tsv", "--report", "r.html", "--base-url", server.url, cwd=tmp_path)
    page = look_at(browser, tmp_path / "r.html")
    assert "too small" in page.inner_text("h1") and page.locator("circle").count() == 3
    assert page.locator("#gained .pair .text").all_inner_texts() == [MARKUP, "right"]


def test_a_run_whose_process_died_has_a_report_that_can_be_written_again(python, trm, tmp_path):
    assert python("-c", DIES, cwd=tmp_path).returncode == 9
    for _ in range(2):
        assert trm("report", "dead", "--store", "runs.db", "--out", "r.html", cwd=tmp_path).returncode == 0
    text = (tmp_path / "r.html").read_text("utf-8")
    assert "interrupted" in text and "The draft" in text and "0.40" in text


@pytest.mark.parametrize(("run", "out"), [("unknown", "r.html"), ("cot", "runs.db"), ("cot", ".")])
def test_a_report_that_cannot_be_written_gets_one_line_and_harms_nothing(run, out, page_of, trm, tmp_path):
    page_of("cot")
    done = trm("report", run, "--store", "runs.db", "--out", out, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "r.html" not in os.listdir(tmp_path) and SQLiteStore(tmp_path / "runs.db").run("cot").status == "completed"


@pytest.mark.parametrize("lines", [3, 1500])
def test_the_marked_changes_give_back_both_drafts(lines):
    old = "".join(f"  line {number}, é\n" for number in range(lines))
    new = old.replace("line 1,", "row one;") + "more"
    pieces = changes(old, new)
    assert "".join(text for mark, text in pieces if mark != "added") == old
    assert "".join(text for mark, text in pieces if mark != "removed") == new


def test_a_page_shows_the_history_and_each_nested_run_with_its_tool_calls_as_text(tmp_path):
    from store.agents import QUESTION, build

    from trm_runtime.reports.run import run_page

    history = [{"role": "user", "content": "<b>Hello</b>"}, {"role": "assistant", "content": "Hi"}]
    build("nested", store := SQLiteStore(tmp_path / "runs.db")).reason_sync(QUESTION, request_id="a:1", history=history)
    page = run_page(store, "a:1")
    shown = ["&lt;b&gt;Hello", "nested react run", "expert({&#34;question", "nested d2", "nested cot run", "expert()"]
    places = [page.index(part) for part in shown]
    assert places == sorted(places)
