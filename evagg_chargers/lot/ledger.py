"""Turn transactions, statuses and readings into stays and meter rows, however late or often they come."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from evagg_chargers.inbox import utc_text
from evagg_chargers.journal import Journal
from evagg_chargers.lot.drivers import DriverRecords
from evagg_chargers.lot.lot_meter import add_energy
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.lot.transaction import WILD_JUMP_KWH, Transaction
from evagg_chargers.ocpp.readings import Reading

_LIVE_S = 60  # an older reading says nothing of the power now
_CARD_WAIT_S = 60  # in 2.0.1, a card may follow the start of its transaction
_ORDER_SLACK_S = 5


class Ledger:
    """Keeps each port's stay, and queues its rows for the inbox."""

    def __init__(
        self,
        journal: Journal,
        drivers: DriverRecords,
        stations: Mapping[str, Station],
        now: Callable[[], float],
    ) -> None:
        self._journal, self._drivers, self._stations, self._now = journal, drivers, stations, now
        self.has_news = False  # of a stay

    def find(self, station: Station, transaction_id: object) -> Transaction | None:
        kept = self._journal.get("transaction", f"{station.charger.id}/{transaction_id}")
        return kept and Transaction(**kept)

    def begin(self, station: Station, port: Port, transaction_id: str, at: float, card: str) -> Transaction:
        stay = port.stay
        key, at = f"{station.charger.id}/{transaction_id}", float(int(at))
        is_current = stay is None or at >= stay.arrival - _ORDER_SLACK_S
        # Only the same card goes on with a stay. A start with no card may be the next driver's plug-in.
        if stay and is_current and stay.left is None and (stay.transaction or card != stay.card):
            stay.left = max(stay.arrival, min(at, stay.stopped_at or at))
            self._report(port, stay)
        if not (stay and is_current and stay.left is None):
            stay = PortStay(key, station.site.name, card, at, station.most_kw)
            if is_current:
                stay.car_needs, port.car_needs = port.car_needs, None
            self._drivers.expect(stay, station.site, at)
        stay.transaction, stay.started_at, stay.stopped_at = transaction_id, at, None
        stay.is_refused = bool(card) and not self._drivers.is_accepted(card)
        if port.stay and not is_current:
            stay.left = port.stay.arrival
        else:
            # A status can overtake the messages that a charger queued while offline.
            if port.vacant_at and port.vacant_at > at + _ORDER_SLACK_S:
                stay.left = port.vacant_at
            else:
                port.vacant_at = None
            port.stay = stay
            port.start_afresh(self._now())
            station.save()
        self._report(port, stay)
        transaction = Transaction(transaction_id, key, port.number, stay.key, last_at=at)
        self.save(transaction)
        return transaction

    def identify(self, station: Station, transaction: Transaction, card: str) -> None:
        port, stay = self._place(station, transaction)
        if card and not stay.card:
            stay.card, stay.is_refused = card, not self._drivers.is_accepted(card)
            port.is_write_due |= stay.is_refused
            self._drivers.expect(stay, station.site, stay.arrival)
            self._report(port, stay)

    def reconsider(self, port: Port, stay: PortStay) -> None:
        """Take in what has been said of a stay. If that is new, the next tick decides its limit afresh."""
        before = stay.departure, stay.wanted_kwh
        self._drivers.expect(stay, port.station.site, self._now())
        port.is_write_due |= before != (stay.departure, stay.wanted_kwh)
        self._report(port, stay)

    def book(
        self, station: Station, transaction: Transaction, reading: Reading, at: float, is_late: bool
    ) -> None:
        """Book a reading that was taken at `at`. One that `is_late` adds energy, and steers nothing."""
        (port, stay), now = self._place(station, transaction), self._now()
        if at < transaction.last_at:
            if reading.register_wh is None or reading.register_wh <= (transaction.last_wh or 0.0):
                return
            # The register has moved on, so it is the stamp that is wrong.
            at = transaction.last_at if is_late or transaction.is_ended else max(now, transaction.last_at)
        span_s, was_metered = at - transaction.last_at, transaction.last_wh is not None
        added_kwh = transaction.advance(reading.register_wh, at, station.most_kw)
        is_same_power = reading.power_kw in (None, transaction.power_kw)
        is_repeat = is_same_power and reading.soc_pct in (None, stay.soc_pct)
        if was_metered and not span_s and not added_kwh and is_repeat:
            self.save(transaction)
            return
        if added_kwh is not None:
            told_kw = reading.power_kw or transaction.power_kw or 0.0
            added_kwh += transaction.check_unit(added_kwh, told_kw, span_s)
            station.quirks.counts_kwh |= transaction.scale > 1
        stay.soc_pct = reading.soc_pct or stay.soc_pct
        if added_kwh:
            stay.energy_kwh += added_kwh
            add_energy(self._journal, stay.site, transaction.register_at, at, added_kwh)
        if added_kwh is not None:
            transaction.register_at = at
        power_kw, since = transaction.measure(reading, added_kwh, at)
        if transaction.is_counted and reading.power_kw is not None:
            station.quirks.has_false_zeros |= not is_late and (power_kw or 0.0) > station.least_kw / 2
            reading = replace(reading, power_kw=None)
        if added_kwh is not None or reading.register_wh is None:
            transaction.last_at = at
        if stay is port.stay and stay.transaction == transaction.id and not is_late and now - at < _LIVE_S:
            if stay.left is not None and at > stay.left and added_kwh:
                stay.left = port.vacant_at = None
            if power_kw is not None and stay.left is None:
                station.measure(port, power_kw, at, since)
                self._revise(port, stay, now)
        self._report(port, stay)
        if stay.vehicle_id:
            self._meter(stay, at, added_kwh is not None, reading)
        self.save(transaction)

    def backfill(self, station: Station, transaction: Transaction, start_wh: float, at: float) -> None:
        """The start has come after later messages, so the energy between is still to be booked."""
        missed_kwh = transaction.scale * ((transaction.first_wh or 0.0) - start_wh) / 1000
        possible_kwh = 1.5 * station.most_kw * (transaction.last_at - at) / 3600
        if 0 < missed_kwh < (WILD_JUMP_KWH if start_wh else possible_kwh):  # 0 may be a placeholder
            port, stay = self._place(station, transaction)
            stay.energy_kwh += missed_kwh
            add_energy(self._journal, stay.site, stay.arrival, stay.arrival, missed_kwh)
            transaction.first_wh = start_wh
            self._report(port, stay)
            self._meter(stay, transaction.last_at, True, Reading(None))
            self.save(transaction)

    def end(self, station: Station, transaction: Transaction, is_unplugged: bool) -> None:
        """End a transaction at its last reading. A card or button does that too, with the car there."""
        transaction.is_ended = True
        if (transaction.odd_wh or 0.0) > (transaction.last_wh or 0.0):
            self.book(station, transaction, Reading(None, transaction.odd_wh), transaction.last_at, True)
        port, stay = self._place(station, transaction)
        self.save(transaction)
        if stay.transaction == transaction.id:
            stay.transaction, stay.stopped_at = None, transaction.last_at
            if is_unplugged or stay.left is not None:
                stay.left = transaction.last_at
            if stay is port.stay:
                port.start_afresh(self._now())
                station.save()
            self._report(port, stay)

    def vacate(self, station: Station, port: Port, at: float) -> None:
        port.vacant_at, port.power_kw, port.strikes, port.car_needs = at, 0.0, 0, None
        if (stay := port.stay) and stay.left is None:
            stay.left = max(at, stay.metered_at, stay.arrival)
            self._report(port, stay)
        station.save()

    def occupy(self, station: Station, port: Port, is_in_transaction: bool) -> None:
        if port.vacant_at is not None:
            port.vacant_at = None
            station.save()
        if is_in_transaction and (stay := port.stay) and stay.transaction and stay.left is not None:
            stay.left = None
            self._report(port, stay)

    def note_offer(self, port: Port) -> None:
        """Report each change in what a car may draw, which tells a starved car from one that is full."""
        stay, offered_kw = port.stay, round(port.allowed_kw(now := self._now()), 3)
        if stay and stay.vehicle_id and port.is_charging and offered_kw != stay.offered_kw:
            stay.count_withheld(now)
            stay.offered_kw = offered_kw
            self._journal.queue(
                "meters", stay.site, stay.vehicle_id, utc_text(now), None, None, None, offered_kw
            )

    def save(self, transaction: Transaction) -> None:
        self._journal.put("transaction", transaction.key, vars(transaction), self._now())

    def _place(self, station: Station, transaction: Transaction) -> tuple[Port, PortStay]:
        port = station.ports[transaction.port]
        if port.stay and port.stay.key == transaction.stay:
            return port, port.stay
        return port, PortStay(**self._journal.get("stay", transaction.stay))

    def _revise(self, port: Port, stay: PortStay, now: float) -> None:
        """Put right what was assumed of a car, from what it does."""
        has_stopped = (port.is_idle and not port.fault) or (stay.is_full and not port.is_drawing)
        is_full = stay.is_guess and stay.energy_kwh > 0 and has_stopped
        if is_full != stay.is_full:
            stay.count_withheld(now)
            stay.is_full = is_full
        most_kw = max(port.top_kw(now), port.station.least_kw) * min(1.0, port.full_gain)
        if abs(most_kw - stay.power_kw) > 0.1 * stay.power_kw:
            stay.power_kw = most_kw
        is_outrun = stay.energy_kwh >= stay.wanted_kwh or now > stay.departure
        if stay.is_guess and is_outrun and not stay.is_full:
            self._drivers.expect(stay, port.station.site, now)

    def _meter(self, stay: PortStay, at: float, has_energy: bool, reading: Reading) -> None:
        if has_energy or reading.power_kw is not None or reading.soc_pct:
            energy_kwh = round(stay.energy_kwh, 4) if has_energy else None
            stay.metered_at = max(stay.metered_at, at)
            power_kw = reading.power_kw and round(reading.power_kw, 3)
            cells = utc_text(at), energy_kwh, power_kw, reading.soc_pct
            self._journal.queue("meters", stay.site, stay.vehicle_id, *cells)
            self._journal.put("stay", stay.key, vars(stay), self._now())

    def _report(self, port: Port, stay: PortStay) -> None:
        now = self._now()
        if not stay.vehicle_id and (stay.card or stay.energy_kwh or now - stay.arrival > _CARD_WAIT_S):
            stay.vehicle_id = self._name(port, stay)
        # A car whose transaction has stopped can be given no more.
        is_done = stay.is_full or stay.is_refused or (stay.left is None and stay.transaction is None)
        wanted_kwh = stay.energy_kwh if is_done else stay.wanted_kwh
        if stay.left is not None:
            stay.count_withheld(stay.left)
            wanted_kwh = self._drivers.needed_kwh(stay, port.station.site)
            self._drivers.remember(stay, port.station.site, stay.left, wanted_kwh)
        wanted_kwh, power_kw = round(wanted_kwh, 3), round(stay.power_kw, 3)
        basis = stay.basis or ("default" if stay.is_guess else "listed")
        is_paid = "true" if self._drivers.is_paid(stay.card) else "false"
        news = [round(stay.departure), wanted_kwh, power_kw, stay.left, basis, is_paid]
        if stay.vehicle_id and news != stay.reported:
            stay.reported, self.has_news = news, True
            # Each report is later than the last, as that is what orders them.
            reported_at = max(now, (self._journal.get("gateway", "reported_at") or 0.0) + 0.002)
            self._journal.put("gateway", "reported_at", reported_at)
            times = utc_text(stay.arrival), utc_text(stay.departure)
            ends = stay.left and utc_text(stay.left), utc_text(reported_at, "milliseconds")
            about = stay.card, basis, is_paid, port.station.charger.id
            self._journal.queue(
                "stays", stay.site, stay.vehicle_id, *times, wanted_kwh, power_kw, 0, *ends, *about
            )
        self._journal.put("stay", stay.key, vars(stay), now)

    def _name(self, port: Port, stay: PortStay) -> str:
        """One card may start several cars at once, as when chargers are free to all."""
        others = (each.stay for station in self._stations.values() for each in station.ports.values())
        is_taken = any(
            other and other.vehicle_id == stay.card and (other.left is None or other.left > stay.arrival)
            for other in others
        )
        if stay.card and not is_taken:
            return stay.card
        return f"port-{port.station.charger.id}-{port.number}"
