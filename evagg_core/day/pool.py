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
from evagg_core.market.shares import apportion, share_offer_mw

_MOST_ROUNDS = 5


def bid_together(
    hours: Collection[OpenHour], sent: Sequence[Bid] = ()
) -> tuple[dict[OpenHour, Bid], dict[str, Exception]]:
    """Return each site's bid, with their sum rounded once, and the errors of any that failed and shrank it.

    If some of the pool's bids were `sent` before, its offer stands, and these sites only fill what is left.
    """
    bids, errors = dict[OpenHour, Bid](), dict[str, Exception]()

    def propose(own: OpenHour, most_mw: float = np.inf) -> None:
        try:
            bids[own] = bid_hour(own, most_mw)
        except Exception as error:
            bids.pop(own, None)
            errors[own.config.site] = error

    for own in hours:
        propose(own)
    alone = dict(bids)
    sent_mw = sum(bid.regulation_mw for bid in sent)
    most_mw = max((bid.pool_regulation_mw or 0.0 for bid in sent), default=np.inf)
    # A second solve may fail, or give less than its share, so go round until the sum is a whole offer.
    for rounds in range(_MOST_ROUNDS + 1):
        pooled = {own: bid.regulation_mw for own, bid in bids.items() if own.config.settings.pool}
        total_mw = float(whole_steps_mw(min(sent_mw + sum(pooled.values()), most_mw)))
        shares_mw = share_offer_mw(
            max(0.0, total_mw - sent_mw) * (rounds < _MOST_ROUNDS), list(pooled.values())
        )
        if not (
            over := [(own, mw) for own, mw in zip(pooled, shares_mw, strict=True) if mw < pooled[own] - 1e-9]
        ):
            break
        for own, share_mw in over:
            propose(own, share_mw)
    total_mw = float(whole_steps_mw(sent_mw + sum(bids[own].regulation_mw for own in pooled if own in bids)))
    for own in (each for each in bids if bids[each].regulation_mw < alone[each].regulation_mw):
        # A second solve is held only by its share, so the first has the site's own bounds.
        share = Bound("pool_share", "pool", 1000 * alone[own].regulation_mw)
        bids[own] = replace(bids[own], bounds=(*alone[own].bounds, share))
    return {
        own: replace(bid, pool_regulation_mw=total_mw) if own in pooled else bid for own, bid in bids.items()
    }, errors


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
