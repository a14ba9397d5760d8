"""The status as Prometheus gauges, in base units. A value that is not known has no sample."""

from collections import Counter
from datetime import datetime
from typing import Any

from prometheus_client import CollectorRegistry, Gauge, generate_latest


def metrics_text(status: dict[str, Any]) -> bytes:
    registry, gauges = CollectorRegistry(), dict[str, Gauge]()

    def add(name: str, meaning: str, value: float | None, scale: float = 1, **labels: str) -> None:
        if value is not None:
            if name not in gauges:
                gauges[name] = Gauge(f"evagg_{name}", meaning, list(labels), registry=registry)
            (gauges[name].labels(**labels) if labels else gauges[name]).set(value * scale)

    add("status_timestamp_seconds", "When these were read.", _seconds(status["time"]))
    add("needs_attention", "1 if any problem stands.", status["needs_attention"])
    counts = Counter((each["problem"], each["site"], each["severity"]) for each in status["problems"])
    for (name, site, severity), count in counts.items():
        add("problems", "Problems that stand.", count, problem=name, site=site, severity=severity)
    for held in status["series"]:
        own = {"series": held["series"], "node": held["node"]}
        add("series_age_seconds", "Since the newest hour of a series ended.", held["age_hours"], 3600, **own)
        add("series_missing_seconds", "The length of its gaps.", held["missing_hours"], 3600, **own)
    for site in status["sites"]:
        own = {"site": site["site"]}
        bid = site["last_bid"]
        online = [c["is_online"] for c in site["chargers"]]
        add("last_run_timestamp_seconds", "The last hourly run's end.", _seconds(site["last_run_at"]), **own)
        add("paused", "1 during a pause.", site["is_paused"], **own)
        add("shadow", "1 in shadow mode.", site["is_shadow"], **own)
        add("offer_watts", "The last bid's two-way offer.", bid and bid["regulation_mw"], 1e6, **own)
        for way in ("up", "down"):
            add(f"offer_{way}_watts", f"Its {way} offer.", bid and bid[f"regulation_{way}_mw"], 1e6, **own)
        add("unsettled_bids", "Hours that are over and have no settlement.", site["unsettled_hours"], **own)
        add("provisional_settlements", "Hours that wait for final inputs.", site["provisional_hours"], **own)
        add("score_ratio", "The mean score of the last 100 scored hours.", site["rolling_score"], **own)
        add("chargers", "Chargers that the gateway lists.", len(online), **own)
        add("chargers_online", "Those that are connected.", sum(online), **own)
    return generate_latest(registry)


def _seconds(utc_text: str | None) -> float | None:
    return datetime.fromisoformat(utc_text).timestamp() if utc_text else None
