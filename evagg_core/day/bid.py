"""Bid an hour: project the cars to its start, solve the hours ahead, and keep the first step."""

from dataclasses import replace

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.control.base import Bid
from evagg_core.day.explanation import explain_bid
from evagg_core.day.site import SiteDay
from evagg_core.errors import SolverError
from evagg_core.forecast.series import Forecast
from evagg_core.value.stream import Outlook


def bid_hour(day: SiteDay, forecast: Forecast, hour: int, most_mw: float = np.inf, held: str = "") -> Bid:
    """Return the hour's bid, with at most `most_mw` of regulation. One always comes out.

    It only charges the cars if it is `held` for some reason, or if the solver fails. Without fresh prices
    it offers nothing, but a budget is still set.
    """
    config, (lot, energy_kwh) = day.config, day.lot.projected(day.bids, forecast.signals, hour)
    outlook = Outlook(
        forecast, lot.horizon(config.settings, hour)[0], day.account, day.seen_by, day.drawn_kwh, lot.recent
    )
    terms = config.terms_by_stream(outlook)
    if config.parts.is_always_on and not day.is_active:  # its charging is managed, but it offers nothing
        terms = {
            name: replace(own, regulation_usd_mw=Terms().regulation_usd_mw) for name, own in terms.items()
        }
    coefficients = config.coefficients(sum(terms.values(), Terms()), forecast, hour)
    lacking = "" if forecast.methods else "; ".join(forecast.notes)
    if forecast.price_age_hours > config.settings.stale_after_hours:
        lacking = f"prices are {forecast.price_age_hours:.0f} hours old"
    if not (held := held or ("" if config.parts.is_always_on else lacking)):
        try:
            bid = lot.bid(hour, energy_kwh, coefficients, config.policy.margin, 0.0 if lacking else most_mw)
            return explain_bid(replace(bid, reason=lacking), config, lot, forecast, terms)
        except SolverError as error:
            held = str(error)
    bid = replace(lot.charge_only(hour, energy_kwh, coefficients), reason=held)
    return explain_bid(bid, config, lot, forecast, terms)
