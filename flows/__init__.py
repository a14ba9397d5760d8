"""Prefect flows. The public ones are each named after their module, as in `flows.hourly.hourly`:

`ingest`, `day_ahead`, `hourly` and `backtest`. A work pool also runs `watch`.
"""

import tasks  # noqa: F401  (turns Prefect's telemetry off before any flow imports it)
