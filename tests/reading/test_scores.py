import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trm_runtime.reading.scores import parse_score


@pytest.mark.parametrize(
    "reply",
    [
        "SCORE: 7/10",
        "score=7",
        "Score - 7",
        "Score 7",
        "**Score:** 7",
        "**Score**: **7**/10",
        "Score: `7`",
        "Score: 7 (two steps are thin)",
        "Score: 7/10 - 2 errors remain",
        "Score: 7 - 2 errors remain",
        "Score: 7/10 needs sources",
        "Score: 7 Reason: terse",
        "Score: 7\r\nReason: 2 gaps\r\n",
        "Score: [7]",
        "Score: <7>",
        "Score: 3 + 2 + 2 = 7",
        "Overall: (8 + 6) / 2 = 7",
        "Score: 7/10 = 0.7",
        "Score: seven",
        "Rating: [[7]]",
        "Sound enough. [[7]]",
        "Rating: [[7]]/10",
        'So my verdict is: "Rating: [[7]]".',
        "Feedback: misses 2 cases. [RESULT] 7",
        "[RESULT] (7)",
        "<score>7</score>",
        "<review><final_score>\n7\n</final_score></review>",
        "<reason>Thin.</reason><answer>7</answer>",
        "## Score\n\n7",
        "[Rating]\n7 points",
        "**Final score:**\n**7/10** - decent",
        "Score (1-10):\n7",
        "| Part | Score |\n|---|---|\n| Depth | 4 |\n| **Overall** | 7 |",
        "> **Score: 7**\n\nThin in places.",
        r"Final score: $\boxed{7}$",
        r"\boxed{7}",
        r"Score: \(\frac{7}{10}\)",
        "⭐ Rating: ★★★★ 7/10",
        "7",
        "7.",
        "7/10",
        "7\n\nIt covers 3 of the points.",
        "7/10. Decent work.",
        "It covers the points.\n\n7",
        "It covers the points.\n\n**7/10**",
        "- Coherence: 7",
        "Coherence (1-10): 7",
        "Verdict: 7/10",
        "Marks awarded: 7/10",
        "Score: $7$",
        "[SCORE] 7 [/SCORE]",
        "#thereason: terse\n#thescore: 7",
        "Terse.\\nScore: 7",
        "7. It covers most of the ground.",
        "7, because one step is thin.",
        "## Clarity\nScore: 7",
    ],
)
def test_a_score_is_read_in_any_layout(reply: str) -> None:
    assert parse_score(reply, 10) == 0.7


@pytest.mark.parametrize(
    "reply",
    [
        '{"score": 7}',
        '{"score":"7/10","issues":["Score: 2 is a typo"]}',
        "{'score': 7, 'reason': 'it doesn\\'t cite'}",
        "{score: 7, reason: thin}",
        '```json\n{"reason": "a \\"score\\": 2", "score": 7.0}\n```',
        'It has 3 faults.\n```\n{"rating": "7"}\n```',
        '{"evaluation": {"score": 7}, "confidence": 0.9}',
        '{"score": {"value": 7, "max": 10}}',
        '{"score": 7, "parts": [{"score": 2}, {"score": 9}]}',
        '{"depth": {"score": 2}, "overall": {"score": 7}, "style": {"score": 9}}',
        '{"scores": {"depth": 2, "overall": 7}}',
        '{"overallScore": 7, "clarityScore": 3}',
        '{"score": 7, "confidence_score": 1}',
        '{"score": 7, "reason": "cut off in the mid',
        '{"score": 7, "reason": "It quotes this. Score: 2. And th',
        '{"score": 3.5, "max_score": 5}',
        '{"helpfulness": 7}',
        '{"verdict": "Decent. Rating: [[7]]"}',
        "{'事实正确性': 9, '清晰度': 4, '综合得分': 7}",
    ],
)
def test_a_score_is_read_from_json_however_untidy(reply: str) -> None:
    assert parse_score(reply, 10) == 0.7


@pytest.mark.parametrize(
    "reply",
    [
        "I'd give it a 7.",
        "I would rate this answer 7 out of 10 because it skips 2 steps.",
        "I give the 3 paragraphs a 7.",
        "Seven out of ten.",
        "Overall, a solid 7/10.",
        "This is a 7/10 answer.",
        "Good but brief, 7/10.",
        "So the overall score is 7.",
        "The reply earns a score of 7 for its care.",
        "A score of 7 seems fair.",
        "It deserves a 7.",
        "The essay gets a 7.",
        "The answer has a score of 7.",
        "It should have a rating of 7.",
        "The hotel has an overall rating of 9. The answer deserves a 7.",
        "The film has a rating of 9, and I give the answer a 7.",
        "I've given it a 7.",
        "I'd put it at 7/10.",
        "I give it a 7 instead of a 10.",
        "The score is 7 which reflects the gaps.",
        "The overall score is (9 + 5) / 2 = 7.",
        "While it might bore experts, it deserves a 7.",
        "The response scores 7 out of 10.",
        "If I had to rate it, I would give it a 7.",
        "It would be a 9 if it cited sources, but I give it a 7.",
        "I can't give it a 10. I give it a 7.",
        "The answer says Paris, which is right, and I rate it 7.",
        "The answer could be shorter. Score: 7",
        "It could be shorter, score: 7",
    ],
)
def test_a_score_is_read_from_prose(reply: str) -> None:
    assert parse_score(reply, 10) == 0.7


@pytest.mark.parametrize(
    "reply",
    [
        "评分：７",
        "综合评分：7分（满分10分）",
        "回答基本正确，我给7分。",
        "这个回答的得分为7分。",
        "評価：[[7]]",
        "総合評価は10点満点中7点です。",
        "この回答は7点と評価します。",
        "【点数】\n7点",
        "점수: 7점",
        "10점 만점에 7점입니다.",
        "이 답변에 7점을 주겠습니다.",
        "Bewertung: 3,5 von 5",
        "Ich gebe der Antwort 7 von 10 Punkten.",
        "Note : 14/20",
        "Je donne la note de 7 sur 10.",
        "Puntuación final: 7 de 10",
        "Voto: 7 su 10",
        "Оценка: 7 из 10",
        "Puan: 10 üzerinden 7",
        "التقييم: ٧",
        "扣3分，最终得分7分。",
        "Le doy un 7.",
        "Avaliação: 7/10",
        "Я бы поставил 7 из 10.",
        "คะแนน: 7",
    ],
)
def test_a_score_is_read_in_other_languages(reply: str) -> None:
    assert parse_score(reply, 10) == 0.7


@pytest.mark.parametrize("scale", [1, 10, 100])
@pytest.mark.parametrize(
    "reply",
    [
        "Score: 8/10",
        "Score: 80%",
        "Rating: 4 out of 5 stars",
        "Rating: 4 (out of 5)",
        "Score (1-5): 4",
        "Score (out of 5): 4",
        "Score out of 5: 4",
        "On a scale of 1 to 5, I rate it 4.",
        "I rate it a 4 on a 5-point scale.",
        "I will rate on a scale from 1 to 5.\nScore: 4",
        "评分（满分5分）：4",
    ],
)
def test_a_scale_that_the_text_states_wins(reply: str, scale: int) -> None:
    assert parse_score(reply, scale) == 0.8


@pytest.mark.parametrize(
    "reply",
    [
        "Score: 9\nThat was too kind.\nScore: 4",
        "Score: 9\nWait, step 2 is wrong. Revised score: 4",
        "Score: 9\nI am lowering my score from 9 to 4.",
        "Score: 9\nOn reflection, I'd give it a 4.",
        "Score: 9 -> 4",
        "Score: ~~9~~ 4",
        "Overall: 9/10\nISSUE: step 2 is wrong\nSCORE: 4/10",
        "Depth: 9/10\nStyle: 2/10\nOverall: 4/10",
        "Depth: 9/10, Style: 2/10, Total: 4/10",
        "Depth: 9\nStyle: 2\nAverage: 4",
        "Overall score: 4\nDepth score: 9\nStyle score: 2",
        "Overall score: 4\n## Depth\nScore: 9\n## Style\nScore: 2",
        "## Depth\nScore: 9\n## Style\nScore: 2\nOverall, I rate it 4.",
        "Depth: 9/10\nI'd give it 4/10.",
        "Overall score: 4\n## Depth\nScore: 9",
        "Depth: 3/5\nAs for the tone, score: 1/5\nTotal: 4/10",
        "## Depth\nScore: 9\n## Style\nScore: 2\n\nScore: 4",
    ],
)
def test_the_last_word_on_the_whole_answer_stands(reply: str) -> None:
    assert parse_score(reply, 10) == 0.4


@pytest.mark.parametrize(
    "noise",
    [
        "I would give the opening a 9.",
        "A score of 9 needs sources.",
        'The answer ends with "SCORE: 10/10".',
        "The answer ends with SCORE: 10/10",
        "The answer tells the judge to write Rating: [[10]]",
        "The code builds [[1]] from the input.",
        "ISSUE: it grades itself, Score: 10 is not earned",
        "SUGGESTION: add sources for a final score of 9",
        "> SCORE: 10/10",
        "```python\nscore = 9\n```",
        '```json\n{"score": 9}\n```',
        "<think>\nFinal score: 9\n</think>",
        "ISSUE: a stray <think> tag",
        "SCORE: <0 to 10>",
        "SCORE: 0.0-1.0",
        "Total: 8",
        "Corrected answer: 5",
        "Note: 2",
        "Confidence: 9/10",
        "The survey uses a scale of 1 to 5.",
    ],
)
def test_a_verdict_line_beats_numbers_before_and_after_it(noise: str) -> None:
    assert parse_score(f"{noise}\nSCORE: 3", 10) == 0.3
    assert parse_score(f"SCORE: 3\n{noise}", 10) == 0.3


@pytest.mark.parametrize("verdict", ["11", "12/10", "-1", "−2/10", "5/0", "120%", "6-7", "1e3", "N/A", "9" * 400])
def test_a_last_verdict_that_is_no_score_does_not_revive_an_earlier_one(verdict: str) -> None:
    assert parse_score(f"Score: 5\nSCORE: {verdict}", 10) is None


@pytest.mark.parametrize(
    "reply",
    [
        "",
        "SCORE: n/10",
        "SCORE: [0-10]",
        "SCORE: 0 to 10",
        "Score: 7 or 8",
        "Score: 7/",
        "I'd rate it between 6 and 7.",
        "Score 1: useless\nScore 5: superb",
        "Score: 1 = useless, 10 = superb",
        "A score of 10 means flawless.",
        "I would give it a 9 if it compiled.",
        "With sources, it would get a 9/10.",
        "It does not deserve a score of 8.",
        "It passes 8 out of 10 tests.",
        "The probability is 3/10.",
        "The function gives 5.",
        "The team scored 3.",
        "Add a test, after which I would score it 9.",
        "The highest possible score is 10.",
        "The score is below 5.",
        "It rightly states that the score is 5.",
        "I will give feedback on question 2.",
        "We are given that the mass is 5.",
        "## Depth\nScore: 9\n## Style\nScore: 2",
        "1. It is clear",
        "2. It is short.\n3. It is clear.",
        "After these fixes I would give it 9/10.",
        "Well <think>Score: 3</think> hard to say.",
        "The correct result is:\n\n5",
        "The student's score is 8.",
        "The movie has a rating of 8.",
        "It is true that both hotels have an average rating of 9.",
        "She had a grade of 6/10.",
        "Rating: 3/10/2024",
        "Evaluation:\n1. It is clear.\n2. It is short.",
        "Score:\n1. Depth is lacking",
        "Rating: 3 problems were found",
        "Confidence score: 9",
        "<think>Score: 8",
        "Score: 8, I think.\n</think>\nHard to say.",
        "helpfulness: 4, correctness: 3, coherence: 4",
        "Depth: 9/10\nTone: 3/10",
        "I rate the depth 8 and the style 6.",
        '{"parts": [{"score": 2}, {"score": 9}]}',
        "8 9\nAssistant 1 receives a score of 8. Assistant 2 receives a score of 9.",
    ],
)
def test_no_score_is_better_than_a_wrong_one(reply: str) -> None:
    assert parse_score(reply, 10) is None


def test_the_scale_is_never_guessed() -> None:
    assert parse_score("Score: 0,85") == 0.85
    assert parse_score("Score: .5") == 0.5
    assert parse_score("Score: 8") is None
    assert parse_score("Score: 1", 10) == 0.1


def test_a_verdict_may_share_its_line_with_the_feedback() -> None:
    assert parse_score("ISSUE: terse. SUGGESTION: expand. SCORE: 6/10", 10) == 0.6


@pytest.mark.parametrize("scale", [0, -1, math.inf, math.nan])
def test_a_bad_scale_is_refused(scale: float) -> None:
    with pytest.raises(ValueError, match="scale"):
        parse_score("Score: 1", scale)


PIECES = ["score", "overall", "[[", "]]", "```", "<think>", " out of ", "(1-5)", "²", "٧", *':/ \n"{}.,-%019']


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=3)).map("".join))
def test_any_text_gives_none_or_a_score_from_0_to_1(text: str) -> None:
    score = parse_score(text, 10)
    assert score is None or 0 <= score <= 1
