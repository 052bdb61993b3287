"""How many samples a vote needs."""

from math import exp, lgamma

FEWEST = 3  # two that agree say little, and three that cast no vote say that none will
_RISK = 0.1


def samples_needed(leader: int, runner_up: int, drawn: int, most: int) -> int:
    """The fewest in all after which the vote could stop: that is, if every further one backed the leader."""
    if not leader:
        return min(FEWEST, most)
    more = 0
    while drawn + more < most and not _is_settled(leader + more, runner_up, drawn + more, most):
        more += 1
    return drawn + more


def _is_settled(leader: int, runner_up: int, drawn: int, most: int) -> bool:
    """Whether the runner-up is unlikely to catch up in the samples that are left, by a beta-binomial of the two."""
    left = round((most - drawn) * (leader + runner_up) / drawn)  # the others are expected to go elsewhere
    ahead, behind = leader + 1, runner_up + 1
    chances = (
        exp(_log_beta(behind + won, ahead + left - won) - _log_beta(behind, ahead) - _log_beta(won + 1, left - won + 1))
        for won in range((leader - runner_up + left + 1) // 2, left + 1)
    )
    return drawn >= FEWEST and leader > 1 and sum(chances) / (left + 1) < _RISK


def _log_beta(a: int, b: int) -> float:
    return lgamma(a) + lgamma(b) - lgamma(a + b)
