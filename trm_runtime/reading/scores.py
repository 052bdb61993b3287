"""Read the score out of a judge's reply.

The reply is rewritten into plain clauses, without what the judge only quotes or thinks. Each number is then ranked
by the words around it, and the best rank decides. Every pattern has a bounded reach or never rescans what it has
passed, so time is linear in the text. Those that scan the whole reply open with a literal, even ahead of a
lookbehind, since `re` then skips the rest of the text quickly.
"""

import math
import re
from collections import deque
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from trm_runtime.reading.abridging import abridged
from trm_runtime.reading.patterns import lazy_pattern

# Vocabulary, in lower case as the text will be.
_NOUN = (
    r"(?:\b(?:score|rating|grade|nota|punteggio|voto|valutazione|puntuaci[oó]n|puntaje|calificaci[oó]n"
    r"|punkte|évaluation|pontua[cç][aã]o|(?:gesamt|end)?(?:bewertung|punktzahl|wertung|note)"
    r"|(?:eind)?(?:cijfer|score)|beoordeling|ocena|betyg|puan|skor|nilai|điểm|оценка|оцінка|балл|рейтинг"
    r"|avalia[cç][aã]o|puanı|hodnocení|arvosana|poäng|pontszám|βαθμολογία|ציון|امتیاز)\b|คะแนน"
    r"|[评評得总總打]分|分[数數]|[评評][价價価级]|スコア|点数|[得評採]点|[合総]計点|점수|평점|총점|평가|التقييم|الدرجة|स्कोर|अंक)"
)
_OVERALL = (
    r"(?:\b(?:overall|finale?|totale?|average|aggregate|combined|revised|updated|corrected|adjusted|globale?"
    r"|general|geral|complessiv[oa]|gesamt\w*|eind\w*|итоговая|общая)\b"
    r"|[综綜総]合|最[终終]|[总總][体體分评]|整[体體]|合計|최종|종합|총점)"
)
_ASPECT = (
    r"(?:\b(?:[a-z]{4,15}ness|accuracy|clarity|coherence|consistency|fluency|relevanc[ey]|quality|factuality|honesty"
    r"|safety|creativity|complexity|verbosity|depth|style|readability|(?:assistant|response|answer) [1-9ab])\b)"
)
_WORK = r"answer|response|reply|solution|summary|translation|essay|code"
_NUM = r"(?:\d{1,9}(?>[.,]\d{1,20}|)|\.\d{1,20}+)"
_UNIT = r"(?: ?(?:(?:points?|pts|stars?|marks|punkte?n?|punt[oi]s?|pontos|балл\w{0,2})\b|[点點分점]))"
_OVER = r"(?:/|out of(?: a)?(?: possible| maximum(?: of)?)?|of|von|sur|sobre|de|su|van|av|na|из|من)"
_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_WORD = "|".join(_WORDS)

# A table, since Unicode normalisation is quadratic on runs of combining marks.
_FOLD = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("−–—⁄٫【】〜’\r", "---/.[]~'\n")
_THINKING = lazy_pattern(r"\n<(think(?:ing)?)>.*?(?:</\1>|\Z)|<think>(?:(?!<think>).)*?</think>", re.DOTALL)
_FENCE = lazy_pattern(r"\n(`{3,}+|~{3,}+) ?(\w*+)([^`\n]*+(?=\n).*?)(?:\n\1|\Z)", re.DOTALL)
_DATA = {"", "json", "jsonc", "json5", "yaml", "yml", "xml", "text", "txt", "plaintext", "markdown", "md"}
_TOKEN = lazy_pattern(
    r'"(?<![a-z\d\\]")(?:[^"\\\n]++|\\.)*+"(?: ?:)?|“[^“”\n]*+”(?: ?:)?|「[^「」\n]*+」(?: ?:)?'
    r"|'(?<![\w\\]')[^'\n]*+'(?!\w)(?: ?:)?|`(?<!``)[^`\n]++`(?!`)(?: ?:)?|\{|\}"
    r'|"(?:(?<=": ")|(?<=":"))(?P<cut_off>.*+)\Z'
)
# Rewrites, in order: before quotations are dropped, and after.
_MARKUP = (
    (r"\*(?<=\d\*)(?=\d)", "×"),
    (r"\*\**+|★|☆|⭐|~~[^~\n]++~~|\\[\[\]()]|\n>(?<!\A\n>).*+", ""),
    (r"\\(?:text|textbf|mathbf)\{([^{}]*+)\}", r"\1"),
    (r"\\d?frac\{([^{}]*+)\}\{([^{}]*+)\}", r"\1/\2"),
    (r"\\boxed\{([^{}]*+)\}", r"[\1]"),
    (r"\$\$?([\[\d./\]]++)\$\$?", r"\1"),
)
_LAYOUT = (
    (r"[_` ](?:[_` ]++|(?<! ))", " "),
    (r"score(?:(?<=[a-z]{5}score)(?<!underscore)|(?<=thescore))(?= ?:)", " score"),
    # No list starts above 1, so such a number at the very start is a score.
    (r"\n(?!(?<=\A\n)(?!1\.)\d+\. (?!(?s:.*)\n\d)) ?(?:(?:[+•#>]++|-++(?!\d)) ?|\d{1,2}[.)] (?=[^\d\n])){0,4}", "\n"),
    # Feedback lines speak of the work, though a small model may end the last one with its verdict.
    (r"\n(?:issue|suggestion)s? ?\d?:.*?(?:$|(?:[.!,;|]|none) (?=score: ?\d[\d./]*+\s*+\Z))", "\n"),
    (r"\[(?:result\]|score\](?= ?\d)):? ?", "\nscore: "),
    (r"<((?:\w{1,20} )?(?:score|rating|grade|overall))(?: [^<>\n]{1,40})?>\s*+", r"\n\1: "),
    (r"\| ?(?=\d)", ": "),
    (r"</?[a-z][a-z\d ]{0,30}>|<\|[\w ]{1,20}\|>|\| ?|\[/score\]|\\n(?=score|rating)", "\n"),
    (r"(: |= |score is )[\d(][\d.()/ ]{0,30}+[-+×x][-+×x÷\d.()/= ]{1,120}[=≈] ?", r"\1"),  # a sum, up to its result
    (r"(\d\d{0,2}) ?(?:点満点中?[での、]?|点中|점 ?만점에?(?: 중)?|점 중|üzerinden) ?(\d[\d.]{0,4})", r"\2/\1"),
    (r"\n\s++", "\n"),
)
# A heading takes the number on the next line, unless that number opens a sentence or a sum.
_LONE_NUMBER = lazy_pattern(rf"\n(?=\[*+-?{_NUM}{_UNIT}?(?:\.? ?$| ?[/%(\]]| - | out))", re.MULTILINE)
_TAKES_NUMBER = lazy_pattern(rf"(?::|(?:{_NOUN}|{_ASPECT}|overall)(?: ?\([^()\n]{{1,20}}\))?\]?) ?\Z")
_SPELLED = lazy_pattern(rf"\b(?:{_WORD})(?= out of)|(?:(?<=out of )|(?<=score of )|(?<=score: ))(?:{_WORD})\b(?! of|-)")
_CLAUSE = lazy_pattern(r"\n|\. |! |\? |; |。| (?=but |so |therefore|however)|,(?<=\d,) (?=[^\W\d][^\d:\n]{0,30}:)")

# A number, and the scale that a clause states for it.
_SCALE = lazy_pattern(
    rf"(?:\b(?:on|using) an? )?(?:(?:scale|skala|escala|échelle|scala)\D{{1,12}}"
    rf"[01](?:\.0)? ?(?:-|to|bis|[aà]l?) ?({_NUM})"
    rf"|\b(?:[01](?:-| to ))?({_NUM})(?:[- ]point)? (?:likert |rating )?scale|\bout of ({_NUM})(?=:)"
    rf"|(?<![^s]s )[(\[][01](?:\.0)? ?(?:[-~]|to) ?({_NUM})分?[)\]]"
    rf"|(?:[(,] ?|^)(?:out of|/|max(?:imum)?(?: score| points)?|scale):? ?({_NUM})(?: points)?(?:\)|,|\.?$)"
    rf"|\(?[满滿]分[为是]? ?({_NUM})分?\)?|\(?({_NUM}) ?(?:点満点|점 만점|分制|段階)\)?|^score max: ({_NUM}))"
)
_ABOUT_RATING = lazy_pattern(rf"{_NOUN}|\b(?:rate|i.{{0,9}} us(?:e|ing))\b")
_VALUE = lazy_pattern(
    rf"(?<![a-z\d./])(?P<number>-?{_NUM})(?:\]{{1,2}}(?= ?/))?(?P<unit>{_UNIT})?"
    rf"(?: ?(?P<percent>%|percent\b)| ?{_OVER} ?(?P<scale>{_NUM}){_UNIT}?)?"
)

# What may follow a number: a range, more of the same figure, the things that it counts, or the end of a phrase.
_RANGE = lazy_pattern(r"(?:[-~]| ?(?:[-~]|to|or|and|bis|à) ?(?=[\d.]++(?! [a-z])))\d")
_BROKEN = lazy_pattern(r"[a-z\d/+]|[.:,]\d| ?[+×^] ?\d| \d++(?! [a-z])")
_COUNT = lazy_pattern(
    r"-[a-z]| (?!(?:as|is|this|its|thus|seems|feels|fits)\b)(?:of |[a-z]+s\b(?!:))| ?[個个つ件条개年月]"
)
_ENDS = lazy_pattern(
    r" ?(?:$|[^a-z\d :=])| (?:for|to|as|because|since|due|on|in|is|seems|and|with|given|based|overall|here|from|at"
    r"|which|rather|instead|despite|answer|response|rating|score|car|porque|weil|para|pour|für|[aà])\b"
)

# Labels, and the words that leave their meaning as it is.
_LABEL = lazy_pattern(
    r"(?:^|[,:(])([^,:(]*?)(?:\([^()]*+\))? ?(?::|=| -|->|→) ?(?:[\[(<~+]{1,2} ?|about |around |approximately )?$"
)
_HEADING = lazy_pattern(rf"(\[?(?:\w+ )?{_NOUN}\]?) ?\[*")
_VERDICT_NAME = r"verdict|evaluation|assessment|judge?ment"
_FILLER = lazy_pattern(
    r"\b(?:my|the|this|our|so|thus|therefore|here|is|for|of|value|scores|numeric|answer|response|assigned|awarded"
    r"|la|le|die|ma|mi)\b|[\W_]"
)

# Scores that the judge supposes, reports or describes, and does not give.
_CONDITION = lazy_pattern(
    r"(?:if|had|unless|once|otherwise|(?:after|with) (?:\w+ )?(?:fix|chang|improv)\w+)\b"
    r"(?! i (?:had|were) to)|如果|若|もし|만약"
)
_NOT_MINE = lazy_pattern(
    r"\b(?:could|might|otherwise|would have|e\.g|for example|such as|says|said|claim(?:s|ed)|wrote|prints|returns"
    r"|outputs|ends with|the line|itself|its own|format(?=:)|perfect (?:answer|response|score is)|states that"
    r"|after which|to (?:get|reach|earn|achieve|receive|deserve|raise|write)|would (?:raise|earn|bring|make|get))\b"
    r"|(?:\bnot|n't|never|cannot) (?:\w+ ){0,4}$|\b(?:instead of|than|is (?:below|above|under|over)) (?:an? )?$"
    r"|\b(?:confidence|f1|bleu|credit|test|exam|max|maximum|min|minimum|possible|passing|previous|initial|original"
    r"|reference|example|student's|team's) (?:score|rating|grade)|扣(?!\d+分,)|減点"
    # A rating that something other than the work already has is a fact about it.
    rf"|\b(?!(?:{_WORK}|it|this|should|to)\b)\w{{1,30}}+ ha(?:s|ve|d) an? (?:\w+ )?(?:score|rating|grade) of [^,\d]*+$"
)
_OWN = lazy_pattern(r", (?:and )?(?=i\b|score:|rating:)|^(?:because|since|while|although)\b.*, (?=it |the score)")
_SUPPOSED = lazy_pattern(
    r"[\])]*,? ?(?:if|unless|had|would(?! be (?:fair|approp))|means|indicates|represents|requires"
    r"|is (?:for|reserved))\b| ?= ?[a-z].*\d ?="
)

# Ways to give a score, or to change one, in prose.
_APPROX = r"(?: ?(?:an?|una?|une|eine|about|around|only|just|solid|strong|perfect|full|low|high)\b){0,3} ?[\[(]?$"
_EARNS = r"rated|graded|deserves|merits|warrants|(?:gets|receives|earns|scores|doy|merece|mérite)(?= (?:an?|un) )"
_SAID = lazy_pattern(
    rf"{_NOUN}(?: of| de| von| di|(?:[^.,\d]|\d(?= )){{0,60}}?"
    r"(?:\b(?:is|be|est|ist|es|é|è|beträgt|lautet)|[为為是はを는은]|(?=:))"
    rf"(?: de)?:?| to|){_APPROX}|\b(?:{_EARNS})(?: [a-z]+)?(?: as| at)?{_APPROX}"
)
_GIVE = r"(?:rat|giv)(?:e|ing)|given it|assign|award|score|grade"
_MINE = lazy_pattern(rf"\b(?:i|we)(?:'d|'ll|'m|'ve)? (?:[a-z]+ ){{0,3}}(?:{_GIVE})\b")
_GIVEN = lazy_pattern(
    r"(?:\b(?:an?|solid|gets|receives|earns|scores|scored|worth|i'd say|put \w+ at|overall,?)|[,(]| -) ?$"
    r"|[给給打评得]|評価|점수|\b(?:gebe|bewerte|vergebe|donne|attribue|doy|daría|califico|dou|assegno|darei|geef"
    r"|(?:по)?став(?:лю|ил)|оцениваю)\b"
)
_AWARDED = lazy_pattern(r"[とにを](?:評価|し|与|付)|相当|です|입니다|[을으]로? ?(?:주|줍|드|부여|평가)")
_REVISED = lazy_pattern(r"^(?:wait|actually|correction|(?:up)?on (?:reflection|second thought|closer|reconsid))")
_MOVED = lazy_pattern(
    r"\b(?:(?:i|i'll|i'm|me) (?:\w+ ){0,2}|^)(?:revis|lower|rais|chang|updat|adjust|reduc|correct|downgrad)\w* "
    rf"(?:it|that|this|(?:my|the) {_NOUN})(?: down| up)?(?: from [\d./]+)? to{_APPROX}"
)
_ASIDE = lazy_pattern(rf"(?:\d(?!.*(?: a|{_ASPECT}) $)|\b(?:because|since)\b|\b(?:by|in|step|line|question|[a-z] =) $)")
_PART = lazy_pattern(
    rf"(?:\b(?:for|on|of|rate|give|and) (?:the |its )?|^)({_ASPECT})(?! and)|({_ASPECT}) (?:score|rating)"
)
_IS_NOUN, _IS_OVERALL, _IS_ASPECT = lazy_pattern(_NOUN), lazy_pattern(_OVERALL), lazy_pattern(_ASPECT)
# Without one of these, a number with no unit or scale is not worth ranking.
_CUE = lazy_pattern(rf"^\W*+\d|\[\[|{_NOUN}|{_OVERALL}|{_ASPECT}|{_VERDICT_NAME}|\b(?:i|we|me|to|{_EARNS})\b")


class _Rank(Enum):
    OVERALL = 1  # "Final score: 7", or a revision
    VERDICT = 2  # "Score: 7", "[[7]]"
    SUMMARY = 3  # "I rate it 7", "the overall score is 7"
    BARE = 4  # "7"
    PART = 5  # "Clarity: 7"
    PROSE = 6  # "it earns a score of 7"


_LABELLED = (_Rank.OVERALL, _Rank.VERDICT)


class _Mention(NamedTuple):
    rank: _Rank
    name: str  # the part that it scores, or the heading that a verdict stands under
    number: float  # NaN for a verdict that holds no single number
    scale: float | None


def parse_score(text: str, scale: float = 1) -> float | None:
    """Return the judge's score, from 0 to 1, or `None` if the reply gives no single score within its scale.

    `scale` is the top mark that the judge was asked for; one that the text states wins. Raises `ValueError` unless
    it is finite and above 0.
    """
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be a finite number above 0, such as 10, not {scale!r}")
    lines = filter(None, around_scores(text).translate(_FOLD).lower().split("\n"))
    text = "\n" + "\n".join(map(" ".join, map(str.split, lines)))
    text = "\n" + re.split(r"</think(?:ing)?>(?! [a-z]+\b(?!:))", _THINKING.sub("\n", text))[-1].lstrip()
    outside = _FENCE.sub("\n", text)
    verdict = _choose(list(_mentions(outside, scale)))
    # Fenced data may be the work's, so it counts only when the judge's own text has no labelled verdict.
    if outside != text and (verdict is None or verdict.rank not in _LABELLED):
        verdict = _choose(list(_mentions(_FENCE.sub(_fenced_data, text), scale)))
    if verdict is None or not verdict.scale or not 0 <= verdict.number <= verdict.scale:
        return None
    return abs(verdict.number) / verdict.scale


def around_scores(text: str) -> str:
    return abridged(text, ("score", "rating", "rate", "grade", "[[", "分", "点", "점"), r"[^\d]{0,30}\d")


def _fenced_data(fence: re.Match[str]) -> str:
    is_code = fence[2] not in _DATA or (not fence[2] and re.search(r"^ ?\w++ ?=", fence[3], re.MULTILINE))
    return "\n" if is_code else f"\n{fence[3]}\n"


def _choose(mentions: list[_Mention]) -> _Mention | None:
    overall, _, summaries, bare, parts, prose = ([m for m in mentions if m.rank is rank] for rank in _Rank)
    if labelled := [m for m in mentions if m.rank in _LABELLED]:
        last = labelled[-1]
        # Plain scores belong to parts if an overall one comes before or sums them up, or each has its own heading.
        several = len(labelled) > 1 and last.rank is labelled[-2].rank is _Rank.VERDICT
        is_total = parts and mentions[-1].name == "total" and (mentions[-1].scale or 0) > (last.scale or 0)
        if mentions[-1].rank is _Rank.SUMMARY and (is_total or (several and last != labelled[-2])):
            return mentions[-1]
        if overall and (several or last.name):
            return overall[-1]
        return None if several and last.name and labelled[-2].name not in ("", last.name) else last
    if summaries:
        return summaries[-1]
    if bare:
        return bare[-1] if len(set(bare)) == 1 else None
    names = {m.name for m in parts}
    if len(names) > 1 and parts[-1].name == "total":
        return parts[-1]
    # A judge asked about one quality labels its score with it. Scores of several qualities make no single score.
    if len(names) == 1 and names != {"total"} and not math.isnan(parts[-1].number):
        return parts[-1] if len(set(parts)) == 1 or _IS_ASPECT.fullmatch(parts[-1].name) else None
    return prose[-1] if prose else None


def _mentions(text: str, scale: float) -> Iterator[_Mention]:
    clauses = [clause for piece in _CLAUSE.split(_plain(text)) if (clause := piece.strip(" ,"))]
    # A model stuck in a loop repeats itself, so each distinct clause is read once.
    read = {clause: _read(clause, scale) for clause in set(clauses)}
    declared = {stated for found, stated in read.values() if stated is not None and not found}
    default = scale if not declared else declared.pop() if len(declared) == 1 else None
    heading = ""
    for index, clause in enumerate(clauses):
        if len(clause) < 30 and _IS_ASPECT.fullmatch(clause.rstrip(":")):
            heading = clause
        for rank, name, number, stated in read[clause][0]:
            name, heading = heading if rank is _Rank.VERDICT else name, ""
            # A number alone counts at either end of the reply, unless it is the mark of a list item that was cut off.
            if rank is not _Rank.BARE or index == 0 or (index == len(clauses) - 1 and (stated or clause[-1] != ".")):
                yield _Mention(rank, name, number, default if stated is None else stated)


def _plain(text: str) -> str:
    """Drop markup and quotations, and turn JSON, tags, tables and headings into `label: value` lines."""
    parents, key = [""], ""

    def unquote(token: re.Match[str]) -> str:
        nonlocal key
        if token[0] == "{":
            parents.append(key)
            return "\n"
        if token[0] == "}":
            key = parents.pop() if len(parents) > 1 else ""
            return "\n"
        content = "" if token["cut_off"] is not None else token[0].rstrip(" :")[1:-1]
        if token[0].endswith(":") and not token["cut_off"] and len(content) <= 40:
            key = content
            return f"\n{parents[-1]} {key}:"
        is_value = len(content) <= 40 and re.match(r"\[*-?\.?\d", content)
        is_last_line = token.end() == len(text) and text[token.start() - 1] == "\n"
        return content if is_value or is_last_line else "…" + "".join(re.findall(r"\[\[[\d.]++\]\]$", content))

    for pattern, replacement in _MARKUP:
        text = re.sub(pattern, replacement, text)
    text = "\n" + text.strip()
    text = _TOKEN.sub(unquote, text)
    for pattern, replacement in _LAYOUT:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    text = _LONE_NUMBER.sub(lambda m: ": " if _TAKES_NUMBER.search(text, m.start() - 50, m.start()) else "\n", text)
    return re.sub(r":[: ]*+(?<!\d:)", ": ", text).replace(" :", ":")


def _read(clause: str, scale: float) -> tuple[list[_Mention], float | None]:
    """Return the scores in one clause, and the rating scale that it states."""
    if re.fullmatch(r"(?:final |overall )?(?:score|rating): (?:n/a|none|null|unknown)\.?", clause):
        return [_Mention(_Rank.VERDICT, "", math.nan, None)], None
    if "out of" in clause or "score" in clause:
        clause = _SPELLED.sub(lambda word: str(_WORDS.index(word[0])), clause)
    if not re.search(r"\d", clause):
        return [], None
    stated, found = None, []
    if match := _SCALE.search(clause):
        stated = _number(next(filter(None, match.groups())))
        clause = (clause[: match.start()].rstrip() + clause[match.end() :]).strip(" ,")
    cued = _CUE.search(clause)
    # A verdict closes its clause, so a clause full of figures costs no more than a short one.
    for value in deque(_VALUE.finditer(clause), maxlen=6):
        before, after = clause[max(0, value.start() - 160) : value.start()], clause[value.end() : value.end() + 40]
        top = 100 if value["percent"] else _number(value["scale"]) if value["scale"] else stated
        marked = bool(value["unit"] or stated) or (bool(value["scale"]) and top in (scale, 5, 10, 100))
        if (cued or marked) and (ranked := _rank(before, after, marked)):
            number = _number(value["number"])
            if revision := re.match(rf" ?(?:->|→) ?({_NUM})(?:/({_NUM}))?", after):
                number, top = _number(revision[1]), _number(revision[2]) if revision[2] else top
            elif _RANGE.match(after) or _BROKEN.match(after):
                if (number in (0, 1) and _RANGE.match(after)) or ranked[0] not in _LABELLED:
                    continue  # an echo of the template withdraws nothing
                number = math.nan
            found.append(_Mention(*ranked, math.nan if ranked[1] == "?" else number, top))
    about_rating = stated is not None and (not clause.strip(".:") or _ABOUT_RATING.search(clause))
    return found, stated if about_rating else None


def _rank(before: str, after: str, marked: bool) -> tuple[_Rank, str] | None:
    """Say what a number is, from the words around it. `marked`: it has the unit or the scale of a score."""
    doubled = before.endswith("[[") and after.startswith("]]")
    if not before.strip("[( "):
        if doubled:
            return _Rank.VERDICT, ""
        alone = re.match(r"[\])]*(?:[.!]?$| - | ?\(|,? because)", after) or (
            marked and re.match(r",|です|입니다", after)
        )
        return (_Rank.BARE, "") if alone else None
    if marked and before in ("score: ", "rating: "):
        return _Rank.VERDICT, ""  # whatever remark follows it
    own = _OWN.split(before)[-1]
    if _CONDITION.match(before) or _NOT_MINE.search(own) or _SUPPOSED.match(after) or _COUNT.match(after):
        return None
    if _MOVED.search(before):
        return _Rank.OVERALL, ""
    heading = None if after.strip("].") else _HEADING.fullmatch(before)
    label = _LABEL.search(before) or heading
    is_short = label and len(label[1].split()) <= 6 and not _MINE.search(label[1])
    if label and is_short and (ranked := _rank_label(label[1].strip(), marked)):
        return ranked
    if not _ENDS.match(after):
        return None
    mine, overall = _MINE.search(before), _IS_OVERALL.search(before)
    said = _SAID.search(before) or (mine and not _ASIDE.search(before, mine.end()))
    if not said and not ((marked or doubled) and (_GIVEN.search(before[-40:]) or _AWARDED.match(after))):
        if doubled and not after.strip("]."):
            return _Rank.PROSE, ""
        return (_Rank.PART, "?") if label and marked else None  # it may score a part, under a name not known here
    if not overall and (parts := _PART.findall(before) or _PART.findall(after.partition(",")[0])):
        return _Rank.PART, "".join(parts[-1])
    if _REVISED.match(before):
        return _Rank.OVERALL, ""
    return _Rank.SUMMARY if overall or mine else _Rank.PROSE, ""


def _rank_label(label: str, marked: bool) -> tuple[_Rank, str] | None:
    noun, overall = _IS_NOUN.search(label), _IS_OVERALL.search(label)
    name = _FILLER.sub("", _IS_OVERALL.sub("", _IS_NOUN.sub("", label)))
    if label == "note" and not marked:
        return _Rank.PROSE, ""  # a mark in French and German, a remark in English
    if not noun and re.search(r"answer|response|value", label):
        return (_Rank.PART, name) if _IS_ASPECT.fullmatch(label) else None  # "Corrected answer: 5" is no score
    if overall and not name:
        # A total may as well be a step in the judge's own arithmetic.
        is_sum = not noun and overall[0] in ("total", "average", "final", "合計")
        return (_Rank.SUMMARY if marked else _Rank.PART, "total") if is_sum else (_Rank.OVERALL, "")
    if noun and not name:
        return _Rank.VERDICT, ""
    names = f"{_VERDICT_NAME}|result|marks?|points|rate" if marked else _VERDICT_NAME
    if (overall and (noun or _IS_ASPECT.fullmatch(name))) or re.fullmatch(names, name):
        return _Rank.SUMMARY, ""
    return (_Rank.PART, name) if noun or _IS_ASPECT.fullmatch(label) else None


def _number(digits: str) -> float:
    return float(digits.replace(",", "" if re.fullmatch(r"[1-9]\d*,\d{3}", digits) else "."))
