"""The two streams of PJM's markets. Credits are positive when PJM pays the site."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Outcome
from evagg_core.market.products import as_columns, by_direction
from evagg_core.market.rules import REDESIGN, Rules, rules_of
from evagg_core.market.score import five_minute_scores
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream


class WholesaleEnergy(ValueStream):
    """Energy bought and sold at the real-time LMP."""

    def terms(self, outlook: Outlook) -> Terms:
        return Terms(energy_usd_mwh=outlook.ahead(outlook.forecast.prices.rt_lmp))

    def settle(self, delivery: Delivery) -> Booking:
        lmp, metered_mwh = delivery.actuals.prices.rt_lmp, delivery.each("metered_mwh")
        return Booking(
            {"energy_credit_usd": -metered_mwh * lmp[delivery.hours] + 0.0},
            {"rt_lmp": np.ones(len(metered_mwh), dtype=bool)},
            is_owed=np.isin(delivery.hours, self.settings.hours),
            plain_usd=delivery.lot.plain_mwh * lmp,
        )


class Regulation(ValueStream):
    """Pay for each product in the operating hours: award x score x (RMCCP + mileage ratio x RMPCP)."""

    def terms(self, outlook: Outlook) -> Terms:
        hours, offered = outlook.hours, self.settings.hours
        is_offered = (offered.start <= hours) & (hours < offered.stop)
        return Terms(regulation_usd_mw=outlook.ahead(outlook.forecast.prices.pays_usd_mw) * is_offered)

    def settle(self, delivery: Delivery) -> Booking:
        prices, rules, bids = delivery.actuals.prices, rules_of(self.settings), delivery.bids
        credits_usd, has_mileage = np.zeros((len(bids), 2, 2)), np.zeros(len(bids), dtype=bool)
        is_split, is_awarded = has_mileage.copy(), np.array([bid.cleared_mw.any() for bid in bids])
        for at in np.flatnonzero(is_awarded).tolist():
            bid, rates_usd_mw = bids[at], prices.rates_usd_mw(delivery.hours[at])
            products = len(rates_usd_mw)
            is_split[at], has_mileage[at] = products > 1, products == 1 or rates_usd_mw[:, 1].any()
            awarded_mw, scores = by_product(bid, delivery.outcomes[at], products)
            own_mw = awarded_mw * paid_shares([(bid, delivery.outcomes[at])], scores, delivery.day, rules)[0]
            credits_usd[at, :products] = own_mw[:, None] * rates_usd_mw
            if products == 1 and bid.offers_mw[0] != bid.offers_mw[1]:
                credits_usd[at] = np.nan  # offers that were made apart wait for their own prices
        return Booking(
            credit_columns(credits_usd, is_split),
            {"rmccp": is_awarded, "rmpcp": is_awarded, "mileage_ratio": has_mileage},
            is_owed=np.array([bid.has_offer for bid in bids]),
        )


def by_product(bid: Bid, outcome: Outcome, products: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the award and the score of each of an hour's products. One with no award has a score of NaN."""
    if products > 1:
        return bid.cleared_mw, outcome.scores
    return np.array([bid.awarded_mw]), np.array([outcome.score], dtype=float)


def paid_shares(
    sites: Sequence[tuple[Bid, Outcome]], scores: np.ndarray, day: date, rules: Rules
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each product's award that PJM pays these sites, and whether any was forfeited.

    Since the redesign each five minutes is scored and forfeited by itself, which takes the signal's samples.
    """
    followed_kw = [outcome.followed_kw for _, outcome in sites if outcome.followed_kw is not None]
    interval_scores, weights = scores[:, None], np.ones((len(scores), 1))
    if day >= REDESIGN and len(followed_kw) == len(sites):
        asked_kw, given_kw = np.sum(followed_kw, axis=0)
        interval_scores = five_minute_scores(asked_kw, given_kw, scores)
        half_hours_mw = np.sum([bid.offers_mw[:, None] * bid.cleared for bid, _ in sites], axis=0)
        weights = half_hours_mw[: len(scores)].repeat(interval_scores.shape[1] // 2, axis=1)
    is_forfeited = np.vectorize(rules.is_forfeited)(np.nan_to_num(interval_scores, nan=1)) & (weights > 0)
    paid = np.where(is_forfeited, 0.0, np.nan_to_num(interval_scores)) * weights
    return paid.sum(axis=1) / weights.sum(axis=1).clip(1e-9), is_forfeited.any(axis=1)


def credit_columns(credits_usd: np.ndarray, is_split: np.ndarray | bool) -> dict[str, np.ndarray]:
    """Return credits by column of `settlements`. Their last axes are the product, and its two rates."""
    by_product_usd = np.moveaxis(credits_usd.sum(axis=-1), -1, 0)
    return {
        "capability_credit_usd": credits_usd[..., 0].sum(axis=-1),
        "performance_credit_usd": credits_usd[..., 1].sum(axis=-1),
        **as_columns("{}_credit_usd", np.where(is_split, by_direction(by_product_usd), 0.0)),
    }
