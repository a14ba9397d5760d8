"""Answer what chargers ask, in OCPP 1.6 and 2.0.1."""

import json
import logging
import re
import sqlite3
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from evagg_chargers.inbox import utc_text
from evagg_chargers.journal import Journal
from evagg_chargers.lot.drivers import MOST_KWH, DriverRecords
from evagg_chargers.lot.ledger import Ledger
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.lot.transaction import Transaction
from evagg_chargers.ocpp.calls import HEARTBEAT_S
from evagg_chargers.ocpp.readings import (
    Reading,
    meters_outlet,
    moment,
    number,
    part,
    parts,
    read_meter_values,
    whole,
)
from evagg_chargers.roster import MOST_PORTS

Payload = dict[str, Any]

_ACCEPTED = {"status": "Accepted"}
_OLDEST_S = 30 * 86_400
_JUST_BOOTED_S = 300
_FURTHEST_DEPARTURE_S = 14 * 86_400
_FIRST_ID_AT = 1_600_000_000  # ids follow the clock, so that they stay unique even if the journal is lost
_UNREAD_CHARACTERS = 16_384
_UNPLUGGED = ("EVDisconnected", "EVDeparted", "EVCommunicationLost")
_NOTICES = ("Notify", "StatusNotification", "SecurityEventNotification", "ReportChargingProfiles")
_log = logging.getLogger(__name__)


class _UnreadError(Exception):
    """A message that cannot be booked."""


class Answers:
    """Books each message that a charger sends, and gives its reply."""

    def __init__(
        self, journal: Journal, ledger: Ledger, drivers: DriverRecords, now: Callable[[], float]
    ) -> None:
        self._journal, self._ledger, self._drivers, self._now = journal, ledger, drivers, now
        self._bookers = {
            "BootNotification": self._boot,
            "StatusNotification": self._status,
            "StartTransaction": self._start,
            "StopTransaction": self._stop,
            "MeterValues": self._meter_values,
            "TransactionEvent": self._event,
            "NotifyEVChargingNeeds": self._needs,
        }

    def answer(self, station: Station, is_v16: bool, action: str, asked: Payload) -> Payload | None:
        """Book a message and return its answer; None if the action is unknown."""
        reply = self._usual_reply(is_v16, action, asked)
        if reply is not None and action in self._bookers:
            try:
                self._note_clock(station, asked)
                reply |= self._bookers[action](station, asked) or {}
            except sqlite3.Error:
                self._journal.close()  # so that half of this message is never committed
                raise
            except Exception as error:  # refused, it would be sent again and hold up the charger's queue
                is_bug = not isinstance(error, _UnreadError)
                _log.warning("%s: set aside a %s: %s", station.charger.id, action, error, exc_info=is_bug)
                text = json.dumps([action, self._without_cards(asked)])[:_UNREAD_CHARACTERS]
                self._journal.keep_unread(utc_text(self._now()), station.charger.id, text)
        return reply

    def _usual_reply(self, is_v16: bool, action: str, asked: Payload) -> Payload | None:
        match action:
            case "BootNotification":
                return _ACCEPTED | {"currentTime": utc_text(self._now()), "interval": HEARTBEAT_S}
            case "Heartbeat":
                return {"currentTime": utc_text(self._now())}
            case "Authorize":
                return self._verdict(is_v16, asked)
            case "StartTransaction":
                return self._verdict(is_v16, asked) | {"transactionId": 0}
            case "StopTransaction" | "TransactionEvent":
                return self._verdict(is_v16, asked) if "idTag" in asked or "idToken" in asked else {}
            case "DataTransfer":
                return {"status": "UnknownVendorId"}
            case "NotifyEVChargingNeeds" | "NotifyEVChargingSchedule":
                return dict(_ACCEPTED)
        return {} if action == "MeterValues" or any(name in action for name in _NOTICES) else None

    def _verdict(self, is_v16: bool, asked: Payload) -> Payload:
        """Say whether a message's card may charge."""
        card = self._drivers.hashed(asked.get("idTag", part(asked.get("idToken")).get("idToken")))
        status = "Accepted" if self._drivers.is_accepted(card) else "Invalid"
        return {"idTagInfo" if is_v16 else "idTokenInfo": {"status": status}}

    def _note_clock(self, station: Station, asked: Payload) -> None:
        stamps = (moment(each.get("timestamp")) for each in (asked, *parts(asked.get("meterValue"))))
        stamp = max((each for each in stamps if each is not None), default=None)
        if stamp is not None and asked.get("offline") is not True:
            station.note_stamp(stamp, self._now())

    def _boot(self, station: Station, asked: Payload) -> None:
        if firmware := (part(asked.get("chargingStation")) or asked).get("firmwareVersion"):
            station.identify(firmware=str(firmware)[:50])
        # Profiles and the time should outlive a reboot, but not every charger's do.
        station.start_over()
        station.has_booted, station.booted_at, station.quirks.ahead_s = True, self._now(), None
        station.tried.clear()
        station.faults.clear()
        station.save()

    def _status(self, station: Station, asked: Payload) -> None:
        place = whole(asked.get("evseId", asked.get("connectorId")))
        status = asked.get("connectorStatus", asked.get("status"))
        port = self._port(station, place) if place else None
        if status == "Faulted":
            code = re.sub(r"\W", "", str(asked.get("errorCode", "")))[:40]
            station.faults[str(place or 0)] = code or status
            station.save()
        elif station.faults.pop(str(place or 0), None):
            station.save()
        if port is None:
            return
        if status == "Available":
            # Where two plugs share an EVSE, the idle one may say this during the other's transaction.
            if port.is_charging and "evseId" in asked:
                port.vacant_at = self._now()
            else:
                at = self._believed(station, moment(asked.get("timestamp")), may_be_local=True)
                self._ledger.vacate(station, port, at)
        elif status in ("Preparing", "Occupied", "Finishing", "Charging", "SuspendedEV", "SuspendedEVSE"):
            self._ledger.occupy(station, port, is_in_transaction=status.startswith(("Charging", "Suspended")))
            self._note_state(port, status)

    def _start(self, station: Station, asked: Payload) -> Payload:
        port = self._port(station, whole(asked.get("connectorId")))
        # A resend may come under a new message id.
        key = json.dumps([station.charger.id, port.number, asked.get("timestamp"), asked.get("meterStart")])
        if (issued := self._journal.get("start", key)) is None:
            issued = max(int(self._now()) - _FIRST_ID_AT, (self._journal.get("gateway", "issued") or 0) + 1)
            self._journal.put("gateway", "issued", issued)
            self._journal.put("start", key, issued, self._now())
            at = self._believed(station, moment(asked.get("timestamp")), may_be_local=True)
            card = self._drivers.hashed(asked.get("idTag"))
            transaction = self._ledger.begin(station, port, str(issued), at, card)
            self._book(station, transaction, [Reading(at, number(asked.get("meterStart")))])
        return {"transactionId": issued}

    def _stop(self, station: Station, asked: Payload) -> None:
        key = json.dumps([station.charger.id, *map(asked.get, ("transactionId", "timestamp", "meterStop"))])
        if self._journal.get("stop", key):
            return
        last = Reading(moment(asked.get("timestamp")), number(asked.get("meterStop")))
        transaction = self._ledger.find(station, asked.get("transactionId")) or self._likeliest(station, last)
        self._journal.put("stop", key, True, self._now())
        earlier = _readings(station, asked.get("transactionData"))
        self._book(station, transaction, earlier, is_late=True)
        self._end(station, transaction, last, asked.get("reason") in _UNPLUGGED)

    def _likeliest(self, station: Station, last: Reading) -> Transaction:
        """A transaction that began offline may stop under the id -1. Its register tells which it is."""
        at = self._believed(station, last.at)
        running = (p.stay.transaction for p in station.ports.values() if p.stay and p.stay.arrival <= at)
        found = [each for name in running if name and (each := self._ledger.find(station, name))]
        if fits := [each for each in found if (each.first_wh or 0.0) <= (last.register_wh or 0.0)]:
            return min(fits, key=lambda each: abs((last.register_wh or 0.0) - (each.last_wh or 0.0)))
        raise _UnreadError("it stops no transaction that is known")

    def _meter_values(self, station: Station, asked: Payload) -> None:
        if not (place := whole(asked.get("evseId", asked.get("connectorId")))):
            return  # the whole station's meter, which would count its ports twice
        port, named = self._port(station, place), whole(asked.get("transactionId"))
        if not (readings := _readings(station, asked.get("meterValue"))):
            raise _UnreadError("it holds no energy, power or current")
        at = self._believed(station, readings[0].at)
        transaction = self._ledger.find(station, named)
        if not transaction and port.stay and port.stay.transaction:
            transaction = self._ledger.find(station, port.stay.transaction)
        if not transaction and named and named > 0:  # it began before this gateway did
            transaction = self._ledger.begin(station, port, str(named), at, "")
        if transaction:
            self._book(station, transaction, readings)
        elif readings[-1].power_kw is not None:
            port.power_kw = min(readings[-1].power_kw, 2 * station.most_kw)

    def _event(self, station: Station, asked: Payload) -> None:
        about, kind = part(asked.get("transactionInfo")), asked.get("eventType")
        if not isinstance(name := about.get("transactionId"), str) or not name.isprintable():
            raise _UnreadError("it names no transaction")
        is_offline, sequence = asked.get("offline") is True, whole(asked.get("seqNo")) or 0
        stamp = moment(asked.get("timestamp"))
        at = self._believed(station, stamp, may_be_local=kind == "Started" and not is_offline)
        readings = _readings(station, asked.get("meterValue"))
        own_at = at + (station.quirks.ahead_s or 0.0)
        readings = [replace(each, at=own_at) if each.at == stamp else each for each in readings]
        card = self._drivers.hashed(part(asked.get("idToken")).get("idToken"))
        transaction = self._ledger.find(station, name)
        started_at = (stamp or 0.0) - (station.quirks.ahead_s or 0.0)
        if transaction and transaction.is_ended and kind == "Started" and started_at > transaction.last_at:
            transaction = None  # some count from 1 again after a reboot
        if not transaction:
            # A transaction may start at the card, before any port is chosen.
            card = card or self._journal.get("card", f"{station.charger.id}/{name}") or ""
            place = whole(part(asked.get("evse")).get("id")) or (1 if len(station.ports) == 1 else None)
            if place is None and kind == "Started":
                self._journal.put("card", f"{station.charger.id}/{name}", card, self._now())
                return
            transaction = self._ledger.begin(station, self._port(station, place), name, at, card)
        elif kind == "Started" and readings and readings[0].register_wh is not None:
            self._ledger.backfill(station, transaction, readings[0].register_wh, at)
        is_late = is_offline or sequence < transaction.sequence or transaction.is_ended
        transaction.sequence = max(sequence, transaction.sequence)
        self._ledger.identify(station, transaction, card)
        self._book(station, transaction, readings, is_late or kind == "Ended")
        if kind == "Ended":
            reasons = (about.get("stoppedReason"), asked.get("triggerReason"))
            self._end(station, transaction, Reading(own_at), any(each in _UNPLUGGED for each in reasons))
        elif not is_late and "chargingState" in about:
            self._note_state(station.ports[transaction.port], about["chargingState"])
        self._ledger.save(transaction)

    def _needs(self, station: Station, asked: Payload) -> Payload:
        """The car now waits for a profile, which cannot be sent before its transaction starts."""
        port = self._port(station, whole(asked.get("evseId")))
        port.awaits_profile = port.is_write_due = True
        self._declare(port, part(asked.get("chargingNeeds")))
        return {"status": "Accepted" if port.is_charging else "Processing"}

    def _declare(self, port: Port, needs: Payload) -> None:
        """A car's own word is a declaration if it has both a departure and the energy still needed."""
        about = part(needs.get("acChargingParameters") or needs.get("dcChargingParameters"))
        departure = (moment(needs.get("departureTime")) or 0.0) - (port.station.quirks.ahead_s or 0.0)
        more_kwh = (number(about.get("energyAmount")) or 0.0) / 1000
        if not (0 < departure - self._now() < _FURTHEST_DEPARTURE_S and 0 < more_kwh <= MOST_KWH):
            return
        if port.stay and port.stay.left is None:
            port.stay.car_needs = [departure, port.stay.energy_kwh + more_kwh]
            self._ledger.reconsider(port, port.stay)
        else:
            port.car_needs = [departure, more_kwh]

    def _book(
        self, station: Station, to: Transaction, readings: list[Reading], is_late: bool = False
    ) -> None:
        for reading in readings:
            self._ledger.book(station, to, reading, self._believed(station, reading.at), is_late)

    def _end(self, station: Station, transaction: Transaction, last: Reading, is_unplugged: bool) -> None:
        at = self._believed(station, last.at)
        if at < transaction.last_at - HEARTBEAT_S and not transaction.is_ended:
            at = self._now()
        at = max(at, transaction.last_at)
        self._ledger.book(station, transaction, last, at, is_late=True)
        transaction.last_at = at
        is_vacant = station.ports[transaction.port].vacant_at is not None
        self._ledger.end(station, transaction, is_unplugged or is_vacant)

    def _note_state(self, port: Port, state: object) -> None:
        """Some chargers send no readings while no power flows."""
        port.is_suspended = state in ("SuspendedEV", "SuspendedEVSE")
        if port.is_suspended:
            port.power_kw, port.strikes = 0.0, 0
        elif state == "Charging":
            port.is_idle = False

    def _believed(self, station: Station, stamp: float | None, may_be_local: bool = False) -> float:
        """Return a charger's time on our clock, or now if it is unset, ahead, or in another zone."""
        now, stamp = self._now(), None if stamp is None else stamp - (station.quirks.ahead_s or 0.0)
        if stamp is None or not now - _OLDEST_S < stamp < now:
            return now
        is_whole_hours_off = now - stamp > 1800 and abs((now - stamp + 1800) % 3600 - 1800) < 10
        is_just_booted = now - station.booted_at < _JUST_BOOTED_S
        return now if may_be_local and is_whole_hours_off and is_just_booted else stamp

    def _port(self, station: Station, place: int | None) -> Port:
        if place is None or not 1 <= place <= MOST_PORTS:
            raise _UnreadError(f"it names no port from 1 to {MOST_PORTS}")
        if place not in station.ports:
            station.ports[place] = Port(station, place)
            station.save()
        return station.ports[place]

    def _without_cards(self, value: Any, depth: int = 0) -> Any:
        if depth > 8:
            return None
        if isinstance(value, list):
            return [self._without_cards(each, depth + 1) for each in value]
        if not isinstance(value, dict):
            return value
        return {
            name: self._drivers.hashed(part(each).get("idToken", each))
            if name.lower().endswith(("idtag", "idtoken"))
            else self._without_cards(each, depth + 1)
            for name, each in value.items()
        }


def _readings(station: Station, meter_values: object) -> list[Reading]:
    station.quirks.has_outlet_meter |= meters_outlet(meter_values)
    charger = station.charger
    return read_meter_values(meter_values, charger.volts, charger.phases, station.quirks.has_outlet_meter)
