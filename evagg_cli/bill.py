"""`evagg bill`."""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from evagg_cli.query import Format


def bill(
    tariff_file: Annotated[Path, typer.Argument(metavar="TARIFF", help="A rate, in URDB's JSON.")],
    load_file: Annotated[Path, typer.Argument(metavar="LOAD", help="A meter's intervals, in kW or kWh.")],
    output_format: Annotated[Format, typer.Option("--format", help="How to print the rows.")] = Format.TABLE,
) -> None:
    """Price a load on a retail rate: a row for each month."""
    from evagg_cli.tables import print_table
    from evagg_core.clock import local_day
    from evagg_core.tariff import bill_cautions, monthly_bills, rate_cautions, read_load, read_tariff

    tariff = read_tariff(tariff_file)
    load, notes = read_load(load_file, tariff.zone)
    for text in (*rate_cautions(tariff, local_day(datetime.now(UTC))), *notes, *bill_cautions(tariff, load)):
        print(text, file=sys.stderr)
    bills = monthly_bills(tariff, load).set_index("month")
    # Half a cent rounds up as on paper, whichever side of it the float fell. Adding 0 removes -0.
    bills = ((bills * (1 + 1e-12)).round(2) + 0.0).reset_index()
    if output_format is Format.JSON:
        print(json.dumps(bills.to_dict("records"), indent=2))
    elif output_format is Format.CSV:
        print(bills.to_csv(index=False, float_format="%.2f", lineterminator="\n"), end="")
    else:
        rows = ([month, *(f"{value:,.2f}" for value in values)] for month, *values in bills.to_numpy())
        print_table(list(bills.columns), rows)
