"""The settings that decide a site's plans, bids and money. Each plan stores the ones it used."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, field_validator, model_validator

from evagg_core.clock import is_working_day, zone_named
from evagg_core.settings.base import Section, build
from evagg_core.settings.circuits import WHOLE_SITE, Circuit

Series = Literal["rt_lmp", "rmccp", "rmpcp", "mileage_ratio", "signal_up", "signal_down"]
Share = Annotated[float, Field(ge=0, le=1)]
_NodeName = Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, min_length=1)]
_Lags = Annotated[int, Field(ge=0, le=5)]
_Differences = Annotated[int, Field(ge=0, le=1)]
Order = tuple[_Lags, _Differences, _Lags, _Lags, _Differences, _Lags]

DEFAULT_ORDER: Order = (2, 0, 1, 1, 0, 1)
_FOR_SINGLE_CARS = ("max_drain_pct", "pool", "response_lag_s", "least_power_kw", "tariff", "circuits")


class SiteSettings(Section):
    """All that decides one site's results, but for its files."""

    node: _NodeName = "PJM-RTO"
    """The pricing node, by PJM's name for it."""

    timezone: str | None = None
    """The clock of the site's fleet, drivers and rate. Unset, it is the rate's, or else Eastern."""

    rules: Literal["paper", "pjm"] = "pjm"
    """`pjm` for the real market and single cars; `paper` for the paper's simplifications."""

    policy: str = "adaptive"
    """`adaptive`, `paper`, `base`, `hindsight` (backtests only), or [one of your own](python.md)."""

    regulation: bool = True
    """False for a site that offers none. With a tariff, it then needs no PJM key or prices."""

    bill_start_day: int = Field(1, ge=1, le=28)
    """With a tariff: the day of the month on which the utility's bill, and its peak, start."""

    hourly_supply: Literal["rt_lmp", "da_lmp"] | None = None
    """With a tariff: the site also pays this price at its `node` for each kWh bought."""

    capacity_usd_kw_year: float | None = Field(None, gt=0)
    """With a tariff: the yearly cost of each kW of the site's mean load in PJM's five summer peak hours."""

    pool: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)] | None = None
    """Sites that give the same name here make one offer, and share one score."""

    incentive_usd: float | None = Field(None, ge=0)
    """Activate every working day at this incentive. Unset, the policy decides."""

    max_incentive_usd: float = Field(1500, ge=0)
    """The largest incentive that a plan may offer, per day for the whole fleet."""

    fixed_reward_usd: float | None = Field(None, ge=0)
    """Shared on each active day. With neither reward set, $5 for each expected car, or 0 with a tariff."""

    reward_per_car_usd: float | None = Field(None, ge=0)
    """Paid to each car that comes on an active day."""

    wear_usd_mwh: float = Field(0, ge=0)
    """The cost of each MWh drawn from the batteries. Both stages weigh it, and it comes off profit."""

    efficiency: float = Field(0.95, ge=0.5, le=1)
    """Of charging, and again of discharging."""

    margin: float = Field(0.05, ge=0, lt=0.5)
    """The share of capacity that the `paper` policy keeps free at each end."""

    expected_score: Share = 0.95
    """The score that `paper` and `base` bid on. `adaptive` scales its plan's regulation pay by it."""

    risk_aversion: Share = 0
    """For `adaptive`: 0 plans on mean prices, 1 on the worst fifth of price scenarios."""

    closed_days: tuple[date, ...] = ()
    """The site's own days off, beyond weekends and federal holidays, such as [2026-11-27]."""

    bid_in_shadow: bool = False
    """Live, on a day with no car reported, bid for the fleet file's cars, or else for the paper's 200."""

    first_hour: int = Field(7, ge=0, le=23)
    """The first operating hour, Eastern time."""

    last_hour: int = Field(19, ge=0, le=23)
    """The last operating hour, named by its start."""

    gate_minutes: int = Field(35, ge=0, le=180)
    """How long before an hour its bid locks, under `pjm` rules."""

    stale_after_hours: float = Field(120, gt=0)
    """With prices older than this, no day is activated and no regulation is offered."""

    close_after_days: int = Field(45, ge=1, le=85)
    """How long a settlement waits for missing inputs before it closes as `estimated`."""

    import_limit_kw: float | None = Field(None, gt=0)
    """The most that the site's chargers may draw together. Lowering it binds from the next bid."""

    circuits: tuple[Circuit, ...] = Field((), max_length=500)
    """[Chargers that share a limit](chargers.md#circuits): tables of `name`, `limit_kw` and `chargers`."""

    export_limit_kw: float | None = Field(None, ge=0)
    """The most that they may feed back together."""

    max_drain_pct: float | None = Field(None, ge=0, le=100)
    """How many points below its arrival charge a car may be taken. Unset, only its floor binds."""

    response_lag_s: float = Field(0, ge=0, le=300)
    """How long the chargers take to follow the signal."""

    least_power_kw: float = Field(0, ge=0, le=100)
    """The least that a charger can give short of nothing: 1.25 for 6 A at 208 V."""

    headroom_hours: float = Field(0.2, ge=0, le=1)
    """A car regulates only with power that it could hold this long, either way, on top of its base point."""

    orders: dict[Series, Order] = Field(default_factory=dict)
    """SARIMA orders [p, d, q, P, D, Q] by series, with a 24-hour season; [2, 0, 1, 1, 0, 1] by default."""

    fit_method: Literal["css", "mle"] = "css"
    """`css` is conditional least squares; `mle` is exact likelihood, about a hundred times slower."""

    window_days: int = Field(56, ge=7, le=365)
    """How much history a fit uses."""

    refit_days: int = Field(1, ge=1)
    """Days between fits under `pjm` rules. The `paper` rules fit once."""

    solver_limit_s: float = Field(10, ge=0)
    """The time limit for one solve."""

    seed: int = Field(0, ge=0)
    """Seeds the stand-in signal and mileage, and surprises."""

    service_level: float = Field(0.99, ge=0.5, le=1)
    """The share of stays that must end within 1 kWh of plain charging, of those that are uncertain."""

    default_stay_hours: float = Field(4, ge=0.25, le=24)
    """How long a stay is taken to last, until the site has some history."""

    default_energy_kwh: float = Field(15, gt=0, le=1000)
    """How much it is taken to need."""

    first_energy_kwh: float = Field(0, ge=0, le=1000)
    """A driver who has declared nothing gets this much at once, whatever the budget."""

    driver_input: Literal["logged", "none", "exact"] = "logged"
    """Backtests: what is known of a log's stay at plug-in. What was declared, only the card, or the truth."""

    no_show_rate: Share = 0
    """Backtests: the share of cars that do not come."""

    extra_car_rate: Share = 0
    """Backtests: cars that come unannounced, as a share of the fleet."""

    early_leave_rate: Share = 0
    """Backtests: the share of cars that leave before the time they declared."""

    arrival_soc_sd_pct: float = Field(0, ge=0, le=100)
    """Backtests: the spread of arrival charge around the fleet file's, in points."""

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        if name and zone_named(name) is None:
            raise ValueError("name a zone like America/Chicago")
        return name

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.first_hour > self.last_hour:
            raise ValueError("first_hour must not be after last_hour")
        if len({WHOLE_SITE, *(each.name for each in self.circuits)}) <= len(self.circuits):
            raise ValueError("give each of the circuits a name of its own")
        for name in _FOR_SINGLE_CARS if self.rules == "paper" else ():
            if name in (fields := type(self).model_fields) and getattr(self, name) != fields[name].default:
                raise ValueError(f"{name} needs the pjm rules, as the paper's do not follow single cars")
        return self

    @property
    def hours(self) -> range:
        return range(self.first_hour, self.last_hour + 1)

    def all_circuits(self, is_feeding: bool = False) -> tuple[Circuit, ...]:
        """Return the circuits, and last the site's own limit in that direction, which holds every charger."""
        if (limit_kw := self.export_limit_kw if is_feeding else self.import_limit_kw) is None:
            return self.circuits
        return *self.circuits, Circuit.model_construct(name=WHOLE_SITE, limit_kw=limit_kw, chargers=("*",))

    @property
    def has_surprises(self) -> bool:
        return any((self.no_show_rate, self.extra_car_rate, self.early_leave_rate, self.arrival_soc_sd_pct))

    def is_working_day(self, day: date) -> bool:
        return is_working_day(day) and day not in self.closed_days

    def changed(self, **changes: object) -> "SiteSettings":
        return build(SiteSettings, self.model_dump() | changes)

    def order(self, series: str) -> Order:
        return next((order for name, order in self.orders.items() if name == series), DEFAULT_ORDER)
