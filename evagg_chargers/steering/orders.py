"""What evagg wants of each lot now: its bids, from the outbox, and the regulation signal, from a file."""

import json
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from pydantic import AliasChoices, AwareDatetime, BaseModel, ConfigDict, Field, NonNegativeFloat

from evagg_chargers.disk import stamp
from evagg_chargers.ocpp.readings import moment, number
from evagg_core.market.products import asked_kw

STALE_SIGNAL_S = 10
_TAIL_BYTES = 4096
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Order:
    """What a lot is to draw now.

    With no budget, cars charge as usual. So do those that have none of its `set_points`.
    """

    budget_kw: float | None = None
    peak_kw: float | None = None  # the most that the budget can be this hour
    offers_kw: tuple[float, float] = (0.0, 0.0)  # up and down
    set_points: Mapping[str, tuple[float, float, float]] | None = None  # base, up and down kW, by vehicle
    signal: float = 0.0
    later_kw: tuple[float, ...] = ()  # what each later hour can have at no cost

    @property
    def regulation_kw(self) -> float:
        """The larger offer."""
        return max(self.offers_kw)


class _SetPoint(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    vehicle_id: str
    base_kw: float
    # A message that was sent before an upgrade has only the two-way value.
    up_kw: float = Field(validation_alias=AliasChoices("up_kw", "regulation_kw"))
    down_kw: float = Field(validation_alias=AliasChoices("down_kw", "regulation_kw"))


class NoticeMessage(BaseModel):
    """What the gateway reads of a notice's message."""

    model_config = ConfigDict(allow_inf_nan=False)

    site: str
    operating_day: date
    is_active: bool
    incentive_usd: float
    rewards_usd: float
    reward_usd_per_hour: float | None = None  # a notice from before an upgrade has none
    peak_hours_utc: list[AwareDatetime] | None = None


class BidMessage(BaseModel):
    """What the gateway reads of a bid's message."""

    model_config = ConfigDict(allow_inf_nan=False)

    site: str
    hour_utc: AwareDatetime
    starts_at: AwareDatetime
    expires_at: AwareDatetime
    revision: int
    charge_mw: float
    up_mw: NonNegativeFloat = Field(validation_alias=AliasChoices("regulation_up_mw", "regulation_mw"))
    down_mw: NonNegativeFloat = Field(validation_alias=AliasChoices("regulation_down_mw", "regulation_mw"))
    site_limit_kw: float | None
    set_points: list[_SetPoint]
    fallback_limits_kw: list[float | None] = []  # only a site under a budget has these
    peak_hours_utc: list[AwareDatetime] | None = None

    @property
    def has_offer(self) -> bool:
        return bool(self.up_mw or self.down_mw)

    def covers(self, now: float) -> bool:
        return self.starts_at.timestamp() <= now < self.expires_at.timestamp()

    def fallback(self, now: float) -> "BidMessage":
        """Return what this bid leaves for a later hour that has none of its own."""
        limit_kw = self._limits_kw(now)[0]
        return self.model_copy(
            update={"up_mw": 0.0, "down_mw": 0.0, "set_points": [], "site_limit_kw": limit_kw}
        )

    def _limits_kw(self, now: float) -> list[float | None]:
        """Return the fallback limits from this hour on. They repeat, day after day."""
        limits_kw = self.fallback_limits_kw or [None]
        hours = int((now - self.hour_utc.timestamp()) // 3600) % len(limits_kw)
        return limits_kw[hours:] + limits_kw[:hours]

    def order(self, signal: float | None, now: float) -> Order:
        later_kw = tuple(math.inf if kw is None else kw for kw in self._limits_kw(now)[1:])
        points = {each.vehicle_id: (each.base_kw, each.up_kw, each.down_kw) for each in self.set_points}
        base_kw, up_kw, down_kw = 1000 * self.charge_mw, 1000 * self.up_mw, 1000 * self.down_mw
        if points:
            base_kw, up_kw, down_kw = map(sum, zip(*points.values(), strict=True))
        can_follow = signal is not None if up_kw or down_kw else bool(points)
        if not can_follow:
            return Order(self.site_limit_kw, self.site_limit_kw, later_kw=later_kw)
        return Order(
            max(0.0, base_kw - float(asked_kw(signal or 0.0, up_kw, down_kw))),
            max(0.0, base_kw + down_kw),
            (up_kw, down_kw),
            points or None,
            signal or 0.0,
            later_kw,
        )


class OutboxReader:
    """The bids and notices in evagg's outbox folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen: dict[str, object] = {}
        self._bids: dict[str, BidMessage] = {}
        self._notices: dict[str, NoticeMessage] = {}
        self._folder_stamp: object = None
        self._read_at = 0.0

    def refresh(self, now: float) -> None:
        # A week of bids is many files, so look only when the folder changes, or now and then.
        if (changed := stamp(self._folder)) == self._folder_stamp and 0 <= now - self._read_at < 30:
            return
        self._folder_stamp, self._read_at = changed, now
        paths = (path for kind in ("bid", "notice") for path in self._folder.glob(f"[!.]*-{kind}-*.json"))
        found = {path.name: stamp(path) for path in paths}
        for name in [name for name in found if found[name] != self._seen.get(name)]:
            try:
                body = json.loads((self._folder / name).read_bytes())
                if body.get("kind") == "notice":  # a site's name may hold "-bid-"
                    self._notices[name] = NoticeMessage.model_validate(body)
                else:
                    self._bids[name] = BidMessage.model_validate(body)
            except (OSError, ValueError, AttributeError):
                _log.warning("Passed over %s, which is not a readable bid or notice.", self._folder / name)
        self._seen = dict(found)
        self._notices = {name: notice for name, notice in self._notices.items() if name in found}
        bids = sorted(
            ((bid, name) for name, bid in self._bids.items() if name in found),
            key=lambda each: each[0].hour_utc,
        )
        last_ended = {bid.site: name for bid, name in bids if bid.expires_at.timestamp() <= now}
        self._bids = {
            name: bid
            for bid, name in bids
            if now < bid.expires_at.timestamp() or name == last_ended[bid.site]
        }

    def bid(self, site: str, now: float) -> BidMessage | None:
        """Return the bid in force: the highest revision that covers now, or else the last one's fallback."""
        begun = [bid for bid in self._bids.values() if bid.site == site and bid.hour_utc.timestamp() <= now]
        if covering := [bid for bid in begun if bid.covers(now)]:
            return max(covering, key=lambda bid: bid.revision)
        return begun[-1].fallback(now) if begun and begun[-1].fallback_limits_kw else None

    def notice(self, site: str, day: date) -> NoticeMessage | None:
        own = (each for each in self._notices.values() if (each.site, each.operating_day) == (site, day))
        return next(own, None)

    def peak_hours(self, site: str, now: float) -> list[tuple[float, float]]:
        """Return the start and end of each run of hours, not yet over, that may hold one of PJM's peaks."""
        messages: list[BidMessage | NoticeMessage] = [*self._bids.values(), *self._notices.values()]
        starts = {
            at.timestamp() for each in messages if each.site == site for at in each.peak_hours_utc or ()
        }
        ends = {start + 3600 for start in starts}
        return [run for run in zip(sorted(starts - ends), sorted(ends - starts), strict=True) if run[1] > now]


class SignalFile:
    """The last lines of a file of `time_utc,value`, which its writer may append to or replace."""

    def __init__(self, path: Path | None, last_at: float) -> None:
        self._path, self.last_at = path, last_at
        self._stamp: object = None
        self._value: float | None = None

    def value(self, now: float) -> float | None:
        return self._value if now - self.last_at <= STALE_SIGNAL_S else None

    def read(self, now: float) -> list[tuple[float, float]]:
        """Return the samples that are new."""
        if self._path is None or (changed := stamp(self._path)) == self._stamp:
            return []
        self._stamp = changed
        try:
            with self._path.open("rb") as file:
                start = file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
                lines = file.read().decode("utf-8-sig", errors="replace").split("\n")
        except OSError:
            return []
        samples = []
        for line in lines[bool(start) : -1]:  # the first may be cut, and the last unfinished
            time_text, _, value_text = line.partition(",")
            at, value = moment(time_text.strip()), number(value_text)
            if at and value is not None and abs(value) <= 1 and self.last_at < at <= now + STALE_SIGNAL_S:
                self.last_at, self._value = at, value
                samples.append((at, value))
        return samples
