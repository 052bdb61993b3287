"""A run's progress, on standard error."""

from typing import Any

from rich.console import Console
from rich.text import Text
from rich.tree import Tree

from trm_runtime import Result, Signal, ToTMachine
from trm_runtime.cli.terminal import one_line, say
from trm_runtime.reports.text import SCORE_SOURCES, WordWrap, dollars, harmless
from trm_runtime.signals import Error, Start, Vote

_REASONS = {
    "act_threshold": "the answer was accepted",
    "convergence_detected": "the answers stopped improving",
    "max_steps": "the steps were used up",
    "budget_exhausted": "the budget was spent",
    "success": "the answer is complete",
    "final_answer": "the model gave its answer",
    "solved": "a final thought scored high enough",
    "exhausted": "no thought was left to expand",
    "agreed": "more samples were unlikely to change the leader",
    "max_samples": "the samples were used up",
    "incomparable": "there was no short final answer to vote on",
    "max_nodes": "the tree reached its size limit",
}


class View:
    """A terminal gets the streaming text too. A log file gets the scores and the closing line alone."""

    def __init__(self, *, quiet: bool) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet)
        self._tokens = 0
        self._wrap, self._style = WordWrap(), "dim"
        # Calls that run side by side are shown one after the other: the first here is the one on screen.
        self._calls: dict[str, list[Signal]] = {}
        self._nested: dict[str, str] = {}  # the kinds of the runs that lead to each nested one

    def show(self, signal: Signal) -> None:
        if signal.type == "llm.response":
            self._tokens += signal.usage.total_tokens
        if isinstance(signal, Start) and (run := signal.parent_call_id):
            self._nested[run] = f"{self._nested.get(run.rpartition(':')[0], '')}{signal.type.rpartition('.')[0]} › "
        elif signal.type == "trm.step":
            self._step(signal)
        elif isinstance(signal, Vote):
            tally = ", ".join(f"{one_line(answer, 40)} ×{count}" for answer, count in signal.tally.items())
            vote = "no vote" if signal.final_answer is None else one_line(signal.final_answer, 40)
            self._line(f"Sample {signal.sample}: {vote} · tally: {tally or 'none'}", "bold green")
        elif signal.type == "history.trimmed":
            self._end_line()
            say(f"The conversation outgrew the model's context. Dropped: the oldest {_plural(signal.turns, 'turn')}.")
        elif self._console.quiet or not self._console.is_terminal:
            return
        elif signal.type.startswith("llm."):
            self._queue(signal)
        elif signal.type == "tool.result":
            value = signal.value
            if isinstance(value, dict) and {"score", "feedback"} <= value.keys():
                value = f"score {_score(value['score'])} {value['feedback'] if value['score'] != 1 else ''}"
            self._line(one_line(f"{self._place(signal)}{signal.name} → {signal.error or value}", 300), "yellow")
        elif isinstance(signal, Error) and signal.parent_call_id:
            for call_id in [each for each in self._calls if each.startswith(f"{signal.parent_call_id}:")]:
                self._queue(Signal("llm.dropped", "", call_id=call_id))
            if signal.reason != "cancelled":
                self._line(one_line(f"{self._place(signal)}{signal.error}", 300), "yellow")

    def _place(self, signal: Signal) -> str:
        return self._nested.get(signal.parent_call_id or "", "")

    def _heading(self, signal: Signal) -> None:
        self._line(one_line(f"── {self._place(signal)}{signal.phase} ──"), "bold cyan")

    def _step(self, signal: Signal) -> None:
        passed, is_best = getattr(signal, "checks_passed", None), getattr(signal, "is_best", False)
        parts = [f"{self._place(signal)}Step {signal.step}: score {_score(signal.quality_score)}"]
        parts += [_plural(signal.issues_count, "issue"), f"{_plural(self._tokens, 'token')} so far"]
        if passed is not None:
            parts.append("passes every check" if passed else "fails a check")
        if is_best and signal.step > 1:
            parts.append("the best draft so far")
        parts += _source(getattr(signal, "score_source", None))
        self._line(" · ".join(parts), "bold yellow" if passed is False else "bold green")

    def _queue(self, signal: Signal) -> None:
        if not self._calls:
            self._heading(signal)
        self._calls.setdefault(signal.call_id, []).append(signal)
        while self._calls and (waiting := self._calls[call_id := next(iter(self._calls))]):
            signal = waiting.pop(0)
            if signal.type == "llm.delta":
                self._style = "dim italic" if signal.kind == "thinking" else "dim"
                text = self._wrap.feed(harmless(signal.text.replace("\r", "")), self._console.width)
                self._console.print(Text(text, self._style), end="")
            elif signal.type == "llm.retry":
                self._line(one_line(f"Retry {signal.attempt}: {signal.reason}"), "yellow")
            else:
                for call in getattr(signal, "tool_calls", ()):
                    self._line(one_line(f"{call['name']}({call['arguments']})", 300), "magenta")
                del self._calls[call_id]
                if self._calls:
                    self._heading(next(iter(self._calls.values()))[0])

    def before_answer(self, result: Result[Any]) -> None:
        if isinstance(result.state, ToTMachine) and result.state.nodes:
            self._line("", "")
            self._console.print(_tree(result.state, self._console.width), soft_wrap=False)
        if self._console.is_terminal and result.answer:
            self._line("── answer ──", "bold cyan")
        self._end_line()

    def closing_line(self, result: Result[Any]) -> None:
        reason = result.termination_reason
        parts = [f"Stopped: {_REASONS[reason]} ({reason})" if reason in _REASONS else f"Stopped: {reason}"]
        if reason == "convergence_detected" and result.score_source == "agreement":
            parts = [f"Stopped: too few samples agreed to accept the answer ({reason})"]
        if result.score is not None or result.accepted is not None:
            parts.append(f"score {_score(result.score)}")
        if result.checks_passed is False:
            parts.append("a check still fails")
        usage = result.usage
        parts += [_plural(result.steps, "step"), _plural(usage.calls, "call"), _plural(usage.total_tokens, "token")]
        parts += [] if usage.cost is None else [dollars(usage.cost)]
        self._line(
            one_line(" · ".join([*parts, *_source(result.score_source), f"{result.duration_ms / 1000:.1f} s"])), "bold"
        )

    def _line(self, text: str, style: str) -> None:
        self._end_line()
        self._console.print(Text(harmless(text), style), soft_wrap=not self._console.is_terminal)

    def _end_line(self) -> None:
        if rest := self._wrap.end_line(self._console.width):
            self._console.print(Text(rest, self._style), end="")


def _tree(machine: ToTMachine, width: int) -> Tree:
    branches: dict[str | None, Tree] = {}
    for node in machine.nodes.values():
        if node.parent_id is None:
            root = branches[node.id] = Tree(Text(one_line(node.content, width), "bold"))
        else:
            chosen = node.id in machine.solution_path
            label = f"{'★ ' * chosen}[{_score(node.score)}] {one_line(node.content, 200)}"
            branches[node.id] = branches[node.parent_id].add(Text(label, "bold green" if chosen else "dim"))
    return root


def _score(score: object) -> str:
    return f"{score:.2f}" if isinstance(score, int | float) else "unknown"


def _source(source: str | None) -> list[str]:
    return [f"score {SCORE_SOURCES[source]}"] if source in SCORE_SOURCES else []


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
