"""`evagg bill`."""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from evagg_cli.options import Format


def bill(
    tariff_file: Annotated[Path, typer.Argument(metavar="TARIFF", help="A rate, in URDB's JSON.")],
    load_file: Annotated[Path, typer.Argument(metavar="LOAD", help="A meter's intervals, in kW or kWh.")],
    output_format: Format = "table",
    column: Annotated[str | None, typer.Option(metavar="NAME", help="The load's column of readings.")] = None,
    unit: Annotated[
        Literal["w", "kw", "mw", "wh", "kwh", "mwh"] | None,
        typer.Option(case_sensitive=False, help="Their unit, if the file does not say it rightly."),
    ] = None,
    year: Annotated[int | None, typer.Option(min=1990, max=2100, help="For times that have none.")] = None,
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of times that name none; by default the rate's."),
    ] = None,
    start_day: Annotated[
        int, typer.Option(min=1, max=28, metavar="N", help="The day of the month on which each bill starts.")
    ] = 1,
) -> None:
    """Price a load on a retail rate: a row for each month."""
    from evagg_cli.terminal import print_table
    from evagg_core.clock import local_day
    from evagg_core.files.moments import zone_flag
    from evagg_core.settings.load_layout import LoadLayout
    from evagg_core.tariff import (
        bill_cautions,
        eligibility_cautions,
        monthly_bills,
        rate_cautions,
        read_load,
        read_tariff,
    )

    tariff = read_tariff(tariff_file).model_copy(update={"start_day": start_day})
    layout = LoadLayout(column=column, unit=unit, year=year, timezone=zone_flag(timezone))
    load, notes = read_load(load_file, tariff.zone, layout, setting=None)
    bills = monthly_bills(tariff, load).set_index("month")
    notes += [*bill_cautions(tariff, load), *eligibility_cautions(tariff, bills["peak_kw"].max())]
    for text in (*rate_cautions(tariff, local_day(datetime.now(UTC))), *notes):
        print(text, file=sys.stderr)
    # Half a cent rounds up as on paper, whichever side of it the float fell. Adding 0 removes -0.
    bills = ((bills * (1 + 1e-12)).round(2) + 0.0).reset_index()
    if output_format == "json":
        print(json.dumps(bills.to_dict("records"), indent=2))
    elif output_format == "csv":
        print(bills.to_csv(index=False, float_format="%.2f", lineterminator="\n"), end="")
    else:
        rows = ([month, *(f"{value:,.2f}" for value in values)] for month, *values in bills.to_numpy())
        print_table(list(bills.columns), rows)
