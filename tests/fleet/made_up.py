"""Made-up charging sessions, and the cars that they should become."""

from datetime import timedelta
from pathlib import Path

HEADER = "arrival,departure,energy_kwh"
STAY = "2019-05-01 08:30,2019-05-01 17:15"
FLEET = Path("fleet.csv")
NEW_YORK = ("--timezone", "America/New_York")


def stays(fleet):
    cars = fleet.steps
    numbers = zip(cars.arrival_h, cars.departure_h, cars.arrival_kwh, cars.wanted_kwh, strict=True)
    return [
        (str(day), *(round(number, 2) for number in row))
        for day, row in zip(fleet.rows["day"], numbers, strict=True)
    ]


# 20 kWh at the plug is 19 in a battery that leaves with 90% of 60.
USUAL = [("2019-05-01", 8.5, 17.25, 35, 54)]


def daily(first, cars_by_day, kwh=10):
    days = (first + timedelta(number) for number in range(len(cars_by_day)))
    return [
        f"{day} 06:30,{day} 18:00,{kwh}"
        for day, cars in zip(days, cars_by_day, strict=True)
        for _ in range(cars)
    ]
