import pytest

from trm_runtime.reading.answers import Reading
from trm_runtime.reading.comparison import compare
from trm_runtime.reading.values import same

ALIKE = {
    "What is the capital of France?": [
        *("Paris", "Sure! The capital of France is Paris.", "Paris is the capital of France.", "It's **Paris**."),
        *("The capital of France is Paris. It has 2 million people.", "Answer: paris"),
    ],
    "Who wrote Hamlet?": ["William Shakespeare wrote Hamlet.", "Hamlet was written by William Shakespeare in 1600."],
    "Which is larger, Sydney or Perth?": ["Sydney is larger than Perth.", "Sydney.", "The larger one is Sydney."],
    "What colour is a ripe banana?": ["Yellow", "A ripe banana is yellow."],
    "Is a whale a mammal?": ["Yes.", "Yes, it is a mammal.", "It breathes air.\nSo the answer is yes.", "True"],
    "When did the Berlin Wall fall?": ["1989", "The Berlin Wall fell in 1989.", "In 1989."],
    "What is 17 * 3?": ["51", "17 * 3 = 51", "Fifty-one.", "17 times 3 is 51."],
    "Tom has 5 bags of 4 nuts. How many nuts has he?": [
        "He has 20 nuts in 5 bags.",
        "1. 5 bags\n2. 4 each\n3. 5 * 4 = 20",
    ],
    "Which is a port?\nA. Bern\nB. Lisbon\nC. Madrid": ["B", "B. Lisbon", "Lisbon is a port.", "I choose (B)."],
    "How far is it?": ["5 km", "It is 5,000 metres away.", "Answer: 5.0 kilometers"],
    "Classify the mood as positive or negative: I love it": ["Positive", "The mood is positive.", "positive."],
    "Write 0.75 as a fraction.": ["3/4", r"$\frac{3}{4}$"],
}


@pytest.mark.parametrize(("question", "reply"), [(q, reply) for q, replies in ALIKE.items() for reply in replies[1:]])
def test_replies_that_give_one_answer_have_the_same_final_answer(question, reply):
    first, other = (Reading(each, question).final for each in (ALIKE[question][0], reply))
    assert first and other and same(first, other), (first, other)


@pytest.mark.parametrize("reply", ["Paris or Lyon", "It is not Lyon.", "I don't know.", "Paris. Or maybe Lyon.", ""])
def test_a_hedge_or_a_refusal_has_no_final_answer(reply):
    assert Reading(reply, "What is the capital of France?").final is None


def test_any_of_several_accepted_answers_counts_and_only_free_text_is_left_open():
    assert compare("It was Mark Twain.", ["Samuel Clemens", "Mark Twain"]) is True
    assert (compare("It is 7.", "8"), compare("Her foot.", "on the leg")) == (False, None)


@pytest.mark.parametrize(
    "piece", ["9^", "(", "{", "\\boxed{", "1,", "a\u0301\u0316", "$", "Answer: ", "1 or ", "-", "=", "x"]
)
@pytest.mark.parametrize("count", [90, 400, 100_000])
def test_a_reply_of_any_content_is_read(piece, count):
    reply = piece * count + "9"
    assert compare(reply, "12345") is False and compare("12345", reply[-900:]) is not True
    assert len(Reading(reply, reply).final or "") <= 120
