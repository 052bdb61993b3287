import asyncio
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from machines import play, reply

from trm_runtime import AgentServer, Budget, Reply, RequestFailed, TreeOfThoughts
from trm_runtime.testing import FunctionModel, ScriptedModel
from trm_runtime.tot.prompts import parse_thoughts

TRAVERSALS = ["bfs", "dfs", "best_first"]


def by_prompt(call):
    """Replies that look random, but depend on the prompt alone."""
    number = zlib.crc32(call.prompt.encode())
    if call.phase == "evaluating":
        return f"SCORE: {number % 10 / 10}" if number % 7 else "unsure"
    return "\n".join(f"{n}. {'Answer: ' * (number % 5 == n)}idea {number + n}" for n in range(1, 2 + number % 3))


@given(st.data(), st.sampled_from(TRAVERSALS), st.integers(2, 12), st.sampled_from([None, 1, 2]))
def test_any_search_ends_within_its_limits_whatever_the_order_of_the_replies(data, traversal, max_nodes, beam):
    idle = TreeOfThoughts(2, 3, traversal, max_nodes=max_nodes, beam_width=beam).machine
    first, second = (play(idle, data, lambda call: reply(call, by_prompt(call)), mishaps=False)[0] for _ in range(2))
    assert (first.nodes, first.result) == (second.nodes, second.result)
    assert len(first.edges) + 1 == len(first.nodes) <= max_nodes
    assert all(node.depth <= 3 and len(node.children) <= 2 for node in first.nodes.values())
    assert list(first.solution_path) == first.trace_path(first.find_best_leaf().id)
    play(idle, data, lambda call: reply(call, by_prompt(call)))


def search(scores, traversal="best_first", depth=3, **options):
    """Search the tree whose thoughts are the keys of `scores`: `ab` is a child of `a`."""
    expanded = []

    def propose(question, path):
        expanded.append(here := path[-1] if path else "")
        return [thought for thought in scores if thought.removeprefix("Answer: ")[:-1] == here]

    async def propose_in_order(question, path):
        return propose(question, path)

    strategy = TreeOfThoughts(
        3, depth, traversal, propose=propose_in_order, evaluate=lambda q, path: scores[path[-1]], **options
    )
    return AgentServer(strategy).reason_sync("q"), expanded


TREE = {"a": 0.6, "b": 0.5, "c": 0.1, "aa": 0.2, "ba": 0.8, "aaa": 0.3, "baa": 0.95, "ca": 0.1, "caa": 0.99}


@pytest.mark.parametrize(
    ("traversal", "options", "order", "answer"),
    [
        ("bfs", {}, ["", "a", "b", "c", "ba", "aa", "ca"], "caa"),
        ("bfs", {"beam_width": 2}, ["", "a", "b", "ba", "aa"], "baa"),
        ("dfs", {}, ["", "a", "aa", "b", "ba"], "baa"),
        ("best_first", {}, ["", "a", "b", "ba"], "baa"),
    ],
)
def test_the_traversals_differ_and_dfs_backtracks(traversal, options, order, answer):
    result, expanded = search(TREE, traversal, **options)
    assert (expanded, result.answer, result.termination_reason) == (order, answer, "solved")
    assert (result.score, result.steps, result.usage.calls) == (TREE[answer], 3, 0)
    assert [result.state.nodes[id].content for id in result.state.solution_path] == ["q", answer[0], answer[:2], answer]


@pytest.mark.parametrize(
    ("scores", "options", "answer", "reason"),
    [
        ({"Answer: a": 0.1, "b": 0.8, "bb": 0.8}, {}, "Answer: a", "exhausted"),
        ({"a": 0.8, "b": 0.1, "bb": 0.1}, {}, "bb", "exhausted"),
        ({"a": 0.5, "b": 0.5}, {"depth": 1}, "a", "exhausted"),
        ({"a": None, "b": float("nan"), "c": -7}, {"depth": 1}, "c", "exhausted"),
        ({"a": 20, "b": 60}, {"depth": 1, "stop_score": 50}, "b", "solved"),
        (TREE, {"max_nodes": 3}, "a", "max_nodes"),
        ({"a": 0.1, "b": 0.2}, {"max_nodes": 3, "depth": 1}, "b", "exhausted"),
    ],
)
def test_the_best_leaf_is_final_then_deep_then_well_scored_then_early(scores, options, answer, reason):
    result, _ = search(scores, **options)
    assert (result.answer, result.termination_reason) == (answer, reason)


def test_a_level_is_not_asked_for_thoughts_that_cannot_fit():
    result, expanded = search(TREE, "bfs", max_nodes=5)
    assert (expanded, result.answer, result.termination_reason) == (["", "a"], "aa", "max_nodes")


def test_the_rest_of_a_level_is_asked_if_its_best_nodes_leave_room():
    result, expanded = search({"a": 0.6, "b": 0.5, "c": 0.1, "ba": 0.8}, "bfs", max_nodes=5)
    assert (expanded, result.answer) == (["", "a", "b"], "ba")


def test_siblings_are_evaluated_at_once_and_see_the_question_and_the_path():
    barrier = asyncio.Barrier(2)

    async def respond(call):
        if call.phase == "proposing":
            return "1. Answer: x\n2. Answer: y" if "left" in call.prompt else "1. left\n2. right"
        await barrier.wait()
        return "SCORE: 0.9" if "left" in call.prompt else "SCORE: 0.1"

    model = FunctionModel(respond)
    result = AgentServer(TreeOfThoughts(2, 2), model=model).reason_sync("Which way?", timeout=30)
    assert result.answer == "Answer: x"
    assert all(part in model.calls[-1].prompt for part in ("Which way?", "left", "Answer: y"))
    assert "final answers" in model.calls[3].prompt and "final answers" not in model.calls[0].prompt


def test_a_budget_of_calls_holds_although_siblings_run_at_once():
    model = ScriptedModel(["1. a\n2. b\n3. c", "SCORE: 0.2", "SCORE: 0.4"])
    result = AgentServer(TreeOfThoughts(), model=model, budget=Budget(max_calls=3)).reason_sync("q")
    assert (result.answer, result.termination_reason, result.usage.calls) == ("b", "budget_exhausted", 3)


def test_the_last_thought_of_a_cut_off_reply_is_dropped():
    model = ScriptedModel([Reply("1. whole\n2. hal", finish_reason="length"), "SCORE: 0.5"])
    assert len(AgentServer(TreeOfThoughts(max_depth=1), model=model).reason_sync("q").state.nodes) == 2


@pytest.mark.parametrize(
    ("propose", "message"),
    [(lambda q, p: [], "No thought"), (lambda q, p: "abc", "list of strings"), (lambda q, p: 1 / 0, "ZeroDivision")],
)
def test_a_hook_that_gives_no_thoughts_fails_the_request(propose, message):
    with pytest.raises(RequestFailed, match=message):
        AgentServer(TreeOfThoughts(propose=propose, evaluate=lambda q, p: 1)).reason_sync("q")


@pytest.mark.parametrize(
    ("text", "thoughts"),
    [
        ("Options:\r\n1. a\r\n   - detail\r\n2) b", ["a\n   - detail", "b"]),
        ("**Option 1:** a\n\n**Option 2:** b", ["a", "b"]),
        ("1. **Answer:** 3.5\n2. **Add** them", ["**Answer:** 3.5", "**Add** them"]),
        ("- a\n- b", ["a", "b"]),
        ("Answer: 1\nAnswer: 2", ["Answer: 1", "Answer: 2"]),
        ("1. Take 2.\n2. Double it.\nAnswer: 4", ["Take 2.", "Double it.", "Answer: 4"]),
        ("```\n1. a\n2. b\n```", ["a", "b"]),
        ("1. Run\n```\n2. no item\n```\n2. b", ["Run\n```\n2. no item\n```", "b"]),
        (
            "1. Answer: Do so.\n   1. water\n   2. food\n2. Answer: b",
            ["Answer: Do so.\n   1. water\n   2. food", "Answer: b"],
        ),
        ("1. Answer: These:\n1. water\n2. food\n2. Answer: b", ["Answer: These:\n1. water\n2. food", "Answer: b"]),
        ("Answer: Store these.\n- water\n- food", ["Answer: Store these.\n- water\n- food"]),
        ("- a\n  1. detail\n- b", ["a\n  1. detail", "b"]),
        (" 9. a\n10. b", ["a", "b"]),
        (
            "1. Add them.\n   Answer: 4\n2. Halve it.\n   Answer: 2",
            ["Add them.", "Answer: 4", "Halve it.", "Answer: 2"],
        ),
        ("1. Add them.\nAnswer: 4\n2. Halve it.", ["Add them.", "Answer: 4", "Halve it."]),
        ("3.5 is half of 7.", ["3.5 is half of 7."]),
    ],
)
def test_proposals_are_read_as_models_list_them(text, thoughts):
    assert parse_thoughts(text) == thoughts


@pytest.mark.parametrize("traversal", TRAVERSALS)
@pytest.mark.parametrize("max_calls", range(2, 26))
def test_wherever_the_budget_ends_the_search_gives_a_scored_node(traversal, max_calls):
    model = FunctionModel(lambda call: "1. a\n2. b\n3. c" if call.phase == "proposing" else "SCORE: 0.5")
    agent = AgentServer(TreeOfThoughts(traversal_strategy=traversal), model=model, budget=Budget(max_calls=max_calls))
    result = agent.reason_sync("q")
    assert (result.termination_reason, result.score) == ("budget_exhausted", 0.5)


def test_a_hook_with_the_wrong_arguments_is_refused_where_it_is_given():
    with pytest.raises(ValueError, match=r"propose must be a function that takes \(question, path\)"):
        TreeOfThoughts(propose=lambda question: [])
