from math import comb

import pytest

from trm_runtime.evaluation.figures import Draft, Graded, add_up, area_under_curve, paired_interval


def figures(gained, lost, same):
    outcomes = [(False, True)] * gained + [(True, False)] * lost + [(True, True)] * same
    rows = [Graded(first, final, True, 1, 2, [Draft(0.5, first, first, 2)]) for first, final in outcomes]
    return add_up(rows, failed=0, calls=0, tokens=0)


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ((6, 0, 14), "helped"),
        ((5, 0, 15), "too small"),
        ((0, 6, 14), "hurt"),
        ((12, 8, 0), "too small"),
        ((0, 0, 1), "too small"),
        ((60, 30, 910), "helped"),
    ],
)
def test_the_verdict_needs_more_than_chance_would_give(counts, words):
    assert words in figures(*counts).verdict


def test_no_verdict_is_given_that_the_exact_sign_test_would_refuse():
    for gained in range(40):
        for lost in range(gained + 1):
            chance = 2 * sum(comb(gained + lost, few) for few in range(lost + 1)) / 2 ** (gained + lost)
            assert paired_interval(gained, lost, 80)[0] <= 0 or chance < 0.05


@pytest.mark.parametrize("count", [5, 20, 40])
def test_the_interval_covers_the_true_difference_95_times_in_100(count):
    intervals = {(g, s): paired_interval(g, s, count) for g in range(count + 1) for s in range(count + 1 - g)}
    for gain, loss in [(0.01, 0.01), (0.1, 0), (0.2, 0.05), (0.3, 0.3), (0.05, 0.5), (0.9, 0.05)]:
        covered = sum(
            comb(count, g) * comb(count - g, s) * gain**g * loss**s * (1 - gain - loss) ** (count - g - s)
            for (g, s), (low, high) in intervals.items()
            if low <= gain - loss <= high
        )
        assert covered >= 0.95


def test_a_large_sample_gives_the_textbook_interval():
    margin = 1.96 * ((0.3 - 0.1**2) / 100_000) ** 0.5
    assert paired_interval(20_000, 10_000, 100_000) == pytest.approx((0.1 - margin, 0.1 + margin), abs=3e-5)


def test_the_area_counts_a_tie_as_half_and_needs_both_kinds():
    assert area_under_curve([0.9, 0.5], [0.5, 0.1]) == 0.875
    assert area_under_curve([0.9], []) is None
