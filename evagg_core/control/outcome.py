"""An hour of single cars as an outcome: measured where meters reach, and scored against its award."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evagg_core.control.bid import Bid
from evagg_core.control.lot import Lot, Outcome
from evagg_core.market.history import Signal
from evagg_core.market.products import asked_kw
from evagg_core.market.rules import REDESIGN
from evagg_core.market.score import direction_scores, lag_score, performance_score, precision
from evagg_core.stays.cars import CarHour

_METER_ROUNDING_KWH = 0.5  # a state of charge comes in whole percent


def cleared_signal(signal: Signal, bid: Bid) -> Signal:
    """Return the signal per MW offered. Scaling it to the award is the same as scaling the set-points."""
    if not bid.has_offer or (cleared := bid.cleared).min() == 1:
        return signal
    samples = signal.samples
    if samples is not None:
        samples = asked_kw(samples, *cleared.repeat(len(samples) // 2, axis=1))
    return Signal(signal.up * cleared[0].mean(), signal.down * cleared[1].mean(), samples, signal.is_split)


def hour_outcome(
    lot: Lot[Any], bid: Bid, signal: Signal, start_kwh: np.ndarray, model: CarHour, floors_kwh: np.ndarray
) -> Outcome:
    cars, hour, meters, eta = lot.cars, bid.hour, lot.meters, lot.settings.efficiency
    done = meters.correct(model, start_kwh, hour, eta) if meters else model
    is_here, cars_kwh = cars.presence_in(hour) > 0, (done.drawn_kwh - done.fed_kwh).sum()
    outcome = Outcome(
        hour,
        done.energy_kwh,
        done.energy_kwh[is_here].sum() / 1000,
        floors_kwh[is_here].sum() / 1000,
        cars.capacity_kwh[is_here].sum() / 1000,
        metered_mwh=cars_kwh / 1000,
        throughput_mwh=done.fed_kwh.sum() / 1000,
        cars=done,
    )
    if meters:
        lot_kwh, is_metered = meters.lot_kwh(cars_kwh, hour)
        outcome = replace(
            outcome,
            metered_mwh=lot_kwh / 1000,
            model_mwh=(model.drawn_kwh - model.fed_kwh).sum() / 1000,
            is_metered=is_metered,
            gains_kwh=meters.gains_kwh(model, start_kwh, hour, eta),
        )
    return _scored(outcome, lot, bid, signal, model) if bid.has_offer and bid.cleared_mw.any() else outcome


def as_measured(due_kwh: np.ndarray, lot: Lot[Any], outcomes: Sequence[Outcome]) -> np.ndarray:
    """Return what each car was due, less what it would not take: it may be slow, asleep, or already full.

    A car is blamed only for power that it was really offered: by its charger's `offered_kw`, or else by a
    set-point that it answered at all. A budget does not say which car was offered what.
    """
    if (meters := lot.meters) is None:
        return due_kwh
    cars, (given_kwh, taken_kwh) = lot.cars, lot.gains_kwh(outcomes).sum(axis=0)
    final_kwh, has_offers = outcomes[-1].energy_kwh, ~np.isnan(meters.uptake)
    uptake = np.divide(taken_kwh, given_kwh, out=np.ones(len(cars)), where=given_kwh > 0).clip(0, 1)
    has_answered = final_kwh > cars.came_kwh + _METER_ROUNDING_KWH
    uptake = np.where(has_offers, meters.uptake, np.where(has_answered & lot.has_set_points, uptake, 1.0))
    most_kwh = cars.arrival_kwh + uptake * lot.settings.efficiency * cars.charge_kw * (
        cars.left_h - cars.arrival_h.clip(0)
    )
    # One that was never held back got just what plain charging gives.
    was_controlled = np.any(
        [cars.arrival_h < 0, *(each.cars.is_controlled for each in outcomes if each.cars)], axis=0
    )
    is_done = np.where(has_offers, meters.has_stopped, has_answered & ~was_controlled)
    most_kwh = np.where(is_done, final_kwh + _METER_ROUNDING_KWH, most_kwh)
    return np.where(meters.is_measured, np.minimum(due_kwh, most_kwh) - _METER_ROUNDING_KWH, due_kwh)


def _scored(outcome: Outcome, lot: Lot[Any], bid: Bid, signal: Signal, model: CarHour) -> Outcome:
    offers_kw, meters, samples = bid.offers_mw * 1000, lot.meters, cleared_signal(signal, bid).samples
    # The signal and the response are taken per MW awarded, as PJM sends and scores them.
    awarded_kw = (offers_kw[:, None] * bid.cleared).max()
    asked = None if samples is None else asked_kw(samples, *offers_kw / awarded_kw)
    response_kw, lag_s = None if asked is None else model.response_kw, lot.settings.response_lag_s
    if response_kw is not None and lag_s:
        seconds = np.linspace(0, 3600, len(response_kw), endpoint=False)
        response_kw = np.interp(seconds - lag_s, seconds, response_kw)
    if meters and asked is not None:
        offering = bid.set_points.vehicle_id if bid.set_points else None
        if (power_kw := meters.power_kw(model, bid.hour, offering, asked)) is not None:
            response_kw = bid.energy_mw * 1000 - power_kw
            outcome = replace(outcome, score_method="meter")
    if asked is None or response_kw is None:
        kept = float(lag_score(lag_s, signal.up + signal.down))
        scores = kept * (model.performed_kw / offers_kw.clip(1e-9)).clip(0, 1)
        weights = (np.array([signal.up, signal.down]) + 1e-12) * (bid.cleared_mw > 0)
        score = followed = kept * float(np.clip(weights @ model.performed_kw / (weights @ offers_kw), 0, 1))
    else:
        given = response_kw / awarded_kw
        score = performance_score(asked, given, is_precision_only=lot.day >= REDESIGN)
        scores, followed = direction_scores(asked, given), precision(asked, given)
        outcome = replace(outcome, followed_kw=np.array([asked * awarded_kw, response_kw]))
    if asked is not None and outcome.score_method != "meter":
        outcome = replace(outcome, score_method="two_second")
    scores = np.where(bid.cleared_mw > 0, scores, np.nan)
    return replace(outcome, missed_mw=bid.cleared_mw.mean() * (1 - followed), score=score, scores=scores)
