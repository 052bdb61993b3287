import pytest

from trm_runtime.cli.agents import suit_the_embedded_model
from trm_runtime.cli.arguments import parse


@pytest.mark.parametrize(
    ("options", "votes"),
    [
        *(([*each], 8) for each in ((), ("--model", "hf:a/b"), ("--model", "a.gguf", "--json"))),
        *((each.split(), None) for each in ("--model m", "--base-url http://a.test", "--check true", "--max-steps 2")),
        (["--votes", "1"], 1),
    ],
)
def test_only_the_embedded_model_with_an_untouched_loop_votes_unasked(options, votes):
    suit_the_embedded_model(args := parse(["q", *options]))
    assert args.votes == votes
