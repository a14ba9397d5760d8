"""When a driver will leave, and how much energy they want: as they say, or as their past stays suggest."""

import hmac
import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from evagg_chargers.journal import Journal
from evagg_chargers.lot.stay import PortStay
from evagg_core.clock import DAY, EASTERN, local_day, local_time
from evagg_core.settings import Site
from evagg_core.stays.forecast import MEMORY_DAYS, PastStays, StayForecast, forecast_stay

LONGEST_WAIT_S = 16 * 3600  # a time of day that is further off than this has just been missed
MOST_KWH = 1000
_MOVE_S = -5, 1800  # from leaving one charger to plugging in at the next
_COLUMNS = ("card", "departure", "wanted_kwh")


class _Ended(NamedTuple):
    """A stay as the journal remembers it."""

    card: str
    arrival: float
    left: float
    needed_kwh: float
    short_chance: float = 0.0
    declared_h: float | None = None
    power_kw: float | None = None


def read_drivers(path: Path | None) -> dict[str, tuple[float, float]]:
    """Return each card's departure, in seconds after the site's midnight, and its energy."""
    if path is None:
        return {}
    from evagg_core.files import read_table  # which brings pandas

    sheet = read_table(path, _COLUMNS)
    cards = [card.upper() for card in sheet.texts("card")]
    leaves_s, wanted_kwh = sheet.seconds_of_day("departure"), sheet.numbers("wanted_kwh")
    first_rows = {card: row for row, card in reversed(list(enumerate(cards)))}
    sheet.reject(np.array([not card for card in cards]), "card is blank. Give the id that the charger sends.")
    is_repeat = np.array([first_rows[card] != row for row, card in enumerate(cards)])
    sheet.reject(is_repeat, "this card is listed above. Keep one of the two rows.")
    sheet.reject(np.isnan(leaves_s), "departure is blank. Write it like 17:30.")
    sheet.reject(
        (wanted_kwh <= 0) | (wanted_kwh > MOST_KWH), f"wanted_kwh must be above 0, and at most {MOST_KWH}."
    )
    if "discharge_kw" in sheet.columns:
        is_two_way = sheet.numbers("discharge_kw", allow_blank=True) > 0
        sheet.reject(is_two_way, "OCPP 1.6 and 2.0.1 cannot discharge a car. Remove discharge_kw.")
    return dict(zip(cards, zip(leaves_s.tolist(), wanted_kwh.tolist(), strict=True), strict=True))


class DriverRecords:
    """What drivers have declared, those who are listed, and each site's past stays."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._listed: dict[str, tuple[float, float]] = {}
        self._linked: dict[str, str | None] = journal.get("gateway", "linked") or {}  # each card's site
        self.accepts_all = True
        self._logs: Mapping[str, PastStays] = {}
        self._pasts: dict[str, tuple[date, PastStays]] = {}
        self._forecasts: dict[str, tuple[object, StayForecast]] = {}
        if (key := journal.get("gateway", "card_key")) is None:
            journal.put("gateway", "card_key", key := secrets.token_hex(32))
        self._key = bytes.fromhex(key)

    def relist(self, listed: dict[str, tuple[float, float]], logs: Mapping[str, PastStays]) -> None:
        self._listed = {self.hashed(card): habit for card, habit in listed.items()}
        self._logs, self._pasts, self._forecasts = logs, {}, {}

    def relink(self, sites: dict[str, str | None]) -> None:
        """The journal keeps these too, so that nobody is refused or unpaid while the links cannot be read."""
        self._linked = sites
        self._journal.put("gateway", "linked", sites)

    def is_accepted(self, card: str) -> bool:
        return self.accepts_all or card in self._listed or card in self._linked

    def is_paid(self, card: str) -> bool:
        """Where any card is known, only those that are known are paid."""
        return card in self._listed or card in self._linked or not (self._listed or self._linked)

    def hashed(self, card: object) -> str:
        """Card numbers are few enough to try them all, so the hash is keyed. No card is blank."""
        text = "" if card is None else str(card).strip().upper()
        return text and "card-" + hmac.digest(self._key, text.encode(errors="replace"), "sha256").hex()[:16]

    def declare(self, card: str, departure: float, wanted_kwh: float) -> None:
        """Keep a driver's word, for any stay that begins before that departure."""
        self._journal.put("declared", card, [departure, wanted_kwh], departure)

    def withdraw(self, card: str) -> None:
        self._journal.put("declared", card, None)

    def declared(self, card: str, arrival: float) -> list[float] | None:
        word = self._journal.get("declared", card)
        return word if word and word[0] > arrival else None

    def declare_usual(self, card: str, usual: tuple[float, float] | None, now: float) -> None:
        """`usual` is a departure, in seconds after midnight, and an energy."""
        self._journal.put("usual", card, usual)
        self._journal.put("usual_at", card, now)

    def usual(self, card: str) -> list[float] | None:
        return self._journal.get("usual", card)

    def home_site(self, card: str) -> str | None:
        """Return the site of a card's link, or else where it last parked."""
        return self._linked.get(card) or self._journal.get("last_site", card)

    def usual_stay_h(self, card: str, site: Site, now: float) -> float:
        past = self._past(site, now)
        own_h = past.stay_h[past.driver_id == card]
        return float(np.median(own_h)) if len(own_h) else site.default_stay_hours

    def is_listed(self, card: str) -> bool:
        return card in self._listed

    def expect(self, stay: PortStay, site: Site, now: float) -> None:
        """Set the departure and energy that a stay is planned on, from the best source that there is."""
        stay.earlier_kwh = stay.earlier_kwh or self._earlier_kwh(stay)
        since = max(stay.arrival, self._journal.get("usual_at", stay.card) or 0.0)
        today, usual = self.declared(stay.card, stay.arrival), _on_its_day(self.usual(stay.card), since, site)
        said = _less(today, stay.earlier_kwh) or stay.car_needs or _less(usual, stay.earlier_kwh)
        word = said or _on_its_day(self._listed.get(stay.card), stay.arrival, site)
        if word:
            if tuple(word) != (stay.departure, stay.wanted_kwh):
                (stay.departure, stay.wanted_kwh), stay.promised_kwh = word, None
            stay.is_guess, stay.basis = bool(said), "declared" if said else "listed"
            return
        stay.basis, stay.promised_kwh = "", None
        forecast = self.forecast(stay, site)
        stay_h, stay.wanted_kwh = forecast.wish(
            site.service_level, max(0.0, now - stay.arrival) / 3600, stay.energy_kwh
        )
        stay.departure, stay.is_guess, stay.basis = stay.arrival + 3600 * stay_h, True, forecast.basis

    def forecast(self, stay: PortStay, site: Site) -> StayForecast:
        inputs = stay.card, stay.power_kw, stay.basis == "declared" and stay.declared
        if (kept := self._forecasts.get(stay.key)) is None or kept[0] != inputs:
            past, default = self._past(site, stay.arrival), (site.default_stay_hours, site.default_energy_kwh)
            made = forecast_stay(
                past, stay.card, _clock_h(stay.arrival, site), stay.power_kw, default, stay.declared
            )
            kept = self._forecasts[stay.key] = inputs, made
        return kept[1]

    def needed_kwh(self, stay: PortStay, site: Site) -> float:
        """Return what an ended stay would have taken. Only a car that stopped by itself shows that."""
        if stay.is_refused or (stay.is_full and stay.is_guess):
            return stay.energy_kwh
        if not stay.is_guess:
            return stay.wanted_kwh
        is_owed = stay.basis == "declared" and (stay.left or 0.0) >= stay.departure
        lacking_kwh = self._ended(stay, site).lacking_kwh(stay.energy_kwh, stay.withheld_kwh)
        owed_kwh = min(stay.wanted_kwh, stay.energy_kwh + stay.withheld_kwh) if is_owed else 0.0
        return max(stay.energy_kwh + lacking_kwh, owed_kwh)

    def remember(self, stay: PortStay, site: Site, left: float, needed_kwh: float) -> None:
        lacking_kwh = min(max(0.0, needed_kwh - stay.energy_kwh), stay.withheld_kwh)
        chance = self._ended(stay, site).short_chance(stay.energy_kwh, lacking_kwh) if lacking_kwh else 0.0
        declared_h = stay.declared[0] if stay.basis == "declared" else None
        energy_kwh = stay.energy_kwh + lacking_kwh
        ended = _Ended(stay.card, stay.arrival, left, energy_kwh, chance, declared_h, stay.power_kw)
        self._journal.put(f"ended/{stay.site}", f"{stay.key}/{stay.arrival:.0f}", ended, left)
        self._journal.put("last_site", stay.card, stay.site, left)
        if stay.card and stay.basis == "declared":
            took_kwh = stay.earlier_kwh + stay.energy_kwh
            self._journal.put("left_with", stay.card, [stay.key, left, stay.departure, took_kwh], left)
        self._forecasts.pop(stay.key, None)

    def _earlier_kwh(self, stay: PortStay) -> float:
        """Return what a car has had towards its driver's word, if it has only moved to another charger."""
        key, left, departure, took_kwh = self._journal.get("left_with", stay.card) or (stay.key, 0, 0, 0)
        has_moved = key != stay.key and _MOVE_S[0] <= stay.arrival - left <= _MOVE_S[1]
        return took_kwh if has_moved and stay.arrival < departure else 0.0

    def _ended(self, stay: PortStay, site: Site) -> StayForecast:
        return self.forecast(stay, site).ended_after(((stay.left or stay.arrival) - stay.arrival) / 3600)

    def _past(self, site: Site, arrival: float) -> PastStays:
        """Return the stays that ended before the day of this arrival began, after those of the site's log."""
        day = local_day(datetime.fromtimestamp(arrival, UTC))
        if site.name not in self._pasts or self._pasts[site.name][0] != day:
            since, until = (local_time(each).timestamp() for each in (day - MEMORY_DAYS * DAY, day))
            ended = [_Ended(*body) for body in self._journal.records(f"ended/{site.name}").values()]
            for key, stays in self._journal.records("habits").items():  # as version 0.2 kept them
                card, _, name = key.partition("/")
                ended += [_Ended(card, *stay) for stay in stays if name == site.name]
            own = PastStays.of(
                [
                    (each.card, _clock_h(each.arrival, site), (each.left - each.arrival) / 3600, *each[3:])
                    for each in sorted(ended, key=lambda each: each.left)
                    if since < each.left <= until
                ]
            )
            log = self._logs.get(site.name, PastStays.of([]))
            self._pasts[site.name] = day, PastStays(*map(np.append, log, own))
        return self._pasts[site.name][1]


def _on_its_day(habit: Sequence[float] | None, since: float, site: Site) -> tuple[float, float] | None:
    """Return a daily departure and energy as they next fall due, unless that time has just been missed."""
    if not habit:
        return None
    departure = next_time(habit[0], since, site)
    return (departure, habit[1]) if departure - since <= LONGEST_WAIT_S else None


def _less(word: Sequence[float] | None, had_kwh: float) -> tuple[float, float] | None:
    return (word[0], max(0.0, word[1] - had_kwh)) if word else None


def zone_of(site: Site) -> ZoneInfo:
    return ZoneInfo(site.timezone) if site.timezone else EASTERN


def _clock_h(moment: float, site: Site) -> float:
    wall = datetime.fromtimestamp(moment, zone_of(site))
    return wall.hour + wall.minute / 60


def next_time(seconds_of_day: float, after: float, site: Site) -> float:
    zone = zone_of(site)
    midnight = datetime.combine(datetime.fromtimestamp(after, zone), time(), zone)
    today, tomorrow = ((midnight + timedelta(days, seconds_of_day)).timestamp() for days in (0, 1))
    return today if today > after else tomorrow
