"""The stream of an hourly supply contract, which adds PJM's energy price to a retail rate."""

from datetime import date, datetime

import numpy as np
import pandas as pd

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY, DAY_HOURS, EASTERN, HOUR, local_time
from evagg_core.settings import SiteSettings
from evagg_core.value.account import Account, bought_kw
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream


class HourlySupply(ValueStream):
    """The real-time or day-ahead LMP on each kWh bought, the building's included."""

    def terms(self, outlook: Outlook) -> Terms:
        forecast = outlook.forecast
        if self.settings.hourly_supply == "rt_lmp":
            # Tomorrow has no forecast yet, so its hours take today's.
            return Terms(energy_usd_mwh=forecast.prices.rt_lmp[outlook.hours % DAY_HOURS])
        starts = pd.date_range(local_time(forecast.day) - DAY, periods=3 * DAY_HOURS + 1, freq="h")
        posted = _prices_usd_mwh(outlook.account, self.settings, starts, forecast.made_at, forecast.day)
        # An hour that is not posted takes the price of the day before, or failing that the mean.
        posted = posted.groupby(np.arange(len(posted)) % DAY_HOURS).ffill().fillna(posted.mean()).fillna(0.0)
        return Terms(energy_usd_mwh=posted.to_numpy()[DAY_HOURS + outlook.hours])

    def settle(self, delivery: Delivery) -> Booking:
        """Its money is in the month's bill, which the retail stream books."""
        is_real_time = np.full(len(delivery.outcomes), self.settings.hourly_supply == "rt_lmp")
        return Booking(series={"rt_lmp": is_real_time})

    def inputs(self, account: Account, day: date, now: datetime) -> object:
        starts = pd.date_range(local_time(day), local_time(day + DAY), freq="h", inclusive="left")
        return _prices_usd_mwh(account, self.settings, starts, now, day).tolist()


def supply_bill(account: Account, month: str, last: date) -> dict[str, float]:
    """Return what supply adds to the month's bill, as it stood when `last` ended.

    Each day pays the price, at the node, that its own plan named, and a day that named none pays nothing.
    """
    contracts: dict[tuple[str, str], list[date]] = {}
    for day, settings in account.settings.items():
        if settings.hourly_supply:
            contracts.setdefault((settings.hourly_supply, settings.node), []).append(day)
    if not contracts or (load := account.month(month, last)).empty:
        return {}
    starts, usd_kwh = pd.DatetimeIndex(load.index), np.zeros(len(load))
    operating_days = pd.Index(starts.tz_convert(EASTERN).date)
    for days in contracts.values():
        is_own, settings = operating_days.isin(days), account.settings[days[0]]
        hours = starts[is_own].floor("h")
        usd_kwh[is_own] = (
            _prices_usd_mwh(account, settings, hours, account.settled_at, max(account.days)) / 1000
        )
    own_kwh, plain_kwh = bought_kw(load) * (account.step / HOUR)
    own_usd, plain_usd = (round(float(np.nansum(kwh * usd_kwh)), 2) for kwh in (own_kwh, plain_kwh))
    return {
        "supply_usd": own_usd,
        "bill_usd": own_usd,
        "plain_bill_usd": plain_usd,
        "unpriced_kwh": float(own_kwh[np.isnan(usd_kwh)].sum()),
    }


def _prices_usd_mwh(
    account: Account, settings: SiteSettings, hours: pd.DatetimeIndex, moment: datetime, day: date
) -> pd.Series:
    """Return each hour's price as it was known at `moment`, up to the day after `day`; or else NaN."""
    history = account.market(settings, moment, day + DAY)
    known = pd.Series(history.values[str(settings.hourly_supply)])
    return known.reindex(hours.as_unit("s").astype("int64") // 3600 - history.first_hour)
