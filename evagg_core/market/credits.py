"""An hour's money. Credits are positive when PJM pays the site."""

from dataclasses import dataclass

from evagg_core.market.history import DayPrices
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings


@dataclass(frozen=True)
class Credits:
    energy_credit_usd: float
    capability_credit_usd: float
    performance_credit_usd: float
    wear_usd: float
    is_forfeited: bool


def price_hour(
    prices: DayPrices,
    hour: int,
    settings: SiteSettings,
    *,
    metered_mwh: float,
    throughput_mwh: float,
    regulation_mw: float,
    score: float | None,
) -> Credits:
    """`metered_mwh` is positive when the site draws. With no offer there is no score."""
    is_forfeited = score is not None and rules_of(settings).is_forfeited(score)
    paid_mw = 0.0 if score is None or is_forfeited else regulation_mw * score
    return Credits(
        energy_credit_usd=-metered_mwh * prices.rt_lmp[hour] + 0.0 if metered_mwh else 0.0,
        capability_credit_usd=paid_mw * prices.rmccp[hour] if paid_mw else 0.0,
        performance_credit_usd=paid_mw * prices.mileage_ratio[hour] * prices.rmpcp[hour] if paid_mw else 0.0,
        wear_usd=throughput_mwh * settings.wear_usd_mwh,
        is_forfeited=is_forfeited,
    )
