import asyncio
import csv
import json
import os
import re
import signal
import threading

import pytest
from loopback import HANG, Response, refused
from temporal.dev_server import start_or_skip

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, file locks and a shell")
both_formats = pytest.mark.parametrize("out", ["out.jsonl", "out.csv"])
NAMES = [f"q{number}" for number in range(6)]


def asked(request):
    return re.search(r"\bq\d+", request.prompt)[0]


def echo(request):
    return "SCORE: 1.0" if "SCORE: <" in request.prompt else f"é {asked(request)}\nend"


def stuck_at(name, phase=""):
    return lambda request: Response([HANG]) if asked(request) == name and phase in request.prompt else echo(request)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file) if path.suffix == ".csv" else map(json.loads, file))


@pytest.fixture
def words(tmp_path):
    (tmp_path / "in.txt").write_text("\n".join(NAMES))
    return lambda server, out, source: ["batch", source, "--out", out, "--base-url", server.url, "--model", "m"]


@pytest.fixture
def batch(trm, words, tmp_path):
    def run(server, *options, out="out.jsonl", source="in.txt", **more):
        return trm(*words(server, out, source), *options, cwd=tmp_path, **more)

    return run


@pytest.fixture
def held(words, start):
    """Starts a batch, and returns once every row but one is in the output."""

    def hold(server, *options, out="out.jsonl"):
        process = start(*words(server, out, "in.txt"), *options)
        assert any(line.startswith("5/6 rows") for line in process.stderr)
        return process

    return hold


@both_formats
def test_rows_come_out_in_input_order_and_a_second_run_pays_nothing(out, serve, batch, tmp_path):
    others_asked = asyncio.Event()

    async def first_is_last(request):
        if len(server.requests) == 11:
            others_asked.set()
        if asked(request) == "q0":
            await others_asked.wait()
        return echo(request)

    server = serve(first_is_last)
    done = batch(server, "--json", out=out)
    assert (done.returncode, json.loads(done.stdout)["answered"]) == (0, 6)
    rows, saved = rows_of(tmp_path / out), (tmp_path / out).read_bytes()
    assert [(row["question"], row["answer"]) for row in rows] == [(name, f"é {name}\nend") for name in NAMES]
    assert {"score", "termination_reason", "steps", "error"} <= rows[0].keys()
    again = batch(server, "--quiet", out=out)
    assert (again.returncode, again.stderr, len(server.requests), (tmp_path / out).read_bytes()) == (0, "", 12, saved)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.txt", out]


@posix
@both_formats
@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", 130)])
def test_a_stopped_batch_carries_on_and_pays_for_no_finished_row(name, code, out, serve, batch, held, tmp_path):
    process = held(serve(stuck_at("q0")), out=out)
    process.send_signal(getattr(signal, name))
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == code
    server = serve(echo)
    assert batch(server, out=out).returncode == 0
    assert set(map(asked, server.requests)) == {"q0"}
    assert [row["question"] for row in rows_of(tmp_path / out)] == NAMES


@posix
def test_with_a_store_a_half_done_row_carries_on(serve, batch, held):
    all_asked, reply = threading.Event(), stuck_at("q0", "SCORE: <")
    first = serve(lambda request: (len(first.requests) == 12 and all_asked.set()) or reply(request))
    process = held(first, "--store", "runs.db")
    assert all_asked.wait(120)
    process.kill()
    process.wait()
    server = serve(echo)
    assert (batch(server, "--store", "runs.db").returncode, len(server.requests)) == (0, 1)
    assert batch(server, "--store", "runs.db", "--model", "other", out="other.csv").returncode == 0
    assert len(server.requests) == 13, "another model's answers are not taken from the store"


@posix
def test_a_second_command_on_the_same_output_is_refused(serve, batch, held):
    held(serve(stuck_at("q0")))
    server = serve(echo)
    done = batch(server)
    assert (done.returncode, server.requests) == (2, [])
    assert "Another command is writing out.jsonl" in done.stderr


@both_formats
def test_a_failed_row_stops_no_other_and_is_tried_again(out, serve, batch, tmp_path):
    done = batch(serve(lambda request: refused(400, "bad row") if asked(request) == "q2" else echo(request)), out=out)
    assert done.returncode == 1 and "Line 3:" in done.stderr
    assert ["bad row" in (row["error"] or "") for row in rows_of(tmp_path / out)] == [n == "q2" for n in NAMES]
    server = serve(echo)
    assert (batch(server, out=out).returncode, len(server.requests)) == (0, 2)
    assert [row["question"] for row in rows_of(tmp_path / out) if not row["error"]] == NAMES


def test_a_row_that_times_out_keeps_its_best_answer_even_if_the_next_try_has_none(stalls_after, trm, tmp_path):
    (tmp_path / "in.txt").write_text("q1")
    for replies in ["draft"], []:
        assert trm("batch", "in.txt", "--out", "out.jsonl", *stalls_after(*replies), cwd=tmp_path).returncode == 1
        (row,) = rows_of(tmp_path / "out.jsonl")
        assert (row["answer"], row["error"]) == ("draft", "Timed out after 3600 seconds.")


def test_a_wrong_key_stops_at_once_and_reaches_no_file(serve, batch, tmp_path):
    secret = "a-key-that-is-wrong"
    server = serve([refused(401, f"bad key {secret}")])
    done = batch(server, "--concurrency", "1", env={"OPENAI_API_KEY": secret})
    assert (done.returncode, len(server.requests), done.stderr.count("\n")) == (1, 1, 1)
    assert "API key" in done.stderr and secret not in done.stderr + (tmp_path / "out.jsonl").read_text()


def test_a_blank_question_fails_alone_and_can_be_mended_in_the_input(serve, batch, tmp_path):
    server = serve(echo)
    (tmp_path / "in.csv").write_text("id,question\n1,\n2,q2\n")
    assert batch(server, source="in.csv").returncode == 1
    (tmp_path / "in.csv").write_text("id,question\n1,q1\n2,q2\n3,q3\n")
    assert (batch(server, source="in.csv").returncode, len(server.requests)) == (0, 6)
    assert [row["id"] for row in rows_of(tmp_path / "out.jsonl")] == ["1", "2", "3"]


@posix
def test_a_check_that_still_fails_gives_exit_code_3_now_and_later(serve, batch):
    server, options = serve(echo), ("--check", "grep -q 'q[1-5]'", "--no-critic", "--max-steps", "1")
    assert [batch(server, *options, out="out.csv").returncode for _ in range(2)] == [3, 3]


def test_finished_rows_of_other_options_are_kept_with_a_warning(serve, batch):
    server = serve(echo)
    batch(server)
    assert "6 finished row(s) were made with other options" in batch(server, "--max-steps", "2").stderr
    assert len(server.requests) == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "./in.jsonl"], "same file"),
        (["--store", "out.jsonl"], "same file"),
        (["--out", "out.xlsx"], "must end in"),
        (["--out", "no/out.csv"], "cannot be written"),
        (["--column", "text"], "--column"),
        (["--no-critic"], "nothing judges"),
        (["--task-queue", "q"], "needs --temporal"),
    ],
)
def test_wrong_usage_gets_one_line_and_costs_nothing(options, message, serve, batch, tmp_path):
    (tmp_path / "in.jsonl").write_text('{"question": "q1"}')
    server = serve(echo)
    done = batch(server, *options, source="in.jsonl")
    assert (done.returncode, done.stderr.count("\n"), server.requests) == (2, 1, [])
    assert message in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.jsonl", "in.txt"]


def test_a_terminal_gets_a_bar_and_a_log_gets_lines(serve, batch):
    server = serve(echo)
    assert "━" in batch(server, env={"FORCE_COLOR": 1, "TERM": "xterm", "PYTHONUTF8": 1}).stderr
    log = batch(server, out="other.csv").stderr
    assert "6/6 rows" in log and "\x1b" not in log


def test_rows_run_on_a_clusters_workers_and_a_failed_one_is_tried_again(serve, trm, tmp_path):
    (tmp_path / "in.csv").write_text("question,expected\nq1,7\nq2,8\n")
    server = serve(lambda r: refused(400) if len(server.requests) == 1 else "SCORE: 1" if "SCORE:" in r.prompt else "7")
    with start_or_skip(tmp_path) as cluster:
        options = ["--temporal", cluster.address]
        with cluster.worker(server.url):
            runs = [trm("batch", "in.csv", "--out", "out.csv", *options, cwd=tmp_path) for _ in range(2)]
            figures = json.loads(trm("eval", "in.csv", "--json", *options, cwd=tmp_path).stdout)
    assert [run.returncode for run in runs] == [1, 0]
    assert [row["answer"] for row in rows_of(tmp_path / "out.csv")] == ["7", "7"]
    assert (figures["final_right"], figures["tokens"], figures["first_tokens"], figures["auc"]) == (1, 60, 30, 0.5)
