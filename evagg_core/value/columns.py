"""The columns that each value stream books. The tables, the totals and the report are made from these.

They stand apart from the streams so that reading the store loads no model.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Item:
    """A column of `settlements`: one of a stream's amounts for each hour."""

    name: str
    meaning: str
    since: int = 4  # the first format of the store that has it
    is_summed: bool = True  # False if it only breaks down what other items hold


@dataclass(frozen=True)
class Total:
    """A column of `days`: the sum of a stream's items. It is a credit, or else a cost."""

    name: str
    label: str
    meaning: str
    items: tuple[Item, ...]
    is_cost: bool = False
    since: int = 4


_WEAR = "Throughput at the wear cost. It comes off profit."

TOTALS = [
    Total(
        "energy_credit_usd",
        "Energy credit",
        "Summed from `settlements`.",
        (
            Item(
                "energy_credit_usd",
                "`-metered_mwh * rt_lmp_usd_mwh`; 0 with a tariff, for which see `bills`.",
                1,
            ),
        ),
        since=1,
    ),
    Total(
        "regulation_credit_usd",
        "Regulation credit",
        "Capability and performance.",
        (
            Item(
                "capability_credit_usd",
                "`awarded_mw * score * rmccp_usd_mw`, for each product and scored interval.",
                1,
            ),
            Item(
                "performance_credit_usd", "`awarded_mw * score * mileage_ratio * rmpcp_usd_mw`, likewise.", 1
            ),
            Item("up_credit_usd", "The up offer's part of both; 0 in a two-way hour.", is_summed=False),
            Item("down_credit_usd", "And the down offer's.", is_summed=False),
        ),
        since=1,
    ),
    # Rewards are booked for each stay, and not for each hour.
    Total("rewards_usd", "Rewards", "Paid to drivers: fixed, per car, and the incentive.", (), True, since=1),
    Total("wear_usd", "Wear", _WEAR, (Item("wear_usd", _WEAR, 1),), is_cost=True, since=1),
]


def hourly_items() -> list[Item]:
    return [item for total in TOTALS for item in total.items]
