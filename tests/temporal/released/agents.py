"""The agents whose runs 0.1.0 recorded in this folder. A reply follows from its call, whichever release asks."""

from trm_runtime import TRM, ChainOfThought, ReAct, Reply, ToolCall, TreeOfThoughts


def capital(country: str) -> str:
    return {"Norway": "Oslo", "Peru": "Lima"}[country]


def refine(call):
    if call.phase == "supervising":
        return "SCORE: 1.0" if "Oslo" in call.prompt else "ISSUE: Wrong city.\nSCORE: 0.2"
    return "Oslo" if call.phase == "improving" else "An analysis." if "Oslo" in call.prompt else "Bergen"


def use_tools(call):
    if results := [each.content for each in call.messages if each.role == "tool"]:
        return " and ".join(results)
    return Reply(tool_calls=tuple(ToolCall(c, "capital", f'{{"country": "{c}"}}') for c in ("Norway", "Peru")))


def search(call):
    if call.phase == "proposing":
        return "1. Answer: Bergen\n2. Answer: Oslo"
    return "SCORE: 1.0" if "Oslo" in call.prompt else "SCORE: 0.1"


AGENTS = {
    "trm": (TRM(checks=[lambda question, answer: True]), refine, "Oslo"),
    "react": (ReAct([capital]), use_tools, "Oslo and Lima"),
    "tot": (TreeOfThoughts(2, 1), search, "Answer: Oslo"),
    "cot": (ChainOfThought(), lambda call: "1. Think.\nAnswer: Oslo", "Oslo"),
}
