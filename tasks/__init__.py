"""Thin Prefect tasks: read the store, call the core, write the store.

Importing this package sets Prefect's defaults, which must happen before Prefect is imported.
"""

import os

_DEFAULTS = {
    # Prefect reports usage unless all four say otherwise.
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    # With no PREFECT_API_URL, flows run on a temporary server, whose first start takes over 20 s.
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120",
    "ARROW_DEFAULT_MEMORY_POOL": "system",  # Arrow's own holds on to what a run has freed
    "OPENBLAS_NUM_THREADS": "1",  # for flows that start outside the evagg command, which sets this too
}
for _name, _value in _DEFAULTS.items():
    os.environ.setdefault(_name, _value)
