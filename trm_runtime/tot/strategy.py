"""`TreeOfThoughts`: the search's options, and its hooks."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from typing import Any, get_args

from trm_runtime.core.functions import call_function, plain_number
from trm_runtime.core.options import is_number, require_arguments, require_count, require_number
from trm_runtime.core.strategy import Strategy
from trm_runtime.tot.machine import ToTMachine, Traversal

Propose = Callable[[str, tuple[str, ...]], Sequence[str] | Awaitable[Sequence[str]]]
Evaluate = Callable[[str, tuple[str, ...]], float | Awaitable[float | None] | None]


class TreeOfThoughts(Strategy[str]):
    """Search a tree of reasoning steps. `propose` and `evaluate` take the model's place where they are given."""

    def __init__(
        self,
        branching_factor: int = 3,
        max_depth: int = 3,
        traversal_strategy: Traversal = "best_first",
        *,
        beam_width: int | None = None,
        max_nodes: int = 100,
        stop_score: float = 0.9,
        propose: Propose | None = None,
        evaluate: Evaluate | None = None,
    ) -> None:
        require_count("branching_factor", branching_factor)
        require_count("max_depth", max_depth)
        require_count("beam_width", beam_width, optional=True)
        require_count("max_nodes", max_nodes, 2)
        require_number("stop_score", stop_score)
        if traversal_strategy not in get_args(Traversal):
            raise ValueError(f"traversal_strategy must be bfs, dfs or best_first, not {traversal_strategy!r}.")
        functions = {}
        for name, hook, run in (("propose", propose, _propose), ("evaluate", evaluate, _evaluate)):
            if hook is not None:
                require_arguments(name, hook, "question", "path")
                functions[name] = partial(run, hook)
        machine = ToTMachine(
            branching_factor=branching_factor,
            max_depth=max_depth,
            traversal_strategy=traversal_strategy,
            beam_width=beam_width,
            max_nodes=max_nodes,
            stop_score=stop_score,
            _hooks=tuple(functions),
            _spares_proposals=traversal_strategy == "bfs",
        )
        super().__init__(machine, functions)

    def _difference(self, stored: ToTMachine) -> str | None:
        missing = [hook for hook in stored._hooks if hook not in self.functions]
        return f"the {missing[0]} hook" if missing and not stored.finished else None


async def _propose(hook: Callable[..., Any], question: str, path: list[str]) -> Any:
    value = await call_function(hook, question, tuple(path))
    if isinstance(value, Iterable) and not isinstance(value, str):
        thoughts = list(value)
        if all(isinstance(thought, str) for thought in thoughts):
            return thoughts
    raise TypeError(f"it must return a list of strings, not {value!r:.80}")


async def _evaluate(hook: Callable[..., Any], question: str, path: list[str]) -> Any:
    score = plain_number(await call_function(hook, question, tuple(path)))
    if score is not None and not isinstance(score, bool | float):
        raise TypeError(f"it must return a number, not {score!r:.80}")
    return float(score) if score is not None and is_number(float(score)) else None
