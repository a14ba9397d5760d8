"""A car park that imports nothing of evagg's. It reads bids from the outbox, and reports to the inbox.

Its cars are worse than evagg's model of them, and its network loses, repeats and delays messages.
Each car has a twin that only ever charges plainly, and sleeps and leaves when it does.
"""

import json
import math
import os
import random
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

STEP_S, MINUTE_S, HOUR_S = 10, 60, 3600
EFFICIENCY, DRAWN_SHARE, TAPER_FROM = 0.88, 0.95, 0.8
LOST, REPEATED, LATE = 0.03, 0.05, 0.05
HEADERS = {
    "stays": "vehicle_id,arrival_utc,departure_utc,left_utc,reported_utc,power_kw,discharge_kw,"
    "arrival_soc_pct,departure_soc_pct,capacity_kwh,wanted_kwh",
    "meters": "time_utc,vehicle_id,energy_kwh,power_kw,soc_pct",
    "signal": "time_utc,value",
    "awards": "start_utc,end_utc,awarded_mw",
}


def text(second):
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%SZ}"


def seconds(moment):
    return int(datetime.fromisoformat(moment).timestamp())


def signal(second):
    return round(
        0.45 * math.sin(second / 53) + 0.3 * math.sin(second / 173) + 0.1 * math.sin(second / 1901), 4
    )


def _unit(values):
    centred = np.array(values) - np.mean(values)
    return centred / size if (size := np.linalg.norm(centred)) > 1e-4 else 0 * centred


@dataclass
class Battery:
    capacity_kwh: float
    held_kwh: float
    plug_kwh: float = 0.0

    def draw(self, allowed_kw, charger_kw):
        """Take one step, and return the power at the plug."""
        share, hours = self.held_kwh / self.capacity_kwh, STEP_S / HOUR_S
        if allowed_kw >= 0:
            taper_kw = charger_kw * min(1, 1 - 0.9 * (share - TAPER_FROM) / (1 - TAPER_FROM))
            room_kw = (self.capacity_kwh - self.held_kwh) / EFFICIENCY / hours
            power_kw = min(DRAWN_SHARE * min(allowed_kw, charger_kw), taper_kw, room_kw)
            self.held_kwh += power_kw * hours * EFFICIENCY
        else:
            power_kw = -min(DRAWN_SHARE * min(-allowed_kw, charger_kw), self.held_kwh * EFFICIENCY / hours)
            self.held_kwh += power_kw * hours / EFFICIENCY
        self.plug_kwh += power_kw * hours
        return power_kw


@dataclass
class Visit:
    card: str
    is_ac: bool  # it cannot feed back, and knows only the energy that its driver wants from the plug
    charger_kw: float
    capacity_kwh: float
    arrival_pct: int
    wanted_pct: int
    arrives: int
    due: int
    leaves: int
    asleep: range
    car: Battery = field(init=False)
    twin: Battery = field(init=False)

    def __post_init__(self):
        self.car, self.twin = (
            Battery(self.capacity_kwh, self.capacity_kwh * self.arrival_pct / 100) for _ in range(2)
        )

    def step(self, second, allowed_kw):
        """With `allowed_kw` of None, it charges as usual."""
        if second in self.asleep:
            return 0.0
        self.twin.draw(self._usual_kw(self.twin), self.charger_kw)
        allowed_kw = self._usual_kw(self.car) if allowed_kw is None else allowed_kw
        return self.car.draw(max(allowed_kw, 0) if self.is_ac else allowed_kw, self.charger_kw)

    @property
    def short_kwh(self):
        return min(self.twin.held_kwh, self.capacity_kwh * self.wanted_pct / 100) - self.car.held_kwh

    def stay_row(self, second):
        wanted_kwh = self.capacity_kwh * (self.wanted_pct - self.arrival_pct) / 100 / EFFICIENCY
        charge = f"{self.arrival_pct},{self.wanted_pct},{self.capacity_kwh},"
        left = text(second) if second == self.leaves else ""
        return (
            f"{self.card},{text(self.arrives)},{text(self.due)},{left},{text(second)},{self.charger_kw},"
            + (f"0,,,,{wanted_kwh:.3f}" if self.is_ac else f"{self.charger_kw},{charge}")
        )

    def meter_row(self, second):
        soc_pct = "" if self.is_ac else round(100 * self.car.held_kwh / self.capacity_kwh)
        return f"{text(second)},{self.card},{self.car.plug_kwh:.3f},,{soc_pct}"

    def _usual_kw(self, battery):
        return self.charger_kw if battery.held_kwh < self.capacity_kwh * self.wanted_pct / 100 else 0


def visits_of(midnights, cars, seed):
    """Drivers come from 07:00 to 09:00, for four to seven hours. Every third has an AC charger."""
    draw, visits, gone_at = random.Random(seed), [], defaultdict(int)

    def between(low_hours, high_hours):
        return STEP_S * round(draw.uniform(low_hours, high_hours) * HOUR_S / STEP_S)

    for midnight in midnights:
        for number in range(cars):
            arrives, is_ac, habit = midnight + between(7, 9), number % 3 == 2, draw.random()
            due = arrives + (between(26, 28) if habit < 0.1 else between(4, 7))
            leaves = due - between(0.5, 2.5) if habit > 0.9 else due
            dozes = arrives + between(0, (leaves - arrives) / HOUR_S)
            asleep = range(dozes, dozes + between(0.25, 0.75) * (draw.random() < 0.2))
            battery = draw.choice([50, 60, 75]), draw.randint(30, 60), draw.choice([70, 80, 80, 90, 95])
            if arrives > gone_at[number]:
                gone_at[number] = leaves
                card, charger_kw = f"04A2{7919 * (number + 1):06X}", 11 if is_ac else 50
                visits.append(Visit(card, is_ac, charger_kw, *battery, arrives, due, leaves, asleep))
    return visits


class Lot:
    def __init__(self, visits, start, inbox, outbox, has_meters, seed=0):
        self.visits, self._second, self._has_meters = visits, start, has_meters
        self._inbox, self._outbox, self._seed = inbox, outbox, seed
        self._in_flight, self._seen, self._heard, self._minute = [], set(), [], []
        self._register_kwh = 51_234.0
        self.power_kw, self.offers, self.awarded_mw = {}, {}, {}  # by step, by hour, and by half hour
        self.offered_kw = defaultdict(float)  # by step: the power of the cars that the hour's offer names
        self.mishaps = defaultdict(int)

    def run_until(self, moment):
        self._read_outbox()
        end = int(moment.timestamp())
        near = [visit for visit in self.visits if visit.arrives < end and visit.leaves >= self._second]
        self._heard = [(at, bid) for at, bid in self._heard if seconds(bid["expires_at"]) > self._second]
        points = {}
        for second in range(self._second, end, STEP_S):
            if second % MINUTE_S == 0:
                points = self._set_points(second)
            self._step(second, near, points)
        self._second = end
        self._deliver()

    def energy_kwh(self, hour):
        return sum(self.power_kw[second] for second in range(hour, hour + HOUR_S, STEP_S)) * STEP_S / HOUR_S

    def score(self, hour):
        """Manual 12 before the redesign: the mean of accuracy, delay and precision, on ten-second points."""
        base_kw = sum(point["base_kw"] for point in self.offers[hour]["set_points"])
        steps = range(hour, hour + HOUR_S, STEP_S)
        asked = [1000 * self.awarded_mw[each - each % (HOUR_S // 2)] * signal(each) for each in steps]
        given = [base_kw - self.offered_kw[each] for each in steps]
        precision = 1 - sum(abs(a - g) for a, g in zip(asked, given, strict=True)) / sum(map(abs, asked))
        # Each five minutes is credited with the delay, of up to five minutes, that suits it best.
        asked, given = (np.array([_unit(each[at : at + 30]) for at in range(331)]) for each in (asked, given))
        timing = [
            max(
                (fit + 1 - lag / 30 if fit > 0 else 0) for lag, fit in enumerate(given[at : at + 31] @ window)
            )
            for at, window in enumerate(asked)
        ]
        return (sum(timing) / len(timing) + max(precision, 0)) / 3

    def _step(self, second, near, points):
        total_kw, asked = 0.0, signal(second)
        offer = self.offers.get(second - second % HOUR_S, {"set_points": []})
        named = {point["vehicle_id"] for point in offer["set_points"]}
        for visit in near:
            is_edge = second in (visit.arrives, visit.leaves)
            if is_edge:
                self._post("stays", second, [visit.stay_row(second)])
            is_there = visit.arrives <= second < visit.leaves
            if self._has_meters and (is_edge or (is_there and second % (5 * MINUTE_S) == 0)):
                self._post("meters", second, [visit.meter_row(second)])
            if is_there:
                point = points.get(visit.card)
                power_kw = visit.step(second, point and point["base_kw"] - asked * point["regulation_kw"])
                total_kw += power_kw
                self.offered_kw[second] += power_kw * (visit.card in named)
        self.power_kw[second] = total_kw
        if self._has_meters:
            self._minute.append(f"{text(second)},,{self._register_kwh:.4f},{total_kw:.3f},")
            if (second + STEP_S) % MINUTE_S == 0:
                self._post("meters", second, self._minute)
                self._minute = []
        self._register_kwh += total_kw * STEP_S / HOUR_S
        if (hour := second - HOUR_S + STEP_S) in self.offers:
            samples = [f"{text(each)},{signal(each)}" for each in range(hour, hour + HOUR_S, 2)]
            self._in_flight.append((second + STEP_S, "signal", samples))  # PJM's own link

    def _set_points(self, second):
        in_force = [
            bid
            for heard_at, bid in self._heard
            if max(heard_at, seconds(bid["starts_at"])) <= second < seconds(bid["expires_at"])
        ]
        latest = max(in_force, key=lambda bid: bid["revision"], default={"set_points": []})
        return {point["vehicle_id"]: point for point in latest["set_points"]}

    def _read_outbox(self):
        for path in sorted(set(self._outbox.glob("*-bid-*.json")) - self._seen):
            self._seen.add(path)
            bid = json.loads(path.read_text())
            self._heard += [(at, bid) for at in self._arrivals("bid", bid["id"], self._second, HOUR_S)]
            if bid["revision"] == 1 and bid["regulation_mw"]:
                self.offers[hour := seconds(bid["hour_utc"])] = bid
                self._clear(hour, bid["regulation_mw"])

    def _clear(self, hour, offer_mw):
        """PJM takes most offers whole, and half of the rest."""
        for start in (hour, hour + HOUR_S // 2):
            is_cut = random.Random(f"{self._seed} award {start}").random() < 0.15
            self.awarded_mw[start] = offer_mw / 2 if is_cut else offer_mw
            row = f"{text(start)},{text(start + HOUR_S // 2)},{self.awarded_mw[start]}"
            self._in_flight.append((hour - HOUR_S // 2, "awards", [row]))

    def _post(self, kind, second, rows):
        name = rows[0].split(",")[:2], second
        self._in_flight += [(at, kind, rows) for at in self._arrivals(kind, name, second, 3 * HOUR_S)]

    def _arrivals(self, kind, name, second, longest_s):
        """A message's fate hangs on its name, so it is the same with meters and without."""
        draw = random.Random(f"{self._seed} {kind} {name}")
        fate, later = draw.random(), second + draw.randint(MINUTE_S, longest_s)
        for mishap, share, times in (
            ("lost", LOST, []),
            ("repeated", REPEATED, [second, later]),
            ("late", LATE, [later]),
        ):
            if (fate := fate - share) < 0:
                self.mishaps[kind, mishap] += 1
                return times
        return [second]

    def _deliver(self):
        files = defaultdict(list)
        for at, kind, rows in sorted(self._in_flight, key=lambda message: message[0]):
            if at <= self._second:
                files[kind] += rows
        self._in_flight = [message for message in self._in_flight if message[0] > self._second]
        self._inbox.mkdir(exist_ok=True)
        for kind, rows in files.items():
            path = self._inbox / f"{kind}-{self._second}.csv"
            path.write_text("\n".join([HEADERS[kind], *rows, ""]))
            os.utime(path, (written := path.stat().st_mtime - MINUTE_S, written))
