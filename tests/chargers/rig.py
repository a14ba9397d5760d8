"""The real gateway and some simulated chargers, on loopback, on a clock that moves a tick at a time."""

import asyncio
import json
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import pandas as pd
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from evagg_chargers.config import Config
from evagg_chargers.gateway import Gateway
from evagg_chargers.links import add_link
from evagg_chargers.page.app import serving_pages
from evagg_chargers.roster import add_charger
from evagg_chargers.server import listening
from evagg_core.live.health.chargers import charger_problems
from evagg_core.settings import load_settings
from tests.chargers.simulated import VOLTS, Charger, iso, unix

NINE = unix("2024-10-29T13:00:00Z")  # Eastern


def configure(circuits=(), **settings):
    """`circuits` has each one's limit and then its chargers, by name."""
    settings = {"signal_file": "signal.csv"} | settings
    lines = [f"{name} = {json.dumps(value)}\n" for name, value in settings.items()]
    for name, (limit_kw, *chargers) in dict(circuits).items():
        lines += [
            f'[[circuits]]\nname = "{name}"\nlimit_kw = {limit_kw}\nchargers = {json.dumps(chargers)}\n'
        ]
    Path("evagg.toml").write_text("".join(lines))


def two_sites():
    sites = '[[sites]]\nname = "default"\n[[sites]]\nname = "chicago"\ntimezone = "America/Chicago"\n'
    Path("evagg.toml").write_text(sites)


def list_drivers(rows, **settings):
    lines = (f"{card},{departure},{kwh}\n" for card, departure, kwh in rows)
    Path("drivers.csv").write_text("card,departure,wanted_kwh\n" + "".join(lines))
    configure(drivers="drivers.csv", **settings)


def post_bid(hour=NINE, revision=1, **fields):
    Path("outbox").mkdir(exist_ok=True)
    times = {"hour_utc": iso(hour), "starts_at": iso(hour), "expires_at": iso(hour + 3600)}
    bid = {"kind": "bid", "site": "default", "revision": revision, "charge_mw": 0, "regulation_mw": 0}
    bid |= {"site_limit_kw": None, "set_points": []}
    Path(f"outbox/{hour:.0f}-bid-default-{revision}.json").write_text(json.dumps(bid | times | fields))


def certify(key=None):
    """Write cert.pem and key.pem, for loopback."""
    key, now = key or ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=gateway")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
    )
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    Path("cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    Path("key.pem").write_bytes(key.private_bytes(pem, pkcs8, serialization.NoEncryption()))


def problems(rig):
    found = charger_problems(load_settings(), datetime.fromtimestamp(rig.time, UTC))
    return {name: text for name, _, text in found}


def post_notice(day, **fields):
    Path("outbox").mkdir(exist_ok=True)
    notice = {"kind": "notice", "site": "default", "operating_day": day, "is_active": False}
    notice |= {"incentive_usd": 0, "rewards_usd": 0}
    Path(f"outbox/{day}-notice-{fields.get('site', 'default')}.json").write_text(json.dumps(notice | fields))


def inbox_rows(kind):
    files = sorted(Path("inbox").glob(f"*-{kind}-*.csv"))
    rows = pd.concat([pd.read_csv(path) for path in files], ignore_index=True) if files else pd.DataFrame()
    return (
        rows[rows["vehicle_id"].notna() & rows["offered_kw"].isna()] if files and kind == "meters" else rows
    )


async def tick(gateway):
    gateway.read_signal()
    gateway.steer()
    if gateway.tasks:
        await asyncio.wait(gateway.tasks, timeout=getattr(gateway, "patience_s", None))
        for task in [task for task in gateway.tasks if task.done()]:
            task.result()
    gateway.keep_house()


class Rig:
    def __init__(self):
        self.time, self.chargers, self.signal = NINE, [], None
        self.gateway, self.port, self.peak_kw = None, 0, 0.0
        self._stack = AsyncExitStack()

    def now(self):
        return self.time

    def add(self, version="1.6", kind=Charger, site="default", **options):
        name = f"CP{len(self.chargers) + 1}"
        key = add_charger(Path("chargers"), name, site, volts=VOLTS)
        self.chargers.append(kind(name, key, self.now, version, **options))
        return self.chargers[-1]

    async def start(self, tls=None):
        self.gateway = Gateway(Config.read(), self.now)
        self.port = await self._stack.enter_async_context(listening(self.gateway, "127.0.0.1", 0, tls))

    async def serve_pages(self, tls=None):
        port = await self._stack.enter_async_context(serving_pages(self.gateway, "127.0.0.1", 0, tls))
        self.gateway.page_url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"

    def link(self, card, site=None):
        return f"{self.gateway.page_url}/{add_link(Path('chargers'), card, site=site)}"

    async def open(self, *versions, **options):
        """Start with these chargers, and any already added, booted and set up."""
        for version in versions:
            self.add(version, **options)
        await self.start()
        for charger in self.chargers:
            await charger.connect(self.port)
        await self.run(4)
        return self.chargers if len(self.chargers) > 1 else self.chargers[0]

    async def stop(self):
        await self._stack.aclose()
        for charger in self.chargers:
            await charger.cut()
        if self.gateway:
            self.gateway.journal.close()
        self.gateway = None

    async def reconnect(self, *chargers):
        for charger in chargers or self.chargers:
            await charger.connect(self.port, boot=False)
            await charger.send_status()  # which overtakes its queue
            await charger.flush()

    async def run(self, seconds, tick_s=2):
        for _ in range(int(seconds // tick_s)):
            self.time += tick_s
            await asyncio.gather(*[charger.flush() for charger in self.chargers if charger.step()])
            self.peak_kw = max(self.peak_kw, self.power_kw)
            if self.signal:
                with Path("signal.csv").open("a") as file:
                    file.write(f"{iso(self.time)},{self.signal(self.time):.4f}\n")
            await self.tick()

    async def tick(self):
        if self.gateway:
            await tick(self.gateway)

    @property
    def power_kw(self):
        return sum(charger.power_kw for charger in self.chargers)

    async def stays(self):
        """Return each stay's last report, with the energy of its last meter row."""
        await self.stop()
        stays = inbox_rows("stays").drop_duplicates(["vehicle_id", "arrival_utc"], keep="last")
        meters = inbox_rows("meters").dropna(subset="energy_kwh")

        def energy_kwh(stay):
            own = meters[(meters["vehicle_id"] == stay.vehicle_id) & (meters["time_utc"] >= stay.arrival_utc)]
            return own[own["time_utc"] <= (stay.left_utc if pd.notna(stay.left_utc) else "9")][
                "energy_kwh"
            ].max()

        stays["energy_kwh"] = [energy_kwh(stay) for stay in stays.itertuples()]
        return list(stays.sort_values("arrival_utc", kind="stable").itertuples())
