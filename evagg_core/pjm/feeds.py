"""The Data Miner feeds that evagg reads: their columns, how they rank, and how a file shows which it is."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from evagg_core.clock import local_time
from evagg_core.errors import InputError
from evagg_core.files import Sheet
from evagg_core.files.grid import listed
from evagg_core.market import rules
from evagg_core.settings.ingest import SPLIT_PRICES

REDESIGN_DAY = rules.REDESIGN  # RegD ended, and with it the mileage in reg_market_results
REDESIGN = local_time(REDESIGN_DAY)
UTC_COLUMN = "datetime_beginning_utc"
EPT_COLUMN = "datetime_beginning_ept"
ISSUE_COLUMNS = (
    "evaluated_at_utc",
    "evaluated_at_datetime_utc",
    "evaluated_at_ept",
    "evaluated_at_datetime_ept",
)
COMPLETE_RANK = 100  # added for a whole hour, which beats part of an hour from a better source


@dataclass(frozen=True, eq=False)
class Feed:
    """A source of market values. Of two that give the same hour, the higher `rank` wins."""

    name: str
    rank: int
    columns: Mapping[str, tuple[str, ...]]  # each needed quantity, and the names its column goes by
    series: tuple[str, ...]  # those that it must give
    is_verified: bool = True
    step_minutes: int | None = None  # its usual step, for a table of one hour; more rows show their own
    time_prefix: str = "datetime_beginning"  # of its two time columns

    @property
    def renames(self) -> dict[str, str]:
        """The usual name of each of its time columns."""
        return {f"{self.time_prefix}_utc": UTC_COLUMN, f"{self.time_prefix}_ept": EPT_COLUMN}

    @property
    def has_nodes(self) -> bool:
        return self.series[0].endswith("_lmp")

    @property
    def has_regulation(self) -> bool:
        return self.series[0].startswith("rmccp")

    def columns_in(self, sheet: Sheet) -> dict[str, str]:
        """Return the sheet's column for each needed quantity."""
        return {quantity: self.column(sheet, names) for quantity, names in self.columns.items()}

    def column(self, sheet: Sheet, names: tuple[str, ...]) -> str:
        """Return the first of these columns that the sheet has."""
        for name in names:
            if name in sheet.columns:
                return name
        raise InputError(
            f"{sheet.name} looks like {self.name}, but has no column {' or '.join(names)}. It has "
            f"{listed(sheet.columns, 30)}. Download it with every column, or upgrade evagg."
        )


_RT = {"rt_lmp": ("total_lmp_rt",)}
_LONG = {"label": ("ancillary_service",), "value": ("value",)}
_PRICES = ("rmccp", "rmpcp")

DA_HOURLY = Feed("da_hrl_lmps", 50, {"da_lmp": ("total_lmp_da",)}, ("da_lmp",), step_minutes=60)
RT_HOURLY = Feed("rt_hrl_lmps", 50, _RT, ("rt_lmp",), step_minutes=60)
RT_FIVE = Feed("rt_fivemin_hrl_lmps", 40, _RT, ("rt_lmp",), step_minutes=5)
UNVERIFIED_HOURLY = Feed("rt_unverified_hrl_lmps", 30, _RT, ("rt_lmp",), False, 60)
UNVERIFIED_FIVE = Feed("rt_unverified_fivemin_lmps", 20, _RT, ("rt_lmp",), False, 5)
UNVERIFIED_BRIEF = Feed(
    "unverified_five_min_lmps", 10, {"rt_lmp": ("five_min_rtlmp",)}, ("rt_lmp",), False, 5
)
BILL = Feed("reg_zone_prelim_bill", 50, {"rmccp": ("rmccp",), "rmpcp": ("rmpcp",)}, _PRICES)
ANCILLARY = Feed("ancillary_services", 45, _LONG, _PRICES, step_minutes=60)
ANCILLARY_FIVE = Feed("ancillary_services_fivemin_hrl", 40, _LONG, _PRICES)
RESERVES = Feed(
    "reserve_market_results",
    35,
    {"rmccp": ("reg_ccp",), "rmpcp": ("reg_pcp",), "service": ("service",)},
    _PRICES,
)
REG_PRICES = Feed(
    "reg_prices",
    10,
    {
        "rmccp": ("capability_clearing_price",),
        "rmpcp": ("performance_clearing_price", "mileage_clearing_price"),
    },
    _PRICES,
    is_verified=False,
    step_minutes=5,
)
PLAIN_SPLIT = Feed("regulation_split", 30, {name: (name,) for name in SPLIT_PRICES[:2]}, SPLIT_PRICES[:2])
MILEAGE = Feed(
    "reg_market_results", 50, {"rega": ("rega_hourly",), "regd": ("regd_hourly",)}, ("mileage_ratio",)
)
SIGNAL_HOURLY = Feed(
    "signal_hourly",
    10,
    {"signal_up": ("signal_up",), "signal_down": ("signal_down",)},
    ("signal_up", "signal_down"),
    step_minutes=60,
)
SIGNAL_SAMPLED = Feed("signal_samples", 50, {}, ("signal_up", "signal_down", "signal_mileage"))
_FORECAST = {"system_load_forecast": ("forecast_load_mw",), "area": ("forecast_area",)}
METERED_LOAD = Feed(
    "hrl_load_metered", 50, {"system_load": ("mw",), "area": ("load_area",)}, ("system_load",), True, 60
)
# The two rank alike, so that the latest issue wins.
PAST_FORECASTS = Feed(
    "load_frcstd_hist", 50, _FORECAST, ("system_load_forecast",), True, 60, "forecast_hour_beginning"
)
LIVE_FORECAST = replace(
    PAST_FORECASTS, name="load_frcstd_7_day", is_verified=False, time_prefix="forecast_datetime_beginning"
)
WHOLE_SYSTEM = {METERED_LOAD: "RTO", PAST_FORECASTS: "RTO", LIVE_FORECAST: "RTO_COMBINED"}  # its area in each

# Columns that give a feed away even when one that we need is missing, so that the error can name it.
_TELLTALES = (
    (RT_HOURLY, {"total_lmp_rt", "congestion_price_rt", "system_energy_price_rt"}),
    (DA_HOURLY, {"total_lmp_da", "congestion_price_da", "system_energy_price_da"}),
    (UNVERIFIED_BRIEF, {"five_min_rtlmp"}),
    (BILL, {"rmccp", "rmpcp", "total_pjm_assigned_reg"}),
    (RESERVES, {"reg_ccp", "reg_pcp"}),
    (REG_PRICES, {"capability_clearing_price", "performance_clearing_price", "market_capped_clearing_price"}),
    (MILEAGE, {"rega_hourly", "regd_hourly", "rega_mileage", "rto_perfscore"}),
    (ANCILLARY, {"ancillary_service"}),
    (SIGNAL_HOURLY, {"signal_up", "signal_down"}),
    (METERED_LOAD, {"load_area"}),
    (PAST_FORECASTS, set(PAST_FORECASTS.renames)),
    (LIVE_FORECAST, set(LIVE_FORECAST.renames)),
)
_ONLY_WHEN_VERIFIED = {
    "version_nbr",
    "row_is_current",
    "system_energy_price_rt",
    "voltage",
    "equipment",
    "zone",
}


def families(columns: Collection[str], split_names: Collection[str] = ()) -> list[Feed]:
    """Return the feeds whose columns these are. Feeds that share a layout come back as the hourly one."""
    found = [feed for feed, telltales in _TELLTALES if telltales.intersection(columns)]
    return [PLAIN_SPLIT] if not found and set(split_names).intersection(columns) else found


def member(family: Feed, columns: Collection[str], minutes: set[int]) -> Feed:
    """Tell apart the feeds that share a layout. `minutes` are those of the hour at which rows start."""
    is_hourly = minutes <= {0}
    if family is ANCILLARY and not minutes <= {0, 30}:
        return ANCILLARY_FIVE
    if family is not RT_HOURLY:
        return family
    if "occ_check" in columns or "ref_caseid_used_multi_interval" in columns:
        return UNVERIFIED_FIVE
    if _ONLY_WHEN_VERIFIED.intersection(columns):
        return RT_HOURLY if is_hourly else RT_FIVE
    if not is_hourly:
        return UNVERIFIED_FIVE
    return RT_HOURLY if "pnode_id" in columns else UNVERIFIED_HOURLY
