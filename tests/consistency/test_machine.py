import asyncio
import json

import pytest
from pydantic import BaseModel

from trm_runtime import (
    TRM,
    AgentServer,
    Budget,
    ChainOfThought,
    ModelError,
    OpenAIModel,
    Reply,
    RequestFailed,
    SelfConsistency,
    SQLiteStore,
    TreeOfThoughts,
    Verdict,
)
from trm_runtime.signals import Vote
from trm_runtime.testing import FunctionModel, ScriptedModel

QUESTION = "How many eggs are left?"
PLAN = "1. Buy 3 gallons of water.\n2. Charge the phones.\n3. Keep 2 flashlights."


def run(strategy, replies, question=QUESTION, **options):
    model = ScriptedModel(replies)
    result = AgentServer(strategy, model=model, **options).reason_sync(question)
    assert model.remaining == 0
    return result


def test_the_earliest_reply_of_the_winning_group_comes_back_whole():
    replies = ["It is 20.", "So 18 eggs are left.", "Answer: $18.00", "eighteen", r"\boxed{18}"]
    result = run(SelfConsistency(), replies)
    assert (result.answer, result.state.winner, result.state.tally) == (replies[1], "18", {"18": 4, "20": 1})
    assert (result.score, result.score_source, result.termination_reason, result.steps) == (
        0.8,
        "agreement",
        "agreed",
        5,
    )


def test_a_vote_that_stays_open_uses_every_sample_and_a_tie_goes_to_the_earlier():
    result = run(SelfConsistency(4), ["1", "2", "2", "1"])
    assert (result.answer, result.score, result.termination_reason) == ("1", 0.5, "max_samples")
    assert run(SelfConsistency(1), ["1"]).score is None


def test_a_tie_between_groups_goes_to_the_clearly_shorter_working():
    assert run(SelfConsistency(4), ["Hmm. " * 80 + "Answer: 1", "2", "2", "Hmm. " * 80 + "Answer: 1"]).answer == "2"


async def test_the_first_sample_is_greedy_and_alone_and_the_next_run_side_by_side():
    together = asyncio.Barrier(2)

    async def reply(call):
        if call.step > 1:
            await together.wait()
        return "7"

    model = FunctionModel(reply)
    handle = await AgentServer(SelfConsistency(), model=model).reason(QUESTION)
    assert [dict(each.tally) async for each in handle.events() if isinstance(each, Vote)][-1] == {"7": 3}
    assert [(call.phase, call.temperature > 0) for call in model.calls] == [("sampling", each) for each in (0, 1, 1)]


def test_a_sample_that_fails_is_cut_off_or_hedges_casts_no_vote():
    replies = [Reply("18", finish_reason="length"), ModelError("down", "server_error"), "9", "18 or 9", "9"]
    result = run(SelfConsistency(5), replies)
    assert (result.state.tally, result.score) == ({"9": 2}, 0.4)


@pytest.mark.parametrize(("reason", "calls"), [("authentication", 1), ("server_error", 3)])
def test_with_no_reply_at_all_the_request_fails_with_the_cause(reason, calls):
    with pytest.raises(RequestFailed, match="down") as failure:
        run(SelfConsistency(), [ModelError("down", reason)] * 3)
    assert (failure.value.reason, failure.value.partial.usage.calls) == (reason, calls)


@pytest.mark.parametrize(
    ("question", "replies"),
    [
        ("Plan for a two-day outage.", [PLAN]),
        ("What do we need?", [PLAN]),
        ("Write a function that returns 2 + 2.", ["```python\ndef f():\n    return 2 + 2\n```"]),
        ("Why is the sky blue?", ["Air scatters blue light about 5 times more than red, so it comes from all sides."]),
        (QUESTION, ["I do not know."] * 3),
    ],
)
def test_what_has_no_short_answer_ends_as_incomparable(question, replies):
    result = run(SelfConsistency(), replies, question)
    assert (result.answer, result.score, result.termination_reason) == (replies[0], None, "incomparable")


def test_a_key_and_a_writer_replace_the_reading_and_the_call():
    strategy = SelfConsistency(3, writer=ChainOfThought(), key=lambda answer: answer[0] if answer != "?" else None)
    result = run(strategy, ["Answer: ab", "Answer: ?", "Answer: ac"])
    assert (result.answer, result.state.tally) == ("ab", {"a": 2})
    with pytest.raises(RequestFailed, match="must return text"):
        run(SelfConsistency(key=len), ["a"])


def test_a_spent_budget_leaves_the_leader_unaccepted():
    assert run(SelfConsistency(), ["7", "7"], budget=Budget(max_calls=2)).termination_reason == "budget_exhausted"
    result = run(TRM(votes=8), ["7", "7"], budget=Budget(max_calls=2))
    assert (result.answer, result.accepted, result.termination_reason) == ("7", False, "budget_exhausted")


@pytest.mark.parametrize(
    ("replies", "ending"),
    [(["7"] * 3, ("act_threshold", True, 1)), (["7", "8", "7", "7"], ("convergence_detected", False, 0.75))],
)
def test_in_the_loop_agreement_takes_the_critics_place(replies, ending):
    result = run(TRM(votes=4), replies)
    assert (result.termination_reason, result.accepted, result.score, result.score_source) == (*ending, "agreement")


def test_where_answers_cannot_be_compared_the_critic_goes_on_and_no_sample_is_wasted():
    result = run(TRM(votes=8), [PLAN, "SCORE: 0.95"], "Plan for an outage.")
    assert (result.answer, result.accepted, result.score_source) == (PLAN, True, "self")
    assert run(TRM(votes=8, critic=False), [PLAN], "Plan for an outage.").termination_reason == "incomparable"


def test_a_winner_that_fails_a_check_is_improved():
    result = run(TRM(votes=8, critic=False, checks=[lambda q, a: Verdict(a == "8", "Too low.")]), ["7", "7", "7", "8"])
    assert (result.answer, result.accepted, result.score_source) == ("8", True, "checks")


def test_equal_validated_values_agree():
    class Box(BaseModel):
        size: float
        tags: set[str]

    replies = [
        '{"size": 1, "tags": ["a", "b"]}',
        'Here: {"tags": ["b", "a"], "size": 1.0}',
        '{"size": "1", "tags": ["a","b"]}',
    ]
    result = run(TRM(votes=8, output_type=Box), replies)
    assert (result.output, result.score) == (Box(size=1, tags={"a", "b"}), 1)


def test_a_stored_vote_carries_on_with_the_samples_that_it_has(tmp_path):
    store = SQLiteStore(tmp_path / "runs.db")
    failing = AgentServer(TRM(votes=8), model=ScriptedModel(["7", "7", ModelError("spent", "quota")]), store=store)
    with pytest.raises(RequestFailed):
        failing.reason_sync(QUESTION, request_id="a")
    result = AgentServer(TRM(votes=8), model=ScriptedModel(["7"]), store=store).resume_sync("a")
    assert (result.score, result.usage.calls, json.loads(json.dumps(result.to_map()))) == (1, 3, store.run("a").result)


def test_a_score_says_whether_the_writers_own_model_gave_it():
    def source(strategy, **phase_models):
        return AgentServer(strategy, model=writer, phase_models=phase_models).reason_sync("q").score_source

    writer, other = (
        FunctionModel(lambda call: "Answer: 1" if call.phase != "supervising" else "SCORE: 0.95"),
        FunctionModel(lambda call: "SCORE: 0.99"),
    )
    assert [source(TRM(1), supervising=each) for each in (writer, other)] == ["self", "other_model"]
    assert source(TRM(1, checks=[lambda q, a: 0.91]), supervising=other) == "checks"
    assert source(TreeOfThoughts(1, 1), evaluating=other) == "other_model"
    assert (source(TreeOfThoughts(1, 1, evaluate=lambda q, path: 1)), source(ChainOfThought())) == ("checks", None)


def test_a_model_that_cannot_vary_is_warned_of(caplog):
    AgentServer(TRM(votes=4), model=OpenAIModel("m", temperature=0))
    assert "temperature 0" in caplog.text
