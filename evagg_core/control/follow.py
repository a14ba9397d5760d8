"""What each car did in an hour: its set-point, as far as its floor, its battery and the site allowed."""

import numpy as np

from evagg_core.control.dispatch import SetPoints, grant_power_kw, steady_power_kw
from evagg_core.control.promise import Promise
from evagg_core.market.history import Signal
from evagg_core.market.products import asked_kw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import CarHour, Cars

_BLOCKS = 45  # 1,800 samples as 45 blocks of 40


def follow(
    cars: Cars,
    promise: Promise,
    energy_kwh: np.ndarray,
    hour: int,
    set_points: SetPoints | None,
    signal: Signal,
    settings: SiteSettings,
) -> CarHour:
    """Run one hour. A car with no set-point, or that is not there for all of the hour, charges as usual."""
    eta = settings.efficiency
    is_controlled, asked_base_kw, (up_kw, down_kw) = _match(cars, hour, set_points)
    granted_kw = grant_power_kw(
        cars, promise, energy_kwh, hour, is_controlled, asked_base_kw + down_kw, settings
    )

    # Set-points were made from a projection. Departure energy outranks them, so the base point gives way.
    floor_kwh = promise.floor_at(cars, hour, energy_kwh)
    highest_kw = np.minimum(granted_kw, steady_power_kw(cars.capacity_kwh - energy_kwh, eta).clip(0))
    lowest_kw = np.maximum(steady_power_kw(floor_kwh - energy_kwh, eta), -cars.discharge_kw)
    base_kw = np.where(
        is_controlled, np.minimum(np.maximum(asked_base_kw, lowest_kw), highest_kw), granted_kw
    )
    feed_kw = np.minimum((up_kw - asked_base_kw).clip(0), cars.discharge_kw)
    shares_kw = np.minimum([up_kw, down_kw], [base_kw + feed_kw, granted_kw - base_kw]).clip(0)
    is_two_way = not signal.is_split and np.array_equal(up_kw, down_kw)
    if is_two_way:
        shares_kw[:] = shares_kw.min(axis=0)

    drawn_kwh, fed_kwh = base_kw.clip(0) * cars.presence[:, hour], (-base_kw).clip(0)
    resting_kwh = energy_kwh + eta * drawn_kwh - fed_kwh / eta
    low_kwh, high_kwh = np.minimum(floor_kwh, resting_kwh), np.maximum(cars.capacity_kwh, resting_kwh)

    performed_kw, response_kw = np.zeros(2), None
    if (active := shares_kw.any(axis=0)).any():
        base, shares, low, high = base_kw[active], shares_kw[:, active], low_kwh[active], high_kwh[active]
        if signal.samples is None:
            drawn, fed, followed = _by_hour(
                base, shares, resting_kwh[active], low, high, signal, eta, is_two_way
            )
            performed_kw = (shares * followed).sum(axis=1)
        else:
            start = energy_kwh[active]
            least = np.minimum(cars.floor_kwh[active], start)
            power_kw = _by_sample(base, shares, start, least, low, high, signal.samples, eta)
            drawn, fed = power_kw.clip(0).mean(axis=0), (-power_kw).clip(0).mean(axis=0)
            response_kw = base.sum() - power_kw.sum(axis=1)
        drawn_kwh[active], fed_kwh[active] = drawn, fed
    return CarHour(
        energy_kwh + eta * drawn_kwh - fed_kwh / eta,
        drawn_kwh,
        fed_kwh,
        (base_kw + shares_kw[1]).clip(0),
        (shares_kw[0] - base_kw).clip(0),
        performed_kw,
        is_controlled,
        response_kw,
    )


def _match(cars: Cars, hour: int, set_points: SetPoints | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    is_controlled, powers_kw = np.zeros(len(cars), dtype=bool), np.zeros((3, len(cars)))
    if set_points is not None:
        usable = np.flatnonzero(cars.is_usable(hour))  # of a car's stays, at most one
        position = dict(zip(cars.vehicle_id[usable], usable, strict=True))
        where = np.array([position.get(name, -1) for name in set_points.vehicle_id], dtype=int)
        came = where >= 0
        is_controlled[where[came]] = True
        powers_kw[:, where[came]] = np.vstack([set_points.base_kw, set_points.shares_kw])[:, came]
    return is_controlled, powers_kw[0], powers_kw[1:]


def _by_hour(
    base_kw: np.ndarray,
    shares_kw: np.ndarray,
    resting_kwh: np.ndarray,
    low_kwh: np.ndarray,
    high_kwh: np.ndarray,
    signal: Signal,
    eta: float,
    is_two_way: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return kWh drawn, kWh fed and the share of each direction followed, from the signal's two means.

    A car that would pass a limit gives up the product that takes it there. This is exact for a signal that
    sits at its ends or a base point of 0, and otherwise slightly overstates the losses.
    """
    means, ends_kw = np.array([[signal.up], [signal.down]]), base_kw + [[-1], [1]] * shares_kw
    drawn_kwh, fed_kwh = base_kw.clip(0), (-base_kw).clip(0)
    more_drawn_kwh, more_fed_kwh = (
        means * (ends_kw.clip(0) - drawn_kwh),
        means * ((-ends_kw).clip(0) - fed_kwh),
    )
    changes_kwh = eta * more_drawn_kwh - more_fed_kwh / eta
    free_kwh = resting_kwh + changes_kwh.sum(axis=0)
    excess_kwh = free_kwh - free_kwh.clip(low_kwh, high_kwh)
    if is_two_way:
        changes_kwh[:] = changes_kwh.sum(axis=0)
    is_cut = (excess_kwh * changes_kwh > 0) & (np.abs(excess_kwh) > 1e-12)
    followed = 1 - np.divide(excess_kwh, changes_kwh, out=np.zeros_like(changes_kwh), where=is_cut)
    return (
        drawn_kwh + (followed * more_drawn_kwh).sum(axis=0),
        fed_kwh + (followed * more_fed_kwh).sum(axis=0),
        followed,
    )


def _by_sample(
    base_kw: np.ndarray,
    shares_kw: np.ndarray,
    start_kwh: np.ndarray,
    least_kwh: np.ndarray,
    low_kwh: np.ndarray,
    high_kwh: np.ndarray,
    samples: np.ndarray,
    eta: float,
) -> np.ndarray:
    """Return power shaped (sample, car). A car leaves the signal at the last moment that its floor allows."""
    step_h = 1 / len(samples)
    power_kw = base_kw - asked_kw(samples[:, None], *shares_kw)
    gains_kwh = np.where(power_kw > 0, eta * step_h, step_h / eta) * power_kw
    hours_left = step_h * np.arange(len(samples))[::-1, None]
    lows_kwh = np.maximum(least_kwh, low_kwh - eta * (base_kw + shares_kw[1]).clip(0) * hours_left)
    free_kwh = start_kwh + gains_kwh.cumsum(axis=0)
    if (held := ((free_kwh < lows_kwh) | (free_kwh > high_kwh)).any(axis=0)).any():
        path_kwh = clamped_sums(start_kwh[held], gains_kwh[:, held], lows_kwh[:, held], high_kwh[held])
        changes_kwh = np.diff(path_kwh, axis=0, prepend=start_kwh[None, held])
        power_kw[:, held] = steady_power_kw(changes_kwh, eta) / step_h
    return power_kw


def clamped_sums(start: np.ndarray, gains: np.ndarray, lows: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return x[k] = clip(x[k-1] + gains[k], lows[k], high) for every k, without a loop over all of them.

    Any run of such steps is itself one shift and one clip, so all blocks are composed side by side.
    """
    gains, lows = (values.reshape(_BLOCKS, -1, len(start)) for values in (gains, lows))
    shifts, bottoms, tops = gains.cumsum(axis=1), lows.copy(), np.broadcast_to(high, gains.shape).copy()
    for step in range(1, gains.shape[1]):
        for bounds in (bottoms, tops):
            bounds[:, step] = np.clip(bounds[:, step - 1] + gains[:, step], lows[:, step], high)
    starts = [start]
    for block in range(_BLOCKS - 1):
        starts.append(np.clip(starts[-1] + shifts[block, -1], bottoms[block, -1], tops[block, -1]))
    return np.clip(np.array(starts)[:, None] + shifts, bottoms, tops).reshape(-1, len(start))
