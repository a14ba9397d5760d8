"""`evagg close` and `evagg reconcile`."""

import sys
from datetime import UTC, datetime
from math import isnan
from pathlib import Path
from typing import Annotated

import typer

from evagg_cli import options
from evagg_cli.terminal import print_data, print_table

_PAYROLL = """month, site, driver_id, {card}
    reward_usd::DECIMAL(18, 2) AS reward_usd, adjustment_usd::DECIMAL(18, 2) AS adjustment_usd,
    (reward_usd + adjustment_usd)::DECIMAL(18, 2) AS total_usd, closed_at, payout_id"""


def close(
    month: Annotated[str, typer.Argument(metavar="MONTH", help="Such as 2026-03.")],
    site: options.Sites = None,
    run: options.Run = "live",
    cards: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table with a card column. Shows each driver's card."),
    ] = None,
    is_dry: Annotated[bool, typer.Option("--dry-run", help="Print the rows, and close nothing.")] = False,
) -> None:
    """Fix what each driver is owed for a month, and print it as CSV. Closing again gives the same rows."""
    import duckdb

    from evagg_chargers.journal_tools import cards_by_id
    from evagg_core.books.payouts import close_month
    from evagg_core.settings import load_settings
    from evagg_core.store import Store, printing

    settings = load_settings()
    card_of = cards_by_id(settings.chargers, cards) if cards else {}
    rows, notes = close_month(Store(settings.store), run, site or [], month, datetime.now(UTC), is_dry)
    if is_dry:
        notes.append("This is a dry run. Nothing was closed, so do not pay from it.")
    rows["card"] = rows["driver_id"].map(card_of).astype("str")
    if cards and (unknown := rows["driver_id"][rows["card"].isna()].nunique()):
        notes.append(f"{unknown} driver(s) have no card in {cards}.")
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        payroll = connection.from_df(rows).project(_PAYROLL.format(card="card," if cards else ""))
        print_data(printing.as_csv(payroll))
    for note in notes:
        print(f"evagg: {note}", file=sys.stderr)


def reconcile(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A statement, by hour or by day.")],
    site: options.Sites = None,
    run: options.Run = "live",
) -> None:
    """Set a statement beside the settlements. Exits 1 if they differ."""
    from evagg_core.books import reconcile
    from evagg_core.clock import eastern_text
    from evagg_core.files.statement import read_statement

    def figures(amount: str, theirs: float, ours: float) -> list[str]:
        gap = sum(value for value in (theirs, -ours) if not isnan(value))
        return ["-" if isnan(v) else f"{v:z,.{reconcile.decimals(amount)}f}" for v in (theirs, ours, gap)]

    statement = read_statement(file)
    done = reconcile.reconcile(options.store(), run, site or [], statement)
    if statement.unread:
        print(f"evagg: These columns are not compared: {', '.join(statement.unread)}.", file=sys.stderr)
    faults = [
        [
            eastern_text(row["hour_utc"]) if "hour_utc" in row else str(row["operating_day"]),
            row.get("site", ""),
            row["amount"],
            f"{row['fault']} (provisional)" if row["provisional"] > 0 else row["fault"],
            *figures(row["amount"], row["theirs"], row["ours"]),
        ]
        for row in done.rows[done.rows["fault"] != ""].to_dict("records")
    ]
    sums = done.rows.groupby("amount")[["theirs", "ours"]].sum()
    totals = [["Total", "", amount, "", *figures(amount, *row)] for amount, row in sums.iterrows()]
    print_table(["When", "Site", "Amount", "", "Statement", "evagg", "Difference"], faults + totals, 4)
    verdict = f"{len(faults)} amount(s) differ or are missing" if faults else "Everything agrees"
    print(f"\n{verdict}, from {done.first} to {done.last} at {', '.join(done.sites)}.")
    raise typer.Exit(int(bool(faults)))
