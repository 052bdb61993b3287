import json
import os
import re

import pytest
from loopback import refused

posix = pytest.mark.skipif(os.name != "posix", reason="needs a shell")
# Each question's drafts, with the critic's score. The expected answer is 1000 throughout.
DRAFTS = {
    "gains": {"It is 900.": 0.2, "The answer is 1,000.": 0.95},
    "loses": {"1000": 0.5, "Not 1000; it is 7.": 0.95},
    "keeps": {"one thousand": 0.95},
    "holds": {"1000.0": 0.6, "8": 0.1},
}


def model(request):
    prompt = request.prompt
    if not (found := re.search("|".join(DRAFTS), prompt)):
        return refused(400, "no such question")
    drafts = DRAFTS[found[0]]
    if "SCORE: <" in prompt:
        return f"SCORE: {drafts[re.search('<answer>.(.*).</answer>', prompt, re.DOTALL)[1]]}"
    return "analysis" if "Analyse" in prompt else list(drafts)[-1 if re.search("this feedback:|told:", prompt) else 0]


@pytest.fixture
def server(serve):
    return serve(model)


@pytest.fixture
def evaluate(trm, server, tmp_path):
    (tmp_path / "in.csv").write_text("question,expected\n" + "".join(f"{name},1000\n" for name in DRAFTS))
    return lambda *options: trm("eval", "in.csv", "--base-url", server.url, "--model", "m", *options, cwd=tmp_path)


@pytest.mark.parametrize("out", ["out.jsonl", "out.csv"])
def test_the_figures_are_right_and_come_again_from_the_output_for_nothing(out, evaluate, server):
    done = evaluate("--max-steps", "2", "--json", "--out", out)
    figures = json.loads(done.stdout)
    counts = "graded first_right final_right wrong_to_right right_to_wrong accepted accepted_wrong calls tokens"
    assert [figures[name] for name in counts.split()] == [4, 3, 3, 1, 1, 3, 1, 17, 255]
    assert (done.returncode, figures["auc"]) == (0, 0.75)
    assert [(point["tokens"], point["accuracy"]) for point in figures["curve"]] == [
        (15, 0.75),
        (30, 0.75),
        (63.75, 0.75),
    ]
    assert evaluate("--max-steps", "2", "--json", "--out", out).stdout == done.stdout
    other = evaluate("--max-steps", "3", "--out", out)
    assert (other.returncode, "other options" in other.stderr, len(server.requests)) == (2, True, 17)


def test_the_text_ends_with_the_verdict_and_failed_rows_are_counted_apart(evaluate, tmp_path):
    (tmp_path / "in.csv").write_text("question,expected\n" + "gains,1000\n" * 6 + "unknown,1\nkeeps,\n")
    done = evaluate("--report", "report.html")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (1, "Refinement helped on these questions.")
    assert "6 graded, 2 failed" in done.stdout and "100.0% right (6 of 6)" in done.stdout
    assert "no such question" in (tmp_path / "report.html").read_text("utf-8")


@posix
def test_the_expected_answer_reaches_the_grader_alone(evaluate, server, tmp_path):
    (tmp_path / "in.csv").write_text("question,expected\ngains,hidden'; $(touch ran)\n")
    grader = 'echo "$TRM_EXPECTED" | tee seen; grep -q 1,000'
    in_loop = 'echo "told:$TRM_EXPECTED."; false'
    done = evaluate("--check", grader, "--loop-check", in_loop, "--max-steps", "2", "--json", "--store", "runs.db")
    assert (done.returncode, json.loads(done.stdout)["auc"]) == (3, 0.5)
    assert (tmp_path / "seen").read_text() == "hidden'; $(touch ran)\n" and not (tmp_path / "ran").exists()
    assert "told:." in server.requests[-1].prompt
    assert "hidden" not in str([request.body for request in server.requests])
    assert not any(b"hidden" in path.read_bytes() for path in tmp_path.glob("runs.db*"))


@posix
def test_a_check_can_grade_a_file_with_no_expected_column(evaluate, tmp_path):
    (tmp_path / "in.csv").write_text("question\ngains\nkeeps\n")
    figures = json.loads(evaluate("--check", "grep -q 1,000", "--json").stdout)
    assert (figures["first_right"], figures["final_right"], figures["calls"]) == (0, 1, 7)


def test_a_draft_is_the_first_answer_and_costs_nothing(evaluate, tmp_path):
    (tmp_path / "in.csv").write_text("question,expected\ngains,1000\n")
    (tmp_path / "draft.txt").write_text("It is 900.")
    figures = json.loads(evaluate("--draft", "draft.txt", "--json", "--report", "report.html").stdout)
    assert (figures["first_tokens"], figures["wrong_to_right"]) == (0, 1)


def test_a_strategy_with_one_answer_is_graded_without_a_verdict_on_refinement(evaluate):
    done = evaluate("--strategy", "cot", "--report", "report.html")
    assert done.returncode == 0 and "75.0% right" in done.stdout and "no refinement to measure" in done.stdout


@pytest.mark.parametrize(
    "options",
    [["--report", "in.csv"], ["--report", "notes.html"], ["--report", "no/r.html"], ["--no-critic", "--check", "true"]],
)
def test_wrong_usage_is_found_before_any_call(options, evaluate, server, tmp_path):
    (tmp_path / "notes.html").write_text("mine")
    done = evaluate(*options)
    assert (done.returncode, done.stderr.count("\n"), server.requests) == (2, 1, [])
    assert (tmp_path / "notes.html").read_text() == "mine"


@pytest.mark.parametrize("out", ["out.jsonl", "out.csv"])
def test_an_earlier_evaluation_is_compared_pair_by_pair(out, evaluate, server, tmp_path):
    evaluate("--max-steps", "1", "--out", out)
    (tmp_path / "in.csv").write_text("question,expected\n" + "".join(f"{name},1000\n" for name in reversed(DRAFTS)))
    figures = json.loads(evaluate("--max-steps", "2", "--against", out, "--json", "--report", "r.html").stdout)
    against = figures["against"]
    assert [(row["question"], row["correct"]) for row in against["changed"]] == [("loses", False), ("gains", True)]
    assert (against["pairs"], against["earlier_tokens"], against["tokens"]) == (4, 120, 255)
    assert [(band["rows"], band["right"]) for band in figures["bands"]] == [(3, 2), (0, 0), (1, 1), (0, 0), (0, 0)]
    assert (figures["wrong_accepted_share"], figures["score_sources"]) == (1, {"self": 4})
    assert "self-assessed" in (tmp_path / "r.html").read_text("utf-8")
    (tmp_path / "in.csv").write_text("question,expected\ngains,1000\n")
    calls, other = len(server.requests), evaluate("--against", out)
    assert (other.returncode, "other rows" in other.stderr, len(server.requests)) == (2, True, calls)


def test_a_judge_model_grades_only_what_no_rule_can(serve, trm, tmp_path):
    server = serve(lambda request: "Yes." if request.body["model"] == "judge" else "Answer: on the foot")
    rows = [{"question": "Where?", "expected": each} for each in ("her heel", ["toe", "foot"], "7")]
    (tmp_path / "in.json").write_text(json.dumps(rows))
    options = (
        "--strategy",
        "cot",
        "--base-url",
        server.url,
        "--model",
        "m",
        "--judge-model",
        "judge",
        "--out",
        "o.jsonl",
    )
    done = trm("eval", "in.json", *options, cwd=tmp_path)
    graded = map(json.loads, (tmp_path / "o.jsonl").read_text().splitlines())
    assert [(row["correct"], row["model_graded"]) for row in graded] == [(True, True), (True, False), (False, False)]
    assert "Model-graded:    1 rows" in done.stdout and len(server.requests) == 4


def test_a_vote_is_measured_against_its_first_sample_and_shows_its_tally(serve, trm, tmp_path):
    server = serve(lambda request: "9" if request.body["temperature"] == 0 else "It is 7.")
    (tmp_path / "in.csv").write_text("question,expected,score_source\nHow many?,7,mine\n")
    options = "--base-url", server.url, "--model", "m", "--votes", "8"
    figures = json.loads(trm("eval", "in.csv", *options, "--json", "--out", "o.csv", cwd=tmp_path).stdout)
    assert (figures["first_right"], figures["final_right"], figures["score_sources"]) == (0, 1, {"agreement": 1})
    done = trm("How many?", *options, "--store", "runs.db", cwd=tmp_path)
    assert "tally: 7 ×4, 9 ×1" in done.stderr and "by agreement" in done.stderr and done.stdout == "It is 7.\n"
    trm("report", done.stderr.split()[1], "--store", "runs.db", "--out", "r.html", cwd=tmp_path)
    assert "The vote" in (tmp_path / "r.html").read_text("utf-8")
