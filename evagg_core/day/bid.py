"""Bid an hour: project the cars to its start, solve the hours ahead, and keep the first step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.control.base import Bidder
from evagg_core.control.bid import Bid
from evagg_core.day.explanation import explain_bid
from evagg_core.day.site import SiteConfig
from evagg_core.errors import SolverError
from evagg_core.forecast.series import Forecast
from evagg_core.value.account import EMPTY_ACCOUNT, Account
from evagg_core.value.stream import Outlook


@dataclass(frozen=True, eq=False)
class OpenHour:
    """An hour that is about to be bid, with all that its bid may use."""

    config: SiteConfig
    bidder: Bidder[Any]
    forecast: Forecast
    account: Account = EMPTY_ACCOUNT
    may_offer: bool = True


def bid_hour(hour: OpenHour, most_mw: np.ndarray | float = np.inf, held: str = "") -> Bid:
    """Return the hour's bid, with at most `most_mw` up and down. One always comes out.

    It only charges the cars if it is `held` for some reason, or if the solver fails. Without fresh prices
    it offers nothing.
    """
    config, bidder, forecast, control = hour.config, hour.bidder, hour.forecast, hour.config.control
    outlook = Outlook(
        forecast,
        control.horizon(bidder.hour)[0],
        hour.account,
        control.seen_by(forecast.made_at),
        bidder.drawn_kwh,
        bidder.recent,
        bidder.pressure,
    )
    terms = config.terms_by_stream(outlook)
    if not hour.may_offer:
        unpaid = np.zeros_like(forecast.prices.pays_usd_mw)
        terms = {name: replace(own, regulation_usd_mw=unpaid) for name, own in terms.items()}
    coefficients = control.coefficients(sum(terms.values(), Terms()), forecast, bidder.hour)
    held, lack = held or control.hindrance(forecast), forecast.lack(config.settings)
    if not held:
        most_mw = np.zeros(2) + (0.0 if lack else most_mw)
        try:
            by_product_mw = most_mw.reshape(coefficients.products, -1).min(axis=1)
            bid = replace(bidder.bid(coefficients, by_product_mw), reason=lack)
            return explain_bid(bid, config, bidder, forecast, terms)
        except SolverError as error:
            held = str(error)
    bid = replace(bidder.charge_only(coefficients), reason=held)
    return explain_bid(bid, config, bidder, forecast, terms)
