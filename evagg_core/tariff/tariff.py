"""A retail rate as a value, and what one more kWh or kW costs on it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from evagg_core.clock import DAY, EASTERN, bill_month, calendar_days
from evagg_core.tariff.calendar import Calendar


class _Value(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Tier(_Value):
    """One price, and the amount up to which it holds."""

    price_usd: float  # for each kWh or kW
    up_to: float | None = None  # counted from zero, and unbounded in the last tier
    is_per_kw: bool = False  # `up_to` is for each kW of billing demand
    is_per_day: bool = False
    # The tier also ends with its block, at so many kWh for each kW. Unset, it leaves a stored rate as it was.
    block_kwh_kw: float | None = Field(default=None, exclude_if=lambda value: value is None)

    def bound(self, demand_kw: float, days: int) -> float:
        own = (self.up_to or 0) * (demand_kw if self.is_per_kw else 1) * (days if self.is_per_day else 1)
        return own if self.block_kwh_kw is None else min(own or np.inf, self.block_kwh_kw * demand_kw)


class Tiered(_Value):
    """A charge whose price changes with the amount."""

    tiers: tuple[Tier, ...]

    def cost_usd(self, amount: float, demand_kw: float = 0, days: int = 1) -> float:
        within = np.diff(np.minimum(self._bounds(demand_kw, days), amount), prepend=0)
        return float(within @ [tier.price_usd for tier in self.tiers])

    def marginal_usd(self, amount: float, demand_kw: float = 0, days: int = 1) -> float:
        return self.tiers[np.searchsorted(self._bounds(demand_kw, days), amount, side="right")].price_usd

    def _bounds(self, demand_kw: float, days: int) -> np.ndarray:
        bounds = [tier.bound(demand_kw, days) for tier in self.tiers[:-1]]
        return np.maximum.accumulate([*bounds, np.inf])


class EnergyPeriod(Tiered):
    """The price of energy in one time-of-use period."""

    sell_usd_kwh: float = 0


class DemandCharge(Tiered):
    """A charge on each month's highest demand in some slots."""

    name: str
    slots: tuple[int, ...]
    is_flat: bool  # it is on the month's billing demand, which a ratchet can raise
    is_per_day: bool = False


class Ratchet(_Value):
    """A floor on billing demand: a share of the highest peak in earlier months."""

    share: float
    months_back: int
    calendar_months: tuple[int, ...]  # whose peaks count, from 1


class Amount(_Value):
    """A fixed or minimum charge, by the day, month or year."""

    usd_day: float = 0
    usd_month: float = 0
    usd_year: float = 0


@dataclass(frozen=True)
class Eligibility:
    """The peak demands that a rate is for; 0 is no limit. Rates that differ only in this are equal."""

    least_kw: float = field(default=0, compare=False)
    most_kw: float = field(default=0, compare=False)


@dataclass(frozen=True, eq=False)
class DemandPrice:
    """What one more kW costs under one demand charge."""

    name: str
    usd_kw: float  # on each month's highest demand among the intervals covered
    is_covered: np.ndarray
    is_ratcheted: bool  # demand up to `Tariff.ratchet_kw` is paid for already


@dataclass(frozen=True, eq=False)
class Prices:
    """Marginal prices for a run of intervals."""

    energy_usd_kwh: np.ndarray
    demand: tuple[DemandPrice, ...]


class Tariff(_Value):
    """A retail rate: its energy, demand and fixed charges, and when each applies."""

    name: str = ""
    zone: str = EASTERN.key  # of the site's clock, which the schedules and months follow
    start_day: int = Field(default=1, exclude_if=lambda day: day == 1)  # of each month's bill
    # The months whose bills began on another day, before `start_day` was edited. Only an account has any.
    moved_starts: tuple[tuple[str, int], ...] = Field(default=(), exclude=True)
    energy: tuple[EnergyPeriod, ...]
    energy_schedule: tuple[int, ...]
    fuel_usd_kwh: tuple[float, ...] = (0,) * 12  # added in each calendar month
    demand: tuple[DemandCharge, ...] = ()
    window_minutes: int = 15
    ratchet: Ratchet | None = None
    fixed: Amount = Amount()
    minimum: Amount = Amount()
    service: str = ""
    export_rules: str = ""
    first_day: date | None = None
    last_day: date | None = None
    eligibility: Eligibility = Field(Eligibility(), exclude=True)  # it would change every id
    notes: tuple[str, ...] = ()  # what the rate's file holds that is not priced, or had to be assumed

    def to_json(self) -> str:
        return self.model_dump_json()

    @property
    def id_texts(self) -> tuple[str, ...]:
        """What it adds to a config's id."""
        return (self.to_json(),)

    @property
    def description(self) -> str:
        prices = [f"${each.tiers[0].price_usd:g}/kWh" for each in self.energy]
        prices += [f"${each.tiers[0].price_usd:g}/kW" for each in self.demand]
        return f"{self.name or 'a rate'} ({', '.join(dict.fromkeys(prices))})"

    def stored_json(self) -> str | None:
        """Return `to_json`, with the sizes of load that the rate is for, if it names any."""
        limits = vars(self.eligibility)
        if not any(limits.values()):
            return self.to_json()
        return json.dumps(json.loads(self.to_json()) | {"eligibility": limits})

    @classmethod
    def from_json(cls, text: object) -> "Tariff":
        """Read a cell of `configs.tariff`."""
        return cls.model_validate_json(text) if isinstance(text, str) else NO_TARIFF

    @property
    def window(self) -> timedelta:
        return timedelta(minutes=self.window_minutes)

    @property
    def has_blocks(self) -> bool:
        """Whether billing demand sizes the energy tiers."""
        return any(
            tier.is_per_kw or tier.block_kwh_kw for period in self.energy for tier in period.tiers[:-1]
        )

    def months(self, starts_utc: pd.DatetimeIndex) -> np.ndarray:
        """Return the `bill_month` of each moment."""
        return self.calendar(starts_utc).month_names

    def calendar(self, starts_utc: pd.DatetimeIndex) -> Calendar:
        """Return where these moments fall on the site's clock."""
        walls = starts_utc.tz_convert(self.zone).tz_localize(None).to_numpy()
        return Calendar(walls, self.start_day, self.moved_starts)

    def month_of(self, day: date) -> str:
        return bill_month(day, self._bill_start(day).day)

    def bill_days(self, month: str) -> list[date]:
        first = date.fromisoformat(f"{month}-01")
        return calendar_days(self._bill_start(first), self._bill_start(first + 31 * DAY) - DAY)

    def billed_as(self, other: "Tariff") -> "Tariff":
        """Return this rate on another's billing months."""
        return self.model_copy(update={"start_day": other.start_day, "moved_starts": other.moved_starts})

    def _bill_start(self, day: date) -> date:
        """Return the first day of the bill that starts in the same calendar month as `day`."""
        return day.replace(day=dict(self.moved_starts).get(f"{day:%Y-%m}", self.start_day))

    def ratchet_kw(self, month: str, peaks_kw: Mapping[str, float]) -> float:
        """Return the least billing demand that earlier peaks leave a month. Months are like 2018-06."""
        if self.ratchet is None:
            return 0.0
        number = int(month[:4]) * 12 + int(month[5:]) - 1
        earlier = (divmod(number - back, 12) for back in range(1, self.ratchet.months_back + 1))
        counted = [
            f"{year}-{index + 1:02}" for year, index in earlier if index + 1 in self.ratchet.calendar_months
        ]
        return self.ratchet.share * max((peaks_kw.get(name, 0.0) for name in counted), default=0.0)

    def prices(self, starts_utc: pd.DatetimeIndex, month_kwh: float = 0, peak_kw: float = 0) -> Prices:
        """Return marginal prices for intervals that each lie within an hour.

        Tiers are those of a month that ends with `month_kwh` bought and a billing demand of `peak_kw`.
        Demand charges that cover none of the intervals are left out. Monthly sums are the first interval's.
        """
        calendar = self.calendar(starts_utc)
        slots = calendar.slots
        days = len(self.bill_days(calendar.months[0])) if len(slots) else 0
        periods = np.array(self.energy_schedule)[slots]
        buy_usd_kwh = np.array([period.marginal_usd(month_kwh, peak_kw, days) for period in self.energy])
        demand = [
            DemandPrice(
                c.name, c.marginal_usd(peak_kw) * (days if c.is_per_day else 1), is_covered, c.is_flat
            )
            for c in self.demand
            if (is_covered := np.isin(slots, c.slots)).any()
        ]
        if self.has_blocks and len(slots):
            # A higher peak widens the dear first blocks, which acts as one more demand charge.
            rises_usd = [
                period.cost_usd(month_kwh, peak_kw + 1, days) - period.cost_usd(month_kwh, peak_kw, days)
                for period in self.energy
            ]
            usd_kw = float(np.take(rises_usd, periods).mean())
            demand.append(DemandPrice("energy blocks", usd_kw, np.ones(len(slots), bool), is_ratcheted=True))
        return Prices(buy_usd_kwh[periods] + np.array(self.fuel_usd_kwh)[calendar.seasons], tuple(demand))


class _NoTariff(Tariff):
    """The rate of a site that buys at the market's price. It has no charge, and is in no id or table."""

    def __bool__(self) -> bool:
        return False

    @property
    def id_texts(self) -> tuple[str, ...]:
        return ()

    @property
    def description(self) -> str:
        return "unset"

    def stored_json(self) -> None:
        return None


NO_TARIFF = _NoTariff(energy=(), energy_schedule=(), eligibility=Eligibility())
