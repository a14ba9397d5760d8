"""Retail rates, and the bill for a load."""

from evagg_core.files.load import Load
from evagg_core.files.load_file import read_load
from evagg_core.tariff.bill import monthly_bills
from evagg_core.tariff.cautions import bill_cautions, eligibility_cautions, rate_cautions
from evagg_core.tariff.tariff import Prices, Tariff
from evagg_core.tariff.urdb import read_tariff, tariff_of

__all__ = [
    "Load",
    "Prices",
    "Tariff",
    "bill_cautions",
    "eligibility_cautions",
    "monthly_bills",
    "rate_cautions",
    "read_load",
    "read_tariff",
    "tariff_of",
]
