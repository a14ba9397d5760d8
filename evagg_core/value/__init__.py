"""Value streams, by the names that `settings/parts.py` gives a site."""

from evagg_core.value.capacity import CapacityTag
from evagg_core.value.drivers import Rewards, Wear
from evagg_core.value.market import Regulation, WholesaleEnergy
from evagg_core.value.retail import RetailRate
from evagg_core.value.stream import ValueStream
from evagg_core.value.supply import HourlySupply

STREAMS: dict[str, type[ValueStream]] = {
    "wholesale": WholesaleEnergy,
    "retail": RetailRate,
    "supply": HourlySupply,
    "capacity": CapacityTag,
    "regulation": Regulation,
    "wear": Wear,
    "rewards": Rewards,
}
