"""Sites that make one offer and share one score. A site on its own is a pool of one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from evagg_core.bidding.bounds import Bound
from evagg_core.control.bid import Bid
from evagg_core.day.bid import OpenHour, bid_hour
from evagg_core.day.settle import Settled, Settlement
from evagg_core.market.rules import REDESIGN, whole_steps_mw
from evagg_core.market.score import direction_scores, performance_score
from evagg_core.market.shares import apportion, pool_sums_mw, share_offers_mw
from evagg_core.value.market import by_product, credit_columns, paid_shares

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
    if not any(own.config.settings.pool for own in bids):
        return bids, errors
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
            if settled.day.config.settings.pool and settled.day.is_active and each.bid.cleared_mw.any():
                hours.setdefault(each.bid.hour, []).append((settled, at))
    for hour, places in hours.items():
        parts, first = [settled.hours[at] for settled, at in places], places[0][0]
        rules, rates_usd_mw = first.day.config.rules, np.nan_to_num(first.actuals.prices.rates_usd_mw(hour))
        products, (score, scores) = len(rates_usd_mw), _pool_scores(parts, first.day.lot.day >= REDESIGN)
        awarded_mw, own = np.stack([by_product(each.bid, each.outcome, products) for each in parts], axis=-1)
        paid_scores = scores if products > 1 else np.array([score])
        sites = [(each.bid, each.outcome) for each in parts]
        shares, is_forfeited = paid_shares(sites, paid_scores, first.day.lot.day, rules)
        pays_usd = (awarded_mw.sum(axis=1) * shares)[:, None] * rates_usd_mw
        cents = []
        for usd, own_mw, gave_mw in zip(pays_usd, awarded_mw, awarded_mw * np.nan_to_num(own), strict=True):
            cents.append([apportion(round(100 * each), gave_mw if gave_mw.any() else own_mw) for each in usd])
        by_site_usd = np.array(cents).transpose(2, 0, 1) / 100
        for (settled, at), part, credits_usd in zip(places, parts, by_site_usd, strict=True):
            columns = {name: float(usd) for name, usd in credit_columns(credits_usd, products > 1).items()}
            own_scores = np.where(part.bid.cleared_mw > 0, scores, np.nan)
            settled.hours[at] = replace(
                part,
                outcome=replace(part.outcome, score=score, scores=own_scores),
                usd=part.usd and part.usd | columns,
                is_forfeited=bool(is_forfeited @ by_product(part.bid, part.outcome, products)[0]),
            )


def _pool_scores(parts: Sequence[Settlement], is_precision_only: bool) -> tuple[float, np.ndarray]:
    """Return a pool's score in both directions together, and in each."""
    awarded_mw = np.array([part.bid.cleared_mw for part in parts])
    followed_kw = [part.outcome.followed_kw for part in parts if part.outcome.followed_kw is not None]
    if len(followed_kw) == len(parts):
        asked, given = np.sum(followed_kw, axis=0) / (1000 * awarded_mw.sum(axis=0).max())
        score = performance_score(asked, given, is_precision_only=is_precision_only)
        return score, direction_scores(asked, given)
    score = np.average([part.outcome.score or 0.0 for part in parts], weights=awarded_mw.mean(axis=1))
    gave_mw = np.nansum(awarded_mw * [part.outcome.scores for part in parts], axis=0)
    return float(score), gave_mw / awarded_mw.sum(axis=0).clip(1e-9)
