"""Sites that make one offer and share one score. A site on its own is a pool of one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from evagg_core.day.site_day import Settled, SiteDay
from evagg_core.fleet.lot import Bid
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.market.rules import REDESIGN, whole_steps_mw
from evagg_core.market.score import performance_score
from evagg_core.market.shares import apportion, share_offer_mw

OnError = Callable[[SiteDay, Exception], None]
_MOST_ROUNDS = 5


def bid_together(
    members: Sequence[tuple[SiteDay, Forecast]],
    hour: int,
    on_error: OnError | None = None,
    sent: Sequence[Bid] = (),
) -> None:
    """Round the sum of what the sites can offer, once. With `on_error`, one that fails only shrinks it.

    If some of the pool's bids were `sent` before, its offer stands, and these sites only fill what is left.
    """
    forecasts, bids = dict(members), dict[SiteDay, Bid]()

    def propose(site_day: SiteDay, most_mw: float = np.inf) -> None:
        try:
            bids[site_day] = site_day.propose(hour, forecasts[site_day], most_mw)
        except Exception as error:
            if on_error is None:
                raise
            bids.pop(site_day, None)
            on_error(site_day, error)

    for site_day in forecasts:
        propose(site_day)
    sent_mw = sum(bid.regulation_mw for bid in sent)
    most_mw = max((bid.pool_regulation_mw or 0.0 for bid in sent), default=np.inf)
    # A second solve may fail, or give less than its share, so go round until the sum is a whole offer.
    for rounds in range(_MOST_ROUNDS + 1):
        pooled = {day: bid.regulation_mw for day, bid in bids.items() if day.config.settings.pool}
        total_mw = float(whole_steps_mw(min(sent_mw + sum(pooled.values()), most_mw)))
        shares_mw = share_offer_mw(
            max(0.0, total_mw - sent_mw) * (rounds < _MOST_ROUNDS), list(pooled.values())
        )
        if not (
            over := [(day, mw) for day, mw in zip(pooled, shares_mw, strict=True) if mw < pooled[day] - 1e-9]
        ):
            break
        for site_day, share_mw in over:
            propose(site_day, share_mw)
    total_mw = float(whole_steps_mw(sent_mw + sum(bids[day].regulation_mw for day in pooled if day in bids)))
    for site_day, bid in bids.items():
        site_day.accept(
            replace(bid, pool_regulation_mw=total_mw if site_day in pooled else None), forecasts[site_day]
        )


def score_together(members: Sequence[tuple[SiteDay, Settled, Actuals]]) -> None:
    """Give each hour the pool's score, and split its money by the regulation that each site gave."""
    hours: dict[tuple[str, int], list[tuple[Settled, int, Actuals]]] = {}
    for site_day, settled, actuals in members:
        for at, each in enumerate(settled.hours):
            if (pool := site_day.config.settings.pool) and site_day.is_active and each.bid.awarded_mw:
                hours.setdefault((pool, each.bid.hour), []).append((settled, at, actuals))
    for (_, hour), places in hours.items():
        parts, prices = [settled.hours[at] for settled, at, _ in places], places[0][2].prices
        awarded_mw = np.array([part.bid.awarded_mw for part in parts])
        gave_mw = awarded_mw * [part.outcome.score or 0.0 for part in parts]
        score = float(gave_mw.sum() / awarded_mw.sum())
        followed_kw = [part.outcome.followed_kw for part in parts if part.outcome.followed_kw is not None]
        if len(followed_kw) == len(parts):
            asked_kw, given_kw = np.sum(followed_kw, axis=0) / (1000 * awarded_mw.sum())
            score = performance_score(asked_kw, given_kw, is_precision_only=members[0][0].day >= REDESIGN)
        is_forfeited = members[0][0].config.rules.is_forfeited(score)
        paid_mw = 0.0 if is_forfeited else awarded_mw.sum() * score
        pays_usd_mw = np.nan_to_num([prices.rmccp[hour], prices.mileage_ratio[hour] * prices.rmpcp[hour]])
        weights = gave_mw if gave_mw.any() else awarded_mw
        cents = np.array([apportion(round(100 * paid_mw * pay), weights) for pay in pays_usd_mw]).T
        for (settled, at, _), part, (capability, performance) in zip(places, parts, cents / 100, strict=True):
            credits = part.credits and replace(
                part.credits,
                capability_credit_usd=capability,
                performance_credit_usd=performance,
                is_forfeited=is_forfeited,
            )
            settled.hours[at] = replace(part, outcome=replace(part.outcome, score=score), credits=credits)
