"""`trm ask` and `trm resume`: one request, from start to exit code."""

import asyncio
import json
from argparse import Namespace
from typing import Any

from trm_runtime import AgentPool, RequestCancelled, RequestFailed, Result, SQLiteStore
from trm_runtime.cli.agents import STRATEGIES, Setup, budget, set_up, tuning, vote_by_default
from trm_runtime.cli.arguments import UsageError
from trm_runtime.cli.stored import open_store
from trm_runtime.cli.terminal import cancel_on_termination, emit, read_text, say
from trm_runtime.cli.view import View
from trm_runtime.reports.text import harmless


def ask(args: Namespace) -> int:
    if args.question == args.draft == "-":
        raise UsageError("Standard input can give the question or the draft, not both.")
    vote_by_default(args)
    setup = set_up(args)
    return asyncio.run(_ask_once(args, setup, read_text("-") if args.question == "-" else args.question))


def resume(args: Namespace) -> int:
    if args.temporal:
        return asyncio.run(_ask_once(args, set_up(args), None, args.id))
    store = open_store(args.store) if args.store else None
    if store and not (args.agent or args.strategy):
        args.strategy = store.run(args.id).strategy
        if args.strategy not in STRATEGIES:
            raise UsageError(f"Run {args.id} has a strategy of its own ({args.strategy}). Name it with --agent.")
    if store and args.strategy == "trm" and args.votes is None:
        args.votes = store.snapshot(args.id).get("votes")
    setup = set_up(args)
    if not (store := _store(setup)):
        raise UsageError("resume needs --store FILE or --temporal HOST:PORT.")
    snapshot = store.snapshot(args.id)
    for name, value in tuning(args).items():
        if (stored := snapshot.get(name, value)) != value:
            raise UsageError(f"Run {args.id} began with {name}={stored!r}, and keeps it. Leave that option out.")
    return asyncio.run(_ask_once(args, setup, store.run(args.id).question, args.id))


def _store(setup: Setup) -> SQLiteStore | None:
    return setup.agent.options["store"] if isinstance(setup.agent, AgentPool) else None


async def _ask_once(args: Namespace, setup: Setup, question: str | None, request_id: str | None = None) -> int:
    cancel_on_termination()
    async with setup.agent:
        given = {"initial_answer": setup.draft, "images": args.image or None, "request_id": request_id}
        return (await follow(args, setup, question, **given))[0]


async def follow(args: Namespace, setup: Setup, question: str | None, **request: Any) -> tuple[int, Result[Any] | None]:
    """Show a request to its end. Returns the exit code, and the result if it completed. No question resumes."""
    view = View(quiet=args.quiet)
    if question is None:
        handle = await setup.agent.resume(request["request_id"], approver=setup.approver)
    else:
        handle = await setup.agent.reason(
            question,
            checks=setup.checks,
            budget=budget(args) if args.temporal else None,
            approver=setup.approver,
            **request,
        )
    if _store(setup) and not args.quiet:
        say(f"Run {handle.id}")
    problem, code = None, 1
    try:
        async with asyncio.timeout(args.timeout):
            async for signal in handle.events():
                view.show(signal)
    except TimeoutError:
        problem = f"The request timed out after {args.timeout:g} seconds. Allow a longer --timeout."
    except asyncio.CancelledError:
        problem, code = "interrupted.", 130
    handle.cancel()
    try:
        result = await handle.await_result()
    except (RequestFailed, RequestCancelled) as error:
        problem = problem or str(error)
        _print(error.partial, args, view, problem)
        say(f"trm: {problem}" + (" The best answer so far was printed." if error.partial.answer else ""))
        return code, None
    _print(result, args, view, None)
    view.closing_line(result)
    return 3 if result.checks_passed is False else 0, result


def _print(result: Result[Any], args: Namespace, view: View, problem: str | None) -> None:
    view.before_answer(result)
    if args.json:
        emit(json.dumps(result.to_map() | ({"error": problem} if problem else {})))
    elif result.answer:
        emit(harmless(result.answer).removesuffix("\n"))
