"""Who comes to a site, as it was known at any moment: from its reports, or else from its fleet file."""

from collections.abc import Callable, Iterator, Mapping
from datetime import date, datetime
from functools import cached_property, lru_cache, partial

import numpy as np

from evagg_core.books.replays import Replays
from evagg_core.books.reports import Reports
from evagg_core.clock import DAY, HOUR, local_time, plan_time
from evagg_core.control.service import Recent
from evagg_core.day.departures import Departures
from evagg_core.day.site import SiteConfig
from evagg_core.stays.cars import Cars
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.history import MEMORY, RECENT, History, end_of_log, logged_stays
from evagg_core.stays.reported import reported_cars
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DEPARTURES
from evagg_core.store.tables.setup import LIVE


class Drivers:
    """One site's stays on one config, for the days from `first` to `last`."""

    def __init__(self, store: Store, config: SiteConfig, reports: Reports, first: date, last: date) -> None:
        self._store = store
        self._config = config
        self._reports = reports
        self._first = first
        self._last = last
        self._reported: dict[int, History | None] = {}
        self._noted: list[Mapping[str, np.ndarray]] = []
        self._replays = Replays(store, config)
        self._recent_until, self.expected = lru_cache(4)(self._recent), lru_cache(4)(self._expected)

    def reported(self, day: date, moment: datetime) -> Cars | None:
        """Return the stays of `day` that had been reported at `moment`, if there were any."""
        history = self._reported_by(moment)
        return (history and history.on(day)) or None

    def modelled(self, day: date, incentive_usd: float) -> Cars:
        """Return the cars that the fleet file says come on `day`, and a log's that have stayed the night."""
        if self._logged:
            return self._logged.on(day)
        return self._arrivals(day, incentive_usd)

    def _expected(self, day: date) -> Fleet:
        """Return the cars to plan a day with: a usual recent day, or else the fleet file's."""
        histories = self._histories(self._history, plan_time(day))  # which is not asked again, so not kept
        usual = (each.expected(day, self._config.control.as_expected) for each in histories)
        return next(filter(None, usual), None) or self._written(day)

    def note_ended(self, day: date, left: Departures) -> None:
        """Let later days learn which of this one's uncertain stays left under plain charging."""
        # A run of many months must not keep all that it has worked out.
        if self._logged:
            self._logged.forget(day - RECENT)
        is_short = (left.shortfalls.under_plain_kwh > 0) & ~left.cars.is_sure
        if is_short.any():
            ended = {
                "left_h": local_time(day).timestamp() / 3600 + left.cars.left_h[is_short],
                "names": left.cars.vehicle_id[is_short],
                "lacking_kwh": left.shortfalls.under_plain_kwh[is_short],
            }
            self._noted.append(ended)
            for history in filter(None, (self._logged, *self._reported.values())):
                history.note_ended(**ended)

    def recent(self, day: date, incentive_usd: float, moment: datetime) -> Recent:
        """Return what stands for `day` at a moment. The day before counts once it has been settled."""
        settled_at = local_time(day) + HOUR
        if moment >= settled_at:
            return self._recent_until(day, incentive_usd, day - DAY, settled_at)
        return self._recent_until(day, incentive_usd, day - 2 * DAY, plan_time(day))

    def _recent(self, day: date, incentive_usd: float, last_day: date, moment: datetime) -> Recent:
        histories = partial(self._histories, self._reported_by, moment)
        written, replay = self._arrivals(day, incentive_usd), partial(self._replays.get, day)
        return Recent(self._config.settings, day, written, histories, last_day, self._began, replay)

    def _histories(
        self, reported_by: Callable[[datetime], History | None], moment: datetime
    ) -> Iterator[History]:
        """Yield the reports' history, and then the log's, which is built only if it is asked for."""
        if reported := reported_by(moment):
            yield reported
        if self._logged:
            yield self._logged

    def _written(self, day: date) -> Fleet:
        return self._nobody if self._config.fleet.is_log else self._config.eastern_fleet(day)

    def _arrivals(self, day: date, incentive_usd: float) -> Cars:
        cars = self._written(day).at(incentive_usd)
        return cars[cars.arrival_h >= 0]

    @cached_property
    def _nobody(self) -> Fleet:
        return Fleet(self._config.fleet.rows[:0])

    @cached_property
    def _departures(self) -> Mapping[str, np.ndarray]:
        columns, config = ["operating_day", "left_utc", "vehicle_id", "under_plain_kwh"], self._config
        store = self._store.skipping_damage([DEPARTURES])
        rows = store.read(
            DEPARTURES,
            self._first - MEMORY - RECENT,
            self._first,
            columns=columns,
            run=config.run,
            site=config.site,
            is_what_if=False,
        )
        rows = rows[rows["under_plain_kwh"] > 0]
        left_h = np.array([moment.timestamp() / 3600 for moment in rows["left_utc"]])
        return {
            "left_h": left_h,
            "names": rows["vehicle_id"].to_numpy(),
            "lacking_kwh": rows["under_plain_kwh"].to_numpy(),
        }

    @cached_property
    def _began(self) -> date:
        """The first day that evagg ran. A log's stays before it were not its to serve."""
        store, config = self._store.skipping_damage([PLANS]), self._config
        days = store.read(
            PLANS, self._first - RECENT, columns=["operating_day"], run=config.run, site=config.site
        )
        return min([self._first, *days["operating_day"]])

    @cached_property
    def _logged(self) -> History | None:
        config = self._config
        if not config.fleet.is_log:
            return None
        history = History(
            logged_stays(config.fleet, config.settings, config.zone, self._first, self._last + DAY),
            config.settings,
            config.zone,
        )
        if not history.stays.is_sure.all():
            history.note_ended(**self._departures)
        return history

    @cached_property
    def _end_of_log(self) -> Cars:
        return end_of_log(self._config.fleet, self._config.settings, self._config.zone)

    def _reported_by(self, moment: datetime) -> History | None:
        if (count := self._reports.stays_known(moment)) not in self._reported:
            self._reported = dict(list(self._reported.items())[-2:]) | {count: self._history(moment)}
        return self._reported[count]

    def _history(self, moment: datetime) -> History | None:
        if not self._reports.stays_known(moment):
            return None
        config, settings = self._config, self._config.settings
        memory = MEMORY if self._reports.has_forecast_stays else RECENT + DAY
        stays = reported_cars(self._reports.stays(moment, memory), settings.efficiency)
        has_log = config.fleet.is_recorded and config.run == LIVE
        if has_log:
            # The log's last weeks go just before the first report, so that the first month has a history.
            log = self._end_of_log
            weeks = np.floor((stays.arrival_h.min() - 24 - log.left_h.max(initial=0)) / (7 * 24))
            stays = log.later_by(7 * 24 * weeks) + stays
        history = History(stays, settings, config.zone, is_reported=True)
        for ended in [] if stays.is_sure.all() else [self._departures, *self._noted]:
            history.note_ended(**ended)
        return history
