"""The paper's lot: all the cars as one battery."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from evagg_core.fleet.battery import VirtualBattery, paper_shares, within_site
from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.lot import Bid, Circumstances, Lot, Outcome, Total
from evagg_core.fleet.post_process import post_process
from evagg_core.market.history import Signal
from evagg_core.settings import SiteSettings


class PooledLot(Lot):
    def __init__(self, cars: Cars, settings: SiteSettings, day: date, circumstances: Circumstances) -> None:
        super().__init__(cars, settings, day, circumstances)
        self.hours, self.start_kwh = settings.hours, np.zeros(1)
        # The paper leaves cars with no whole hour out of its accounts, and takes them to be charged.
        self.due_kwh = np.maximum(cars.arrival_kwh, cars.wanted_kwh)
        self._battery = within_site(
            paper_shares(cars, settings.hours).map(lambda each: each.sum(axis=0)), settings
        )

    @classmethod
    def by_level(cls, cars: Cars, settings: SiteSettings, total: Total) -> tuple[VirtualBattery, np.ndarray]:
        battery = within_site(paper_shares(cars, settings.hours).map(total), settings)
        return battery, np.zeros((len(battery.charge_mw), len(HOURS)))

    def battery_from(self, hour: int, energy_kwh: np.ndarray) -> VirtualBattery:
        battery = self._battery.map(lambda values: values * (hour <= HOURS[self.hours]))
        battery.arriving_mwh[hour - self.hours.start] += energy_kwh[0] / 1000
        return battery

    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        return Bid(hour, "bid", energy_mw, regulation_mw)

    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        at = hour - self.hours.start
        wanted_mwh = self.cars.wanted_kwh[self.cars.is_usable(hour)].sum() / 1000
        lacking_mwh = max(0.0, wanted_mwh - energy_kwh[0] / 1000 - self._battery.arriving_mwh[at])
        return Bid(
            hour, "charge_only", min(lacking_mwh / self.settings.efficiency, self._battery.charge_mw[at])
        )

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return self.shared_out_kwh(outcomes)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        if bid.status == "not_bid":
            bid = self.charge_only(bid.hour, energy_kwh)
        battery, at = self._battery, bid.hour - self.hours.start
        done = post_process(
            energy_kwh[0] / 1000 + battery.arriving_mwh[at],
            bid.energy_mw,
            bid.awarded_mw,
            signal,
            need_mwh=battery.need_mwh[at],
            capacity_mwh=battery.capacity_mwh[at],
            leaving_mwh=battery.leaving_mwh[at],
            efficiency=self.settings.efficiency,
        )
        performed_mw = bid.awarded_mw - done.missed_mw
        return Outcome(
            bid.hour,
            np.array([max(0.0, done.stored_mwh - done.handed_mwh) * 1000]),
            done.stored_mwh,
            battery.need_mwh[at],
            battery.capacity_mwh[at],
            metered_mwh=done.energy_mw,
            throughput_mwh=max(0.0, -done.energy_mw) + performed_mw * signal.up,
            missed_mw=done.missed_mw,
            score=performed_mw / bid.awarded_mw if bid.awarded_mw else None,
            surplus_mwh=done.handed_mwh - battery.need_mwh[at],
        )
