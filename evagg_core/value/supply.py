"""The stream of an hourly supply contract, which adds PJM's energy price to a retail rate."""

from datetime import date, datetime

import numpy as np
import pandas as pd

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY, DAY_HOURS, HOUR, local_time
from evagg_core.value.account import Account, bought_kw
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream


class HourlySupply(ValueStream):
    """The real-time or day-ahead LMP on each kWh bought, the building's included."""

    def terms(self, outlook: Outlook) -> Terms:
        forecast = outlook.forecast
        if self.settings.hourly_supply == "rt_lmp":
            # Tomorrow has no forecast yet, so its hours take today's.
            return Terms(energy_usd_mwh=forecast.prices.rt_lmp[outlook.hours % DAY_HOURS])
        assert outlook.account
        starts = pd.date_range(local_time(forecast.day) - DAY, periods=3 * DAY_HOURS + 1, freq="h")
        posted = self._prices_usd_mwh(outlook.account, starts, forecast.made_at, forecast.day)
        # An hour that is not posted takes the price of the day before, or failing that the mean.
        posted = posted.groupby(np.arange(len(posted)) % DAY_HOURS).ffill().fillna(posted.mean()).fillna(0.0)
        return Terms(energy_usd_mwh=posted.to_numpy()[DAY_HOURS + outlook.hours])

    def settle(self, delivery: Delivery) -> Booking:
        account, day, saved_usd, bills = delivery.account, delivery.day, 0.0, {}
        assert account
        for month in dict.fromkeys(account.months(account.days[day].index)):
            before, after, bills[month] = (
                self._bill(account, month, last) for last in (day - DAY, day, max(account.days))
            )
            saved_usd += after["plain_bill_usd"] - after["bill_usd"]
            saved_usd -= before["plain_bill_usd"] - before["bill_usd"]
        is_real_time = np.full(len(delivery.outcomes), self.settings.hourly_supply == "rt_lmp")
        return Booking(series={"rt_lmp": is_real_time}, saved_usd=saved_usd, bills=bills)

    def inputs(self, account: Account, day: date, now: datetime) -> object:
        starts = pd.date_range(local_time(day), local_time(day + DAY), freq="h", inclusive="left")
        return self._prices_usd_mwh(account, starts, now, day).tolist()

    def _bill(self, account: Account, month: str, last: date) -> dict[str, float]:
        """Return what supply adds to the month's bill, as it stood when `last` ended."""
        if (load := account.month(month, last)).empty:
            return {"bill_usd": 0.0, "plain_bill_usd": 0.0}
        assert account.settled_at
        hours = pd.DatetimeIndex(load.index).floor("h")
        usd_kwh = (
            self._prices_usd_mwh(account, hours, account.settled_at, max(account.days)).to_numpy() / 1000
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
        self, account: Account, hours: pd.DatetimeIndex, moment: datetime, day: date
    ) -> pd.Series:
        """Return each hour's price as it was known at `moment`, up to the day after `day`; or else NaN."""
        history = account.market(self.settings, moment, day + DAY)
        known = pd.Series(history.values[str(self.settings.hourly_supply)])
        return known.reindex(hours.as_unit("s").astype("int64") // 3600 - history.first_hour)
