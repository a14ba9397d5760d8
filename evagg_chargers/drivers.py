"""When a driver will leave, and how much energy they want."""

import hmac
import secrets
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from evagg_chargers.journal import Journal
from evagg_core.clock import EASTERN
from evagg_core.settings import Site

_COLUMNS = ("card", "departure", "wanted_kwh")
_LONGEST_LISTED_STAY_S = 16 * 3600  # further off than this, the driver has come after their usual time to go
_LEAST_STAYS, _MOST_STAYS = 3, 20
_CAUTION = 0.1  # the share of past stays that may have been shorter, or larger, than a guess
_SHORTEST_STAY_S = 900


@dataclass(frozen=True)
class Wish:
    departure: float
    wanted_kwh: float
    is_guess: bool


def read_drivers(path: Path | None) -> dict[str, tuple[float, float]]:
    """Return each card's departure, in seconds after the site's midnight, and its energy."""
    if path is None:
        return {}
    from evagg_core.files import (
        read_table,
    )  # pandas would double the memory of a gateway that has no such file

    sheet = read_table(path, _COLUMNS)
    cards = [card.upper() for card in sheet.texts("card")]
    leaves_s, wanted_kwh = sheet.seconds_of_day("departure"), sheet.numbers("wanted_kwh")
    first_rows = {card: row for row, card in reversed(list(enumerate(cards)))}
    sheet.reject(np.array([not card for card in cards]), "card is blank. Give the id that the charger sends.")
    is_repeat = np.array([first_rows[card] != row for row, card in enumerate(cards)])
    sheet.reject(is_repeat, "this card is listed above. Keep one of the two rows.")
    sheet.reject(np.isnan(leaves_s), "departure is blank. Write it like 17:30.")
    sheet.reject((wanted_kwh <= 0) | (wanted_kwh > 1000), "wanted_kwh must be above 0, and at most 1000.")
    if "discharge_kw" in sheet.columns:
        is_two_way = sheet.numbers("discharge_kw", allow_blank=True) > 0
        sheet.reject(is_two_way, "OCPP 1.6 and 2.0.1 cannot discharge a car. Remove discharge_kw.")
    return dict(zip(cards, zip(leaves_s.tolist(), wanted_kwh.tolist(), strict=True), strict=True))


class Drivers:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._listed: dict[str, tuple[float, float]] = {}
        if (key := journal.get("gateway", "card_key")) is None:
            journal.put("gateway", "card_key", key := secrets.token_hex(32))
        self._key = bytes.fromhex(key)

    def relist(self, listed: dict[str, tuple[float, float]]) -> None:
        self._listed = {self.hashed(card): habit for card, habit in listed.items()}

    def hashed(self, card: object) -> str:
        """Card numbers are few enough to try them all, so the hash is keyed. No card is blank."""
        text = "" if card is None else str(card).strip().upper()
        return text and "card-" + hmac.digest(self._key, text.encode(errors="replace"), "sha256").hex()[:16]

    def expect(self, card: str, arrival: float, site: Site) -> Wish:
        zone = ZoneInfo(site.timezone) if site.timezone else EASTERN
        if card in self._listed:
            leaves_s, wanted_kwh = self._listed[card]
            if (departure := _next(leaves_s, arrival, zone)) - arrival <= _LONGEST_LISTED_STAY_S:
                return Wish(departure, wanted_kwh, is_guess=False)
        past = self._journal.get("habits", f"{card}/{site.name}") or []
        if len(past) < _LEAST_STAYS:
            return Wish(arrival + site.default_stay_hours * 3600, site.default_energy_kwh, is_guess=True)
        # Some drivers keep to a length of stay and some to a time of day, so take the earlier.
        ends = [
            min(arrival + left - came, _next(_seconds_of_day(left, zone), arrival, zone))
            for came, left, _ in past
        ]
        departure = max(np.quantile(ends, _CAUTION, method="lower"), arrival + _SHORTEST_STAY_S)
        wanted_kwh = np.quantile([kwh for *_, kwh in past], 1 - _CAUTION, method="higher")
        return Wish(float(departure), float(wanted_kwh), is_guess=True)

    def remember(self, card: str, site: str, arrival: float, left: float, energy_kwh: float) -> None:
        if card and energy_kwh > 0 and left - arrival >= _SHORTEST_STAY_S:
            past = [
                stay for stay in self._journal.get("habits", f"{card}/{site}") or [] if stay[0] != arrival
            ]
            self._journal.put(
                "habits", f"{card}/{site}", [*past, (arrival, left, energy_kwh)][-_MOST_STAYS:], left
            )


def _seconds_of_day(moment: float, zone: ZoneInfo) -> int:
    wall = datetime.fromtimestamp(moment, zone)
    return wall.hour * 3600 + wall.minute * 60 + wall.second


def _next(seconds_of_day: float, after: float, zone: ZoneInfo) -> float:
    midnight = datetime.combine(datetime.fromtimestamp(after, zone), time(), zone)
    today, tomorrow = ((midnight + timedelta(days, seconds_of_day)).timestamp() for days in (0, 1))
    return today if today > after else tomorrow
