"""PJM forfeits a low score by the hour until its redesign, and then by five minutes."""

from datetime import date, timedelta

import numpy as np
import pytest

from evagg_core.control.bid import Bid
from evagg_core.control.lot import Outcome
from evagg_core.market.rules import Rules
from evagg_core.market.score import direction_scores, precision
from evagg_core.value.market import paid_shares

BEFORE, AFTER = date(2025, 9, 30), date(2025, 10, 1)
SQUARE = np.tile(np.repeat([1.0, -1.0], 75), 12)  # up, then down, in each five minutes


def site(followed, signal=SQUARE, **bid):
    """A MW that gives this share of the signal in each five minutes."""
    followed_kw = 1000 * np.array([signal, signal * np.repeat(followed, 150)])
    return Bid(9, "bid", 0, np.ones(2), **bid), Outcome(9, None, 0, 0, 0, 0, 0, followed_kw=followed_kw)


def paid(*sites, day=AFTER, is_split=False):
    asked, given = sum(outcome.followed_kw for _, outcome in sites)
    scores = direction_scores(asked, given) if is_split else np.array([precision(asked, given)])
    shares, is_forfeited = paid_shares(sites, scores, day, Rules(timedelta(0), 7))
    return pytest.approx(shares.tolist()), is_forfeited.tolist()


@pytest.mark.parametrize(
    ("followed", "before", "after"),
    [
        ([1] * 9 + [0.2] * 3, ([0.8], [False]), ([0.75], [True])),
        ([1] * 2 + [0] * 10, ([0], [True]), ([2 / 12], [True])),
        ([0.5] * 12, ([0.5], [False]), ([0.5], [False])),
    ],
)
def test_each_five_minutes_stands_or_falls_by_itself(followed, before, after):
    assert (paid(site(followed), day=BEFORE), paid(site(followed))) == (before, after)


def test_one_site_makes_up_for_another_in_a_pool():
    assert paid(site([0.2] * 12), site([1] * 6 + [0.2] * 6)) == ([0.3], [True])


def test_a_half_hour_with_no_award_counts_for_nothing():
    halved = site(
        [1] * 3 + [0.2] * 3 + [0] * 6, SQUARE * np.repeat([1, 0], 900), awards_mw=np.array([[1, 0]] * 2)
    )
    assert paid(halved) == ([0.5], [True])


def test_cars_that_never_answer_earn_nothing_while_a_direction_is_not_asked_for():
    signal = np.repeat([1.0, -1.0], 900)
    assert paid(site([0] * 6 + [1] * 6, signal), is_split=True) == ([0, 1], [True, False])
