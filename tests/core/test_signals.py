from trm_runtime import AgentServer, Signal, signals
from trm_runtime.testing import ScriptedModel


async def test_each_signal_has_its_class_and_says_which_step_judges_a_draft():
    model = ScriptedModel(["one", "SCORE: 0.1", "two", "analysis", "SCORE: 1"])
    heard = [each async for each in (await AgentServer(model=model).reason("q")).events()]
    assert all(type(each) is not Signal and type(Signal.from_map(each.to_map())) is type(each) for each in heard)
    for kind in (signals.Delta, signals.Response):
        drafts = [(each.step, each.text) for each in heard if isinstance(each, kind) and each.is_answer]
        assert drafts == [(1, "one"), (2, "two")]
    assert (type(heard[-1]), heard[-1].answer, {each.parent_call_id for each in heard}) == (
        signals.Complete,
        "two",
        {None},
    )


def test_later_fields_leave_equality_alone_and_a_users_own_signal_stays_plain():
    fields = {"call_id": "c", "phase": "p", "text": "t", "kind": "content"}
    assert Signal("llm.delta", "r", **fields, step=2, is_answer=True) == Signal("llm.delta", "r", **fields)
    assert Signal("llm.delta", "r", **fields) != Signal("llm.delta", "r", **fields | {"text": "u"})
    assert type(Signal("mine.start", "r", colour="red")) is Signal
