"""Choose the coming hours' budgets and offers. The model proposes, and scenarios decide.

The model sees the scenarios' mean, and each stay as if its end were known. So it finds what waiting and
regulating could earn. Its schedule is then tried on every scenario, beside more cautious ones, and the one
with the least cost wins: energy, less regulation's pay, plus any new peak, plus a price on each short stay.
"""

from dataclasses import dataclass, replace

import numpy as np

from evagg_core.bidding.battery import VirtualBattery, within_site
from evagg_core.bidding.bounds import Bound
from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.solve import Solution, solve
from evagg_core.clock import DAY_HOURS
from evagg_core.control.base import Bid
from evagg_core.control.simulate import SCENARIO_STEPS, Scenarios, simulate
from evagg_core.market.rules import offer_mw
from evagg_core.settings import SiteSettings

_WAITS = (1.0, 0.75, 0.5, 0.25)  # shares of the model's waiting that are tried
_RAISES = 0.01 * 2.0 ** np.arange(8)  # and shares of the way from the budget to all that the cars could draw
_UNSEEN_STAYS = 0.5  # short stays that a wait is taken to risk, beyond those that the scenarios show
_NOTICEABLE_KW = 1e-3
_TIE_USD = 1e-4


@dataclass(frozen=True, eq=False)
class Choice:
    """A schedule for 24 hours, in kW, and what it is expected to do."""

    free_kw: np.ndarray  # the most that adds nothing to the peaks that the schedule takes on
    budget_kw: np.ndarray  # with the signal at rest
    regulation_kw: np.ndarray
    load_kw: float = 0.0  # in the first hour
    cost_usd: float = 0.0
    short_stays: float = 0.0
    yielded: str = "nothing"
    carried_kw: float = 0.0  # the largest offer that the cars could make in the first hour, with no limit

    @classmethod
    def of(cls, free_kw: np.ndarray) -> "Choice":
        return cls(free_kw, free_kw, np.zeros(DAY_HOURS))

    @property
    def only_waits(self) -> bool:
        """Whether it holds cars back in the first hour for cheaper energy, and not for an offer."""
        return bool(self.budget_kw[0] < self.free_kw[0] and not self.regulation_kw.any())

    def bid(self, hour: int) -> Bid:
        def limit(kw: float) -> float | None:
            return round(float(kw), 6) if kw < np.inf else None

        offer_kw = self.regulation_kw[0]
        energy_mw = (self.budget_kw[0] if offer_kw else self.load_kw) / 1000
        limit_kw = limit(self.budget_kw[0] + offer_kw)
        fallback_kw = tuple(map(limit, self.free_kw))
        return Bid(
            hour,
            "bid",
            energy_mw,
            round(offer_kw / 1000, 6),
            yielded=self.yielded,
            site_limit_kw=limit_kw,
            fallback_limits_kw=fallback_kw,
        )

    def budget_bound(self, coefficients: Coefficients, settings: SiteSettings) -> Bound:
        """Return what sets the first hour's budget."""
        free, paid_kw = self.free_kw[0], free_kw(coefficients, settings)[0]
        if self.budget_kw[0] + self.regulation_kw[0] < free - _NOTICEABLE_KW:
            later = "later_offers" if self.regulation_kw[1:].any() else "cheaper_later"
            return Bound("base_point" if self.regulation_kw[0] else later, "prices")
        if free == np.inf:
            return Bound("no_budget", "prices")
        if free == settings.import_limit_kw:
            return Bound("charging_power", "import_limit", free)
        return Bound("new_peak" if free > paid_kw + _NOTICEABLE_KW else "peak", "demand_charge", paid_kw)

    def offer_bound(self, settings: SiteSettings) -> Bound:
        """Return what sets the first hour's offer, given that regulation pays."""
        allowed_kw = 1000 * offer_mw((settings.import_limit_kw or np.inf) / 2000, settings)
        if self.regulation_kw[0] < min(self.carried_kw, allowed_kw) - _NOTICEABLE_KW:
            return Bound("unpaid", "prices")
        if allowed_kw < self.carried_kw:
            return Bound("offer", "import_limit", settings.import_limit_kw)
        return Bound("offer", "cars", self.carried_kw)


def choose_schedule(
    days: Scenarios,
    now_h: float,
    earlier_kw: np.ndarray,
    coefficients: Coefficients,
    settings: SiteSettings,
    short_usd: float,
    most_mw: float,
    may_wait: bool,
) -> Choice:
    """`earlier_kw` are the budgets from the hour of `now_h` until the first that is being chosen."""
    hour, free = int(np.floor(now_h)) + len(earlier_kw), free_kw(coefficients, settings)
    if len(earlier_kw):
        budgets_kw = np.append(np.where(np.isnan(earlier_kw), free[0], earlier_kw), free)[None, None]
        ran = simulate(days, _edges_h(now_h, hour), budgets_kw, budgets_kw, settings)
        is_seen, days = days.told.arrival_h <= now_h, replace(days, taken_kwh=ran.taken_kwh[0])
    else:
        is_seen = np.ones(days.left_h.shape, dtype=bool)
    shares = battery_of(days, hour)
    if not shares.capacity_mwh.any():
        return Choice.of(free)
    shares.regulation_mw[..., 0] *= is_seen
    unlimited = shares.map(lambda each: each.sum(axis=1).mean(axis=0))
    limits = make_limits(battery := offerable(unlimited, settings), 0.0, 1.0)
    carried_kw = 1000 * float(offer_mw(unlimited.regulation_mw[0], settings))
    # A pool that takes only part of this offer will do the same with later ones.
    offers_mw = (
        np.minimum(battery.regulation_mw, most_mw or np.inf) * (coefficients.regulation_usd_mw > 0) * may_wait
    )
    offers_mw[0] = min(offers_mw[0], most_mw)

    def solved(offers_mw: np.ndarray) -> Solution:
        return solve(replace(limits, regulation_mw=offers_mw), coefficients, settings.solver_limit_s)

    def waiting(solution: Solution, share: np.ndarray | float) -> Choice:
        """Take on the model's peaks and offers, and this share of its waiting for cheaper hours."""
        x, free = solution.x, free_kw(coefficients, settings, solution.peak_rises_mw)
        charge_kw, offer_kw = 1000 * x.charge_mw, 1000 * offer_mw(x.regulation_mw, settings)
        could_kw = np.minimum(
            free, 1000 * np.minimum(battery.charge_mw, battery.capacity_mwh - x.stored_mwh + x.charge_mw)
        )
        # Cars that come unannounced may have whatever costs no more, unless a later hour is cheaper.
        is_waiting = (charge_kw < could_kw - _NOTICEABLE_KW) & (share > 0)
        budget_kw = np.where(is_waiting, could_kw + share * (charge_kw - could_kw), free)
        return Choice(free, np.where(offer_kw > 0, charge_kw, budget_kw), offer_kw)

    plain = solved(0 * offers_mw)
    # A later hour that has less to gain will be bid again, and its risk must not count against this one.
    is_as_dear = coefficients.purchase_usd_mwh >= coefficients.purchase_usd_mwh[0]
    choices = [waiting(plain, share * is_as_dear) for share in (0.0, *_WAITS * may_wait)]
    # An offer is tried with those that would follow it, and alone, since later hours are bid again.
    for tried_mw in (offers_mw, offers_mw * (np.arange(DAY_HOURS) == 0)):
        if tried_mw.any() and (whole_mw := offer_mw(solved(tried_mw).x.regulation_mw, settings)).any():
            choices += [waiting(solution := solved(whole_mw), 1.0), waiting(solution, 0.0)]
    could_kw = 1000 * shares.capacity_mwh[..., 0].sum(axis=1)
    most_kw = (days.told.most_kw * (shares.capacity_mwh[..., 0] > 0)).sum(axis=1).max()
    if len(earlier_kw) and all(
        each.budget_kw[0] >= most_kw and not each.regulation_kw[0] for each in choices
    ):
        # No schedule holds a car back in this hour, and later hours will be chosen again.
        best = replace(choices[0], load_kw=float(could_kw.mean()))
    else:
        trial = _Trial(days, hour, coefficients, settings, short_usd)
        best, trouble_usd = trial.best(choices)
        best, _ = trial.best([best, *_raised(best, days, hour, coefficients, trouble_usd, settings)])
    return replace(best, yielded=limits.yielded, carried_kw=carried_kw)


def free_kw(
    coefficients: Coefficients, settings: SiteSettings, rises_mw: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the most that the lot can draw in each hour, and add no more than `rises_mw` to any peak."""
    rooms_kw = 1000 * (coefficients.headroom_mw.T + rises_mw)
    return rooms_kw.min(axis=1, initial=settings.import_limit_kw or np.inf).clip(0)


def battery_of(days: Scenarios, hour: int) -> VirtualBattery:
    """Return each car's part, shaped (day, car, hour): what it could and must have drawn by then."""
    ends_h = hour + 1.0 + np.arange(DAY_HOURS)
    most_mwh, least_mwh = (
        np.moveaxis(kwh(hour, ends_h) - days.taken_kwh, 0, -1) / 1000
        for kwh in (days.plain_kwh, days.latest_kwh)
    )
    hours_in = (
        np.minimum(days.left_h[..., None], ends_h) - np.maximum(days.told.arrival_h[..., None], ends_h - 1)
    ).clip(0)
    hourly_mwh = np.minimum(days.told.most_kw[..., None] * hours_in / 1000, most_mwh[..., -1:])
    nothing = np.zeros_like(most_mwh)
    swing_mw = hourly_mwh * (hours_in > 1 - 1e-9) / 2
    return VirtualBattery(
        hourly_mwh, nothing, swing_mw, most_mwh, nothing, nothing, nothing, np.minimum(least_mwh, most_mwh)
    )


def offerable(battery: VirtualBattery, settings: SiteSettings) -> VirtualBattery:
    battery = within_site(battery, settings)
    return replace(
        battery, regulation_mw=offer_mw(np.minimum(battery.regulation_mw, battery.charge_mw / 2), settings)
    )


@dataclass(frozen=True)
class _Trial:
    days: Scenarios
    hour: int
    coefficients: Coefficients
    settings: SiteSettings
    short_usd: float

    def best(self, choices: list[Choice]) -> tuple[Choice, float]:
        """Return the cheapest, the earliest on a tie, and what its short stays and new peaks cost."""
        choices = list(
            {
                (each.budget_kw.tobytes(), each.regulation_kw.tobytes()): each for each in choices[::-1]
            }.values()
        )[::-1]
        if len(choices) == 1 and choices[0].cost_usd:
            return choices[0], 0.0
        days, coefficients = self.days, self.coefficients
        end_h = min(self.hour + DAY_HOURS, np.ceil(days.left_h.max()))
        free, budget_kw, offer_kw = (
            np.array([getattr(each, name) for each in choices])[:, None]
            for name in ("free_kw", "budget_kw", "regulation_kw")
        )
        ran = simulate(days, _edges_h(self.hour, end_h), budget_kw, free, self.settings)
        at = np.arange(ran.load_kw.shape[-1]) // SCENARIO_STEPS
        offer_kw, base_kw = offer_kw[..., at], np.where(offer_kw > 0, budget_kw, 0)[..., at]
        # The signal may stay at its end for a whole demand window.
        highest_kw = np.minimum(np.maximum(ran.load_kw, base_kw + offer_kw), ran.most_kw)
        peak_usd = np.zeros(len(choices))
        for peak in coefficients.peaks:
            room_mw = (
                peak.headroom_mw[at]
                if peak.room_mw is None
                else np.resize(peak.room_mw, (len(days.left_h), peak.room_mw.shape[1]))[:, : len(at)]
            )
            # What the building would pass by itself is no cost of any schedule.
            rise_mw = (highest_kw / 1000 - room_mw).max(axis=-1).clip(0) - (-room_mw).max(axis=-1).clip(0)
            peak_usd += peak.usd_mw * rise_mw.mean(axis=1)
        able_kw = (
            np.minimum(offer_kw, ran.most_kw - base_kw) + np.minimum(offer_kw, base_kw - ran.least_kw)
        ).clip(0) / 2
        # Energy that is not drawn by the end is no saving: it is owed, or will be drawn later.
        prices = coefficients.purchase_usd_mwh[at] - coefficients.purchase_usd_mwh[at].min()
        energy_usd = (
            (ran.load_kw @ prices - able_kw @ coefficients.regulation_usd_mw[at]).mean(axis=1)
            / 1000
            / SCENARIO_STEPS
        )
        shorts = days.shorts(self.hour, end_h, ran.taken_kwh).mean(axis=1)
        costs_usd = energy_usd + peak_usd + self.short_usd * shorts
        # The scenarios show no risk that is rarer than one in their number, so a wait must pay for that too.
        unseen_usd = _UNSEEN_STAYS * self.short_usd / len(days.left_h) * (days.told.table >= 0).any()
        ranked_usd = costs_usd + unseen_usd * np.array([each.only_waits for each in choices])
        place = int(np.argmax(ranked_usd <= ranked_usd.min() + _TIE_USD))
        load_kw = float(ran.load_kw[place, :, :SCENARIO_STEPS].mean())
        best = replace(
            choices[place],
            load_kw=load_kw,
            cost_usd=float(costs_usd[place]),
            short_stays=float(shorts[place]),
        )
        return best, float(peak_usd[place] + self.short_usd * shorts[place])


def _raised(
    choice: Choice,
    days: Scenarios,
    hour: int,
    coefficients: Coefficients,
    trouble_usd: float,
    settings: SiteSettings,
) -> list[Choice]:
    """Return the schedule with higher peaks, as far as the trouble that it expects could pay for them."""
    peaks = [peak for peak in coefficients.peaks if np.isfinite(peak.headroom_mw[0])]
    most_kw = (days.told.most_kw * (days.needed_kwh > days.taken_kwh)).sum(axis=1).max()
    if not peaks or (gap_kw := min(most_kw, settings.import_limit_kw or np.inf) - choice.free_kw[0]) <= 0:
        return []
    rises_kw = [
        kw
        for kw in gap_kw * _RAISES / _RAISES[-1]
        if kw * sum(peak.usd_mw for peak in peaks) / 1000 < trouble_usd
    ]
    covered = np.array([np.isfinite(peak.headroom_mw) for peak in coefficients.peaks])
    raised = []
    for hours in ((covered == covered[:, :1]).all(axis=0), np.ones(DAY_HOURS, dtype=bool)):
        for free in (
            np.minimum(choice.free_kw + kw * hours, settings.import_limit_kw or np.inf) for kw in rises_kw
        ):
            raised.append(
                Choice(
                    free,
                    np.where(choice.budget_kw < choice.free_kw, choice.budget_kw, free),
                    choice.regulation_kw,
                )
            )
    return raised


def _edges_h(start_h: float, end_h: float) -> np.ndarray:
    return start_h + np.arange(max(1, round((end_h - start_h) * SCENARIO_STEPS)) + 1) / SCENARIO_STEPS
