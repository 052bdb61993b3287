"""Does refinement solve more tasks than simpler loops? Runs on any OpenAI-compatible server.

    python benchmarks/quality.py URL [--seeds 101 102] [--critic]

By default: three simple loops and TRM with each task's check, up to four answers each, 300 tokens a reply. With
--critic: the default loop, which has a critic and no check; the task's check only grades it afterwards.
"""

import argparse
import asyncio
from dataclasses import replace

from checked_tasks import tasks
from openai import AsyncOpenAI

from trm_runtime import TRM, AgentPool, OpenAIModel, RequestFailed, Verdict

ANSWERS, REPLY_TOKENS, CRITIC_TOKENS = 4, 300, 600


def chat_with_draft(messages, question, answer, fault):
    return [*messages, {"role": "assistant", "content": answer}, {"role": "user", "content": f"{fault} Try again."}]


def afresh(messages, question, answer, fault):
    return messages


def afresh_with_fault(messages, question, answer, fault):
    return [{"role": "user", "content": f"{question}\n\nAn earlier attempt was rejected: {fault}"}]


LOOPS = {
    'draft and fault appended to the chat, "try again"': chat_with_draft,
    "ask afresh, with no feedback": afresh,
    "ask afresh, told the fault but not shown the draft": afresh_with_fault,
}


async def simple_loops(client, model, task):
    """For each loop: whether the first answer was right, whether any was, and the tokens spent.

    Their first call is the same, so it is made once and charged to each.
    """

    async def ask(messages):
        reply = await client.chat.completions.create(model=model, messages=messages, max_tokens=REPLY_TOKENS)
        return reply.choices[0].message.content or "", reply.usage.total_tokens

    opening, outcomes = [{"role": "user", "content": task.question}], []
    first, first_tokens = await ask(opening)
    for retry in LOOPS.values():
        messages, answer, tokens = opening, first, first_tokens
        for _ in range(ANSWERS - 1):
            if fault := task.fault(answer):
                messages = retry(messages, task.question, answer, fault)
                answer, more = await ask(messages)
                tokens += more
        outcomes.append((task.fault(first) is None, task.fault(answer) is None, tokens))
    return outcomes


async def refine(pool, task, checked):
    def check(question, answer):
        return Verdict(not (fault := task.fault(answer)), fault or "")

    try:
        return await (await pool.reason(task.question, checks=[check] if checked else None)).await_result()
    except RequestFailed as error:
        if error.reason != "incomplete_reply":
            raise
        return replace(error.partial, answer="")


def is_right(task, attempt):
    return not attempt.incomplete and task.fault(attempt.answer) is None


async def each(work, items, at_once):
    turns = asyncio.Semaphore(at_once)

    async def in_turn(item):
        async with turns:
            return await work(item)

    return await asyncio.gather(*map(in_turn, items))


def print_row(name, outcomes):
    first, solved, tokens = map(sum, zip(*outcomes, strict=True))
    print(f"| {name} | {first} | {solved} | {tokens:,} |", flush=True)


async def with_checks(args, todo):
    print(f"| Of {len(todo)} tasks | first answer | solved | tokens |\n|---|---|---|---|")
    async with AsyncOpenAI(base_url=args.url, api_key="unused", timeout=3600) as client:
        name = (await client.models.list()).data[0].id
        by_task = await each(lambda task: simple_loops(client, name, task), [] if args.only_trm else todo, args.at_once)
    for label, outcomes in zip(LOOPS, zip(*by_task, strict=True), strict=False):
        print_row(label, outcomes)
    model = OpenAIModel(name, base_url=args.url, max_tokens=REPLY_TOKENS, stall_timeout=None)
    async with AgentPool(TRM(max_supervision_steps=ANSWERS, critic=False), size=args.at_once, model=model) as pool:
        results = await asyncio.gather(*(refine(pool, task, checked=True) for task in todo))
    outcomes = [
        (is_right(task, result.state.attempts[0]), task.fault(result.answer) is None, result.usage.total_tokens)
        for task, result in zip(todo, results, strict=True)
    ]
    print_row("TRM", outcomes)


async def with_critic(args, todo):
    def model(max_tokens):
        return OpenAIModel(None, base_url=args.url, max_tokens=max_tokens, stall_timeout=None)

    phases = {"supervising": model(CRITIC_TOKENS)}
    async with AgentPool(TRM(), size=args.at_once, model=model(REPLY_TOKENS), phase_models=phases) as pool:
        results = await asyncio.gather(*(refine(pool, task, checked=False) for task in todo))
    runs = list(zip(todo, results, strict=True))
    ends = [(is_right(task, result.state.attempts[0]), task.fault(result.answer) is None) for task, result in runs]
    reviews = [
        (is_right(t, a), a.score) for t, result in runs for a in result.state.attempts if a.review and not a.repeated
    ]
    verdicts = [(right, score >= 0.9) for right, score in reviews if score is not None]
    rows = {
        "first answers right": f"{sum(first for first, _ in ends)} of {len(ends)}",
        "final answers right": f"{sum(final for _, final in ends)} of {len(ends)}",
        "wrong to right / right to wrong": f"{ends.count((False, True))} / {ends.count((True, False))}",
        "critic agreed with the check": f"{sum(right == accepted for right, accepted in verdicts)} of {len(verdicts)}",
        "right answers that it accepted": f"{verdicts.count((True, True))} of {sum(right for right, _ in verdicts)}",
        "wrong answers that it accepted": f"{verdicts.count((False, True))} of {sum(not r for r, _ in verdicts)}",
        "reviews with no readable score": f"{len(reviews) - len(verdicts)} of {len(reviews)}",
        "calls, tokens": f"{sum(r.usage.calls for r in results)}, {sum(r.usage.total_tokens for r in results):,}",
    }
    print("| Default loop | |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("url")
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102], help="40 tasks each")
    parser.add_argument("--critic", action="store_true")
    parser.add_argument("--only-trm", action="store_true", help="leave the simple loops out")
    parser.add_argument("--at-once", type=int, default=2, help="as many as the server has slots")
    args = parser.parse_args()
    asyncio.run((with_critic if args.critic else with_checks)(args, [t for seed in args.seeds for t in tasks(seed)]))
