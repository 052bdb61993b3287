import json
import math
from functools import partial, update_wrapper
from typing import Annotated

import pytest
from calling import asking_for, calling_model

from trm_runtime import AgentServer, Budget, ReAct, RequestFailed, Tool
from trm_runtime.testing import ScriptedModel


def run(tool, **arguments):
    """What the model is offered, and what it gets back."""
    agent = AgentServer(strategy := ReAct([tool]), model=calling_model())
    schema = json.loads(json.dumps(strategy.machine.tools[0], allow_nan=False))
    return schema, json.loads(agent.reason_sync(asking_for((schema["name"], arguments))).answer)[0]


def test_a_table_comes_whole():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"port": ["Oban", "Uig"] * 50, "tide": [*range(99), None]})
    assert json.loads(run(Tool(lambda: table, name="t"))[1])[98:] == [
        {"port": "Oban", "tide": 98},
        {"port": "Uig", "tide": None},
    ]
    assert json.loads(run(Tool(lambda: table.groupby("port").size(), name="t"))[1])[0] == {"port": "Oban", "0": 50}
    assert len(json.loads(run(Tool(lambda: table.tide.to_numpy().repeat(20), name="t"))[1])) == 2000


def test_what_would_hide_its_data_is_an_error_and_a_long_result_is_cut_only_in_a_tool():
    class Rows:
        def __init__(self):
            self.rows = [1]

    def long():
        return "x" * 60_000

    assert "its Rows cannot be sent" in run(Tool(lambda: Rows(), name="t"))[1]
    assert len(run(long)[1]) == 60_000 and run(Tool(long))[1].endswith("at 50,000 of its 60,000 characters.]")


def test_arguments_are_offered_and_read_as_they_are_meant():
    def find(
        city: Annotated[str, "Its English name"],
        tags: list[str],
        *numbers: int,
        point: tuple[float, float] = (0, 0),
        most: float = math.inf,
        unit: str = None,  # noqa: RUF013
    ):
        return [city, tags, numbers, str(most), unit]

    schema, result = run(find, city="[]", tags='["a"]', numbers=[1, 2], unit=None)
    properties = schema["parameters"]["properties"]
    assert json.loads(result) == ["[]", ["a"], [1, 2], "inf", None] and schema["description"]
    assert (properties["city"]["description"], properties["point"]["items"]) == ("Its English name", {"type": "number"})


def test_all_of_a_docstring_but_its_parameters_is_the_description():
    def query(sql: str):
        """Run SQL.

        Available tables:
            ferries, tides

        Args:
            sql: One statement,
                with no semicolon.

        Warning:
            It is slow.

        Returns:
            The rows.
        """

    text = run(query, sql="")[0]["description"]
    assert all(each in text for each in ("ferries, tides", "It is slow.", "The rows.")) and "semicolon" not in text


def test_partials_keep_their_own_names_and_hide_what_they_bind():
    def fetch(key: str, page: int):
        return f"{key} {page}"

    news, sport = update_wrapper(partial(fetch, "n"), fetch), partial(fetch, key="s")
    news.__name__, sport.__name__ = "news", "sport"
    assert [(t["name"], [*t["parameters"]["properties"]]) for t in ReAct([news, sport]).machine.tools] == [
        ("news", ["page"]),
        ("sport", ["page"]),
    ]
    assert run(news, page=2)[1] == "n 2"


@pytest.mark.parametrize("wrapping", ["%s", "```json\n%s\n```", "<tool_call>\n%s\n</tool_call>", "[%s]"])
def test_a_call_that_is_written_as_text_runs(wrapping):
    def tide(port: str):
        return f"High at {port}"

    data = '{"name": "Oban", "arguments": {}}'
    model = ScriptedModel([wrapping % '{"name": "tide", "arguments": {"port": "Oban"}}', data])
    assert AgentServer(ReAct([tide]), model=model).reason_sync("q").answer == data
    assert model.calls[1].messages[-1].content == "High at Oban"


def test_no_tool_runs_once_no_model_could_read_its_result():
    ran = []
    agent = AgentServer(
        ReAct([Tool(lambda: ran.append(1), name="t")]), model=calling_model(), budget=Budget(max_calls=1)
    )
    with pytest.raises(RequestFailed, match="budget"):
        agent.reason_sync(asking_for("t"))
    assert not ran
