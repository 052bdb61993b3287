"""A weather assistant: tools over local data, the user's place in `deps`, typed output, a check and a follow-up.

    python examples/weather_assistant.py [Bergen|Oban]

It needs a model that can call tools: set TRM_MODEL, or OPENAI_BASE_URL. The forecasts are made up.
"""

import sys
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from trm_runtime import TRM, AgentError, AgentServer, Context, Verdict

Day = Literal["saturday", "sunday"]
FORECASTS = {
    "Bergen": {"saturday": {"high_celsius": 9, "rain_mm": 21}, "sunday": {"high_celsius": 14, "rain_mm": 0}},
    "Oban": {"saturday": {"high_celsius": 16, "rain_mm": 1}, "sunday": {"high_celsius": 11, "rain_mm": 12}},
}


@dataclass(frozen=True)
class User:
    place: str


class Advice(BaseModel):
    day: Day
    high_celsius: int
    rain_mm: int
    advice: str


def get_forecast(context: Context[User], day: Day) -> dict[str, object]:
    """Get one day's forecast for where the user lives."""
    return {"place": context.deps.place, "day": day, **FORECASTS[context.deps.place][day]}


def quotes_the_forecast(question: str, answer: str, context: Context[User]) -> Verdict:
    advice: Advice = context.output
    if advice.day not in question.lower():
        return Verdict(0, f"The user did not ask about {advice.day}. Get the forecast of the day that they named.")
    is_true = FORECASTS[context.deps.place][advice.day].items() <= advice.model_dump().items()
    return Verdict(is_true, f"These are not the figures for {advice.day}. Call get_forecast, and copy its figures.")


agent = AgentServer(
    TRM(
        tools=[get_forecast],
        output_type=Advice,
        checks=[quotes_the_forecast],
        critic=False,
        instructions="You give advice on the weather. Never guess a figure: call get_forecast first.",
    )
)


def main(place: str = "Bergen") -> None:
    if place not in FORECASTS:
        sys.exit(f"There are forecasts for {' and '.join(FORECASTS)} only.")
    history = []
    for question in ("Is Saturday a good day for a hike?", "And Sunday?"):
        result = agent.reason_sync(question, history=history, deps=User(place))
        history, advice = result.messages, result.output
        print(f"> {question}\n{advice.day}: {advice.high_celsius} °C, {advice.rain_mm} mm of rain. {advice.advice!r}")
        print(f"Checked: {result.checks_passed}. Drafts: {result.steps}. Tokens: {result.usage.total_tokens:,}.\n")


if __name__ == "__main__":
    try:
        with agent:
            main(*sys.argv[1:2])
    except AgentError as error:
        sys.exit(repr(str(error)))
