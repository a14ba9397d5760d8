"""Sites that make one offer and share one score. A site on its own is a pool of one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from evagg_core.bidding.bounds import Bound
from evagg_core.control.bid import Bid
from evagg_core.day.bid import OpenHour, bid_hour
from evagg_core.day.settle import Settled
from evagg_core.market.rules import REDESIGN, whole_steps_mw
from evagg_core.market.score import performance_score
from evagg_core.market.shares import apportion, pool_sums_mw, share_offers_mw

_MOST_ROUNDS = 5


def bid_together(
    hours: Collection[OpenHour], sent: Sequence[Bid] = ()
) -> tuple[dict[OpenHour, Bid], dict[str, Exception]]:
    """Return each site's bid, with each direction's sum rounded once, and the errors of any that failed.

    If some of the pool's bids were `sent` before, its offer stands, and these sites only fill what is left.
    """
    bids, errors = dict[OpenHour, Bid](), dict[str, Exception]()

    def propose(own: OpenHour, most_mw: np.ndarray | float = np.inf) -> None:
        try:
            bids[own] = bid_hour(own, most_mw)
        except Exception as error:
            bids.pop(own, None)
            errors[own.config.site] = error

    for own in hours:
        propose(own)
    alone = dict(bids)
    sent_mw = sum((bid.offers_mw for bid in sent), np.zeros(2))
    stated_mw = [bid.pool_offers_mw for bid in sent if bid.pool_offers_mw is not None]
    most_mw = np.max(stated_mw, axis=0) if stated_mw else np.inf
    # A second solve may fail, or give less than its share, so go round until the sum is a whole offer.
    for rounds in range(_MOST_ROUNDS + 1):
        pooled = [own for own in bids if own.config.settings.pool]
        offers_mw = np.reshape([bids[own].offers_mw for own in pooled], (-1, 2))
        total_mw = whole_steps_mw(np.minimum(sent_mw + offers_mw.sum(axis=0), most_mw))
        shares_mw = share_offers_mw((total_mw - sent_mw).clip(0) * (rounds < _MOST_ROUNDS), offers_mw)
        if not (is_over := (shares_mw < offers_mw - 1e-9).any(axis=1)).any():
            break
        for at in np.flatnonzero(is_over):
            propose(pooled[at], shares_mw[at])
    for own, bid in bids.items():
        if (lost_mw := alone[own].offers_mw - bid.offers_mw).max() > 0:
            # A second solve is held only by its share, so the first has the site's own bounds.
            share = Bound("pool_share", "pool", 1000 * alone[own].offers_mw[lost_mw.argmax()])
            bids[own] = replace(bid, bounds=(*alone[own].bounds, share))
    if pooled := [own for own in pooled if own in bids]:
        total_mw, both_mw = pool_sums_mw([bid.offers_mw for bid in (*sent, *map(bids.__getitem__, pooled))])
        for own in pooled:
            bids[own] = replace(bids[own], pool_offers_mw=total_mw, pool_regulation_mw=both_mw)
    return bids, errors


def score_together(members: Sequence[Settled]) -> None:
    """Give each hour the pool's score, and split its money by the regulation that each site gave."""
    hours: dict[int, list[tuple[Settled, int]]] = {}
    for settled in members:
        for at, each in enumerate(settled.hours):
            if settled.day.config.settings.pool and settled.day.is_active and each.bid.awarded_mw:
                hours.setdefault(each.bid.hour, []).append((settled, at))
    for hour, places in hours.items():
        parts, first = [settled.hours[at] for settled, at in places], places[0][0]
        prices = first.actuals.prices
        awarded_mw = np.array([part.bid.awarded_mw for part in parts])
        gave_mw = awarded_mw * [part.outcome.score or 0.0 for part in parts]
        score = float(gave_mw.sum() / awarded_mw.sum())
        followed_kw = [part.outcome.followed_kw for part in parts if part.outcome.followed_kw is not None]
        if len(followed_kw) == len(parts):
            asked_kw, given_kw = np.sum(followed_kw, axis=0) / (1000 * awarded_mw.sum())
            score = performance_score(asked_kw, given_kw, is_precision_only=first.day.lot.day >= REDESIGN)
        is_forfeited = first.day.config.rules.is_forfeited(score)
        paid_mw = 0.0 if is_forfeited else awarded_mw.sum() * score
        pays_usd_mw = np.nan_to_num([prices.rmccp[hour], prices.mileage_ratio[hour] * prices.rmpcp[hour]])
        weights = gave_mw if gave_mw.any() else awarded_mw
        cents = np.array([apportion(round(100 * paid_mw * pay), weights) for pay in pays_usd_mw]).T
        for (settled, at), part, (capability, performance) in zip(places, parts, cents / 100, strict=True):
            usd = part.usd and part.usd | {
                "capability_credit_usd": capability,
                "performance_credit_usd": performance,
            }
            outcome = replace(part.outcome, score=score)
            settled.hours[at] = replace(part, outcome=outcome, usd=usd, is_forfeited=is_forfeited)
