"""`trm eval`: a batch whose answers are graded once their run is over."""

import json
import os
import tempfile
from argparse import Namespace
from dataclasses import replace
from functools import partial

from trm_runtime import AgentError
from trm_runtime.cli.agents import named_model, usage_errors
from trm_runtime.cli.arguments import UsageError
from trm_runtime.cli.batch import prepare, read_questions, remarks, require_different_files, run
from trm_runtime.cli.terminal import emit, say
from trm_runtime.evaluation.entry import FIELDS
from trm_runtime.evaluation.grading import grade_run, is_expected
from trm_runtime.evaluation.judge import ModelJudge
from trm_runtime.evaluation.pairing import pair_up, read_evaluation, require_same_rows
from trm_runtime.evaluation.summary import summarise
from trm_runtime.reports.page import require_writable, write_page
from trm_runtime.tables.rows import Row
from trm_runtime.workspace.command_check import CommandCheck


def evaluate(args: Namespace) -> int:
    require_different_files(args)
    if args.report:
        require_writable(args.report)
    if args.temporal and args.check:
        raise UsageError("--loop-check does not go with --temporal, where the workers' agent has the checks.")
    if args.no_critic and not args.check and not args.votes:
        raise UsageError("--no-critic needs --loop-check here, since --check only grades answers after the run.")
    if args.judge_model is not None and args.graders:
        raise UsageError("--judge-model does not go with --check, which grades every answer itself.")
    rows = read_questions(args, graded=True)
    graders = [CommandCheck(command, args.check_timeout) for command in args.graders]
    if earlier := args.against and read_evaluation(args.against):
        require_same_rows(earlier, ({"question": row.question, "expected": row.expected} for row in rows))
    with usage_errors():
        judge = None if args.judge_model is None else ModelJudge(named_model(args, args.judge_model), args.concurrency)
    grade = judge.grade if judge else partial(grade_run, partial(_passes, graders) if graders else is_expected)
    with tempfile.TemporaryDirectory() as scratch:
        job, asker = prepare(args, rows, args.out or os.path.join(scratch, "rows.jsonl"), FIELDS, grade)
        with job.output.opened():
            if job.made_otherwise():
                raise UsageError(f"{args.out} was made with other options, which would mix. Use another --out.")
            code = run(args, job, asker, judge)
            records = list(map(job.output.read, rows))  # from the output, so that an earlier command's rows count too
    evaluation = summarise(records, [f"Line {row.line}" for row in rows], os.path.basename(args.file))
    if not evaluation.graded:
        raise AgentError("Every row failed, so there is nothing to grade.")
    if earlier:
        evaluation = replace(evaluation, _comparison=pair_up(earlier, records, evaluation._places))
    if args.out and code:
        say(remarks(job))
    try:
        emit(json.dumps(evaluation.to_map()) if args.json else str(evaluation))
    finally:  # the rows may be kept nowhere else
        if args.report:
            write_page(args.report, evaluation.to_html())
    return code


async def _passes(graders: list[CommandCheck], row: Row, answer: str) -> bool:
    variables = {} if row.expected is None else {"TRM_EXPECTED": row.expected}
    for grader in graders:
        if not (await grader(row.question, answer, **variables)).score:
            return False
    return True
