"""The gateway's state, and what it does on each tick."""

import asyncio
import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterator
from contextlib import suppress
from typing import Any

from evagg_chargers.config import Config, stamps
from evagg_chargers.disk import stamp
from evagg_chargers.inbox import deliver, utc_text
from evagg_chargers.journal import JOURNAL_NAME, Journal
from evagg_chargers.links import LINKS_NAME, read_links
from evagg_chargers.lot import lot_meter
from evagg_chargers.lot.answers import Answers
from evagg_chargers.lot.drivers import DriverRecords
from evagg_chargers.lot.ledger import Ledger
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.ocpp.calls import HEARTBEAT_S, SAMPLE_S
from evagg_chargers.ocpp.link import Link
from evagg_chargers.state import charger_state, lot_state
from evagg_chargers.steering import writer
from evagg_chargers.steering.failsafe import excess_kw, set_safe_defaults
from evagg_chargers.steering.orders import STALE_SIGNAL_S, Order, OutboxReader, SignalFile
from evagg_chargers.steering.outlook import parked
from evagg_chargers.steering.promises import Promises
from evagg_chargers.steering.steer import steer
from evagg_chargers.steering.supply import Supply
from evagg_core.disk import write_atomically
from evagg_core.errors import InputError
from evagg_core.settings.chargers import STATE_NAME, read_pauses
from evagg_core.settings.circuits import limit_name

TICK_S = 2
_SILENCE_S = 5 * HEARTBEAT_S
_DELIVER_S = 30
_log = logging.getLogger(__name__)


class Gateway:
    """Every charger's state, and the work of one tick."""

    def __init__(self, config: Config, now: Callable[[], float] = time.time) -> None:
        self.now, self.settings = now, config.settings
        self._folder, self._inbox = self.settings.chargers, self.settings.inbox
        self.journal = Journal(self._folder / JOURNAL_NAME)
        self.stations: dict[str, Station] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self.failure: BaseException | None = None
        self.drivers = DriverRecords(self.journal)
        self.ledger = Ledger(self.journal, self.drivers, self.stations, now)
        self._answers = Answers(self.journal, self.ledger, self.drivers, now)
        self.outbox = OutboxReader(self.settings.outbox)
        self._signal = SignalFile(self.settings.signal_file, self.journal.get("gateway", "signal_at") or 0.0)
        self.orders: dict[str, Order] = {}  # each site's, at the last tick
        self.page_url: str | None = None
        self._supplies: dict[str, Supply] = {}
        self._promises: dict[str, Promises] = {}
        self._links: dict[str, str] = {}
        self._links_stamp: object = object()
        self._paused: set[str] = set()
        self._faults: dict[str, str] = {}
        self._slots: dict[str, float] = {}
        self._state: object = None
        self._stamps = stamps(self.settings)
        self._read_links()
        self._adopt(config)
        self.journal.commit()

    async def attend(self, station: Station, link: Link) -> None:
        """Serve a charger until its link ends."""

        async def answer(action: str, asked: dict[str, Any]) -> dict[str, Any] | None:
            reply = self._answers.answer(station, link.is_v16, action, asked)
            await self.journal.committed()
            return reply

        if station.link:
            station.link.drop()  # it has called again before we noticed that it had gone
        station.link, station.seen_at, station.retry_at = link, self.now(), 0.0
        _log.info("%s is connected.", station.charger.id)
        try:
            await link.listen(answer)
        finally:
            if station.link is link:
                station.link, station.seen_at = None, link.heard_at
                station.save()
                _log.info("%s is offline.", station.charger.id)

    def read_signal(self) -> bool:
        """Take any new samples, and say whether there were some."""
        samples = self._signal.read(self.now())
        for at, value in samples:
            self.journal.queue("signal", utc_text(at, "milliseconds" if at % 1 else "seconds"), value)
            self.journal.put("gateway", "signal_at", at)
        return bool(samples)

    def steer(self) -> None:
        now, sends = self.now(), []
        self.outbox.refresh(now)
        self._faults.pop("signal", None)
        was_paused, self._paused = self._paused, set(read_pauses(self._folder, now))
        for stations in self.lots().values():
            site, signal = stations[0].site, self._signal.value(now)
            set_safe_defaults(self._supply(stations))
            for station in stations:
                station.earn_writes(now, self.settings.charger_writes_per_hour)
                if (link := station.link) and now - link.heard_at > _SILENCE_S:
                    link.drop()
                elif link and writer.needs_setting_up(station, link, now):
                    station.is_busy = True
                    self._start(writer.set_up(station, link, self.now))
            bid = self.outbox.bid(site.name, now)
            if bid and site.name in self._paused:
                bid = bid.fallback(now)
            if site.name in self._paused - was_paused:
                for port, _ in parked(stations):
                    port.is_write_due = True
            if bid and bid.has_offer and signal is None:
                self._faults["signal"] = (
                    f"Regulation is offered, but signal_file has no sample from the last {STALE_SIGNAL_S} s, "
                    "so the cars only charge. Check that setting, and what writes the file."
                )
            order = self.orders[site.name] = bid.order(signal, now) if bid else Order()
            for write in steer(self.promises(stations), order, self.drivers, now):
                if (link := write.port.station.link) and not write.port.is_writing:
                    sends.append((writer.note_sending(write, now), link))
        self.journal.commit()
        for write, link in sends:
            self._start(writer.send(write, link, self.now))
        for port in self.ports():
            if writer.needs_polling(port, now) and (link := port.station.link):
                port.station.is_busy = True
                self._start(writer.poll(port, link, now))

    def promises(self, stations: list[Station]) -> Promises:
        """Return a site's promises as they stand now."""
        supply, now = self._supply(stations), self.now()
        kept = self._promises.get(supply.site.name)
        if not (kept and kept.supply is supply and kept.holds(now)):
            kept = self._promises[supply.site.name] = Promises(supply, now)
        return kept

    def _supply(self, stations: list[Station]) -> Supply:
        kept = self._supplies.get(site := stations[0].site.name)
        if not kept or len(kept.ports) != sum(len(each.ports) for each in stations):  # one may name another
            kept = self._supplies[site] = Supply(stations)
        return kept

    def ports(self) -> Iterator[Port]:
        return (port for station in self.stations.values() for port in station.ports.values())

    def cars_of(self, card: str) -> list[tuple[Port, PortStay]]:
        return [(port, stay) for port, stay in parked(self.stations.values()) if stay.card == card]

    def linked_card(self, token_hash: str) -> str | None:
        """Return the card that a link is for. A link that is replaced ends at once."""
        self._read_links()
        return self._links.get(token_hash)

    def keep_house(self) -> None:
        """Do what can wait until the tick's limits have gone."""
        now = self.now()
        self._read_links()
        if (changed := stamps(self.settings)) != self._stamps:
            self._stamps = changed
            try:
                self._adopt(Config.read())
                self._faults.pop("config", None)
            except InputError as error:
                self._fault("config", f"{error} Until then the gateway keeps what it had.")
        if self._is_due("meter", SAMPLE_S):
            for site, stations in self.lots().items():
                # An empty lot is worth a row only if it is being scored.
                has_cars = any(port.is_charging for each in stations for port in each.ports.values())
                if has_cars or ((bid := self.outbox.bid(site, now)) and bid.has_offer):
                    lot_meter.queue_power(self.journal, site, stations, now)
        for port in self.ports():
            self.ledger.note_offer(port)
        self._check_limits()
        if self._is_due("forget", 86_400):
            self.journal.forget_old(now)
        if self._is_due("deliver", _DELIVER_S) or self.ledger.has_news:
            self._deliver()
        self.journal.commit()
        self._write_state(is_running=True)

    async def close(self) -> None:
        for station in self.stations.values():
            if station.link:
                station.link.drop()
        await asyncio.gather(*self.tasks, return_exceptions=True)
        if self.failure is None:
            self._deliver()
        self._write_state(is_running=False)

    def _read_links(self) -> None:
        changed = stamp(self._folder / LINKS_NAME)
        if changed == self._links_stamp:
            return
        self._links_stamp, self._links = changed, {}
        try:
            links = read_links(self._folder)
        except InputError as error:
            self._fault("links", str(error))
            return
        self._faults.pop("links", None)
        self._links = {link.token_sha256: card for card, link in links.items()}
        self.drivers.relink({card: link.site for card, link in links.items()})

    def _adopt(self, config: Config) -> None:
        self.settings, sites = config.settings, {site.name: site for site in config.settings.sites}
        self._supplies.clear()
        self.drivers.relist(config.drivers, config.logs)
        self.drivers.accepts_all = self.settings.accept_cards == "all"
        for name, station in list(self.stations.items()):
            listed = config.chargers.get(name)
            if station.link and (listed is None or listed.key_sha256 != station.charger.key_sha256):
                station.link.drop()
            if listed is None:
                for port, _ in parked([station]):  # it can no longer tell of their leaving
                    self.ledger.vacate(station, port, self.now())
                del self.stations[name]
        for name, charger in config.chargers.items():
            if name not in self.stations:
                self.stations[name] = Station(charger, sites[charger.site], self.journal, self.now())
            self.stations[name].relist(charger, sites[charger.site])
        for port, stay in parked(self.stations.values()):
            if not stay.is_guess or self.drivers.is_listed(stay.card):
                self.ledger.reconsider(port, stay)
        for warning in config.warnings():
            _log.warning("%s", warning)

    def lots(self) -> dict[str, list[Station]]:
        lots = defaultdict(list)
        for station in self.stations.values():
            lots[station.site.name].append(station)
        return lots

    def _check_limits(self) -> None:
        texts = [
            f"{limit_name(circuit)} cannot be kept at {supply.site.name}: chargers that obey no limit may "
            f"pass it by {over_kw:.1f} kW. Mend them, or switch them off and remove them from the list."
            for supply in map(self._supply, self.lots().values())
            for circuit, over_kw in zip(supply.circuits, excess_kw(supply), strict=True)
            if over_kw
        ]
        if texts:
            self._fault("limit", " ".join(texts))
        else:
            self._faults.pop("limit", None)

    def _deliver(self) -> None:
        self.ledger.has_news = False
        for site, stations in self.lots().items():
            lot_meter.queue_registers(self.journal, site, stations, self.now())
        try:
            deliver(self.journal, self._inbox)
            self._faults.pop("inbox", None)
        except OSError as error:
            self._fault("inbox", f"Cannot write in {self._inbox}: {error.strerror}. Rows wait until it can.")

    def _write_state(self, is_running: bool) -> None:
        chargers = [charger_state(station, is_running) for station in self.stations.values()]
        state = {"is_running": is_running, "faults": list(self._faults.values()), "chargers": chargers}
        if self._is_due("state", SAMPLE_S) or state != self._state:
            self._state, now = state, self.now()
            lots = {
                site: lot_state(self._supply(own), self.orders.get(site), now)
                for site, own in self.lots().items()
            }
            more = {"time_utc": utc_text(now), "page_url": self.page_url, "lots": lots}
            with suppress(OSError):  # an old file is itself reported
                write_atomically(self._folder / STATE_NAME, json.dumps(more | state))

    def _fault(self, name: str, text: str) -> None:
        if self._faults.get(name) != text:
            _log.error("%s", text)
        self._faults[name] = text

    def _is_due(self, chore: str, every_s: float) -> bool:
        last, self._slots[chore] = self._slots.get(chore), self.now() // every_s
        return last != self._slots[chore]

    def _start(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
