"""The model's coefficients: what a MW is worth in each hour, from a forecast of the day."""

from dataclasses import dataclass, field

import numpy as np

from evagg_core.market.history import DayPrices
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings

# A missed MW loses its own pay, and also lowers the rolling score that qualifies the site.
_MISSED_WEIGHT = 2.0
# By a later hour the drift has added up, but there is also time to undo it with an energy bid.
_LATER_SPREAD, _LATER_MISSED_WEIGHT = 2.0, 0.5
# Later hours are bid again, on other prices and less room than the model sees, so pay now is worth more.
_LATER_PAY_SHARE = 0.4


@dataclass(frozen=True)
class Coefficients:
    """What each MW is worth in each hour, and what regulating does to the battery."""

    purchase_usd_mwh: np.ndarray
    sale_usd_mwh: np.ndarray
    regulation_usd_mw: np.ndarray
    drift_mwh_mw: np.ndarray
    efficiency: float
    # To price the score: equally likely drifts, shaped (case, hour), the first half of them downward.
    missed_usd_mw: np.ndarray | None = None
    drift_cases_mwh_mw: np.ndarray | None = None
    # Demand charges: each one's price, and what can be drawn in each hour without raising its peak.
    peak_usd_mw: np.ndarray = field(default_factory=lambda: np.zeros(0))
    headroom_mw: np.ndarray | None = None

    @property
    def cases(self) -> int:
        return 0 if self.drift_cases_mwh_mw is None else len(self.drift_cases_mwh_mw)


def make_coefficients(
    prices: DayPrices,
    settings: SiteSettings,
    expected_score: float,
    two_way_share: float,
    drift_errors: np.ndarray | None = None,
    bid_hour: int | None = None,
) -> Coefficients:
    """Value the operating hours. With `drift_errors` the model works out the score for itself."""
    hours, eta = slice(settings.hours.start, settings.hours.stop), settings.efficiency
    lmp, up, down = prices.rt_lmp[hours], prices.signal_up[hours], prices.signal_down[hours]
    is_later = np.array([bid_hour is not None and hour > bid_hour for hour in settings.hours])
    pay = prices.pay_usd_mw[hours] * np.where(is_later & (drift_errors is not None), _LATER_PAY_SHARE, 1.0)
    regulation = pay * expected_score - lmp * rules_of(settings).regulation_mwh_mw(up, down)
    drift = rules_of(settings).drift_mwh_mw(up, down, eta, two_way_share)
    weight = np.where(is_later, _LATER_MISSED_WEIGHT, _MISSED_WEIGHT)
    spread = np.where(is_later, _LATER_SPREAD, 1.0)
    return Coefficients(
        purchase_usd_mwh=lmp,
        sale_usd_mwh=lmp - settings.wear_usd_mwh,
        regulation_usd_mw=regulation - settings.wear_usd_mwh * up * two_way_share,
        drift_mwh_mw=drift,
        efficiency=eta,
        missed_usd_mw=None if drift_errors is None else weight * pay.clip(0),
        drift_cases_mwh_mw=None if drift_errors is None else drift + spread * drift_errors[:, None],
    )
