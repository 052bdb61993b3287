"""The `trm` command. Arguments in, terminal out."""

import sys
from collections.abc import Sequence
from pkgutil import resolve_name

from trm_runtime import AgentError, InvalidRequest
from trm_runtime.cli.arguments import parse
from trm_runtime.cli.otel import exporting
from trm_runtime.cli.terminal import say, separate_streams, show_logs

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        if args.hint:
            say(args.hint)
        show_logs(quiet=args.quiet)
        with separate_streams(), exporting():
            # Each command is imported when it runs, so that none pays for another's libraries.
            return int(resolve_name(f"trm_runtime.cli.{args.run}")(args))
    except AgentError as error:
        say(f"trm: {error}")
        return 2 if isinstance(error, InvalidRequest) else 1
    except KeyboardInterrupt:
        say("trm: interrupted.")
        return 130
    except BrokenPipeError:  # the reader has seen enough, as `head` has
        return 1
