"""The two streams of PJM's markets. Credits are positive when PJM pays the site."""

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.market.rules import rules_of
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
    """Pay for regulation in the operating hours: award x score x (RMCCP + mileage ratio x RMPCP)."""

    def terms(self, outlook: Outlook) -> Terms:
        is_offered = np.isin(outlook.hours, self.settings.hours)
        return Terms(regulation_usd_mw=outlook.ahead(outlook.forecast.prices.pays_usd_mw) * is_offered)

    def settle(self, delivery: Delivery) -> Booking:
        prices, hours, score = delivery.actuals.prices, delivery.hours, np.nan_to_num(delivery.each("score"))
        awarded_mw = np.array([bid.awarded_mw for bid in delivery.bids])
        paid_mw = awarded_mw * score * [not rules_of(self.settings).is_forfeited(each) for each in score]
        credits_usd = {
            "capability_credit_usd": paid_mw * prices.rmccp[hours],
            "performance_credit_usd": paid_mw * prices.mileage_ratio[hours] * prices.rmpcp[hours],
        }
        return Booking(
            {name: np.where(paid_mw > 0, usd, 0.0) for name, usd in credits_usd.items()},
            dict.fromkeys(["rmccp", "rmpcp", "mileage_ratio"], awarded_mw > 0),
            is_owed=np.array([bid.regulation_mw > 0 for bid in delivery.bids]),
        )
