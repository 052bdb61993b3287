"""The commands and their options."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, NoReturn

from trm_runtime import InvalidRequest, Price

_EXIT_CODES = "exit codes: 0 answered, 1 failed, 2 wrong usage, 3 answered but a check still fails, 130 interrupted"


class UsageError(InvalidRequest):
    """The command cannot run as it was typed."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version  # too slow to load for every command

        print(f"trm {version('trm-runtime')}")
        parser.exit()


def _number(kind: type, wanted: str, valid: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            if valid(value := kind(text)):
                return value  # type: ignore[no-any-return]
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return read


def _path(text: str) -> str:
    if text in ("", ":memory:"):
        raise argparse.ArgumentTypeError("must be the path of a file")
    return text


def _image(text: str) -> str:
    if not text.lower().startswith(("http://", "https://", "data:")) and not os.path.exists(os.path.expanduser(text)):
        raise argparse.ArgumentTypeError(f"the file {text} does not exist")
    return text


def _age(text: str) -> timedelta:
    if not (found := re.fullmatch(r"(\d{1,6}(?:\.\d+)?)([smhdw])", text)):
        raise argparse.ArgumentTypeError(f"must be a number with s, m, h, d or w, such as 30d, not {text!r}")
    return timedelta(seconds=float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}[found[2]])


def _price(text: str) -> Price:
    try:
        return Price(*map(float, text.split(",")))
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"must be two or three numbers, such as 0.4,1.6, not {text!r}") from None


_dollars = _number(float, "a number of dollars above 0", lambda value: 0 < value < math.inf)
_count = _number(int, "a whole number of at least 1", lambda value: value >= 1)
_share = _number(float, "a number from 0 to 1", lambda value: 0 <= value <= 1)
_seconds = _number(float, "a number of seconds above 0", lambda value: 0 < value < math.inf)


def _add_agent_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--agent", metavar="MODULE:ATTR", help="your own agent, strategy or machine; MODULE may be a .py file")
    add("--model", metavar="M", help="a model's name, a .gguf file or hf:OWNER/NAME (default: TRM_MODEL)")
    add("--critic-model", metavar="M", help="another model to give the scores")
    add("--price", metavar="IN,OUT[,CACHED]", type=_price, help="--model's dollars a million tokens (default: listed)")
    add("--max-cost", metavar="USD", type=_dollars, help="stop a request, or a whole batch, once it has cost this")
    add("--mcp", metavar="FILE", type=_path, help="use the tools of the servers in this mcpServers JSON")
    add("--approve", metavar="NAME", action="append", default=[], help="these tools ask first; * is a wildcard")
    add("--base-url", metavar="URL", help="an OpenAI-compatible server (default: OPENAI_BASE_URL)")


def _add_ask_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--strategy", choices=("trm", "cot", "react", "tot", "consistency"), help="how to reason (default: trm)")
    _add_agent_options(parser)
    add("--max-steps", metavar="N", type=_count, help="TRM's steps (default: 5), ReAct's iterations or a tree's depth")
    add("--threshold", metavar="X", type=_share, help="the score that ends the run (default: 0.9)")
    add("--votes", metavar="N", type=_count, help="let up to N samples vote; their agreement is the score")
    add("--criteria", metavar="TEXT", help="what a good answer must do")
    add("--draft", metavar="FILE", help="improve this answer instead of writing a first one")
    add("--no-critic", action="store_true", default=None, help="let the checks alone judge")
    add("--store", metavar="FILE", type=_path, help="keep runs in this SQLite file, so that they can be resumed")
    add("--check", metavar="COMMAND", action="append", default=[], help="gets the answer on stdin; exit 0 passes")
    add("--check-timeout", metavar="S", type=_seconds, default=60, help="seconds for one check (default: 60)")
    add("--timeout", metavar="S", type=_seconds, help="cancel a request after this many seconds")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--quiet", action="store_true", help="show no progress")


def _add_temporal_options(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument("--temporal", metavar="HOST:PORT", required=required, help="the Temporal server of the workers")
    parser.add_argument("--task-queue", metavar="NAME", help="with --temporal: the queue of one kind of agent")


def _add_file_options(parser: argparse.ArgumentParser, *, needs_out: bool) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", type=_path, help="the questions: .csv, .tsv, .jsonl, .json, .xlsx or .txt")
    add("--out", metavar="FILE", type=_path, required=needs_out, help=".jsonl or .csv; its finished rows are kept")
    add("--column", metavar="NAME", help="the questions' column (default: question, prompt, or the only one)")
    add("--sheet", metavar="NAME", help="the workbook's sheet (default: the one that has the column)")
    add("--encoding", metavar="NAME", help="the file's encoding, such as cp1252 (default: detected)")
    add("--concurrency", metavar="N", type=_count, default=4, help="rows at a time (default: 4)")
    _add_ask_options(parser)
    _add_temporal_options(parser, required=False)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    root = _Parser(
        prog="trm",
        usage="trm [ask] QUESTION|- [options]\n       trm COMMAND [options]",
        description="A model answers, checks and a critic judge, the model improves, and the best answer comes back.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    root.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version and exit"
    )
    commands = root.add_subparsers(title="commands", metavar="COMMAND", prog="trm")

    def command(name: str, run: str, summary: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES, allow_abbrev=False)
        parser.set_defaults(run=run)
        return parser

    ask = command("ask", "ask:ask", "answer one question (the default command)")
    ask.add_argument("question", metavar="QUESTION", help="the question, or - to read it from standard input")
    _add_ask_options(ask)
    _add_temporal_options(ask, required=False)

    chat = command("chat", "chat:chat", "hold a conversation; Ctrl-C stops an answer, and Ctrl-D ends it")
    _add_ask_options(chat)
    _add_temporal_options(chat, required=False)
    for parser in (ask, chat, root):
        about = "a picture that goes with the (first) question: a file or a URL"
        parser.add_argument("--image", metavar="FILE", type=_image, action="append", default=[], help=about)

    _add_file_options(command("batch", "batch:batch", "answer every question in a file"), needs_out=True)

    evaluate = command("eval", "evaluation:evaluate", "measure on a file of questions whether refinement pays")
    _add_file_options(evaluate, needs_out=False)
    # Here `--check` knows the expected answer, so it must stay out of the loop.
    add = evaluate.add_argument_group("grading", conflict_handler="resolve").add_argument
    add("--expected", metavar="NAME", help="the expected answers' column (default: expected)")
    commands_given: dict[str, Any] = {"metavar": "COMMAND", "action": "append", "default": []}
    add("--check", dest="graders", help="grades answers after the run; gets TRM_EXPECTED too", **commands_given)
    add("--loop-check", dest="check", help="a check inside the loop, as `trm ask --check` is", **commands_given)
    add("--judge-model", metavar="M", help="a model that grades free text which no rule can compare")
    add("--against", metavar="FILE", type=_path, help="compare with the --out of an earlier evaluation of these rows")
    add("--report", metavar="FILE", type=_path, help="write the evaluation as an HTML page")

    report = command("report", "stored:report", "write a stored run as an HTML page")
    report.add_argument("id", metavar="ID", help="the run's id, as `trm runs` lists it")
    report.add_argument("--store", metavar="FILE", type=_path, required=True, help="the SQLite file")
    report.add_argument("--out", metavar="FILE", type=_path, required=True, help="the page to write")

    add = command("runs", "stored:runs", "list, delete, prune or back up the runs in a store").add_argument
    add("--store", metavar="FILE", type=_path, required=True, help="the SQLite file")
    add("--status", metavar="S", help="running, interrupted, completed, failed or cancelled")
    add("--limit", metavar="N", type=_count, help="list at most this many")
    add("--after", metavar="ID", help="list those after this run")
    add("--newest-first", action="store_true", help="list from the end")
    add("--json", action="store_true", help="print one JSON object a run")
    add("--delete", metavar="ID", help="remove this run")
    add("--prune", metavar="AGE", type=_age, help="remove completed runs older than this, such as 30d or 12h")
    add("--include-resumable", action="store_true", help="prune failed, cancelled and interrupted runs too")
    add("--backup", metavar="FILE", type=_path, help="copy the store to this new file")

    resume = command("resume", "ask:resume", "carry a stored run on; give its model and checks again")
    resume.add_argument("id", metavar="ID", help="the run's id, as `trm runs` lists it")
    _add_ask_options(resume)
    _add_temporal_options(resume, required=False)

    worker = command("worker", "worker:worker", "serve an agent's requests from a Temporal cluster")
    _add_agent_options(worker)
    _add_temporal_options(worker, required=True)
    worker.add_argument("--concurrency", metavar="N", type=_count, default=100, help="calls at a time (default: 100)")
    about = "seconds after which a silent worker's calls go to another (default: 8)"
    worker.add_argument("--heartbeat-timeout", metavar="S", type=_seconds, default=8, help=about)

    # The root's options are for its help, and give each command the defaults of those that it lacks.
    _add_ask_options(root)
    _add_temporal_options(root, required=False)

    words = list(argv)
    if not words or words[0] not in (*commands.choices, "-h", "--help", "--version"):
        first = ask.parse_known_args(words)[0].question
        if first in commands.choices and "--" not in words:  # options may stand before a command
            words.remove(first)
        else:
            first = "ask"
        words.insert(0, first)
    args, unknown = root.parse_known_args(words)
    if unknown:
        hint = "" if words[0] != "ask" or unknown[0].startswith("-") else ". Put a question between quotes"
        commands.choices[words[0]].error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return args
