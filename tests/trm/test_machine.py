from itertools import count, pairwise, takewhile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from machines import play, reply

from trm_runtime import TRM, AgentServer, Budget, ExecTool, Reply, RequestFailed, Start, ToolResult, TRMMachine
from trm_runtime.testing import FunctionModel, ScriptedModel
from trm_runtime.trm import (
    Reason,
    SupervisionResult,
    extract_confidence,
    initialize_latent_state,
    merge_reasoning_trace,
    update_latent_state,
)


@given(
    st.data(),
    st.integers(1, 5),
    st.sampled_from([(True, 0), (True, 2), (False, 1)]),
    st.booleans(),
    st.sampled_from([None, "draft"]),
)
def test_any_run_stays_in_its_table_ends_and_gives_the_best_scored_answer(data, steps, judges, early_halt, draft):
    critic, checks = judges

    def respond(call):
        score = data.draw(st.sampled_from([0.0, 0.3, 0.8, 0.81, 0.95, 1.0]))
        if isinstance(call, ExecTool):
            return ToolResult(call.call_id, call.name, {"score": score, "feedback": "fault"})
        if call.phase == "supervising":
            return reply(call, data.draw(st.sampled_from([f"SCORE: {score}", "no idea"])))
        finish = data.draw(st.sampled_from(["stop"] * 5 + ["length"]))
        return reply(call, data.draw(st.sampled_from("abcdef")), finish_reason=finish)

    idle = TRMMachine(max_supervision_steps=steps, critic=critic, checks=("check",) * checks, early_halt=early_halt)
    machine, signals, _ = play(idle, data, respond, start=Start("The question?", initial_answer=draft))
    outcome = machine.outcome()
    assert len(machine.attempts) <= steps
    assert [s.quality_score for s in signals if s.type == "trm.step"] == [a.score for a in machine.attempts]
    if machine.status == "completed" and machine.termination_reason != "budget_exhausted":
        whole = [a for a in machine.attempts if not a.incomplete]
        rivals = [a for a in whole if a.checks_passed] or whole
        scored = [a for a in rivals if a.score is not None]
        best = next(a for a in scored if a.score == max(b.score for b in scored)) if scored else rivals[0]
        assert (outcome.answer, outcome.score) == (best.answer, best.score) == (machine.result, machine.best_score)
        assert outcome.accepted == (best.score is not None and best.score >= 0.9 and best.checks_passed is not False)


def refine(scores, **options):
    """Run the loop on distinct answers that get these reviews."""
    numbers, reviews = count(1), iter(scores)

    def respond(call):
        if call.phase == "supervising":
            return review if isinstance(review := next(reviews), str | Reply) else f"ISSUE: thin\nSCORE: {review}"
        return "my analysis" if call.phase == "reasoning" and len(model.calls) > 1 else f"answer {next(numbers)}"

    model, budget = FunctionModel(respond), options.pop("budget", None)
    return AgentServer(TRM(**options), model=model, budget=budget).reason_sync("The question?"), model.calls


@pytest.mark.parametrize(
    ("scores", "options", "reason", "answer", "score", "calls"),
    [
        ([0.9], {}, "act_threshold", "answer 1", 0.9, 2),
        ([0.1, 0.7, 0.3, 0.7, 0.5], {}, "max_steps", "answer 2", 0.7, 14),
        ([0.1, 0.2, 0.3, 0.4, 0.5], {}, "max_steps", "answer 5", 0.5, 14),
        ([0.8, 0.81, 0.819], {}, "convergence_detected", "answer 3", 0.819, 8),
        ([0.8, 0.81, 0.82], {"max_supervision_steps": 3}, "max_steps", "answer 3", 0.82, 8),
        ([0.89, 0.89, 0.9], {}, "act_threshold", "answer 3", 0.9, 8),
        ([0.5, 0.5, 0.5], {"max_supervision_steps": 3}, "convergence_detected", "answer 1", 0.5, 8),
        (["SCORE: 3/10"], {"max_supervision_steps": 1}, "max_steps", "answer 1", 0.3, 2),
        ([0.95], {"early_halt": False}, "act_threshold", "answer 1", 0.95, 3),
        ([0.1, 0.2, 0.3, 0.4, 0.5], {"early_halt": False}, "max_steps", "answer 5", 0.5, 15),
        (["hm", 0.95], {}, "act_threshold", "answer 1", 0.95, 3),
        (["hm", "SCORE: 7"], {"max_supervision_steps": 1}, "max_steps", "answer 1", None, 3),
        (["hm", "hm", 0.0], {"max_supervision_steps": 2}, "max_steps", "answer 2", 0.0, 6),
        (
            [Reply("SCORE: 0.9", finish_reason="length"), 0.2],
            {"max_supervision_steps": 1},
            "max_steps",
            "answer 1",
            0.2,
            3,
        ),
        ([0.4], {"budget": Budget(max_calls=2)}, "budget_exhausted", "answer 1", 0.4, 2),
        ([0.4], {"budget": Budget(max_calls=3)}, "budget_exhausted", "answer 1", 0.4, 3),
        ([0.4], {"budget": Budget(max_calls=4)}, "budget_exhausted", "answer 1", 0.4, 4),
        ([0.4], {"budget": Budget(max_tokens=10)}, "budget_exhausted", "answer 1", 0.4, 2),
        ([0.9], {"budget": Budget(max_calls=2)}, "act_threshold", "answer 1", 0.9, 2),
    ],
)
def test_the_loop_halts_by_the_rules(scores, options, reason, answer, score, calls):
    result, _ = refine(scores, **options)
    assert (result.termination_reason, result.answer, result.score, result.usage.calls) == (
        reason,
        answer,
        score,
        calls,
    )
    assert result.accepted is result.state.act_triggered is (reason == "act_threshold")
    assert result.checks_passed is None


def test_a_budget_spent_before_any_score_fails_with_the_unscored_answer():
    with pytest.raises(RequestFailed, match="budget") as caught:
        refine([], budget=Budget(max_calls=1))
    partial = caught.value.partial
    assert (partial.answer, partial.score, partial.termination_reason) == ("answer 1", None, "budget_exhausted")


def test_later_reasoning_reaches_both_the_critic_and_the_improver():
    _, calls = refine([0.1, 0.5, 0.95], criteria="Be kind.", instructions="You are a planner.")
    assert [call.phase for call in calls[:6]] == ["reasoning", "supervising", "improving"] * 2
    analysis, critic, improver = calls[3:6]
    assert "[supervising] score 0.1; thin" in analysis.prompt
    for part in "The question?", "answer 2", "my analysis", "Be kind.":
        assert part in critic.prompt and part in improver.prompt
    assert "thin" in improver.prompt and improver.messages[0].content == "You are a planner."


def test_a_repeated_answer_keeps_its_score_and_uses_up_its_step():
    result = AgentServer(model=ScriptedModel(["same", "SCORE: 0.5", "same\n"])).reason_sync("q")
    assert (result.termination_reason, result.steps, result.answer) == ("convergence_detected", 2, "same")
    assert result.state.act_state.history == (0.5, 0.5)


def test_an_initial_answer_is_scored_without_a_first_call():
    model = ScriptedModel({"supervising": ["SCORE: 1.0"]})
    result = AgentServer(model=model).reason_sync("q", initial_answer="my draft")
    assert (result.answer, result.usage.calls) == ("my draft", 1)


def test_a_cut_off_answer_is_never_scored_and_loses_to_any_whole_one():
    model = ScriptedModel([Reply("half", finish_reason="length"), "whole", "analysis", "SCORE: 0.0"])
    result = AgentServer(TRM(2), model=model).reason_sync("q")
    assert (result.answer, result.score) == ("whole", 0.0)


@pytest.mark.parametrize("finish", ["length", "content_filter", "refusal"])
def test_a_run_without_a_whole_answer_fails_and_names_the_cause(finish):
    with pytest.raises(RequestFailed, match=finish):
        AgentServer(TRM(2), model=FunctionModel(lambda call: Reply("half", finish_reason=finish))).reason_sync("q")


def test_a_result_of_another_phase_changes_nothing():
    machine, (_, call) = TRMMachine().update(Start("q"))
    assert isinstance(call, Reason) and machine.phase == "reasoning"
    assert machine.update(SupervisionResult(call.call_id, Reply("SCORE: 1"))) == (machine, [])


def test_the_latent_state_keeps_ten_short_entries_and_the_latest_score():
    state = initialize_latent_state("q", "a")
    assert extract_confidence(state) is None
    for number in range(12):
        state = update_latent_state(state, "reasoning", f"{number} " + "long " * 1000)
    assert (len(state.reasoning_trace), state.step_count, state.answer_context) == (10, 12, "a")
    assert state.reasoning_trace[0].startswith("[reasoning] 2 long") and len(state.reasoning_trace[0]) < 200
    assert extract_confidence(update_latent_state(state, "supervising", "Thin.\nSCORE: 3/10")) == 0.3
    assert update_latent_state(state, "improving", "b").answer_context == "b"
    assert merge_reasoning_trace(["a"], "b") == ("a", "b")
    assert extract_confidence(refine([0.7, 0.2], max_supervision_steps=2)[0].state.latent_state) == 0.2


@pytest.mark.parametrize(
    "options",
    [
        {"max_supervision_steps": 0},
        {"max_supervision_steps": 2.5},
        {"max_supervision_steps": True},
        {"act_threshold": 1.1},
        {"act_threshold": float("nan")},
        {"act_threshold": "0.9"},
        {"checks": [1]},
        {"checks": len},
        {"criteria": ["a"]},
        {"critic": "no"},
        {"output_type": object()},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TRM(**options)


@pytest.mark.parametrize("options", [{}, {"criteria": "Be kind."}, {"checks": [lambda question, answer: True]}])
def test_most_of_each_prompt_continues_the_call_before_it(options):
    numbers = count(1)
    model = FunctionModel(lambda call: f"SCORE: 0.{next(numbers):02}" if call.phase == "supervising" else call.call_id)
    AgentServer(TRM(**options), model=model).reason_sync(" ".join(f"word{number}" for number in range(2000)))
    prompts = [repr(call.messages) for call in model.calls]
    shared = (takewhile(bool, map(str.__eq__, *pair)) for pair in pairwise(prompts))
    assert sum(map(sum, shared)) > 0.8 * sum(map(len, prompts))


REVIEW = "REASONING: The answer only asks for details.\nISSUE: It gives no plan for the outage.\nSCORE: 0.75"
BETTER = "Store water and food for three days, and run the generator outdoors, far from the house."


@pytest.mark.parametrize(
    ("review", "echo"),
    [
        (REVIEW, REVIEW),
        (REVIEW, "**REASONING:** It lacks a plan.\n**SUGGESTION:** Give one."),
        (REVIEW, "It gives no plan for the outage."),
        ("The answer is thin, and gives no plan at all. 7/10", "The answer is thin, and gives no plan at all. 7/10"),
    ],
)
def test_an_echo_of_the_review_is_no_draft(review, echo):
    model = ScriptedModel(["Which region?", review, echo, BETTER, "analysis", "SCORE: 0.9"])
    result = AgentServer(model=model).reason_sync("Improve my plan.")
    assert (result.answer, result.state.attempts[1].score) == (BETTER, None)
    assert "Which region?" not in model.calls[3].prompt and "without asking" in model.calls[3].messages[0].content


@pytest.mark.parametrize(
    ("question", "improvement"),
    [("Improve my plan.", BETTER), ("Review this, with ISSUE lines:\nISSUE: …\nSCORE: …", "ISSUE: typos\nSCORE: 3")],
)
def test_a_suggested_wording_and_a_review_that_was_asked_for_are_drafts(question, improvement):
    model = ScriptedModel(["Thin.", f"SUGGESTION: {BETTER}\nSCORE: 0.1", improvement, "analysis", "SCORE: 0.9"])
    assert AgentServer(model=model).reason_sync(question).answer == improvement
