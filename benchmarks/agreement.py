"""One call, the critic and the vote, side by side on a real model.

python benchmarks/agreement.py GSM8K.jsonl [--model hf:OWNER/NAME] [--rows 0:60] [--replies FILE]
"""

import argparse
import asyncio
import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from trm_runtime import TRM, AgentPool, LLMResult, LocalModel, Machine, Reply, Start, Transition, Usage
from trm_runtime.evaluation import evaluate, read_rows
from trm_runtime.evaluation.figures import area_under_curve
from trm_runtime.reading.comparison import matches


@dataclass(frozen=True, kw_only=True)
class GreedyCall(Machine):
    transitions = (
        Transition("idle", Start, "on_start", ("asking",)),
        Transition("asking", LLMResult, "on_reply", ("completed",)),
    )

    def on_start(self, message):
        return self.move("asking").ask(message.question, temperature=0.0)

    def on_reply(self, message):
        return self.complete(message.reply.text)


class Kept:
    """A model whose replies are kept in a file, so that a run of hours can stop and carry on."""

    def __init__(self, model, path):
        self._model, self._path, self._asked = model, path, Counter()
        lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
        self._replies = {key: reply for key, *reply in map(json.loads, lines)}
        self.samples = defaultdict(list)

    async def complete(self, call, stream):
        self._asked[asked := f"{call.temperature} {call.prompt}"] += 1
        if (key := f"{self._asked[asked]} {asked}") not in self._replies:
            reply = await self._model.complete(call, stream)
            self._replies[key] = reply.text, reply.usage.input_tokens, reply.usage.output_tokens, reply.finish_reason
            if self._path:
                with self._path.open("a", encoding="utf-8") as file:
                    file.write(json.dumps([key, *self._replies[key]]) + "\n")
        text, input_tokens, output_tokens, finish_reason = self._replies[key]
        if call.phase == "sampling" and call.temperature:
            self.samples[call.messages[-1].content].append(text)
        return Reply(text, Usage(input_tokens, output_tokens), finish_reason)


async def main(args):
    rows = read_rows(args.file, expected="answer")[slice(*map(int, args.rows.split(":")))]
    model, one_call = Kept(LocalModel(args.model, max_tokens=400, context_size=8192), args.replies), None
    for name, strategy in (("one greedy call", GreedyCall()), ("TRM(votes=8)", TRM(votes=8)), ("TRM()", TRM())):
        run = await evaluate(AgentPool(strategy, size=4, model=model), rows)
        right, wrong = (
            [row["score"] or 0 for row in run.rows if bool(row["correct"]) is kind] for kind in (True, False)
        )
        print(f"\n== {name}: AUROC of the final scores {area_under_curve(right, wrong) or 0:.2f}\n{run}", flush=True)
        if one_call:
            print(run.against(one_call), flush=True)
        one_call = one_call or run
    # Every row draws these two, whatever its vote does afterwards.
    drawn = [(text, row) for row in rows for text in model.samples[row["question"]][:2]]
    print(
        f"\nA sample that is not greedy: {fmean(matches(t, r['expected'], r['question']) for t, r in drawn):.1%} right"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="GSM8K's rows, as published")
    parser.add_argument("--model", default="hf:HuggingFaceTB/SmolLM2-1.7B-Instruct")
    parser.add_argument("--rows", default="0:60", metavar="FROM:TO")
    parser.add_argument(
        "--replies", metavar="FILE", type=Path, help="keep the replies there, and use those that it has"
    )
    asyncio.run(main(parser.parse_args()))
