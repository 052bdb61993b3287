"""`trm serve`: an agent as a model, and as a page."""

import ipaddress
import os
import signal
import socket
from argparse import Namespace
from dataclasses import replace
from typing import Any

from trm_runtime import AgentPool, Budget, ReAct
from trm_runtime.cli.agents import refuse, set_up, usage_errors
from trm_runtime.cli.arguments import UsageError
from trm_runtime.cli.terminal import say


def serve(args: Namespace) -> int:
    with usage_errors():
        from trm_runtime.web import create_app  # noqa: I001  # it names the extra, so it goes first

        import uvicorn

        key = os.environ.get("TRM_API_KEY", "").strip() or None
        app = create_app(_agents(args), api_key=key, allowed_hosts=args.allow_host)
    with _listener(args, has_key=bool(key)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a small chunk waits 40 ms
        host, port = listener.getsockname()[:2]
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        say(f"Serving at {url}, and OpenAI's API at {url}/v1")
        config = uvicorn.Config(app, log_level="warning", loop="asyncio", ws="none", timeout_graceful_shutdown=30)
        signal.signal(signal.SIGTERM, lambda *_: None)  # uvicorn raises it again once it has drained
        (server := uvicorn.Server(config)).run([listener])
    return 0 if server.started else 1


def _agents(args: Namespace) -> dict[str, Any]:
    refuse(args, ["json", *["timeout", "max_cost"] * bool(args.temporal)], "this server")
    agent, checks, *_ = set_up(args)
    if not isinstance(agent, AgentPool):
        return {"trm": agent}
    options, places = agent.options, {"size": args.concurrency, "max_queue": args.max_queue}
    if args.timeout:
        options["budget"] = replace(options["budget"] or Budget(), max_seconds=args.timeout)
    name = "trm" if options["name"] == agent.strategy.machine.kind else options["name"]
    model = options["model"] or next(iter(options["phase_models"].values()), None) if args.agent else options["model"]
    plain = AgentPool(ReAct(), **places, model=model, name="plain", budget=options["budget"], store=options["store"])
    return {name: AgentPool(agent.strategy._with_checks(checks), **places, **options)} | (
        {} if name == "plain" else {"plain": plain}
    )


def _listener(args: Namespace, *, has_key: bool) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(args.host or "0.0.0.0", args.port, type=socket.SOCK_STREAM)[0]
        if not (has_key or args.open or ipaddress.ip_address(address[0]).is_loopback):
            raise UsageError(f"On {args.host}, others could spend your tokens. Set TRM_API_KEY, or say --open.")
        return socket.create_server(address, family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        raise UsageError(
            f"{args.host}:{args.port} cannot be listened on: {error}. Choose another --port or --host."
        ) from None
