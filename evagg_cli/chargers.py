"""`evagg chargers`."""

import json
import logging
import sys
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from evagg_cli.options import AsJson
from evagg_core import InputError

app = typer.Typer(
    help="Drive chargers over OCPP 1.6J and 2.0.1. These only cap charging, so the cars are one-way.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def add(
    charger_id: Annotated[str, typer.Argument(metavar="ID", help="The identity that the charger gives.")],
    site: Annotated[str | None, typer.Option(help="Its site, if there are several.")] = None,
    amps: Annotated[float | None, typer.Option(help="The most that each port gives. [default: 32]")] = None,
    volts: Annotated[float | None, typer.Option(help="Across each phase. [default: 240]")] = None,
    phases: Annotated[int | None, typer.Option(help="[default: 1]")] = None,
    ports: Annotated[int | None, typer.Option(help="How many cars it charges at once. [default: 1]")] = None,
    ocpp: Annotated[str | None, typer.Option(help="Hold it to one version: 1.6 or 2.0.1.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Give a listed charger a new key.")] = False,
) -> None:
    """List a charger, and print its key. The key is shown only this once."""
    from evagg_chargers.config import with_files
    from evagg_chargers.roster import add_charger
    from evagg_core.settings import load_settings

    settings = load_settings(overrides={"site": site})
    sites = [each for each in settings.sites if site in (None, "", each.name)]  # and not its whole pool
    if len(sites) > 1:
        names = ", ".join(each.name for each in settings.sites)
        raise InputError(f"There are several sites. Add --site, with one of: {names}.")
    with_files(sites[0])
    rating = {"amps": amps, "volts": volts, "phases": phases, "ports": ports, "ocpp": ocpp}
    given = {name: value for name, value in rating.items() if value is not None}
    print(add_charger(settings.chargers, charger_id, sites[0].name, replace=replace, **given))


@app.command("list")
def list_chargers(
    site: Annotated[str | None, typer.Option(help="Only those of this site or pool.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show each listed charger, its rating, and whether it is online."""
    from evagg_chargers.roster import read_roster
    from evagg_cli.terminal import print_table
    from evagg_core.live.health.chargers import charger_rows
    from evagg_core.settings import load_settings

    settings, now = load_settings(overrides={"site": site}), datetime.now(UTC)
    names = [each.name for each in settings.sites]
    online = {row["id"] for name in names for row in charger_rows(settings, name, now) if row["is_online"]}
    chargers = [each for each in read_roster(settings.chargers).values() if not site or each.site in names]
    if as_json:
        rows = [
            each.model_dump(exclude={"key_sha256"}) | {"is_online": each.id in online} for each in chargers
        ]
        print(json.dumps(rows, indent=2))
    elif chargers:
        cells = (
            [each.id, each.site, "online" if each.id in online else "offline", each.ocpp or "either"]
            + [f"{figure:g}" for figure in (each.ports, each.amps, each.volts, each.phases)]
            for each in chargers
        )
        print_table(["Charger", "Site", "State", "OCPP", "Ports", "Amps", "Volts", "Phases"], cells, 4)
    else:
        print("No charger is listed. Add one with `evagg chargers add ID`.")


@app.command()
def remove(charger_id: Annotated[str, typer.Argument(metavar="ID", help="A listed charger.")]) -> None:
    """Take a charger off the list. Its key stops working, and the gateway ends its stays."""
    from evagg_chargers.config import check_circuits
    from evagg_chargers.roster import read_roster, remove_charger
    from evagg_core.settings import load_settings

    settings = load_settings()
    for site in settings.sites:  # a running gateway would refuse such a list, and so keep the charger
        check_circuits(
            site, [each for each in read_roster(settings.chargers).values() if each.id != charger_id]
        )
    remove_charger(settings.chargers, charger_id)
    print(f"Removed {charger_id}. Switch it off: what it draws no longer counts against any limit.")


@app.command()
def link(
    card: Annotated[str, typer.Argument(help="The card's id, as the charger sends it.")],
    site: Annotated[
        str | None, typer.Option(help="The driver's site. Unset, where they last parked.")
    ] = None,
    replace: Annotated[bool, typer.Option("--replace", help="End its link, and make a new one.")] = False,
) -> None:
    """Print the private address of a driver's page. It is shown only this once."""
    from evagg_chargers.links import add_link, page_url
    from evagg_core.settings import load_settings

    settings = load_settings(overrides={"site": [site] if site is not None else None})
    token, address = add_link(settings.chargers, card, replace, site), page_url(settings)
    if address is None:
        print("evagg: page_url is unset, so this link assumes `--page-port 9001`.", file=sys.stderr)
    print(f"{address or 'http://127.0.0.1:9001'}/{token}")


@app.command()
def backup(file: Annotated[Path, typer.Argument(help="Where to put the copy.")]) -> None:
    """Copy the gateway's journal, which holds the cards' key. The gateway may be running."""
    from evagg_chargers.journal_tools import back_up
    from evagg_core.settings import load_settings

    back_up(load_settings().chargers, file)
    print(f"Copied the gateway's journal to {file}.")


@app.command()
def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any that is free.")] = 9000,
    page_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Also serve the drivers' pages, on this port.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    tls_cert: Annotated[Path | None, typer.Option(help="A certificate chain, as PEM.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key, if in another file.")] = None,
    allow_plain_text: Annotated[
        bool, typer.Option("--allow-plain-text", help="Listen beyond loopback without TLS.")
    ] = False,
) -> None:
    """Run the gateway at ws://HOST:PORT/ID, until stopped."""
    if not find_spec("ocpp"):
        raise InputError(
            "The gateway is not installed. Install evagg with its extra: `pip install '.[ocpp]'`."
        )
    from evagg_chargers import server

    def announce(chargers: int, address: str, page_url: str | None) -> None:
        pages = f"\nThe drivers' pages are at {page_url}" if page_url else ""
        print(f"The gateway is serving {chargers} charger(s) at {address}{pages}", flush=True)

    tls = server.tls_context(host, tls_cert, tls_key, allow_plain_text)
    logging.basicConfig(format="evagg: %(message)s")
    logging.getLogger("evagg_chargers").setLevel(logging.INFO)
    logging.getLogger("websockets").setLevel(logging.CRITICAL)  # a traceback for each caller that hangs up
    server.run(host, port, page_port, tls, announce)
