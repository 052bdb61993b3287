import json

import pytest

from trm_runtime.models.embedded.repetition import Repetition

ADVICE = "Keep the fridge closed and check on your neighbours twice a day."
REFRAIN = "Oh the wind and the rain, they are coming again,\nand we sing as we wait for the light.\n"
LOOPS = {
    "line": f"- {ADVICE}\n" * 200,
    "numbered": "".join(f"{number}. {ADVICE}\n" for number in range(1, 200)),
    "one paragraph": f"{ADVICE} " * 200,
    "word": "It is very " + "very " * 2000,
    "cycle": f"## Food\n{ADVICE}\n## Light\nUse a lantern and never a candle.\n## Heat\nWear layers.\n" * 100,
    "no spaces": "请保持冰箱门关闭，并且每天两次看望邻居。" * 600,
}
HONEST = {
    "table": "| Day | Water | Food |\n" + "".join(f"| {n} | one gallon each | canned food |\n" for n in range(200)),
    "blank table": "| to be filled in | to be filled in | to be filled in |\n" * 60,
    "like items": "".join(f"- Day {number}: {ADVICE}\n" for number in range(200)),
    "times table": "".join(f"{a} times {b} is equal to {a * b}\n" for a in range(13) for b in range(13)),
    "zeros": json.dumps([[0] * 20] * 20),
    "records": json.dumps([{"name": "unknown", "active": True}] * 40, indent=2),
    "song": "".join(f"Verse {number} tells its own tale.\n{REFRAIN * 2}" for number in range(12)) + REFRAIN * 4,
    "rule": "-" * 1000,
}


def stops_at(text, prompt="Write.", piece=4):
    repetition = Repetition(prompt)
    return next((at for at in range(0, len(text), piece) if repetition.is_looping(text[at : at + piece])), None)


@pytest.mark.parametrize("piece", [1, 4, 100])
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_is_stopped_early(name, piece):
    assert stops_at(LOOPS[name], piece=piece) < 2100


@pytest.mark.parametrize("name", HONEST)
def test_honest_repetition_is_spared(name):
    assert stops_at(HONEST[name]) is None


def test_repetition_that_the_question_asks_for_is_spared_and_no_other():
    assert stops_at(LOOPS["numbered"], f'Write "{ADVICE}" 199 times.') is None
    assert stops_at(LOOPS["numbered"], "Ann has 3 times as many apples as Bo. How many?") is not None
