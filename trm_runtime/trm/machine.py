"""The refinement loop as a pure machine."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from trm_runtime.core.chat import IF_USED, ChatMessage, Reply
from trm_runtime.core.directives import CallLLMStream
from trm_runtime.core.machine import Machine, Outcome, Transition
from trm_runtime.core.messages import LLMResult, NestedResult, Start, Stop, ToolResult
from trm_runtime.reading.code import code_in, document_in
from trm_runtime.reading.quotations import second_score
from trm_runtime.trm import act, reasoning, supervision
from trm_runtime.trm.act import ACTState, Attempt
from trm_runtime.trm.latent import LatentState, initialize_latent_state, with_note
from trm_runtime.trm.supervision import Feedback

OUTPUT_CHECK, WRITER, VOTE = "output_type", "writer", "vote"
_SERVER_FAULTS = ("rate_limit", "server_error", "connection", "stalled", "bad_response", "model_error")


class ReasoningResult(LLMResult):
    """The first answer, or a later step's analysis."""


class SupervisionResult(LLMResult):
    """The critic's review."""


class ImprovementResult(LLMResult):
    """The next answer."""


class Reason(CallLLMStream):
    result_type = ReasoningResult


class Supervise(CallLLMStream):
    result_type = SupervisionResult


class Improve(CallLLMStream):
    result_type = ImprovementResult


@dataclass(frozen=True, kw_only=True)
class TRMMachine(Machine):
    kind = "trm"
    phases = ("reasoning", "supervising", "improving")
    takes_initial_answer = True
    transitions = (
        Transition("idle", Start, "_on_start", ("reasoning", "supervising")),
        Transition("reasoning", ReasoningResult, "_on_reasoning", ("supervising",)),
        Transition("reasoning", Stop, "_on_stop", ("completed",)),
        Transition("supervising", ToolResult, "_on_verdict", ("improving", "completed")),
        Transition("supervising", SupervisionResult, "_on_review", ("improving", "completed")),
        Transition("supervising", Stop, "_on_stop", ("completed",)),
        Transition("improving", ImprovementResult, "_on_improvement", ("reasoning", "supervising", "completed")),
        # An improvement meets its checks first, so that no analysis is paid for one that fails.
        Transition("improving", ToolResult, "_on_verdict", ("reasoning", "supervising")),
        Transition("improving", Stop, "_on_stop", ("completed",)),
    )

    max_supervision_steps: int = 5
    act_threshold: float = 0.9
    checks: tuple[str, ...] = ()
    critic: bool = True
    criteria: str | None = None
    instructions: str | None = None
    output_schema: dict[str, Any] | None = None
    early_halt: bool = True
    votes: int | None = field(default=None, metadata=IF_USED)
    _has_writer: bool = field(default=False, metadata=IF_USED)
    _takes: str | None = field(default=None, metadata=IF_USED)  # the part of a reply that is the answer, if not all

    initial_answer: str | None = None
    phase: str | None = None
    supervision_step: int = 1
    current_answer: str | None = None
    answer_history: tuple[str, ...] = ()
    attempts: tuple[Attempt, ...] = ()
    latent_state: LatentState = field(default_factory=LatentState)
    act_state: ACTState = field(default_factory=ACTState)
    act_triggered: bool = False
    best_answer: str | None = None
    best_score: float | None = None
    analysis: str | None = None
    supervision_feedback: str | None = None
    parsed_feedback: Feedback | None = None
    # The current answer while it is judged, and how many checks it has met.
    _judging: Attempt | None = None
    _checks_run: int = 0
    _writer_fault: str | None = field(default=None, metadata=IF_USED)
    _vote_was_cut_short: bool = field(default=False, metadata=IF_USED)

    def __post_init__(self) -> None:
        object.__setattr__(self, "phase", self.status if self.status in self.phases else None)
        if self.act_state.threshold != self.act_threshold:
            object.__setattr__(self, "act_state", replace(self.act_state, threshold=self.act_threshold))

    def check_act_condition(self) -> bool:
        """Whether the latest answer reaches the threshold and passes every check."""
        return bool(self.attempts) and act.reaches(self.attempts[-1], self.act_threshold)

    def should_terminate_max_steps(self) -> bool:
        return self.supervision_step >= self.max_supervision_steps

    @property
    def best_attempt(self) -> Attempt:
        """The best so far, counting an answer that still waits for its score."""
        waiting = [replace(self._judging, score=None, score_source=None)] if self._judging else []
        return act.best_attempt([*self.attempts, *waiting] or [Attempt("", incomplete="There is no answer yet.")])

    def outcome(self) -> Outcome:
        best = self.best_attempt
        return Outcome(
            best.answer, best.score, self.act_triggered, best.checks_passed, len(self.attempts), best.score_source
        )

    def _tool_turns(self) -> tuple[ChatMessage, ...]:
        return self.best_attempt.tool_turns

    def _on_start(self, message: Start) -> Self:
        latent = initialize_latent_state(self.question, message.initial_answer)
        machine = replace(self, initial_answer=message.initial_answer, latent_state=latent)
        if message.initial_answer is not None:
            return machine.move("supervising")._judge(LLMResult("", Reply(message.initial_answer)))
        return machine.move("reasoning")._ask_for_answer(
            Reason, reasoning.first_prompt(self._prompted_task, bool(self.checks))
        )

    def _on_reasoning(self, message: LLMResult) -> Self:
        machine = self._remember("reasoning", message.reply.text).move("supervising")
        if self._judging is None:
            return machine._judge(message)
        return replace(machine, analysis=message.reply.text)._ask_critic()

    def _on_verdict(self, message: ToolResult) -> Self:
        assert self._judging
        if message.error is not None:
            return self.fail(f"The check {message.name} raised {message.error}", error_type="check_error")
        score, feedback = message.value["score"], message.value["feedback"]
        attempt = act.with_score(self._judging, score, "checks")
        if not (score > 0 and score >= self.act_threshold):
            fault = feedback or f"It failed the check {message.name}."
            attempt = replace(attempt, checks_passed=False, faults=(*attempt.faults, fault))
        attempt = replace(attempt, output_json=message.value.get("json", attempt.output_json))
        machine = replace(self, _judging=attempt, _checks_run=self._checks_run + 1)
        # Later checks count on valid output, so they never see any other.
        return machine._after_checks() if self._lacks_output(attempt) else machine._next_check()

    def _on_review(self, message: LLMResult) -> Self:
        assert self._judging
        reply, attempt = message.reply, self._judging
        if attempt.review is None:
            feedback = supervision.parse_feedback(reply.text, attempt.answer)
            attempt = replace(attempt, review=reply.text, issues=feedback.issues, suggestions=feedback.suggestions)
            if feedback.score is None or reply.incomplete:
                return replace(self, _judging=attempt)._ask_critic()
            score: float | None = feedback.score
        else:
            score = None if reply.incomplete else second_score(reply.text, attempt.answer)
        return self._record(act.with_score(attempt, score, "other_model" if message.is_from_another_model else "self"))

    def _on_improvement(self, message: LLMResult) -> Self:
        machine = self._remember("improving", message.reply.text)
        if reason := self._halting_reason():  # only without `early_halt` is there one by now
            return machine._adopt(message.reply.text)._finish(reason)
        machine = replace(machine, supervision_step=self.supervision_step + 1, analysis=None)
        return (machine if self.critic else machine.move("supervising"))._judge(message)

    def _on_stop(self, message: Stop) -> Self:
        best = self.best_attempt
        if message.reason == "budget_exhausted" and (best.score is not None or best.checks_passed):
            return self._finish(self._halting_reason() or message.reason)
        if message.reason == "budget_exhausted" and best.incomplete and self._writer_fault in _SERVER_FAULTS:
            # A larger budget would only buy the same fault again.
            cause = self.attempts[-1].incomplete
            return self.fail(f"The budget was spent, and no whole answer came. {cause}", message.reason)
        return self

    def _judge(self, message: LLMResult) -> Self:
        reply = message.reply
        if self._takes and message.call_id:  # a draft that was given is taken as it is
            reply = replace(reply, text=(code_in if self._takes == "code" else document_in)(reply.text, self.question))
        machine = self._adopt(reply.text)
        turns = self.attempts[-1].tool_turns if self.attempts else ()
        if isinstance(message, NestedResult):
            turns += message.state._tool_turns()
            machine = replace(machine, _writer_fault=message.state.error_type)
        attempt = Attempt(reply.text, tool_turns=turns)
        if isinstance(message, NestedResult) and self._is_voting and (share := message.state.outcome().score):
            attempt = replace(attempt, score=share, score_source="agreement", tally=message.state.tally)
            machine = replace(machine, _vote_was_cut_short=message.state.termination_reason == "budget_exhausted")
        if cause := reply.incomplete:
            fault = "It was too long and was cut off. Be more concise." if reply.finish_reason == "length" else cause
            if machine._writer_fault in _SERVER_FAULTS:  # its words are for the user, and name the server
                fault = "It broke off."
            return machine._record(replace(attempt, faults=(fault,), incomplete=cause))
        if earlier := act.earlier_attempt(self.attempts, reply.text):
            return machine._record(replace(earlier, repeated=True, tool_turns=turns))
        if self.attempts and supervision.is_review(
            reply.text, self._last_reviewed, self._system() + self._prompted_task
        ):
            fault = "It was a review, and no answer. Answer the question itself."
            return machine._record(replace(attempt, faults=(fault,), incomplete="The reply only echoed the review."))
        return replace(machine, _judging=attempt, _checks_run=0)._next_check()

    def _next_check(self) -> Self:
        assert self._judging
        if self._checks_run == len(self.checks):
            return self._after_checks()
        arguments = {"question": self._task, "answer": self._judging.output_json or self._judging.answer}
        return self.call(self.checks[self._checks_run], arguments, key=f"check:{self._checks_run}")

    def _after_checks(self) -> Self:
        assert self._judging
        attempt = replace(self._judging, checks_passed=not self._judging.faults if self.checks else None)
        if attempt.failed or attempt.tally or not self.critic:
            return self._record(attempt)
        machine = replace(self, _judging=attempt)
        if self.status == "supervising":
            return machine._ask_critic()
        prompt = reasoning.analysis_prompt(self._prompted_task, attempt, self.latent_state.reasoning_trace)
        return machine.move("reasoning").ask(
            prompt, system=self._system(), directive=Reason, step=self.supervision_step
        )

    def _ask_critic(self) -> Self:
        assert self._judging
        task = reasoning.task_prompt(self.question, self.criteria, None)
        prompt = supervision.critic_prompt(task, self._judging, self.analysis)
        messages = [ChatMessage("user", prompt)]
        if (review := self._judging.review) is not None:
            messages += [ChatMessage("assistant", review or "…"), ChatMessage("user", supervision.SCORE_AGAIN)]
        options: dict[str, Any] = {"temperature": 0.0, "step": self.supervision_step, "is_judge": True}
        return self.ask(messages, system=self._system(is_judge=True), directive=Supervise, **options)

    def _record(self, attempt: Attempt) -> Self:
        """Close the step with this attempt, then halt or improve."""
        attempts, score = (*self.attempts, attempt), attempt.score
        best = act.best_attempt(attempts)
        feedback = Feedback(score, attempt.faults or attempt.issues, attempt.suggestions)
        note = f"score {'unknown' if score is None else score}; {'; '.join(feedback.issues) or 'no issues named'}"
        history = self.act_state.history if score is None else (*self.act_state.history, score)
        machine = self.move(
            "supervising",
            attempts=attempts,
            _judging=None,
            best_answer=None if best.incomplete else best.answer,
            best_score=best.score,
            supervision_feedback="\n".join(attempt.faults) or attempt.review,
            parsed_feedback=feedback,
            act_state=ACTState(self.act_threshold, score, history),
            latent_state=replace(with_note(self.latent_state, "supervising", note), confidence_score=score),
        ).emit(
            "step",
            step=self.supervision_step,
            quality_score=score,
            issues_count=len(feedback.issues),
            suggestions_count=len(feedback.suggestions),
            checks_passed=attempt.checks_passed,
            is_best=best is attempt and not best.incomplete,
            score_source=attempt.score_source,
        )
        if (self.early_halt or attempt.tally) and (reason := machine._halting_reason()):
            return machine._finish(reason)
        prompt = reasoning.improvement_prompt(self._prompted_task, attempts, self.analysis, self.initial_answer)
        return machine.move("improving")._ask_for_answer(Improve, prompt)

    def _halting_reason(self) -> str | None:
        if self._judging or not self.attempts:
            return None
        latest = self.attempts[-1]
        if self._vote_was_cut_short:
            return "budget_exhausted"
        if self.check_act_condition():
            return "act_threshold"
        if not (latest.failed or latest.tally or self.critic or self.checks):
            return "incomparable"  # the vote was its only judge
        if (latest.tally and not latest.failed) or act.has_converged(self.attempts):
            return "convergence_detected"
        return "max_steps" if self.should_terminate_max_steps() else None

    def _finish(self, reason: str) -> Self:
        best = self.best_attempt
        if best.incomplete:
            if self._writer_fault in _SERVER_FAULTS:
                return self.fail(f"No whole answer came. {self.attempts[-1].incomplete}", error_type=self._writer_fault)
            return self.fail(f"No whole answer came. {best.incomplete}", error_type="incomplete_reply")
        if self._lacks_output(best):
            fault = next(attempt.faults[0] for attempt in reversed(self.attempts) if not attempt.incomplete)
            ending = reason if reason == "budget_exhausted" else "error"
            return self.fail(f"No answer was valid for output_type. {fault}", ending, error_type="invalid_output")
        machine = replace(self, best_answer=best.answer, best_score=best.score, act_triggered=reason == "act_threshold")
        if machine.act_triggered:
            step = self.supervision_step
            machine = machine.emit("act_triggered", step=step, confidence=best.score, threshold=self.act_threshold)
        return machine.complete(best.answer, reason)

    @property
    def _is_voting(self) -> bool:
        return self.votes is not None and not self.attempts

    @property
    def _prompted_task(self) -> str:
        return reasoning.task_prompt(self.question, self.criteria, self.output_schema, self._has_writer)

    @property
    def _last_reviewed(self) -> Attempt:
        return next((each for each in reversed(self.attempts) if each.review), self.attempts[-1])

    def _system(self, hint: str | None = None, *, is_judge: bool = False) -> str:
        instructions = None if is_judge else self.instructions
        unattended = not (self._setting.history or self._setting.instructions)
        return reasoning.system_prompt(instructions, checked=bool(self.checks), unattended=unattended, hint=hint)

    def _ask_for_answer(self, directive: type[CallLLMStream], prompt: reasoning.Prompt) -> Self:
        return self.ask(
            prompt.turns,
            system=self._system(prompt.hint),
            directive=directive,
            temperature=prompt.temperature,
            response_schema=self.output_schema,
            step=len(self.attempts) + 1,
            is_answer=True,
            strategy=VOTE if self._is_voting else WRITER if self._has_writer else None,
        )

    def _adopt(self, answer: str) -> Self:
        latent = replace(self.latent_state, answer_context=answer)
        return replace(self, current_answer=answer, answer_history=(*self.answer_history, answer), latent_state=latent)

    def _remember(self, phase: str, content: str) -> Self:
        return replace(self, latent_state=with_note(self.latent_state, phase, content))

    def _lacks_output(self, attempt: Attempt) -> bool:
        return self.output_schema is not None and attempt.output_json is None
