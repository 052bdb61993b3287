"""An agent reads what is staged in a git repository, writes a message that passes a check, and asks before it commits.

    uv run --extra mcp --with mcp-server-git examples/commit_message.py REPOSITORY

It needs a model that can call tools: set TRM_MODEL, and OPENAI_BASE_URL for a server of your own.
"""

import json
import os
import sys

from trm_runtime import TRM, AgentServer, MCPServer, Verdict
from trm_runtime.signals import ApprovalRequested


def is_a_subject_line(question: str, answer: str) -> Verdict:
    fits = "\n" not in answer.strip() and 10 <= len(answer.strip()) <= 72
    return Verdict(fits, "Reply with one line of at most 72 characters that says what changed, and nothing else.")


def main(repository: str) -> None:
    decisions = []

    def ask_the_user(asked: ApprovalRequested) -> bool:
        print(f"Run {asked.name} with {json.dumps(asked.arguments)}? [y/N] ", end="", flush=True)
        decisions.append(sys.stdin.readline().strip().lower() == "y")
        return decisions[-1]

    def has_tried(question: str, answer: str) -> Verdict:
        return Verdict(bool(decisions), "Nothing is committed until you call git_commit.")

    git = ["mcp-server-git", "--repository", repository]
    # The writer can only read, so nothing is committed before the check has passed.
    writer = TRM(tools=[MCPServer(git, allow=["git_diff_staged"])], checks=[is_a_subject_line], critic=False)
    with AgentServer(writer) as agent:
        written = agent.reason_sync(f"Call git_diff_staged on {repository}, then reply with a one-line commit message.")
    if not written.checks_passed:
        sys.exit("No message passed the check.")
    committer = TRM(tools=[MCPServer(git, allow=["git_commit"], approval=True)], checks=[has_tried], critic=False)
    with AgentServer(committer) as agent:
        task = f"Call git_commit on {repository} with this message:\n{written.answer.strip()}"
        print(json.dumps(agent.reason_sync(task, approver=ask_the_user).answer))


if __name__ == "__main__":
    main(os.path.abspath(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__))
