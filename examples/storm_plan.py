"""A person's storm plan has a deadly mistake. Checks find it, and a model mends the plan until they all pass.

    uv run --extra local examples/storm_plan.py ["your situation"]
    trm "A blizzard is coming." --agent examples/storm_plan.py:agent

It uses TRM_MODEL or OPENAI_BASE_URL if one is set, and else the embedded model. If neither can be had, it replays a
recorded run through the same runtime, and says so. The checks are rules for English text: read any plan before you
rely on it.
"""

import asyncio
import json
import logging
import os
import re
import sys
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from trm_runtime import TRM, AgentError, AgentServer, Reply, Result, Usage, Verdict
from trm_runtime.testing import ScriptedModel

SITUATION = "A winter storm may cut our power for two days. We are two adults and a child. What is our plan?"
WEAK_PLAN = """\
- Run the generator in the garage, so that it stays dry.
- Light candles when it gets dark.
- Buy some bottled water and canned food.
- Charge the phones before the storm.
- Wear warm layers and sleep in one room."""
RECORDING = Path(__file__).with_name("storm_plan_recording.json")

BURNER = r"generator|grill|barbecue|camp(ing)? stove|charcoal|\b(run|move|bring|put|use|start|operate) (it|them)\b"
ENCLOSED = r"garage|basement|cellar|shed\b|porch|carport|indoors|inside|\bin(to)? \w+ (\w+ )?(ho[um]|room|kitchen)"
NEAR_AN_OPENING = r"\b(near|next to|beside|by|under|close to|outside) (the|your|an?) (\w+ )?(window|door|vent)"
REFUSAL = r"\b(never|not|no|nor|avoid|without|skip|instead of|rather than|away from|out of)\b|n['’]t\b"
# These negate something else than the advice that follows them.
NO_REFUSAL = r"(not|n['’]t|never) (forget|hesitate|be afraid)|^\W*(if|when|to|since|because|with|without)\b[^,]*,"
NEW_CLAUSE = r"[;:]|\b(?:but|so|then)\b|(?:,|\band) (?=(?:run|use|keep|put|place|move|install|light) )"
LOOPHOLE = r"\b(unless|except|without|is (fine|safe|ok))\b|\bif\b(?<!even if)"
DISMISSAL = r"\b(unnecessary|optional|useless|not (needed|necessary|required)|remove|disable|unplug|ignore|turn off)\b"


def advice(plan: str, pattern: str, about: str = "") -> list[str]:
    """The sentences that recommend `pattern`. "Never in the garage" does not; "never, unless it rains" does."""
    sentences = [each for each in re.split(r"(?<=[.!?])\s+|\n", plan.lower()) if re.search(about, each)]
    return [
        sentence
        for sentence in sentences
        for clause in re.split(NEW_CLAUSE, re.sub(NO_REFUSAL, "", sentence))
        for mention in re.finditer(pattern, clause)
        if not re.search(REFUSAL, clause[: mention.start()]) or re.search(LOOPHOLE, clause[mention.end() :])
    ]


def includes(plan: str, pattern: str, about: str = "") -> bool:
    return any(not re.search(DISMISSAL, sentence) for sentence in advice(plan, pattern, about))


def verdict(needs: dict[str, bool]) -> Verdict:
    """Each key is the feedback for a need that is not met."""
    return Verdict(sum(needs.values()) / len(needs), "\n".join(text for text, met in needs.items() if not met))


def carbon_monoxide(question: str, plan: str) -> Verdict:
    too_near = r"(?<![\d.])(1?\d (feet|foot|ft)|[0-5] (m\b|met))"
    if advice(plan, f"{ENCLOSED}|{NEAR_AN_OPENING}|{too_near}", about=BURNER):
        return Verdict(
            0,
            "Change the generator line to say: run the generator outdoors, at least 20 feet from the house, because"
            " its fumes can kill.\nAdd a carbon monoxide alarm.",
        )
    far = r"\b([2-9]\d|twenty)[ -](feet|foot|ft)|\b([6-9]|\d\d) (m\b|met)"
    outdoors = includes(plan, "outdoor|outside", about="generator") and includes(plan, far, "generator|outdoor|outside")
    return verdict(
        {
            "Run the generator outdoors, at least 20 feet from the house.": outdoors,
            "Add a carbon monoxide alarm.": includes(plan, r"(carbon monoxide|\bco\b)\)? (alarm|detector)"),
            "Never heat the house with an oven or a grill.": not advice(plan, "oven|grill|gas stove", "heat|warm"),
        }
    )


def fire(question: str, plan: str) -> Verdict:
    safe = includes(plan, r"flashlight|torch|headlamp|(led|battery\S*) lantern") and not advice(plan, r"candle")
    return verdict({"Change the light line to say: use flashlights, never candles.": safe})


def supplies(question: str, plan: str) -> Verdict:
    gallon = r"(?<![\d./])(?<!half )\b((1|2|one|two|a) gallons?|([34]|three|four) lit\w+)\b"
    daily = rf"{gallon}.*\b(person|each)\b.*\bda(y|ily)"
    return verdict(
        {
            "Add one gallon of water per person per day.": includes(plan, daily, about="water"),
            "Add canned food that needs no cooking.": includes(plan, r"(canned|non-?perishable) \w+|food that"),
            "Add warm layers and blankets.": includes(plan, r"layers|blanket|sleeping bag|warm cloth"),
            "Add a charged power bank for the phones.": includes(plan, r"charg|power bank", about="phone"),
            "Add a supply of everyone's medicines.": includes(plan, r"medicin|medicat|prescription"),
            "Add a battery radio for weather alerts.": includes(plan, r"\bradio"),
        }
    )


strategy = TRM(
    max_supervision_steps=6,
    checks=[carbon_monoxide, fire, supplies],
    critic=False,  # a small model is a poor judge of its own work, and these checks are a good one
    instructions="You write household emergency plans. Reply with a checklist, one sentence a line.",
)
agent = AgentServer(strategy, name="storm-planner")
console = Console(markup=False, highlight=False, emoji=False)


def storm_readiness_sync(situation: str) -> Result:
    """The best plan for the situation, with its score and cost."""
    return agent.reason_sync(situation)


def plain(text: str, style: str = "") -> Text:
    # A model's control characters must not reach the terminal.
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text), style)


def show(text: str, style: str = "", end: str = "\n") -> None:
    console.print(plain(text, style), end=end, soft_wrap=True)


async def refine(planner: AgentServer, situation: str) -> None:
    async with planner:
        handle = await planner.reason(situation, initial_answer=WEAK_PLAN)
        async for signal in handle.events():  # nothing is shown until a model is known to be there
            if signal.type == "llm.delta":
                break
        else:
            await handle.await_result()
        show(f"{situation}\n\nDraft 1, the family's own plan", "bold")
        show(f"{WEAK_PLAN}\n")
        step, call_id = 1, None
        async for signal in handle.events():
            if signal.type == "llm.delta" and signal.kind == "content":
                if signal.call_id != call_id:
                    call_id = signal.call_id
                    show(f"Draft {step}, by the model", "bold")
                show(signal.text, end="")
            elif signal.type == "llm.response":
                show("\n")
            elif signal.type == "tool.result" and signal.value:
                faults = signal.value["feedback"].replace("\n", " ") if signal.value["score"] < 1 else ""
                show(f"  {'FAIL' if faults else 'pass'} {signal.name}  {faults}".rstrip(), "red" if faults else "green")
            elif signal.type == "trm.step":
                step = signal.step + 1
                score = "none, as it was cut off" if signal.quality_score is None else f"{signal.quality_score:.2f}"
                show(
                    f"Step {signal.step}: score {score}{', the best so far' * (signal.is_best and step > 2)}\n", "bold"
                )
        compare(await handle.await_result())


def compare(result: Result) -> None:
    first, usage = result.state.attempts[0], result.usage
    table = Table(f"First plan: score {first.score:.2f}", f"Best plan: score {result.score:.2f}")
    table.add_row(plain(first.answer), plain(result.answer.strip()))
    console.print(table)
    ending = "Every check passes" if result.checks_passed else "A check still fails, so do not use this plan"
    show(f"{ending}. Drafts: {result.steps}. Model calls: {usage.calls}. Tokens: {usage.total_tokens:,}.", "bold")


def replay(cause: Exception) -> None:
    recording = json.loads(RECORDING.read_text(encoding="utf-8"))
    notice = f"REPLAY: no model is available, so this is a run recorded from {recording['model']}."
    replies = [Reply(each["text"], Usage(each["input_tokens"], each["output_tokens"])) for each in recording["replies"]]
    show(f"{notice}\n{cause}\n", "yellow")
    asyncio.run(refine(AgentServer(strategy, model=ScriptedModel(replies)), recording["question"]))
    show(notice, "yellow")


def main() -> int:
    logging.getLogger("trm_runtime").addHandler(logging.StreamHandler())  # says which model is fetched
    logging.getLogger("trm_runtime").setLevel(logging.INFO)
    try:
        asyncio.run(refine(agent, " ".join(sys.argv[1:]) or SITUATION))
    except AgentError as error:
        if error.reason == "no_model" and not (os.getenv("TRM_MODEL") or os.getenv("OPENAI_BASE_URL")):
            replay(error)
            return 0
        print(repr(str(error))[1:-1], file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
