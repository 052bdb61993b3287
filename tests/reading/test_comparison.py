import pytest
from hypothesis import given
from hypothesis import strategies as st

from trm_runtime.reading.comparison import matches

SAME = {
    "1000": [
        *("1,000", "1 000", "1000.0", "1e3", "$1,000.00", "1.000,0", "one thousand", "a thousand", "**1000**"),
        *("The answer is 1,000.", "Answer:\n\n1000", "It costs €1000.", "10 * 100 = 1000", "1000 metres"),
        *("First 10, then 100.\nSo there are 1000 bricks in 10 walls.", r"We get \(\boxed{1{,}000}\)."),
        *("The answer is 1000, not 100.", "The answer is 100. Wait, it is 1000.", "1000\n\nBecause 10 tens are 100."),
        *("Sure! The total is 1000 (10 hundreds).", "Tom has 1000 apples left."),
    ],
    "0.5": ["1/2", ".5", "0,5", r"$\frac{1}{2}$", "50%"],
    "-42": ["−42", "minus forty-two", "x = -42"],
    "25%": ["25 percent", "25", "0.25"],
    "105": ["one hundred and five"],
    "1500000": ["1.5 million"],
    "5 km": ["5km", "5.0 km", "5"],
    "New York": ["new  york.", "NEW YORK", "The largest city is New York.", "New York is the largest city."],
    "Canberra": ["The capital is Canberra. The largest city is Sydney.", "Many say Sydney. But it is Canberra."],
    "The Nile": ["Nile", "It's the Nile."],
    "no": ["No.", "No, since 91 is 7 times 13.", "The answer is no."],
    "B": ["B) Paris", "The answer is option B.", "The answer is (B).", "So the answer is (B) Paris."],
    "café": ["CAFE\u0301"],
    "a, b, c": ["A,B,C"],
    "18": [
        *("She earns $18 every day.", "<answer>18</answer>", "9 * 2 = 18\nA: 18", '{"answer": 18}'),
        *("It comes to 18.\n#### 18\nHope that helps.", "So after 3 days she has **18** of the 20 eggs."),
        *("The answer is 18. Wait, let me check: 9 * 2 = 18. Yes, that is right.", "It is 9 * 2 = $<<9*2=18>>18 a day"),
        *("She makes **$18**.\n\nShe has 9 eggs, and each sells for $2.", "Conclusion: She makes $18 in 1 day."),
    ],
    "She sells 9 eggs.\nShe makes 9 * 2 = $<<9*2=18>>18.\n#### 18": ["18", "The answer is $18."],
    "3:2": ["The ratio is 3:2.", "3 : 2"],
    "C": [
        *("C. Lisbon", "Option C is correct.", "We get \\boxed{12}.\nAnswer: C", "The answer is B. No, sorry, C."),
        *('Action: Answer("C")', "**C**", "(c)", "A is wrong. B is not right either. The best option is C."),
        *("Answer: C) It is not a mammal", "The answer is C, not A."),
    ],
    "Paris": ["Sure! The capital of France is Paris.", "It lies in Paris, France.", "It is Paris, not Lyon."],
    "Yes": ["Yes. It is a mammal.", "Whales breathe air.\nSo, yes.", "True"],
    r"\frac{\sqrt{3}}{2}": [r"So $\boxed{\frac{\sqrt{3}}{2}}$.", "√3/2", r"It is $\dfrac{1}{2}\sqrt{3}$.", "sqrt(3)/2"],
    "x^2 + 2x + 1": [r"\boxed{(x+1)^2}", "1 + 2x + x²"],
    r"\left( 3, \frac{\pi}{2} \right)": ["(3, π/2)"],
    "y = 2x + 1": ["The line is $y = 1 + 2x$."],
    "90 minutes": ["It takes 1.5 hours.", "90 min"],
    "2.5": ["2 1/2", "2½", "two and a half", r"2\frac{1}{2}"],
    "2/3": ["two thirds", r"\frac23", "4/6"],
    "Laurel and Hardy": ["They were Oliver Hardy and Stan Laurel."],
    "Gdańsk": ["It began in Gdansk."],
}
DIFFERENT = {
    "1000": [
        *("", "100", "10000", "-1000", "1000.5", "1,0000", "1000 million", "1000/3", "1000 or 100", "1000 + 5"),
        *("It is not 1000.", "It is more than 1000.", "I don't think the answer is 1000.", "Is the answer 1000?"),
        *("It starts at 1000, so the answer is 500.", "1000 / 2 = 500", "The answer is 1000 or so, maybe 900."),
        *("The answer is 1000. Wait, it is 100.", "1000 is wrong.", "1000\n2000\n3000", "1000, 2000", "1000-2000"),
        *("Half of 1000 is what remains.", "If the sum is 1000", "The sum is 1000.\nSo half is 500.", "1000 times 3"),
    ],
    "12": ["1 2", "one two", "12:30", "12x", r"12\pi", "ten two"],
    "5 km": ["5 miles"],
    "Sydney": ["The capital is Canberra. The largest city is Sydney.", "Sydney or Perth", "Sydney is not the one."],
    "east": ["north-east", "Not east.", "Turning from east, you face south."],
    "no": ["I do not know.", "No idea"],
    "C": ["C++", "B or C", "The answer is C or D.", "Option C is wrong.", "The answer is C. Or maybe D."],
    "B": ["The answer is B. No, sorry, C.", "A. Oslo\nB. Bern\nC. Rome"],
    "2": ["The ratio is 3:2.", "It is 2 or 3.", "It takes 2 to 3 days.", "Answer: 2. That is wrong."],
    "Paris": [
        "Lyon is larger than Paris.",
        "Maybe Paris, or Lyon.",
        "Paris. Or perhaps Lyon.",
        "I am not sure of Paris.",
    ],
    "Virginia": ["It is in West Virginia."],
    "yes": ["Yes and no.", "Yes. No.", "I cannot say it is yes."],
    "391": ["17 * 23"],
    "1, 2, 3": ["3, 2, 1"],
    "dog": ["god"],
    "(0, 1]": ["(0, 1)"],
    "2^{100}": ["2^{100} + 1", "9^9^9^9^9"],
    "A": ["A good question."],
    "*": ["", "."],
}


def pairs(table):
    return [(answer, expected) for expected, answers in table.items() for answer in answers]


@pytest.mark.parametrize(("answer", "expected"), pairs(SAME))
def test_an_answer_matches_however_it_is_spelled(answer, expected):
    assert matches(answer, expected)


@pytest.mark.parametrize(("answer", "expected"), pairs(DIFFERENT))
def test_another_value_or_a_mere_mention_does_not_match(answer, expected):
    assert not matches(answer, expected)


@given(st.integers(-(10**12), 10**12), st.integers(-3, 3))
def test_a_number_matches_itself_and_no_neighbour(number, offset):
    assert matches(f"The answer is {number:,}.", str(number + offset)) == (offset == 0)


@given(st.text(st.sampled_from("01٠9/,.e- %$²\nx"), min_size=1).filter(str.strip), st.text())
def test_any_text_matches_itself_and_can_be_compared_with_any_other(text, other):
    assert matches(text, text)
    assert matches(text, other) in (True, False)


@pytest.mark.parametrize("answer", ["2²", "2½", "two thirds", "Two-fifths.", "2 bn"])
def test_what_goes_on_with_a_number_is_not_its_unit(answer):
    assert not matches(answer, "2") and matches(answer, answer) and matches("2 m²", "2")
