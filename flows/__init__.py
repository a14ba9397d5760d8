"""Prefect flows: ingest, day ahead, hourly and backtest."""

import tasks  # noqa: F401  (turns Prefect's telemetry off before any flow imports it)
