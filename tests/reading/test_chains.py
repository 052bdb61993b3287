import pytest
from hypothesis import given
from hypothesis import strategies as st

from trm_runtime.reading.chains import Step, extract_steps_and_conclusion


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "layout",
    [
        "Step {n}: {0}",
        "step {n}. {0}",
        "Step {n} - {0}",
        "**Step {n}:** {0}",
        "**Step {n}**: {0}",
        "**Step {n}: {0}**",
        "### Step {n}\n{0}",
        "{n}. {0}",
        "{n}) {0}",
        "  {n}. {0}",
        "**{n}.** {0}",
        "- {0}",
        "* {0}",
        "• {0}",
    ],
)
def test_steps_are_read_in_any_layout(layout: str, newline: str) -> None:
    reply = "\n".join(["Here goes.", layout.format("Weigh", n=1), layout.format("Mix", n=2), "Answer: bread"])
    assert extract_steps_and_conclusion(reply.replace("\n", newline)) == ([Step(1, "Weigh"), Step(2, "Mix")], "bread")


@pytest.mark.parametrize(
    "body",
    [
        "Weigh\nthe flour\n\nand the salt",
        "Weigh\n   1. flour\n   2. salt",
        "Weigh\n- flour\n- salt",
        "Run\n```\n2. not a step\nAnswer: no\n```",
        "Run\n~~~~text\n~~~\n2. not a step\n~~~~",
        "Weigh\n3.5 kg of it",
        "Weigh\nTherefore: 3 kg",
    ],
)
def test_a_step_keeps_its_own_lines_lists_and_code(body: str) -> None:
    assert extract_steps_and_conclusion(f"1. {body}\n2. Mix") == ([Step(1, body), Step(2, "Mix")], None)


@pytest.mark.parametrize("reply", ["", "Just words.", "---\n* * *", "-5 is less", "```\n- cut off", "\\[\n- x\n\\]"])
def test_text_with_no_structure_has_no_steps_and_no_conclusion(reply: str) -> None:
    assert extract_steps_and_conclusion(reply) == ([], None)


@pytest.mark.parametrize(
    "marker",
    ["Conclusion:", "Answer:", "Therefore:", "FINAL ANSWER:", "**Answer:**", "## Conclusion\n", "2. Answer:", "答案："],
)
def test_what_follows_a_marker_is_the_conclusion_to_the_end(marker: str) -> None:
    plan = "Do this.\n\n1. Fill the tank\n2. Start it\n\n```sh\n- run\n```\n" + "Then wait. " * 200 + "Done."
    assert extract_steps_and_conclusion(f"1. Think\n{marker} {plan}") == ([Step(1, "Think")], plan)


@pytest.mark.parametrize(
    ("reply", "conclusion"),
    [
        (r"So we get $\boxed{\frac{1}{\sqrt{2}}}$.", r"\frac{1}{\sqrt{2}}"),
        (r"The set is \boxed{\{1, 2\}}", r"\{1, 2\}"),
        (r"The roots are \boxed{2} and \boxed{3}.", "2, 3"),
        ("\\boxed{2}\nNo, it is \\boxed{3}, so the answer is correct.", "3"),
        (r"First \boxed{2}, no wait, it is \boxed{3}.", "3"),
        ("Use \\boxed{ here.\n\nIt is \\boxed{3}", "3"),
        (r"It is \boxed{\frac{1}{", None),
        ("Halve it. So the answer is 3.5.", "3.5"),
        ("The answer is Dr. Okafor.", "Dr. Okafor."),
        ("**The correct answer is (B).**\n\nOthers fail.", "(B)"),
        ("The answer is **12**.", "**12**"),
        ("The answer is:\n\n12 apples", "12 apples"),
        ("\\[\n\\text{The answer is (C)}\n\\]", "(C)"),
        ("The answer is 4.\nNo: the answer is 5.", "5"),
        ("The answer is not obvious.", None),
        ("The answer is simple: save early.\n\nStart with a budget.\n\nThen invest.", None),
        ("To check whether the answer is even, halve it.", None),
        ("6 * 3 = 18\n#### 18", "18"),
        ("<answer>\n18\n</answer>", "18"),
        ("Three sixes. Answer: 18", "18"),
        ("**Answer: 18**", "18"),
        ("Three sixes.\n\nTherefore, she has 18 eggs.", "Therefore, she has 18 eggs."),
        ("Thus, we need more.\n\nHere is more.", None),
        ("Answer: 4\nWait.\nAnswer: 5", "5"),
        ("Conclusion: it is odd\nFinal Answer: 5", "5"),
        ("Conclusion: it is odd\nAnswer: 5", "it is odd\nAnswer: 5"),
        ("Therefore:\nx = 2\n\nDoubling gives \\boxed{4}.", "4"),
        ("Answer: Let's think step by step. The answer is 5.", "5"),
        ("<think>\nAnswer: 4\n</think>\nThe answer is 5.", "5"),
        ("Answer: 4?\n</think>\nThe answer is 5.", "5"),
        ("<think>\nAnswer: 4", None),
        ("Answer:", None),
        ("Three sixes.\nFINAL_ANSWER: 18", "18"),
        ("Three sixes.\n> **Answer:** 18", "18"),
        ("Three sixes.\nAnswer = 18", "18"),
        ("İki. Here is the final answer: Üç", "Üç"),
        ("<final_answer>18</final_answer>", "18"),
        ("6 * 3 = 18\n#### 18\n\nAsk me another.", "18"),
        ("The answer (in metres) is 18.", "18"),
        ("The most likely answer is B.", "B"),
        ("The answer must therefore be B.", "B"),
        ("The answer is 18. It follows from the table.", "18"),
        ("The answer is 18.\n\nThe answer is based on the table.", "18"),
        ("The answer is 18.\n\nQuestion: And four sixes?\nThe answer is 24.", "18"),
        ("甲不对。故选：B", "B"),
        ('```json\n{"reasoning": "Three sixes.", "answer": 18}\n```', "18"),
        ('{"answer": 18, "unit": "eggs"}', None),
        ("Three sixes.\n\nSo she has 18.\n\nI hope that helps!", "So she has 18."),
        ("A is too small.\n\nOption B is correct.", "Option B is correct."),
        ("三个六。\n\n因此，共有18个。", "因此，共有18个。"),
        ("6 * 3 = 18\n\nShe has 18 eggs.", "She has 18 eggs."),
        ("6 * 3 = 18\n\nNow boil them for 8 minutes.", None),
    ],
)
def test_a_conclusion_is_read_as_models_write_it(reply: str, conclusion: str | None) -> None:
    assert extract_steps_and_conclusion(reply)[1] == conclusion


@pytest.mark.parametrize("ending", ["\nThe answer is 5.", "\n\nSo we have:\n\\[\n\\boxed{5}\n\\]"])
def test_the_last_step_stops_before_a_stated_answer(ending: str) -> None:
    assert extract_steps_and_conclusion(f"1. Add{ending}") == ([Step(1, "Add")], "5")


def test_a_step_that_states_the_answer_stays_whole() -> None:
    assert extract_steps_and_conclusion("1. Add. The answer is 5.") == ([Step(1, "Add. The answer is 5.")], "5")


def test_a_step_keeps_the_number_that_the_model_gave_it() -> None:
    assert extract_steps_and_conclusion("Step 2: a\nStep 5: b")[0] == [Step(2, "a"), Step(5, "b")]


PIECES = ["Step 1:", "1. ", "- ", "Answer:", "the answer is", "So, ", "\\boxed{", "```", "**", "<answer>", *"{}\n\r ."]


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3)).map("".join))
def test_any_text_is_read_and_nothing_comes_out_blank(text: str) -> None:
    steps, conclusion = extract_steps_and_conclusion(text)
    assert all(step.content.strip() for step in steps)
    assert conclusion is None or conclusion.strip()
