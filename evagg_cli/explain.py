"""`evagg explain`."""

import json
from datetime import date
from typing import Annotated

import typer

from evagg_cli import options


def explain(
    when: Annotated[
        str, typer.Argument(metavar="WHEN", help="A day, as 2026-03-17, or an hour, as 2026-03-17T10:00.")
    ],
    site: options.Sites = None,
    run: options.Run = "live",
    as_json: options.AsJson = False,
) -> None:
    """Say why a day or an hour was decided as it was, and how it turned out."""
    from evagg_core import InputError
    from evagg_core.books.explain import explain
    from evagg_core.books.payouts import sites_of_run
    from evagg_core.clock import parse_day, parse_moment

    moment = parse_moment(when, "WHEN") if len(when) > len(str(date.max)) else parse_day(when, "WHEN")
    store = options.store()
    sites = sites_of_run(store, run, site or [])
    if not (found := [each for name in sites if (each := explain(store, run, name, moment))]):
        raise InputError(
            f"The run {run!r} has no plan for the day of {when}. Plans are made at 16:00 the day before, and "
            "without a tariff only for working days. Check the date and --run."
        )
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        print("\n\n".join(f"{each['site']}: " + "\n  ".join(each["lines"]) for each in found))
